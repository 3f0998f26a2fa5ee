from dataclasses import replace

import numpy as np
import pytest
import torch

from safemind.common.layout import Layout
from safemind.evaluation.rollout import Rollout
from safemind.robots import load_robot
from safemind.runtime.bundle import Bundle
from safemind.shield.filter.true_gains import TrueGains
from safemind.sim.episode import draw_episode
from safemind.sim.scenario import Scenario
from safemind.sim.sensors import TorqueSensors

pytestmark = pytest.mark.slow


def found_and_true_scales():
    bundle, scenario = replace(Bundle.open("a1"), compiled=True), Scenario(gain_spread=0.2)
    episodes = [draw_episode(load_robot("a1"), scenario, "T1", 0, index) for index in range(3)]
    rollout = Rollout(bundle, "safemind", scenario, episodes)
    for _ in range(400):
        rollout.tick(rollout.operator.command())
    memory = Layout(bundle.manifest["filter"]["memory"]).split(torch.from_numpy(rollout.filter.memory))
    return torch.stack(TrueGains.scales(memory), dim=1).numpy(), np.array([each.gain_scale for each in episodes])


def test_two_seconds_of_walking_find_the_simulators_gains():
    found, true = found_and_true_scales()
    assert (true - 1).std() > 0.1
    assert (found - true)[:, 0].std() < 0.045 and (found - true)[:, 1].std() < 0.07


@pytest.mark.parametrize("factor", [np.nan, 0.0, -1.0, 10.0, 100.0, 1000.0])
def test_a_report_that_is_missing_dead_reversed_or_in_another_unit_is_not_believed(factor, monkeypatch):
    read = TorqueSensors.read
    monkeypatch.setattr(TorqueSensors, "read", lambda self: read(self) * factor)
    found, _ = found_and_true_scales()
    assert np.abs(found[:, 0] - 1).mean() < 0.02
