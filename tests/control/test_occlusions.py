import numpy as np
import pytest
import torch

from safemind.control.offsets.occlusions import Occlusions
from safemind.terrains.scan import SCAN_POINTS, SCAN_SHAPE

ROW, COLUMN = np.indices(SCAN_SHAPE).reshape(2, -1)


def occlusions(unknown):
    return Occlusions()(torch.tensor(np.atleast_2d(unknown), dtype=torch.float32)).numpy()


def lost(share):
    return np.random.default_rng(0).random((300, SCAN_POINTS)) < share


def test_one_unknown_point_in_a_whole_scan_is_no_place_to_step():
    hole = (ROW == 9) & (COLUMN == 3)
    np.testing.assert_array_equal(occlusions(hole)[0], hole)


@pytest.mark.parametrize("gap", [ROW == 9, COLUMN == 3, ROW - COLUMN == 3, ROW + COLUMN == 12])
def test_a_gap_in_any_direction_shows_among_lost_points(gap):
    found = occlusions(lost(0.1) | gap)
    assert found[:, gap].mean() > 0.9 and found[:, ~gap].mean() < 0.03


@pytest.mark.parametrize("share", [0.05, 0.1, 0.2, 0.3, 0.4, 0.5])
def test_points_that_are_lost_at_random_are_seldom_occlusions(share):
    assert occlusions(lost(share)).mean() < 0.01


def test_few_scans_have_an_occlusion_by_chance_where_a_tenth_of_the_points_are_lost():
    assert occlusions(lost(0.1)).max(1).mean() < 0.025


def test_a_line_does_not_wrap_round_the_scans_edge():
    broken = (np.arange(SCAN_POINTS) >= 9 * 11 - 2) & (np.arange(SCAN_POINTS) < 9 * 11 + 2)
    speckle = (ROW % 4 == 2) & (COLUMN % 2 == 1)
    assert not occlusions(broken | speckle).any()


def test_a_scan_that_is_mostly_unknown_has_no_occlusions():
    assert occlusions(ROW < 8).sum() == 8 * 11
    assert not occlusions(ROW < 11).any() and not occlusions(ROW >= 0).any()
