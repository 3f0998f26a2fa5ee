"""With a robot that simply lags its command. test_missions.py uses the walking ones."""

import numpy as np
import pytest
import torch

from lagging import BODY, at, drive, fresh_shield
from safemind.command_filter.detour import Detour, Obstacles
from safemind.command_filter.pairs import generate_pairs, pair_loss
from safemind.command_filter.qp import CommandQP
from safemind.control.weights import ready_parts
from safemind.export.graphs import semantic_examples
from safemind.runtime import Region, Shield, Teammate


@pytest.fixture
def shield():
    return fresh_shield()


def test_with_nothing_in_the_way_the_command_passes_unchanged(shield):
    assert shield.filter_command(at((0, 0)), (0.7, -0.2, 0.3)).tolist() == [0.7, -0.2, 0.3]
    shield.set_regions([Region.circle("person", (0, 5), 0.3), Region.circle("grass", (0.5, 0), 0.3)])
    assert shield.filter_command(at((0, 0)), (0.7, -0.2, 0.3)).tolist() == [0.7, -0.2, 0.3]
    assert not shield.filter_command(at((np.nan, 0)), (0.7, 0, 0)).any()


@pytest.mark.slow
@pytest.mark.parametrize(("distance", "yaw"), [(0.2, 0.0), (1.5, 2.0)])
def test_a_stated_distance_holds_head_on_and_is_not_inflated(shield, distance, yaw):
    person = Region.circle("person", (3, 0), 0.3)
    shield.instruct(f"keep {distance} m from people")
    path = drive(shield, (6.5, 0), 22, [person], yaw=yaw)
    assert distance + BODY < person.signed_distance(path).min() < distance + 0.8
    assert np.hypot(*(path[-1] - (6.5, 0))) < 0.2


@pytest.mark.slow
def test_it_finds_its_way_out_of_a_deep_pocket_unless_detours_are_off(shield):
    pocket = Region.polygon(
        "wall", [(-1, 1.2), (3, 1.2), (3, -1.2), (-1, -1.2), (-1, -1), (2.8, -1), (2.8, 1), (-1, 1)]
    )
    path = drive(shield, (5, 0), 32, [pocket])
    assert pocket.signed_distance(path).min() > BODY and np.hypot(*(path[-1] - (5, 0))) < 0.2
    shield.detours = False
    assert drive(shield, (5, 0), 8, [pocket])[-1, 0] == pytest.approx(2.1, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "zone", [Region.circle("hazard", (0, 0), 1), Region.polygon("hazard", [(-2, -1), (2, -1), (2, 1), (-2, 1)])]
)
def test_a_robot_in_the_very_middle_of_a_zone_leaves_it(shield, zone):
    assert zone.signed_distance(drive(shield, (0.01, 0), 8, [zone]))[-1] > BODY


@pytest.mark.slow
def test_confidence_softens_and_uncertainty_and_age_widen(shield):
    def speed(age=0.0, **details):
        shield.reset()
        shield.set_regions([Region.circle("person", (2.0, 0), 0.3, **details)], age)
        return shield.filter_command(at((0, 0)), (0.9, 0, 0))[0]

    shield.detours = False
    shield.instruct("keep 1 m from people")
    assert speed(confidence=0) == 0.9 > speed(confidence=0.2) > speed(confidence=0.5) > speed(confidence=0.8) + 0.1
    assert speed(uncertainty=0.2) < speed() - 0.1 and speed(age=1.5) < speed() - 0.2
    fresh = speed()
    for _ in range(300):
        shield.filter_targets(at((0, 0)), np.zeros(12))
    assert shield.filter_command(at((0, 0)), (0.9, 0, 0))[0] < fresh - 0.2


@pytest.mark.slow
def test_a_roof_that_is_too_low_is_a_wall(shield):
    assert drive(shield, (4, 0), 5, [Region.circle("tunnel", (2, 0), 0.5, ceiling=0.25)])[:, 1].min() < -0.6
    with pytest.raises(ValueError, match="recovery is off"):
        Shield.load("a1", kp=60, kd=2, recovery=False).instruct("crouch")


@pytest.mark.slow
@pytest.mark.parametrize("composite", [False, True])
@pytest.mark.parametrize(("goals", "radio_range"), [([(2, 0), (-2, 0)], None), ([(-9, 0), (9, 0)], 5.0)])
def test_two_robots_keep_apart_and_in_range(composite, goals, radio_range):
    shields, places, velocities = (
        [Shield.load("a1", kp=60, kd=2) for _ in "ab"],
        np.array([(-2.0, 0), (2, 0)]),
        np.zeros((2, 2)),
    )
    gaps, shields[0].detours, shields[1].detours = [], True, True
    for _ in range(550):
        for own, shield in enumerate(shields):
            shield.set_team([Teammate(places[1 - own], velocities[1 - own], 0.03)], 1.0, radio_range, composite)
            way = goals[own] - places[own]
            command = shield.filter_command(
                at(places[own], velocities[own]), [*(way * min(1, 0.6 / np.hypot(*way))), 0]
            )
            velocities[own] += (command[:2] - velocities[own]) * 0.02 / 0.3
        places += 0.02 * velocities
        gaps.append(np.hypot(*(places[0] - places[1])))
    assert min(gaps) > 1.0 and (4.4 < max(gaps) < 5 if radio_range else np.abs(places - goals).max() < 0.3)


@pytest.mark.slow
def test_gradients_through_the_command_qp_match_finite_differences():
    problem = {name: value.double() for name, value in semantic_examples(8)["command.onnx"].items()}
    solver, gains = CommandQP().double(), problem.pop("gains").requires_grad_()
    assert torch.autograd.grad(solver(gains=gains, **problem).command.sum(), gains)[0].abs().amax((0, 1)).min() > 1e-3
    assert torch.autograd.gradcheck(
        lambda gains: solver(gains=gains, **problem).command, gains, fast_mode=True, atol=1e-4
    )


@torch.no_grad()
def test_the_encoder_uses_both_branches_on_pairs_that_it_never_saw():
    encoder, pairs = ready_parts("a1").encoder, generate_pairs(400, np.random.default_rng(99))
    loss = pair_loss(encoder(*pairs[:2]), pairs)
    assert loss < 0.006
    for branch in range(2):
        shuffled = [part.roll(int(index == branch), 0) for index, part in enumerate(pairs[:2])]
        assert pair_loss(encoder(*shuffled), pairs) > 2 * loss


@pytest.mark.parametrize("crossing", [-0.25, 0.25])
def test_a_detour_passes_behind_someone_who_crosses_the_way(crossing):
    def turned(velocity):
        person = Obstacles(*map(np.array, ([3 - 2j * crossing], [0], [2.5], [velocity], [True], [False])))
        return Detour()(0.6 + 0j, person)[0].imag

    assert turned(0j) * crossing > 0 > turned(-0.2 + 1j * crossing) * crossing
