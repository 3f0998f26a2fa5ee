"""A caller's slips of unit, order and frame, made on the signals of a simulated robot."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from lagging import at, fresh_shield
from safemind.common.rotations import rotation_matrices
from safemind.common.state import BODY_SIZE, STATE_LAYOUT, span
from safemind.evaluation.chunks import Chunk, Job
from safemind.robots import a1
from safemind.runtime import QPStatus, RobotState, Shield
from safemind.runtime.bundle import Bundle
from safemind.runtime.conventions import Conventions
from safemind.sim.scenario import PRESETS
from safemind.sim.trial import Trial

ROBOTS = 4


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
        Shield.load("a1", limits={name: value})


def test_odd_limits_that_could_be_meant_are_taken():
    odd = {"max_tilt": 0.005, "min_height": 0.6, "joint_margin": 0.9, "max_joint_speed": 1e9, "max_torque": 0.5}
    assert vars(a1.SPEC.limits.updated(odd)).items() >= odd.items()


def test_joints_in_degrees_are_refused_and_the_drives_only_damp():
    shield, state = fresh_shield(), at((0, 0))
    degrees = np.degrees(state.joint_pos)
    result = shield.filter_targets(replace(state, joint_pos=degrees), degrees)
    assert result.status == QPStatus.INVALID_INPUT and "joint_pos looks like degrees" in result.reason
    np.testing.assert_allclose(result.targets, state.joint_pos, atol=1e-5)
    result = shield.filter_targets(replace(state, joint_pos=100 * degrees), degrees)
    assert result.status == QPStatus.INVALID_INPUT and np.abs(result.targets).max() < 2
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
        ({"terrain_heights": np.zeros(187)}, "less the base's"),
    ],
)
def test_some_slips_show_while_the_robot_stands(changes, words):
    conventions, state = Conventions(Bundle.open_shield("a1").manifest["body"], 200), replace(at((0, 0)), **changes)
    for _ in range(120):
        conventions.observe(state.packed(187), state.base_pos)
    assert words in conventions.reason


@functools.cache
def recording(robot, sensing, push):
    """Each field of the state, (ticks, robots, size), and who fell. A robot that falls goes on moving."""
    scenario = replace(PRESETS["push"], sensing=sensing, push_per_kg=(push, push), push_period=1.0)
    job = Job(replace(Bundle.open(robot), compiled=True), scenario, 100)
    rollout, states, places = job.start(Chunk("T1", "unfiltered", 0, ROBOTS)), [], []
    world, fell = rollout.world, np.zeros(ROBOTS, bool)
    world._is_standing = lambda: np.ones(ROBOTS, bool)
    for _ in range(700):
        places.append(world.truth["base_pos"].copy())
        states.append(rollout.tick(rollout.operator.command())["state"][:, :BODY_SIZE])
        fell |= ~Trial._is_standing(world)
    fields = {name: np.array(states)[..., span(STATE_LAYOUT, name)] for name in STATE_LAYOUT}
    return fields | {"base_pos": np.array(places)}, fell


@pytest.mark.slow
@pytest.mark.parametrize("robot", ["a1", "anymal_c"])
@pytest.mark.parametrize("sensing", ["estimated", "ideal"])
def test_nothing_is_flagged_on_a_robot_that_is_pushed_over(robot, sensing):
    (fields, fell), body = recording(robot, sensing, 14), Bundle.open_shield(robot).manifest["body"]
    packed = np.concatenate([fields[name] for name in STATE_LAYOUT], axis=2)
    for index in range(ROBOTS):
        for places in (fields["base_pos"][:, index], np.zeros((len(packed), 3))):
            conventions = Conventions(body, 200)
            for state, place in zip(packed[:, index], places, strict=True):
                conventions.observe(state, place)
                assert not conventions.reason
    assert fell.any()


def facing_north(fields):
    (w, x, y, z), (east, north, up) = fields["base_quat_wxyz"].T, fields["base_pos"].T
    return fields | {"base_quat_wxyz": np.c_[w - z, x - y, y + x, z + w] / 2**0.5, "base_pos": np.c_[-north, east, up]}


def in_world(fields, name):
    return {name: np.einsum("tij,tj->ti", rotation_matrices(fields["base_quat_wxyz"]), fields[name])}


SLIPS = {
    "x, y, z, w": lambda f: {"base_quat_wxyz": np.roll(f["base_quat_wxyz"], -1, 1)},
    "inverted": lambda f: {"base_quat_wxyz": f["base_quat_wxyz"] * (1, -1, -1, -1)},
    "gyro in degrees": lambda f: {"base_ang_vel": np.degrees(f["base_ang_vel"])},
    "gyro in the world frame": lambda f: in_world(f, "base_ang_vel"),
    "velocity in the world frame": lambda f: in_world(f, "base_lin_vel"),
    "world frame, but": lambda f: in_world(f, "base_lin_vel") | {"base_pos": 0 * f["base_pos"]},
    "cm/s": lambda f: {"base_lin_vel": 100 * f["base_lin_vel"]},
    "joint_vel looks like degrees": lambda f: {"joint_vel": np.degrees(f["joint_vel"])},
    "joint_vel and joint_pos contradict": lambda f: {"joint_vel": np.roll(f["joint_vel"], 3, 1)},
    "but rate_hz is 200": lambda f: {name: values.repeat(2, 0) for name, values in f.items()},
}


@pytest.mark.slow
@pytest.mark.parametrize("words", SLIPS)
def test_signals_that_contradict_each_other_are_flagged_within_a_second(words):
    fields = facing_north({name: values[:, 0] for name, values in recording("a1", "estimated", 0)[0].items()})
    shield, fields = fresh_shield(), fields | SLIPS[words](fields)
    states = [RobotState(**{name: values[tick] for name, values in fields.items()}) for tick in range(200)]
    assert words in [shield.filter_targets(state, state.joint_pos) for state in states][-1].reason
    shield.reset()
    assert words not in shield.filter_targets(states[0], states[0].joint_pos).reason
