import math
from dataclasses import asdict, replace

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves

from safemind.control.controller import TorchController
from safemind.control.shield import TorchShield
from safemind.control.stops import stop_bounds
from safemind.control.training_settings import draw_settings, usual_peaks
from safemind.control.weights import ready_parts
from safemind.model import State
from safemind.projection import FilterCfg, SafetyFilter
from safemind.robots import load_robot
from safemind.settings import KEPT_BY, Settings
from states import lively

ROBOT = load_robot("a1")


@pytest.mark.parametrize("name", ["a1", "anymal_c", "go2"])
def test_drawn_settings_tighten_and_enforce_every_limit_and_loosen_none(name):
    robot = load_robot(name)
    own = replace(Settings.of(robot), barriers=("roll",), recovery=False).with_limits({"max_tilt": 0.05})
    tightened = set()
    for drawn in draw_settings(own, robot, 300, np.random.default_rng(0)):
        assert not drawn.recovery
        for limit, value in asdict(drawn.limits).items():
            if value != (given := getattr(own.limits, limit)):
                within = np.less_equal if limit.startswith("max_") else np.greater
                assert within(value, given or np.inf).all()
                assert set(KEPT_BY[limit]) <= set(drawn.barriers)
                tightened.add(limit)
    assert tightened == set(usual_peaks(robot))


@pytest.mark.slow
@pytest.mark.parametrize("terrain", [False, True])
@torch.no_grad()
def test_compiled_it_acts_as_plain_torch_does_and_follows_the_weights(terrain):
    safety_filter, count = SafetyFilter(FilterCfg("a1", terrain=terrain)), 37
    shield = TorchShield(safety_filter, ready_parts("a1").backup if terrain else None)
    compiled, plain = (TorchController(shield, Settings.of(ROBOT), count, flag) for flag in (True, False))
    assert compiled.compiled.fused and not plain.compiled.fused
    for step in range(22):
        state, targets = lively(safety_filter, count, step // 6)
        state.joint_vel[0, 0] = math.nan
        safety_filter.cost.data += 0.02
        compiled.memory.copy_(plain.memory)
        actual, expected = (each.filter_targets(state, targets) for each in (compiled, plain))
        for ours, theirs in zip(tree_leaves(actual), tree_leaves(expected), strict=True):
            tolerance = 1e-4 * (1 + theirs.nan_to_num().abs().max().item())
            torch.testing.assert_close(ours, theirs.expand_as(ours), rtol=1e-3, atol=tolerance, equal_nan=True)
    assert expected.filtered.binding.sum() > 32


@pytest.mark.slow
@torch.no_grad()
def test_each_robot_has_its_own_settings():
    shield, count = TorchShield(*ready_parts("a1", terrain=True)[:2]), 8
    shield.takeover.backup.switch.network[-1].bias += 100  # it takes over wherever it is allowed to
    drawn = draw_settings(replace(Settings.of(ROBOT), avoid_edges=True), ROBOT, count, np.random.default_rng(1))
    controller, command = TorchController(shield, drawn[0], count), torch.tensor([[0.5, 0, 0]]).repeat(count, 1)
    for index, own in enumerate(drawn):
        controller.configure(own, slice(index, index + 1))
    state, targets = lively(shield.filter, count)
    for _ in range(80):
        before = controller.memory.clone()
        controller.filter_command(command)
        output = controller.filter_targets(state, targets)
    assert controller.compiled.fused and 0 < output.recovering.sum() < count and controller.joint_offsets.any()
    for index, own in enumerate(drawn):
        plain = TorchController(shield, own, count, compiled=False)
        plain.memory.copy_(before)
        plain.filter_command(command)
        expected = plain.filter_targets(state, targets)
        torch.testing.assert_close(output.filtered.targets[index], expected.filtered.targets[index], atol=2e-3, rtol=0)
        torch.testing.assert_close(output.memory[index], expected.memory[index], atol=1e-2, rtol=1e-2)
    with pytest.raises(ValueError, match="only in a shield that compiles"):
        plain.configure(own, slice(1))


@pytest.mark.parametrize("side", [-1, 1])
def test_a_target_may_lie_past_a_stop_only_while_the_joint_is_far_from_it(side):
    stops = torch.tensor(ROBOT.joint_stops)
    stop = stops[:, max(side, 0)]

    def past(distance, speed=0.0, max_torque=1e3):
        state = State.resting([0.0] * 12)._replace(joint_pos=(stop - side * distance)[None])
        state = state._replace(joint_vel=torch.full((1, 12), side * speed))
        low, high = stop_bounds(state, stops, *torch.tensor([60.0, 2.0, max_torque]))
        return side * ((stop + side * 0.4).clamp(low[0], high[0]) - stop)

    cases = [past(0.5), past(0.01), past(-0.1), past(0.3, 10)]
    np.testing.assert_allclose(torch.stack(cases), [[0.4] * 12, *[[0] * 12] * 3], atol=1e-6)
    # At the stop and at 15 rad/s, the damping alone would give 30 N m.
    np.testing.assert_allclose(60 * past(0.0, 15, max_torque=12) - 2 * 15, -12, atol=1e-4)
