"""Each fault is put into the twin, and the supervisor sees only what a robot's sensors would show of it."""

import functools
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from foreign import import_published
from released import heedless_a1
from rig import Rig
from safemind.benchmarks.soak import soak
from safemind.common.rotations import tilt_of
from safemind.deploy.links.link import MotorCommand
from safemind.deploy.monitors.faults import Fault, Monitors
from safemind.deploy.supervisor import Phase
from safemind.robots import load_robot
from safemind.runtime.foreign import open_policy
from safemind.runtime.reading import Reading
from safemind.sim.scenario import CALM, PRESETS
from safemind.twin.faults import parse_fault
from safemind.twin.lockstep import Lockstep

AHEAD = np.array([0.5, 0.0, 0.0])


@functools.cache
def bundle(policy):
    return heedless_a1() if policy == "brisk a1" else open_policy(policy).compiling(True)


def run(pair, seconds, command=AHEAD):
    """Until damping, at the longest."""
    ticks = []
    while len(ticks) < round(seconds * 200) and pair.supervisor.phase != Phase.DAMPING:
        ticks.append(pair.step(command))
    return ticks


def walking(policy="a1", fault=None):
    pair = Lockstep(bundle(policy), CALM, seed=100)
    if fault:
        pair.twin.faults.add(fault)
    pair.stand_up()
    run(pair, 0.5, None if fault == "held-stick" else AHEAD)
    assert pair.supervisor.phase == Phase.RUNNING
    return pair


def break_policy(pair, wrong):
    """`wrong` changes the targets between the network and the shield."""
    policy = pair.supervisor.controller._policy
    act = policy._act

    def broken(*inputs):
        targets, memory = act(*inputs)
        return np.asarray(wrong(targets), np.float32), memory

    policy._act = broken


@pytest.mark.slow
@pytest.mark.parametrize(
    ("robot", "injected", "fault", "detail", "seconds"),
    [
        ("a1", "frozen-imu", Fault.FROZEN, "gyro, accelerometer", 0.1),
        ("anymal_c", "frozen-gyro", Fault.FROZEN, "gyro", 0.1),
        ("a1", "frozen-accel", Fault.FROZEN, "accelerometer", 0.1),
        ("a1", "frozen-attitude", Fault.FROZEN, "attitude", 0.1),
        ("anymal_c", "frozen-encoder", Fault.FROZEN, "encoders: all", 0.1),
        ("a1", "frozen-encoder:RL_calf_joint", Fault.FROZEN, "encoders: RL_calf_joint", 0.5),
        ("a1", "frozen-angle", Fault.FROZEN, "encoders", 0.1),
        ("a1", "frozen-speed", Fault.FROZEN, "encoders", 0.1),
        ("a1", "frozen-clock", Fault.STALE, "", 0.06),
        ("a1", "limp:FR_hip_joint", Fault.LIMP, "FR_hip_joint", 0.5),
        ("anymal_c", "limp:LH_KFE", Fault.LIMP, "LH_KFE", 0.5),
        ("brisk a1", "jam:FL_calf_joint", Fault.JAM, "FL_calf_joint", 1.0),
        ("anymal_c", "jam:RF_HFE", Fault.JAM, "RF_HFE", 1.0),
        ("a1", "shake:RR_thigh_joint", Fault.SHAKING, "RR_thigh_joint", 0.5),
        ("anymal_c", "shake", Fault.SHAKING, "", 0.5),
        ("a1", "nan", Fault.NAN, "", 0.005),
    ],
)
def test_a_fault_of_the_robot_ends_in_damping_in_its_stated_time(robot, injected, fault, detail, seconds):
    pair = walking(robot)
    pair.twin.faults.add(injected)
    last = run(pair, seconds)[-1]
    assert pair.supervisor.fault == fault and detail in pair.supervisor.detail and not last.motor_command.kp.any()


@pytest.mark.slow
def test_a_robot_with_a_hot_motor_lies_down_under_control_and_names_it():
    pair = walking("a1")
    pair.twin.faults.add("hot:RL_thigh_joint")
    phases = [tick.phase for tick in run(pair, 8)]
    assert [*dict.fromkeys(phases)][-3:] == [Phase.STOPPING, Phase.SITTING_DOWN, Phase.DAMPING]
    assert pair.supervisor.fault is None and "RL_thigh_joint" in pair.supervisor.overload


@pytest.mark.slow
@pytest.mark.parametrize("seed", [4, 5, 14])
def test_a_leg_that_the_ground_holds_as_the_robot_sits_down_is_not_called_jammed(seed):
    pair = Lockstep(bundle("anymal_c"), CALM, seed=seed)
    pair.stand_up()
    for _ in range(200 + 7 * seed):
        pair.step(np.array([0.5, 0, 0.15]))
    pair.supervisor.finish(pair.now)
    while pair.step().phase != Phase.DAMPING:
        pass
    assert pair.supervisor.fault is None


@pytest.mark.slow
def test_a_motor_that_reports_mode_0_is_named_over_the_wire_at_the_time_that_was_asked_for():
    with closing(Rig()) as rig:
        rig.twin.faults.add("OFF:rl_thigh_joint@2")
        rig.stand_up()
        while rig.step().reading.powered.all():
            assert rig.now < 5
        began = rig.now
        rig.run_until(Phase.DAMPING, 0.03)
        assert (rig.supervisor.fault, rig.supervisor.detail) == (Fault.OFF, "RL_thigh_joint") and began > 3.5


@pytest.mark.slow
@pytest.mark.parametrize("frequency", [8, 25])
def test_a_policy_that_shakes_the_legs_is_stopped_in_its_stated_time(frequency):
    pair = walking()
    break_policy(pair, lambda targets: targets + 0.2 * np.cos(2 * np.pi * frequency * pair.now))
    # Its shield would otherwise hide the shaking, if it took the legs in time.
    controller = pair.supervisor.controller
    step = controller.step
    controller.step = lambda *inputs: replace(step(*inputs), targets=controller._policy.targets[0].astype(float))
    run(pair, 0.61)
    assert pair.supervisor.fault == Fault.SHAKING


@pytest.mark.slow
@pytest.mark.parametrize(
    ("robot", "injected", "feet"),
    [("a1", "dead-foot", 4), ("anymal_c", "dead-foot@2", 4), ("a1", "pressed-foot:RR_foot@2", 1)],
)
def test_with_failed_foot_sensors_it_says_so_and_walks_on_contact_from_torques(robot, injected, feet):
    pair = walking(robot, injected)
    run(pair, 1)
    ticks = [(pair.step(AHEAD).state, pair.twin.velocity) for _ in range(400)]
    estimated, true = np.array([(state.base_lin_vel, velocity) for state, velocity in ticks]).swapaxes(0, 1)
    assert np.sqrt(((estimated - true) ** 2).sum(1).mean()) < 0.06 and true[:, 0].mean() == pytest.approx(0.5, abs=0.1)
    assert all(0.3 < share < 0.8 for share in np.mean([state.foot_contact for state, _ in ticks], axis=0))
    assert pair.supervisor.fault is None and len(pair.supervisor.notices) == feet
    assert all("force sensor" in notice for notice in pair.supervisor.notices)


def assert_sits_down(pair):
    supervisor, ticks = pair.supervisor, run(pair, 15)
    stopping = [tick for tick in ticks if tick.phase == Phase.STOPPING]
    assert supervisor.phase == Phase.DAMPING and supervisor.fault is None
    assert supervisor.policy_failure and any(supervisor.policy_failure in notice for notice in supervisor.notices)
    assert len(stopping) >= 160 and not any(tick.command.any() for tick in stopping[1:])
    assert np.linalg.norm(stopping[-1].state.base_lin_vel) < 0.2 and ticks[-2].phase == Phase.SITTING_DOWN
    assert pair.twin.position[2] < 0.5 * pair.twin.robot.standing_height and tilt_of(*pair.twin.quat_wxyz) < 0.2


@pytest.mark.slow
def test_one_report_of_a_failing_policy_is_enough_to_sit_the_robot_down():
    pair = walking()
    controller, reports = pair.supervisor.controller, iter([True])
    step = controller.step
    controller.step = lambda *inputs: replace(step(*inputs), policy_failing=next(reports, False), reason="it trips")
    assert_sits_down(pair)
    assert pair.supervisor.policy_failure == "it trips"


@pytest.mark.slow
def test_a_stick_that_is_held_while_arming_counts_only_once_it_has_been_centred():
    pair = walking(fault="held-stick")
    assert not any(tick.command.any() for tick in run(pair, 1, np.zeros(3)))
    assert "not at zero" in pair.supervisor.notices[0]
    pair.twin.faults._active.clear()
    for sticks in (np.zeros(3), AHEAD):
        pair.twin.sticks = sticks
        assert (run(pair, 0.1, np.zeros(3))[-1].command == sticks).all()


@pytest.mark.slow
def test_in_a_fall_no_joint_is_driven_into_its_stop():
    pair = walking()
    low, high = np.transpose(bundle("a1").manifest["body"]["joint_stops"])
    graph = pair.supervisor.controller._loop.filter
    step, beyond = graph.step, np.float32([np.where(np.arange(12) % 3, high + 0.5, low - 0.5)])
    graph.step = lambda *inputs: step(*inputs) | {"targets": beyond}
    graph.settings[:, graph.columns["max_torque"]] = 1e3
    pair.supervisor._monitors._max_power = np.inf
    pair.twin.faults.add("topple")
    driven = [tick for tick in run(pair, 1) if tick.motor_command.kp.any()]
    assert pair.supervisor.fault == Fault.FALL and len(driven) > 3
    for tick in driven:
        angle, targets = tick.state.joint_pos, tick.motor_command.targets
        near_stop = (angle > high - 0.02) | (angle < low + 0.02) | (tilt_of(*tick.state.base_quat_wxyz) > 0.4)
        assert ((low - 1e-6 <= targets) & (targets <= high + 1e-6))[near_stop].all()
    assert near_stop.all() and "off its stop" in tick.result.reason


def test_coarse_sensors_at_rest_are_not_taken_for_frozen_ones():
    manifest, random = bundle("a1").manifest, np.random.default_rng(0)
    monitors, pose = Monitors(manifest["body"], manifest["joint_names"], 0.005), manifest["body"]["standing_pose"]
    motor_command = MotorCommand(np.array(pose) + 0.1, np.full(12, 60.0), np.full(12, 2.0))
    for tick in range(600):
        gyro, accel = random.normal(0.01, 0.005, 3), random.normal([0, 0, 9.81], 0.02)
        speeds = np.r_[np.full(6, 0.011), random.normal(0, 0.05, 6)]
        signals = np.array([1.0, 0, 0, 0]), gyro, accel, np.array(pose), speeds, np.full(12, 6.0), np.full(4, 30.0)
        assert monitors.of_robot(Reading(tick / 200, *signals, 30.0), motor_command, 0.005, False) == (None, "")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:go2 has no trained shield")
@pytest.mark.parametrize("robot", ["a1", "anymal_c", "go2"])
def test_nothing_fires_on_a_healthy_robot_that_is_pushed(robot, tmp_path):
    policy = import_published("go2_rl_lab", tmp_path) if robot == "go2" else robot
    gentle = replace(PRESETS["mild-push"], push_per_kg=(1.0, 2.0))
    (walk,) = soak(bundle(policy), gentle, 8, seed=100)
    assert (walk.fault, walk.notices, walk.fell) == (None, [], False) and walk.seconds >= 8


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("melt", "frozen-imu"),
        ("jam:knee", "FL_calf_joint"),
        ("dead-foot:FL_calf_joint", "FL_foot"),
        ("topple:FL_foot", "takes no joint"),
        *((f"jam@{time}", "seconds") for time in ("", "soon", "-1", "nan")),
    ],
)
def test_a_fault_that_the_twin_does_not_know_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        parse_fault(text, load_robot("a1"))
