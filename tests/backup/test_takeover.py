"""The rules of a takeover, on a barrier whose value the test sets."""

import math

import numpy as np
import pytest
import torch

from released import STORED
from safemind.backup.disturbance import Disturbance
from safemind.backup.switch import SwitchCfg, SwitchMemory, switch
from safemind.backup.value import ValueEstimate
from safemind.control.shield import TorchShield
from safemind.control.weights import ready_parts
from safemind.model import State
from safemind.robots import load_robot
from safemind.settings import Parameters
from states import settings_of

RATE = 50
SAFE, DOOMED = 0.9, -0.2


class Bench:
    """A robot that stands still, whatever is sent to it."""

    def __init__(self, **options):
        parts = ready_parts("a1")
        self.shield, self.value = TorchShield(parts.filter, parts.backup), SAFE
        parts.backup.barrier.forward = lambda features: ValueEstimate(
            torch.tensor([[self.value]]), torch.tensor([[0.05]])
        )
        self.state = State.resting(load_robot("a1").spec.default_joint_pos)._replace(foot_contact=torch.ones(1, 4))
        self.settings, self.memory = settings_of("a1", rate_hz=RATE, **options), self.shield.initial_memory(1)
        self.sent = []
        self.run(SAFE, 0.4)

    @torch.no_grad()
    def run(self, value, seconds):
        """For how long the backup policy was in control."""
        self.value, ticks = value, 0
        goal, enforced = torch.tensor([[0, 0, 0, 1e3]]), torch.zeros(len(self.shield.filter.barriers.names))
        for _ in range(round(seconds * RATE)):
            output, recovering, self.memory, _ = self.shield(
                self.state, goal, self.state.joint_pos, self.memory, self.settings, enforced
            )
            ticks += int(recovering)
            self.sent.append((output.targets - self.state.joint_pos).abs().max().item())
        return ticks / RATE

    def until_handed_back(self):
        seconds = 0.0
        while seconds < 5 and self.run(SAFE, 1 / RATE):
            seconds += 1 / RATE
        return seconds

    @property
    def failing(self):
        return bool(self.shield.memory_layout.unpack(self.memory).takeover.failing)


@pytest.mark.slow
def test_the_backup_comes_when_needed_and_hands_back_soon_and_smoothly():
    bench = Bench()
    assert max(bench.sent) == 0
    assert bench.run(DOOMED, 0.6) > 0.55
    assert 0 < bench.until_handed_back() < 0.2
    last_of_backup = len(bench.sent) - 2
    assert bench.run(SAFE, 0.3) == 0
    fading = bench.sent[last_of_backup:]
    assert fading[1] > 0.5 * fading[0] > 0 and (np.diff(fading[1:]) <= 0).all() and fading[-1] == 0


@pytest.mark.slow
@pytest.mark.parametrize(("pause", "fails"), [(0.2, True), (1.0, False)])
def test_only_takeovers_in_quick_succession_grow_longer_and_are_called_failing(pause, fails):
    bench, holds = Bench(), []
    for _ in range(4):
        assert not bench.failing
        bench.run(SAFE, pause)
        bench.run(DOOMED, 0.04)
        holds.append(bench.until_handed_back())
    assert bench.failing == fails and (holds[-1] > 2 * holds[0]) == fails
    bench.run(SAFE, 1.0)
    assert not bench.failing


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"recovery": False}, {"without": ("alarm",)}])
def test_the_policy_stays_in_control_if_so_asked(options):
    assert Bench(**options).run(DOOMED, 0.2) == 0


@pytest.mark.parametrize("true_sigma", [0.08, 0.125])
def test_kappa_adapts_until_the_bound_is_missed_as_often_as_the_risk(true_sigma):
    """The barrier claims a sigma of 0.1 throughout."""
    robots, takeovers, random = 400, 150, torch.Generator().manual_seed(0)
    ones = torch.ones(robots, 1)
    settings = Parameters.unpack(settings_of("a1", rate_hz=50))
    push, past = Disturbance(None, ones, ones, ones > 0, ones), SwitchMemory(*torch.zeros(5, robots, 1))
    value, misses = ValueEstimate(0.3 * ones, 0.1 * ones), []
    for _ in range(takeovers):
        least = 0.3 + true_sigma * torch.randn(robots, 1, generator=random)
        for engaged in (False, True, False):
            past = switch(SwitchCfg(), value, push, least, ones * engaged > 0, ones < 0, past, settings)[2]
            if engaged:
                misses.append((least < past.takeover_bound).float().mean())
    assert abs(misses[0] - 0.05) > 0.02 and math.isclose(np.mean(misses[-50:]), 0.05, abs_tol=0.01)


@pytest.mark.filterwarnings("ignore:This file's filter is of format 1")
def test_a_backup_of_the_first_release_acts_as_it_did_and_borrows_a_learned_barrier(monkeypatch):
    lent = ready_parts("a1").backup.barrier
    monkeypatch.setenv("SAFEMIND_PATH", str(STORED))
    weights = torch.load(STORED / "shields/a1/shield.pt", weights_only=True)["stepper"]
    backup = ready_parts("a1").backup
    sensed = torch.randn(5, backup.network[0].in_features, generator=torch.Generator().manual_seed(0))
    expected = sensed[:, : weights["network.0.weight"].shape[1]]
    for layer in (0, 2, 4):
        expected = expected @ weights[f"network.{layer}.weight"].T + weights[f"network.{layer}.bias"]
        expected = torch.nn.functional.elu(expected) if layer < 4 else expected
    assert torch.allclose(backup.network(sensed), expected, atol=1e-5)
    assert torch.equal(backup.barrier.weights[0], lent.weights[0]) and "kd" not in backup.trained_gains
    assert torch.equal(backup.targets(torch.zeros(12), torch.full((12,), 30.0)), backup.default_joint_pos)
