import math

import numpy as np
import pytest
import torch

from safemind.barriers import StateBarrier, StateRows, base
from safemind.common.tracing import FusionError
from safemind.compile.fusion.kernels import Fused
from safemind.control.weights import ready_parts
from safemind.model import State
from safemind.projection import FilterCfg, SafetyFilter
from safemind.qp import QPStatus
from safemind.robots import load_robot
from safemind.terrains.scan import scan_points
from states import double_filter, lively, settings_of


def tick(shield, state, targets, **changes):
    return shield(state, targets, shield.initial_memory(len(targets)), settings_of("a1", targets.dtype, **changes))


def standing(shield):
    return State.unpack(shield.resting[None].clone())._replace(foot_contact=torch.ones(1, 4))


def test_a_safe_target_passes_bit_for_bit():
    shield = SafetyFilter(FilterCfg("a1"))
    targets = standing(shield).joint_pos + torch.tensor([0.0, 0.0, 0.08] * 4)
    output = tick(shield, standing(shield), targets, max_kappa=0.0)
    assert torch.equal(output.targets, targets)
    assert output.status == QPStatus.OPTIMAL and not output.binding.any()


@pytest.mark.parametrize("composite", [False, True])
def test_a_rolling_robot_is_pushed_back(composite):
    shield = SafetyFilter(FilterCfg("a1", composite=composite))
    state = standing(shield)._replace(base_ang_vel=torch.tensor([[3.5, 0.0, 0.0]]))
    output = tick(
        shield, state, state.joint_pos + torch.tensor([0.0, 0.0, 0.08] * 4), max_kappa=0.0, max_correction=0.25
    )
    assert output.binding[0, shield.barriers.names.index("roll")] > 0.5
    nominal = tick(
        shield, state, state.joint_pos + torch.tensor([0.0, 0.0, 0.08] * 4), max_kappa=0.0, max_correction=1e-3
    )
    assert output.trace.acceleration[0, 3] < nominal.trace.acceleration[0, 3] - 5


def test_a_huge_target_gives_a_bounded_torque():
    shield, spec = SafetyFilter(FilterCfg("a1")), load_robot("a1").spec
    state, targets = lively(shield, 32)
    output = tick(shield, state, 1e6 * targets.sign())
    torque = spec.kp * (output.targets - state.joint_pos) - spec.kd * state.joint_vel
    assert torque.abs().max() <= 33.5 + 1e-3
    assert (output.status <= QPStatus.RELAXED).all() and output.memory.isfinite().all()


@pytest.mark.parametrize("value", [math.nan, math.inf, 1e30])
@pytest.mark.parametrize("field", range(6))
def test_a_bad_state_gives_damping_and_spares_the_others(field, value):
    shield = SafetyFilter(FilterCfg("a1"))
    state, targets = lively(shield, 4)
    clean = tick(shield, state, targets)
    state[field][2, 0] = value
    output = tick(shield, state, targets)
    assert output.status[2] == QPStatus.INVALID_INPUT and not output.memory[2].any()
    assert output.targets.isfinite().all() and torch.equal(output.targets[2, 1:], state.joint_pos[2, 1:])
    assert torch.equal(output.targets[[0, 1, 3]], clean.targets[[0, 1, 3]])


@pytest.mark.slow
@pytest.mark.parametrize("composite", [False, True])
def test_gradients_through_the_qp_match_finite_differences(composite):
    shield = double_filter("a1", composite=composite)
    shield.residual.weights[-1].data.zero_()  # its dependence on the targets is left out of the gradient by design
    state, targets = lively(shield, 8)
    weights, step = torch.randn(8, 12).double(), 1e-6
    for leaf in (targets.requires_grad_(), shield.cost, shield.adapter.alpha_network[-1].bias):
        (gradient,) = torch.autograd.grad((tick(shield, state, targets).targets * weights).sum(), leaf)
        direction, values = torch.randn_like(leaf), []
        for move in (step, -2 * step, step):
            leaf.data += move * direction
            values.append((tick(shield, state, targets).targets * weights).sum().item())
        assert gradient.abs().max() > 1e-4
        assert (gradient * direction).sum().item() == pytest.approx((values[0] - values[1]) / (2 * step), rel=1e-3)


@pytest.mark.slow
def test_fusion_refuses_what_it_would_get_wrong():
    weight = torch.nn.Parameter(torch.ones(3))
    for function, message in [(lambda x: x * weight, "trained weight"), (lambda x: x.sort().values, "sort")]:
        with pytest.raises(FusionError, match=message):
            Fused(function, torch.ones(1, 3))


def test_a_new_barrier_needs_only_its_class(monkeypatch):
    SafetyFilter(FilterCfg("a1"))
    monkeypatch.setattr(base, "REGISTRY", dict(base.REGISTRY))
    monkeypatch.setattr("safemind.barriers.REGISTRY", base.REGISTRY)

    class YawRate(StateBarrier):
        name, size, order = "yaw_rate", 1, 1

        def forward(self, context):
            rate = context.state.base_ang_vel[:, 2:]
            jacobian = torch.nn.functional.pad(-2 * rate[..., None], (5, 12))
            return StateRows(1 - rate**2, jacobian, torch.zeros_like(rate))

    shield = SafetyFilter(FilterCfg("a1"))
    state = standing(shield)._replace(base_ang_vel=torch.tensor([[0.0, 0.0, 2.0]]))
    output, index = tick(shield, state, state.joint_pos), shield.barriers.names.index("yaw_rate")
    assert output.margins[0, index] == -3 and output.binding[0, index] == 1


def test_without_a_map_sigma_is_wider():
    shield = SafetyFilter(FilterCfg("a1", terrain=True))
    state = standing(shield)
    blind = tick(shield, state, state.joint_pos)
    seeing = tick(shield, state._replace(terrain_heights=torch.full((1, 187), -0.32)), state.joint_pos)
    assert blind.status <= QPStatus.RELAXED
    assert (blind.variance > 1.5 * seeing.variance).all()


def test_a_foot_coming_down_over_a_hole_is_held_up():
    shield, robot = SafetyFilter(FilterCfg("a1", terrain=True)), load_robot("a1")
    hole = np.linalg.norm(scan_points(robot) - robot.default_foot_pos[0, :2], axis=1) < 0.1
    state = standing(shield)._replace(foot_contact=torch.tensor([[0.0, 1, 1, 1]]))
    lifts, index = [], shield.barriers.names.index("foothold")
    for depth in (0.0, 0.6):
        heights = torch.tensor(-robot.standing_height - depth * hole).float()[None]
        output = tick(shield, state._replace(terrain_heights=heights), state.joint_pos, max_kappa=0.0, delay=0.0)
        foot = shield.model(state).feet.jacobian[0, 0] @ output.trace.acceleration[0]
        lifts.append((output.margins[0, index].item(), foot[2].item()))
    assert lifts[0][0] > 0 > lifts[1][0]
    assert lifts[1][1] > lifts[0][1] + 2


def predicted_motion(output):
    """Of each state constraint. It comes after four of 18 entries and two like itself."""
    rows, prediction = (
        output.trace.h.shape[1],
        SafetyFilter(FilterCfg("a1")).memory_layout.unpack(output.memory).errors.held,
    )
    return prediction[:, 4 * 18 + 2 * rows :][:, :rows]


@pytest.mark.parametrize(
    ("changes", "moved"),
    [
        ({"without": ["residual"]}, predicted_motion),
        ({"without": ["ito"]}, predicted_motion),
        ({"without": ["learned_gains"]}, lambda output: output.alpha),
        ({"without": ["adaptation"]}, lambda output: output.kappa),
        ({"fixed_kappa": 3.0}, lambda output: output.kappa),
    ],
)
def test_a_part_that_is_switched_off_no_longer_has_a_say(changes, moved):
    shield, (part,) = ready_parts("a1").filter, changes.get("without", ["adaptation"])
    state, targets = lively(shield, 8)

    def result(**settings):
        memory = shield.initial_memory(8)
        shield.memory_layout.unpack(memory).adapter.smoothed[:] = offset
        watching = torch.zeros_like(shield.every_barrier)
        return moved(shield(state, targets, memory, settings_of("a1", max_kappa=kappa_cap, **settings), watching))

    # A margin would move the targets with sigma, and the predicted motion with them.
    offset, kappa_cap = 0.0, 0.0 if moved is predicted_motion else 10.0
    before = result(), result(**changes)
    if part == "adaptation":
        offset = 0.3
    elif part == "learned_gains":
        shield.adapter.alpha_network[-1].bias.data += 0.5
    elif part == "residual":
        shield.residual.biases[-1].data[:-1] += 0.5
    else:
        shield.residual.biases[-1].data[-1] += 2.0
    assert not torch.equal(result(), before[0])
    torch.testing.assert_close(result(**changes), before[1], atol=1e-4, rtol=1e-5)


def test_standing_aside_it_bounds_the_sensed_torque_and_does_nothing_else():
    shield, spec = ready_parts("a1").filter, load_robot("a1").spec
    state, targets = lively(shield, 64)
    targets = targets + 0.2 * torch.randn_like(targets)
    asked = spec.kp * (targets - state.joint_pos) - spec.kd * state.joint_vel
    usual, aside = (tick(shield, state, targets, stand_aside=flag).targets for flag in (False, True))
    is_within = asked.abs() < 0.96 * 33.5
    assert torch.equal(aside[is_within], targets[is_within]) and not torch.equal(usual[is_within], targets[is_within])
    given = (spec.kp * (aside - state.joint_pos) - spec.kd * state.joint_vel).abs()
    assert asked.abs().max() > 1.3 * 33.5 and given.max() <= 33.5


def test_standing_aside_it_lets_go_of_the_posture_within_a_third_of_a_second():
    shield = SafetyFilter(FilterCfg("a1"))
    state = standing(shield)

    def posture_after(ticks, memory, **changes):
        for _ in range(ticks):
            memory = shield(state, state.joint_pos, memory, settings_of("a1", torch.float32, **changes)).memory
        return shield.memory_layout.unpack(memory).posture.posture

    memory = shield.initial_memory(1)
    shield.memory_layout.unpack(memory).posture.posture.fill_(0.1)
    assert posture_after(66, memory).min() > 0.05
    assert not posture_after(66, memory, stand_aside=True).any()
