"""A policy that has the right inputs, inside shields that are given wrong ones, in MuJoCo.

As a script it prints falls or false doubts: `slips POLICY SEED EPISODES`, or `healthy ROBOT SEED`.
"""

import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from safemind.common.rotations import rotation_matrices
from safemind.common.state import BODY_SIZE, STATE_LAYOUT, TERRAIN_HEIGHTS, span
from safemind.control.checks.causes import CAUSES
from safemind.evaluation.chunks import Chunk, Job
from safemind.runtime import QPStatus, RobotState, Shield
from safemind.runtime.foreign import open_policy
from safemind.runtime.loop import ControlLoop
from safemind.sim.scenario import PRESETS, Scenario
from safemind.sim.truth import base_lin_vel_b

OWN_ORDER = np.arange(12)
ROUGH = ("T2+T3", "T4+T5", "T7+T10", "T6+T8")


def legs_in_order(*legs):
    return np.array([3 * leg + joint for leg in legs for joint in range(3)])


def unchanged(state, time):
    return {}


class Slip(NamedTuple):
    """A caller's mistake, and words that `reason` must come to hold."""

    words: str
    changes: object = unchanged
    """From the true state and the time to the fields that are wrong."""
    joints: np.ndarray = OWN_ORDER
    feet: tuple = (0, 1, 2, 3)
    gain_factor: float = 1.0
    every: int = 1
    """The shield is called at one tick in this many."""
    targets: object = None

    def applied(self, packed, base_pos, time):
        fields = {name: packed[span(STATE_LAYOUT, name)] for name in STATE_LAYOUT}
        fields |= {name: fields[name][self.joints] for name in ("joint_pos", "joint_vel")}
        fields["foot_contact"] = fields["foot_contact"][list(self.feet)]
        heights = packed[TERRAIN_HEIGHTS] if len(packed) > BODY_SIZE else None
        state = RobotState(base_pos, **fields, terrain_heights=heights)
        return replace(state, **self.changes(state, time))


def for_a_moment(time, length=0.005):
    """Once a second."""
    return time > 0.9 and (time + 1e-6) % 1 < length


def _encoder(value):
    def changes(state, time):
        return {"joint_pos": np.where(OWN_ORDER == 5, value, state.joint_pos)} if for_a_moment(time, 0.015) else {}

    return changes


def _in_world(state, name):
    """For a robot that faces north."""
    w, x, y, z = state.base_quat_wxyz
    quat = np.array([w - z, x - y, y + x, z + w]) / 2**0.5
    return {"base_quat_wxyz": quat, name: rotation_matrices(quat) @ getattr(state, name)}


SLIPS = {
    "stiffer gains": Slip("check kp and kd", gain_factor=3),
    "softer gains": Slip("check kp and kd", gain_factor=1 / 3),
    "Isaac Lab's order": Slip("Isaac Lab's PhysX order", joints=OWN_ORDER.reshape(4, 3).T.ravel()),
    "the SDK's order": Slip("Unitree's SDK", joints=legs_in_order(1, 0, 3, 2), feet=(1, 0, 3, 2)),
    "left legs first": Slip("front left, hind left", joints=legs_in_order(0, 2, 1, 3), feet=(0, 2, 1, 3)),
    "contacts in the SDK's order": Slip("foot_contact", feet=(1, 0, 3, 2)),
    "no contacts": Slip("foot_contact", lambda s, t: {"foot_contact": np.zeros(4)}),
    "all contacts": Slip("foot_contact", lambda s, t: {"foot_contact": np.ones(4)}),
    "gyro in deg/s": Slip("gyro in degrees", lambda s, t: {"base_ang_vel": np.degrees(s.base_ang_vel)}),
    "gyro in the world frame": Slip("gyro in the world frame", lambda s, t: _in_world(s, "base_ang_vel")),
    "w last": Slip("x, y, z, w", lambda s, t: {"base_quat_wxyz": np.roll(s.base_quat_wxyz, -1)}),
    "inverse quaternion": Slip("inverted", lambda s, t: {"base_quat_wxyz": s.base_quat_wxyz * (1, -1, -1, -1)}),
    "drifting velocity": Slip("odometry", lambda s, t: {"base_lin_vel": s.base_lin_vel + (0, min(3, 0.75 * t), 0)}),
    "velocity in the world frame": Slip("velocity in the world frame", lambda s, t: _in_world(s, "base_lin_vel")),
    "velocity in cm/s": Slip("cm/s", lambda s, t: {"base_lin_vel": 100 * s.base_lin_vel}),
    "velocity spikes": Slip("skipped", lambda s, t: {"base_lin_vel": s.base_lin_vel + (0, 0.7 * for_a_moment(t), 0)}),
    "gyro spikes": Slip("skipped", lambda s, t: {"base_ang_vel": s.base_ang_vel + (20 * for_a_moment(t), 0, 0)}),
    "calls at 50 Hz": Slip("not rate_hz", every=4),
    "calls at 100 Hz": Slip("not rate_hz", every=2),
    "joint speeds in deg/s": Slip("joint_vel looks like degrees", lambda s, t: {"joint_vel": np.degrees(s.joint_vel)}),
    "joint speeds out of order": Slip("joint_vel and joint_pos", lambda s, t: {"joint_vel": np.roll(s.joint_vel, 3)}),
    "an encoder reads NaN": Slip("not finite", _encoder(np.nan)),
    "an encoder reads 50 rad": Slip("beyond a joint's stops", _encoder(50)),
    "NaN from the policy": Slip("not finite", targets=lambda q, t: q * np.nan if for_a_moment(t, 0.02) else q),
}
NO_SLIP = Slip("")


class Shields(ControlLoop):
    """It replaces a rollout's loop, and calls one `Shield` for each robot as a user would."""

    def __init__(self, rollout, slip):
        super().__init__(rollout.bundle, rollout.settings, len(rollout.world.episodes), rollout.policy, False, False)
        told = rollout.settings.fields()
        gains = {name: (told[name] * slip.gain_factor).tolist() for name in ("kp", "kd")}
        settings = replace(rollout.settings, **gains)
        self.shields = [Shield(rollout.bundle, settings) for _ in rollout.world.episodes]
        self.results = [[] for _ in self.shields]
        self._world, self._slip, self._ticks, self._back = rollout.world, slip, 0, np.argsort(slip.joints)
        self.reports_torque = False

    @property
    def joint_offsets(self):
        return np.array([shield.joint_offsets[self._back] for shield in self.shields], np.float32)

    def filter_targets(self, sensed, targets):
        slip, time, (states, _, lin_vel_std, torques, _) = self._slip, self._world.time, sensed
        for index, shield in enumerate(self.shields if self._ticks % slip.every == 0 else ()):
            state = slip.applied(states[index], self._world.truth["base_pos"][index], time)
            state.lin_vel_std, wanted = lin_vel_std[index], targets[index, slip.joints]
            state.joint_torque = torques[index, slip.joints] if self.reports_torque else None
            if self._ticks % 4 == 0:
                shield.filter_command(state, self.goal[index, :3])
            wanted = slip.targets(wanted, time) if slip.targets else wanted
            self.results[index].append(shield.filter_targets(state, wanted))
        self._ticks += 1
        sent = np.array([results[-1].targets[self._back] for results in self.results], np.float32)
        return {"targets": sent}


class Walk(NamedTuple):
    fell: np.ndarray
    results: list
    """Each robot's `StepResult`s while it was up. None for the policy alone."""
    torques: np.ndarray
    """The simulator's, (ticks, robots, 12)."""
    tracking_error: float
    """While upright [m/s]."""

    @property
    def was_refused(self):
        return all(results[0].status == QPStatus.INVALID_INPUT for results in self.results)

    def said(self, words):
        """For each robot, whether its `reason` ever held them."""
        return [any(words in result.reason for result in results) for results in self.results]


def walk(bundle, scenario, slip, robots=3, seed=0, route="T1", prepare=lambda rollout: None):
    """With `slip` None there is no shield."""
    rollout = Job(bundle, scenario, seed).start(Chunk(route, "safemind" if slip else "unfiltered", 0, robots))
    if slip:
        rollout.loop = Shields(rollout, slip)
    prepare(rollout)
    world, ticks_up, torques, missed = rollout.world, np.zeros(robots, int), [], 0.0
    while world.time < scenario.duration - 1e-6 and not world.fallen.all():
        if rollout.policy.is_due:
            command = rollout.operator.command()
        ticks_up += ~world.fallen
        missed += np.linalg.norm((base_lin_vel_b(world.truth) - command)[~world.fallen, :2], axis=1).sum()
        rollout.tick(command)
        torques.append(world.actuators.torque)
    results = slip and [own[: up // slip.every] for own, up in zip(rollout.loop.results, ticks_up, strict=True)]
    return Walk(world.fallen, results, np.array(torques), missed / ticks_up.sum())


def doubts_in(walked):
    """How many ticks named each cause."""
    words = [text.partition("{}")[0] for causes in CAUSES.values() for text in causes.values()]
    reasons = [result.reason for results in walked.results for result in results]
    return {text: count for text in words if (count := sum(text in reason for reason in reasons))}


def print_slips(bundle, seed, episodes):
    """`episodes` are pushed, and a quarter as many are calm. Tracking and the backup's share are under pushes."""
    for name, slip in ({"policy alone": None, "no slip": NO_SLIP} | SLIPS).items():
        sizes = {"no-push": -(-episodes // 4), "push": episodes}
        walks = [walk(bundle, replace(PRESETS[s], limits={}), slip, size, seed) for s, size in sizes.items()]
        falls = ["refused" if slip and each.was_refused else int(each.fell.sum()) for each in walks]
        line = f"{name:28} falls {falls}  tracking {walks[1].tracking_error:.3f}"
        if slip:
            share = np.mean([result.recovering for results in walks[1].results for result in results])
            line += f"  backup {share:.3f}  named {[sum(each.said(slip.words)) for each in walks]}"
        print(line, flush=True)


def print_healthy(bundle, seed):
    for scenario, route, episodes in [(PRESETS["push"], "T1", 26), *((Scenario(), r, 13) for r in ROUGH)]:
        walked = walk(bundle, scenario, NO_SLIP, episodes, seed, route)
        seconds = sum(map(len, walked.results)) / scenario.rate_hz
        print(f"{route}: {seconds:.0f} s, {walked.fell.sum()} falls, doubts {doubts_in(walked)}")


if __name__ == "__main__":
    study, policy, *numbers = sys.argv[1:]
    {"slips": print_slips, "healthy": print_healthy}[study](open_policy(policy).compiling(True), *map(int, numbers))
