import functools
from dataclasses import replace

import numpy as np
import pytest
import torch

from safemind.evaluation.rollout import Rollout
from safemind.model.gain_estimator import GainEstimator, GainEstimatorCfg, GainMemory
from safemind.robots import load_robot
from safemind.runtime.bundle import Bundle
from safemind.sim.episode import draw_episode
from safemind.sim.scenario import CALM, Scenario
from safemind.sim.sensors import TorqueSensors

pytestmark = pytest.mark.slow


SPREAD = Scenario(gain_spread=0.2)


def found_and_true_scales(robot="a1", scenario=SPREAD, strengths=(1, 1, 1)):
    bundle = replace(Bundle.open(robot), compiled=True)
    episodes = [draw_episode(load_robot(robot), scenario, "T1", 0, index) for index in range(3)]
    episodes = [replace(each, gain_scale=each.gain_scale * k) for each, k in zip(episodes, strengths, strict=True)]
    rollout = Rollout(bundle, "safemind", scenario, episodes)
    for _ in range(400):
        rollout.tick(rollout.operator.command())
    memory = GainMemory(*(torch.from_numpy(rollout.loop.filter.remembered(name)) for name in GainMemory._fields))
    found = GainEstimator(load_robot(robot), GainEstimatorCfg()).scales(memory)
    return torch.stack(found, dim=1).numpy(), np.array([each.gain_scale for each in episodes])


def test_two_seconds_of_walking_find_the_simulators_gains():
    found, true = found_and_true_scales()
    assert (true - 1).std() > 0.1
    assert (found - true)[:, 0].std() < 0.045 and (found - true)[:, 1].std() < 0.07


@functools.cache
def scales_with_reports_times(factor):
    with pytest.MonkeyPatch.context() as patch:
        read = TorqueSensors.read
        patch.setattr(TorqueSensors, "read", lambda self: read(self) * factor)
        return found_and_true_scales()[0]


@pytest.mark.parametrize("factor", [0.0, -1.0, 10.0, 100.0, 1000.0])
def test_a_report_that_is_dead_reversed_or_in_another_unit_counts_as_none(factor):
    assert np.abs(scales_with_reports_times(factor) - scales_with_reports_times(np.nan))[:, 0].mean() < 0.02


@pytest.mark.parametrize("robot", ["a1", "anymal_c"])
def test_with_no_reports_the_weight_shows_stronger_actuators(robot, monkeypatch):
    monkeypatch.setattr(TorqueSensors, "read", lambda self: np.full((3, 12), np.nan, np.float32))
    found, _ = found_and_true_scales(robot, CALM, strengths=(0.85, 1.0, 1.2))
    np.testing.assert_allclose(found.mean((1, 2)), [1, 1, 1.2], atol=0.035)
