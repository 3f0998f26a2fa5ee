"""A caller's slips of unit, order and frame. test_misinformed.py makes them on walking robots."""

from dataclasses import replace

import numpy as np
import onnx
import pytest

from lagging import at, box, fresh_shield, reason
from released import STORED
from safemind.common.shipped import policy_path
from safemind.export.input_checks import input_checks_graph
from safemind.robots import a1
from safemind.runtime import QPStatus, Shield
from safemind.runtime.runners import CHECKS_GRAPH

CROUCHED = np.array([0, 1.2, -2.3] * 4)


def test_the_packaged_graph_is_that_of_the_source():
    """If not, run: python -m safemind.export.input_checks"""
    assert onnx.load(CHECKS_GRAPH).graph == onnx.load_from_string(input_checks_graph()).graph


@pytest.mark.parametrize("gains", [{}, {"kp": 20}, {"kd": 0.5}])
def test_the_gains_are_required(gains):
    with pytest.raises(ValueError, match="Give kp and kd"):
        Shield.load("go2", **gains)


@pytest.mark.parametrize(
    ("name", "value", "unit"),
    [
        *(("max_tilt", 15, "degrees"), ("min_height", 22, "cm"), ("joint_margin", 3, "degrees")),
        *(("max_joint_speed", 400, "degrees a second"), ("max_torque", 30000, "N mm"), ("min_clearance", 5, "mm")),
        *(("friction", 60, "per cent"), ("step_reach", 20, "cm"), ("min_leg_distance", 4, "cm")),
        *(("max_slip_speed", 100, "cm/s"), ("swing_speed", 200, "cm/s")),
    ],
)
def test_a_limit_in_the_wrong_unit_is_refused(name, value, unit):
    with pytest.raises(ValueError, match=f"{name} = {value} looks like .*{unit}"):
        Shield.load("a1", kp=60, kd=2, limits={name: value})


def test_odd_limits_that_could_be_meant_are_taken():
    odd = {"max_tilt": 0.005, "min_height": 0.6, "joint_margin": 0.9, "max_joint_speed": 1e9, "max_torque": 0.5}
    assert vars(a1.SPEC.limits.updated(odd)).items() >= odd.items()


def test_joints_in_degrees_are_refused_and_the_actuators_only_damp():
    shield, state = fresh_shield(), at((0, 0))
    degrees = np.degrees(state.joint_pos)
    result = shield.filter_targets(replace(state, joint_pos=degrees), degrees)
    assert result.status == QPStatus.INVALID_INPUT and "joint_pos looks like degrees" in result.reason
    np.testing.assert_allclose(result.targets, state.joint_pos, atol=1e-5)
    result = shield.filter_targets(replace(state, joint_pos=100 * degrees), degrees)
    assert result.status == QPStatus.INVALID_INPUT and np.abs(result.targets).max() < 2
    assert np.isnan(list(result.barriers.values())).all()
    assert "targets look like degrees" in shield.filter_targets(state, degrees).reason
    assert "degrees" not in shield.filter_targets(state, state.joint_pos).reason


def test_a_command_in_another_unit_is_zero_with_a_reason():
    shield, state = fresh_shield(), at((0, 0))
    assert not shield.filter_command(state, (0.5, 0, 30)).any()
    assert "m/s and rad/s" in shield.filter_targets(state, state.joint_pos).reason


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"base_quat_wxyz": [0, 0, 0.7, 0.7]}, "x, y, z, w"),
        ({"base_quat_wxyz": [0, 1, 0, 0]}, "z must point up"),
        ({"joint_pos": [0] * 4 + [0.8] * 4 + [-1.5] * 4}, "Isaac Lab's PhysX order"),
    ],
)
def test_a_first_state_that_is_impossible_is_refused(changes, words):
    state = replace(at((0, 0)), **changes)
    result = fresh_shield().filter_targets(state, np.add(state.joint_pos, 0.2))
    assert result.status == QPStatus.INVALID_INPUT and words in result.reason
    np.testing.assert_allclose(result.targets, state.joint_pos, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("order", "words"),
    [
        ([0, 6, 3, 9, 1, 7, 4, 10, 2, 8, 5, 11], "hips first and the left"),
        ([0, 1, 2, 6, 7, 8, 3, 4, 5, 9, 10, 11], "hind left, front right"),
    ],
)
def test_an_anymal_in_another_order_is_refused_though_no_joint_is_past_its_stops(order, words):
    shield = Shield.load("anymal_c", kp=80, kd=2)
    wrong, right = (
        replace(at((0, 0)), joint_pos=pose) for pose in (shield.default_joint_pos[order], shield.default_joint_pos)
    )
    assert all(words in shield.filter_targets(state, state.joint_pos).reason for state in (wrong, right))
    shield.reset()
    assert shield.filter_targets(right, right.joint_pos).status != QPStatus.INVALID_INPUT


@pytest.mark.parametrize("reading", [np.nan, np.inf, 50.0, 0.5])
def test_a_joint_whose_encoder_fails_is_damped_about_its_last_sound_position(reading):
    shield, state = fresh_shield(), replace(at((0, 0)), joint_pos=CROUCHED)
    shield.filter_targets(state, CROUCHED)
    for _ in range(3):
        result = shield.filter_targets(replace(state, joint_pos=np.r_[CROUCHED[:11], reading]), CROUCHED)
        assert result.status == QPStatus.INVALID_INPUT
        np.testing.assert_allclose(result.targets, CROUCHED, atol=1e-6)


def test_a_frozen_state_is_named_and_only_the_joints_limits_are_reported():
    shield, state = fresh_shield(), replace(at((0, 0)), base_quat_wxyz=[1, 0.12, 0, 0], joint_vel=[1.0] * 12)
    first, *_, last = (shield.filter_targets(state, np.add(state.joint_pos, 2)) for _ in range(80))
    assert first.barriers["roll"] > -np.inf and np.isnan(last.barriers["roll"]) and "stopped changing" in last.reason
    assert not last.recovering and np.abs(60 * (last.targets - state.joint_pos) - 2).max() < 33.51


@pytest.mark.slow
def test_an_old_bundle_names_a_doubt_and_says_that_it_goes_on():
    shield = Shield.load(STORED / "shields/a1", kp=30, kd=0.8, compiled=False)
    state = replace(at((0, 0)), joint_vel=[1.0] * 12)
    *_, last = (shield.filter_targets(state, state.joint_pos) for _ in range(60))
    assert "stopped changing" in last.reason and "export it again" in last.reason and last.barriers["roll"] > 0


@pytest.mark.slow
def test_a_scan_with_no_ground_below_the_base_is_taken_as_no_scan():
    def result(heights):
        shield = Shield.load(policy_path("a1"), kp=60, kd=2)
        return shield.filter_targets(replace(at((0, 0)), terrain_heights=heights), CROUCHED)

    wrong, blind = result(np.zeros(187)), result(None)
    assert "less the base's" in wrong.reason and wrong.barriers == blind.barriers


@pytest.mark.parametrize("reported", [lambda x: min(x, 0.5), lambda x: 0.0, lambda x: x * (x < 0.6)])
def test_a_robot_whose_pose_freezes_or_is_zero_stops_short_of_a_hazard(reported):
    shield, x, speed = fresh_shield([box("pit", 3, 4, -9, 9)]), 0.0, 0.0
    shield.detours = False
    for _ in range(300):
        command = shield.filter_command(at((reported(x), 0), (speed, 0)), (0.6, 0, 0))
        speed += (command[0] - speed) * 0.02 / 0.3
        x += 0.02 * speed
    assert x < 1.5 and speed < 0.01
    assert "base_pos" in reason(shield)
    assert shield.filter_command(at((-1.0, 0)), (0.6, 0, 0))[0] > 0.3


def test_a_frozen_pose_stops_nothing_where_no_rule_needs_it():
    shield = fresh_shield()
    assert [shield.filter_command(at((0, 0), (0.6, 0)), (0.6, 0, 0)) for _ in range(100)][-1][0] == 0.6


@pytest.mark.parametrize("speeds", [(0, 9), (0, 2.5), (9,)])
def test_an_impossible_velocity_is_doubted_at_once_even_in_the_air(speeds):
    shield, state = fresh_shield(), replace(at((0, 0)), foot_contact=[False] * 4)
    *_, last = (shield.filter_targets(replace(state, base_lin_vel=[0, 0, -v]), state.joint_pos) for v in speeds)
    assert "implausible" in last.reason and last.barriers["height"] > 0
