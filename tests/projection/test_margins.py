"""That each margin is computed from what it is meant to be."""

import pytest
import torch

from safemind.model import State
from safemind.projection import FilterCfg, SafetyFilter, condition
from safemind.projection.learning import Outcome, Replay, replay_losses
from safemind.robots import load_robot
from states import lively, settings_of

STANDING = State.resting(load_robot("a1").spec.default_joint_pos)._replace(foot_contact=torch.ones(1, 4))


@pytest.fixture(scope="module")
def shield():
    return SafetyFilter(FilterCfg("a1"))


def with_posture(shield, memory, offset):
    shield.memory_layout.unpack(memory).posture.posture_offsets.add_(offset)
    return memory


@pytest.mark.parametrize(
    ("rate_hz", "delay", "window"), [(200, 0.01, 0.015), (100, 0.01, 0.02), (50, 0.005, 0.04), (1000, 0.01, 0.011)]
)
def test_the_window_lasts_until_the_next_ticks_targets_arrive(shield, rate_hz, delay, window):
    settings = settings_of("a1", rate_hz=rate_hz, delay=delay)
    assert shield(STANDING, STANDING.joint_pos, shield.initial_memory(1), settings).trace.window == pytest.approx(
        window
    )


def test_the_correction_loss_counts_corrections_and_not_the_posture(shield):
    def loss(posture, push):
        memory, enforced = with_posture(shield, shield.initial_memory(1), posture), 0 * shield.every_barrier[None]
        replay = Replay(
            STANDING.packed(), STANDING.joint_pos + push, memory, torch.zeros(1, 12), enforced, torch.zeros(1, 1)
        )
        outcome = Outcome(*torch.zeros(3, 1, shield.barriers.state_size))
        return replay_losses(shield, settings_of("a1"), replay, outcome, torch.zeros(1, 12))["correction"].item()

    assert loss(0.05, 0.0) < 1e-6 and loss(0.0, 1.0) > 1


@pytest.mark.parametrize("on", [["roll"], []])
def test_the_kappa_of_a_barrier_that_is_off_moves_no_bound(shield, on):
    names, count = shield.barriers.names, shield.adapter.count
    enforced = torch.tensor([float(name in on) for name in names])

    def targets(change):
        changed = shield.initial_memory(1)
        shield.memory_layout.unpack(changed).adapter.smoothed[:, count:] = change * (1 - enforced[:count])
        return shield(STANDING, STANDING.joint_pos + 1, changed, settings_of("a1"), enforced).targets

    assert torch.equal(targets(0.0), targets(-2.5))


def test_kappa_is_scored_against_the_margin_that_is_enforced(shield, monkeypatch):
    enforced, per_barrier = [], condition.per_barrier

    def spied(rows, ahead, kappa):
        rows = rows._replace(mode=torch.ones_like(rows.mode))
        enforced.append((per_barrier(rows, ahead, kappa).b - per_barrier(rows, ahead, 0 * kappa).b) / ahead.reach)
        return per_barrier(rows, ahead, kappa)

    monkeypatch.setattr(condition, "per_barrier", spied)
    output = shield(*lively(shield, 8), shield.initial_memory(8), settings_of("a1"))
    rows = shield.barriers.state_size
    sigma, kappa = shield.memory_layout.unpack(output.memory).errors.held[:, 4 * 18 + 3 * rows :].split(rows, dim=1)[:2]
    torch.testing.assert_close(sigma * kappa, enforced[0], rtol=0.02, atol=0.05)
