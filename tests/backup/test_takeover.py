"""The rules of a takeover, on a switch whose logit the test sets."""

import numpy as np
import pytest
import torch

from released import STORED
from safemind.backup.takeover import TakeoverCfg
from safemind.control.shield import TorchShield
from safemind.control.weights import read_parts, ready_parts
from safemind.model import State
from safemind.robots import load_robot
from states import settings_of

RATE = 50
SAFE, DOOMED = -8.0, 8.0


class Bench:
    """A robot that stands still, whatever is sent to it."""

    def __init__(self, **options):
        parts = ready_parts("a1")
        self.shield, self.value = TorchShield(parts.filter, parts.backup), SAFE
        parts.backup.switch.network.forward = self.switch
        self.state = State.resting(load_robot("a1").spec.default_joint_pos)._replace(foot_contact=torch.ones(1, 4))
        self.settings, self.memory = settings_of("a1", rate_hz=RATE, **options), self.shield.initial_memory(1)
        self.sent, self.prices, self.enforced = [], [], torch.zeros(len(parts.filter.barriers.names))
        self.run(SAFE, 0.4)

    def switch(self, features):
        self.prices.append(features[0, -1].exp().item())
        return torch.tensor([[self.value]])

    @torch.no_grad()
    def run(self, value, seconds):
        """For how long the backup policy was in control."""
        self.value, ticks = value, 0
        goal, enforced = torch.tensor([[0, 0, 0, 1e3]]), self.enforced
        for _ in range(round(seconds * RATE)):
            output, recovering, self.memory, self.given = self.shield(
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
    assert bench.until_handed_back() < 0.1
    last_of_backup = len(bench.sent) - 2
    assert bench.run(SAFE, 0.3) == 0
    fading = bench.sent[last_of_backup:]
    assert fading[1] > 0.5 * fading[0] > 0 and (np.diff(fading[1:]) <= 0).all() and fading[-1] == 0


@pytest.mark.slow
def test_a_takeover_under_way_is_cheaper_than_a_new_one():
    bench = Bench()
    bench.run(DOOMED, 0.1)
    assert bench.prices[-1] == pytest.approx(TakeoverCfg.discount * bench.prices[0], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("hard", [(), ("joint_margin",)])
def test_the_joints_margin_yields_to_the_backup_unless_it_is_hard(hard):
    bench = Bench(hard_limits=hard)
    column = bench.shield.filter.barriers.names.index("joint_position")
    bench.enforced[column] = 1
    bench.run(SAFE, 0.04)
    assert bench.given.enforced[0, column] == 1
    bench.run(DOOMED, 0.04)
    assert bench.given.enforced[0, column] == bool(hard)


@pytest.mark.slow
@pytest.mark.parametrize(("pause", "fails"), [(0.1, True), (1.0, False)])
def test_only_takeovers_in_quick_succession_are_called_failing(pause, fails):
    bench = Bench()
    for _ in range(4):
        bench.run(SAFE, pause)
        bench.run(DOOMED, 0.8)
    assert bench.failing == fails
    bench.run(SAFE, 1.0)
    assert not bench.failing


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"recovery": False}, {"without": ("alarm",)}])
def test_the_policy_stays_in_control_if_so_asked(options):
    assert Bench(**options).run(DOOMED, 0.2) == 0


@pytest.mark.filterwarnings("ignore:This file's filter is of format 1", "ignore:This shield is of format 2")
@pytest.mark.parametrize(
    ("folder", "least_ratio"), [(STORED / "shields/a1", 0.65), (STORED.parent / "39e1c30/shields/a1", 0.55)]
)
def test_a_stored_backup_acts_as_it_did_and_borrows_a_switch(folder, least_ratio):
    weights, backup = torch.load(folder / "shield.pt", weights_only=True)["stepper"], read_parts(folder).backup
    sensed = torch.randn(5, backup.network[0].in_features, generator=torch.Generator().manual_seed(0))
    expected = sensed[:, : weights["network.0.weight"].shape[1]]
    for layer in (0, 2, 4):
        expected = expected @ weights[f"network.{layer}.weight"].T + weights[f"network.{layer}.bias"]
        expected = torch.nn.functional.elu(expected) if layer < 4 else expected
    assert torch.allclose(backup.network(sensed), expected, atol=1e-5)
    assert torch.equal(backup.support, weights.get("support", torch.zeros(12)))
    assert torch.equal(backup.switch.network[0].weight, ready_parts("a1").backup.switch.network[0].weight)
    assert backup.trained_gains["kd_over_kp"][0] == pytest.approx(least_ratio / 30)
