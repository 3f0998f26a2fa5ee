"""The foothold adaptation's choice of a shift, on made-up scans, for a robot that stands still with one foot lifted."""

import numpy as np
import pytest
import torch

from safemind.control.shield import TorchShield
from safemind.model import State
from safemind.projection import FilterCfg, SafetyFilter
from safemind.robots import load_robot
from safemind.terrains.scan import scan_points
from states import settings_of

ROBOT = load_robot("a1")
FOOT, FROM_FOOT = ROBOT.default_foot_pos[0, :2], scan_points(ROBOT) - ROBOT.default_foot_pos[0, :2]


@pytest.fixture(scope="module")
def shield():
    return TorchShield(SafetyFilter.nominal(FilterCfg("a1", terrain=True)), None)


@torch.no_grad()
def moved(shield, ground, **changes):
    """How far the offsets move the lifted foot, ahead and to the left, by the model's own kinematics."""
    heights = torch.tensor(ground - ROBOT.standing_height, dtype=torch.float32)[None]
    state = State.unpack(shield.filter.resting[None])
    state = state._replace(foot_contact=torch.tensor([[0.0, 1, 1, 1]]), terrain_heights=heights)
    memory, settings = shield.initial_memory(1), settings_of("a1", **changes)
    for _ in range(40):
        memory = shield(state, torch.zeros(1, 4), state.joint_pos, memory, settings, shield.filter.every_barrier).memory
    offsets = shield.memory_layout.unpack(memory).foothold.leg_offsets
    assert not offsets[0, 3:].any()
    return (
        shield.filter.model(state._replace(joint_pos=state.joint_pos + offsets)).feet.position[0, 0, :2].numpy() - FOOT
    )


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("avoid_edges", [False, True])
def test_a_step_moves_across_a_gap_whichever_way_that_runs(shield, axis, avoid_edges):
    in_gap = np.abs(FROM_FOOT[:, axis]) < 0.03
    shift = moved(shield, np.where(in_gap, -0.5, 0.0), avoid_edges=avoid_edges)
    assert np.abs(FROM_FOOT[in_gap, axis] - shift[axis]).min() > 0.045 and abs(shift[1 - axis]) < 0.01


@pytest.mark.parametrize("axis", [0, 1])
def test_a_step_moves_off_an_edge_only_if_that_is_asked_for(shield, axis):
    stair = np.where(FROM_FOOT[:, axis] > 0, 0.06, 0.0)
    assert abs(moved(shield, stair, avoid_edges=True)[axis]) > 0.03 and not np.round(moved(shield, stair), 5).any()


def test_minding_edges_does_not_shorten_the_step_over_a_wide_gap(shield):
    ground = np.where(np.abs(FROM_FOOT[:, 0]) < 0.075, -0.5, 0.0)
    plain = moved(shield, ground)
    assert abs(plain[0]) > 0.07 and moved(shield, ground, avoid_edges=True) == pytest.approx(plain)


def test_a_steep_slope_has_no_edge(shield):
    assert not np.round(moved(shield, FROM_FOOT[:, 0] * np.tan(np.radians(20)), avoid_edges=True), 5).any()
