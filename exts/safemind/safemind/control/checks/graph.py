"""The input checks, which run before the filter at every tick.

Each signal is compared with what the others imply. A lone wild sample is skipped. A doubted velocity is replaced by leg
odometry, and doubted joint speeds by the positions' slope. Under any other doubt the filter is shown a level base at
rest, and the shield stands aside. A state that no robot could be in is passed on with no attitude, so the filter
refuses it and the actuators only damp. The graph also gives the bounds of `control.stops`.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from safemind.common.linalg import Constants, quaternion_matrix
from safemind.common.state import BODY_SIZE
from safemind.control.checks import angles, rates, stance
from safemind.control.checks.causes import CAUSES, DISABLING, SETTINGS, code
from safemind.control.checks.evidence import Evidence, squared
from safemind.control.checks.rates import up_of, w_first
from safemind.control.stops import stop_bounds
from safemind.model import State

_PLAUSIBLE = 1e4
"""A larger reading is no evidence of anything. The filter refuses it."""
_FROZEN_TIME = 0.25
"""A moving robot's state changes within this long [s]."""
_LONGEST_GAP = 0.06
"""Samples that are farther apart give no slope [s]."""
_MOVING = 0.5
"""Over the gyro and the joints [rad/s]."""
_VELOCITY_JUMP, _GYRO_JUMP, _TILT_JUMP = 0.35, 8.0, 0.15
"""From one sample to the next: [m/s], [rad/s] and [rad]."""
_TOP_ACCELERATION, _TOP_TURN_RATE = 15.0, 10.0
"""These add to the jumps, over the time between samples: [m/s²] and [rad/s]."""
_TOP_SPEED, _IMPOSSIBLE_JUMP = 8.0, 2.0
"""No quadruped reaches the first, or changes its velocity by the second between two samples [m/s]."""
_LONGEST_SKIP = 0.1
"""Of `base_lin_vel`, while the legs contradict its jump [s]."""
_FIRM_TRACTION = 0.2
"""Legs that have lately been sliding or in the air contradict nothing."""
_START_TIME = 0.5
"""For this long, four feet on the ground mean that the robot is on them [s]."""
_ON_ITS_SIDE, _LEVEL = math.cos(0.8), math.cos(0.15)
_LEAST_GROUND_DEPTH = 0.03
"""Some ground is at least this far below the base [m]."""


class InputChecks(Constants):
    def __init__(self) -> None:
        super().__init__()
        own = {"raw": BODY_SIZE, "accepted": BODY_SIZE, "age": 1, "gap": 1, "skipped": 2, "figures": 2, "traction": 1}
        doubts = {f"{signal}_doubt": 2 for signal in (*DISABLING, "base_lin_vel")}
        self.memory_sizes = own | doubts | angles.MEMORY | rates.MEMORY | stance.MEMORY
        self.at_rest = self.constant(State.resting([0.0] * 12).packed()[0].tolist())

    def forward(
        self,
        state: Tensor,
        lowest_ground: Tensor,
        targets: Tensor,
        sent: Tensor,
        max_torque: Tensor,
        memory: Tensor,
        settings: Tensor,
    ) -> tuple[Tensor, ...]:
        """`causes.OUTPUTS`, from `causes.INPUTS`. The memory starts as zeros.

        `state` is packed, (B, 38). `lowest_ground` is the least of the terrain heights, or NaN, (B, 1). `targets` are
        the policy's, and `sent` are the last that went to the actuators. `figures` has one for each cause.
        """
        past, values, raw = _named(memory, self.memory_sizes), _named(settings, SETTINGS), State.unpack(state)
        started, period = past["age"] > 0, past["gap"] + values["dt"]
        evidence = Evidence(past, period)
        angles_cause, joint_pos = angles.check_angles(evidence, raw.joint_pos, started, values)
        is_readable = _all(state.abs() < _PLAUSIBLE) & (squared(raw.base_quat_wxyz) > 0.25) & (angles_cause == 0)
        now = State.unpack(torch.where(is_readable, state, self.at_rest))
        last = State.unpack(torch.where(started, past["accepted"], now.packed()))
        is_repeat = _all(state == past["raw"])
        is_new = is_readable & ~is_repeat
        evidence.step = period * (is_new & (period < _LONGEST_GAP)).to(state.dtype)

        skips_imu = _imu_jumps(now, last, period) & (past["skipped"][:, 1:] == 0)
        now = now._replace(
            base_quat_wxyz=torch.where(skips_imu, last.base_quat_wxyz, now.base_quat_wxyz),
            base_ang_vel=torch.where(skips_imu, last.base_ang_vel, now.base_ang_vel),
        )
        rotation = quaternion_matrix(now.base_quat_wxyz)
        posed = _impossible_attitude(now) * (past["age"] < _START_TIME).to(state.dtype)
        imu = rates.check_imu(evidence, now.base_quat_wxyz, now.base_ang_vel, last.base_quat_wxyz, period)
        joints = rates.check_joints(evidence, now.joint_pos, now.joint_vel, last.joint_pos, period)
        moves = squared(now.joint_vel) + squared(now.base_ang_vel) > _MOVING**2
        is_frozen = is_repeat & moves & (period > _FROZEN_TIME)
        causes = {"joint_vel": evidence.doubt("joint_vel", joints.cause)}
        causes["imu"] = evidence.doubt("imu", torch.where(posed > 0, posed, imu))
        # A wrong rate shows in the gyro too.
        causes["imu"] = torch.where(causes["joint_vel"] == code("joint_vel", "rate"), 0.0, causes["imu"])
        by_slope = (causes["joint_vel"] > 0) & (causes["joint_vel"] != code("joint_vel", "rate")) & joints.is_too_fast
        joint_vel = torch.where(by_slope, joints.slope, now.joint_vel)

        # The legs say nothing while the rates that they are read with are in doubt.
        step, is_sensed = evidence.step, causes["imu"] + causes["joint_vel"] == 0
        evidence.step = step * is_sensed.to(state.dtype)
        legs = stance.check_stance(evidence, now, rotation[:, 2], torch.where(started, sent, now.joint_pos), values)
        causes["legs"] = evidence.doubt("legs", legs.legs_cause)
        causes["gains"] = evidence.doubt("gains", legs.gains_cause)
        evidence.step = evidence.step * (causes["legs"] == 0).to(state.dtype)
        drift = stance.check_velocity(evidence, now.base_lin_vel, rotation, legs)
        is_wild = _impossible_velocity(now.base_lin_vel, last.base_lin_vel, period)
        causes["base_lin_vel"] = evidence.doubt("base_lin_vel", torch.maximum(drift, is_wild.to(state.dtype)))
        causes["joint_vel"] = torch.where(is_frozen, code("joint_vel", "frozen"), causes["joint_vel"])

        skips = _velocity_jumps(now.base_lin_vel, last.base_lin_vel, legs, period)
        skips = skips & (evidence.average("traction", legs.traction, _LONGEST_SKIP) > _FIRM_TRACTION)
        skips = skips & (past["skipped"][:, :1] < _LONGEST_SKIP) & (causes["base_lin_vel"] == 0)
        now = now._replace(base_lin_vel=torch.where(skips, last.base_lin_vel, now.base_lin_vel))
        skipped = (past["skipped"] + period) * torch.cat([skips, skips_imu], dim=1).to(state.dtype)

        stands_aside = torch.cat([causes[signal] for signal in DISABLING], dim=1).sum(1, keepdim=True) > 0
        causes["sample"] = torch.where(skips_imu, code("sample", "imu"), skips.to(state.dtype)) * (~stands_aside).to(
            state.dtype
        )
        acts, is_impossible = values["acts"] > 0, (posed > 0) & ~started
        response = code("response", "odometry") * causes["base_lin_vel"].sign()
        response = torch.where(stands_aside, code("response", "aside"), response)
        response = torch.where(acts, response, code("response", "none") * response.sign())
        causes["response"] = response * (~is_impossible).to(state.dtype)
        causes["sample"] = causes["sample"] * values["acts"]
        causes = {signal: cause * is_readable.to(state.dtype) for signal, cause in causes.items()}
        is_level = (rotation[:, 2, 2:] > _ON_ITS_SIDE) & is_readable
        causes["terrain_heights"] = (is_level & (lowest_ground > -_LEAST_GROUND_DEPTH)).to(state.dtype)
        causes |= {"joint_pos": angles_cause, "targets": angles.are_degrees(targets, values).to(state.dtype)}

        base = [now.base_quat_wxyz, torch.where(causes["base_lin_vel"] > 0, legs.velocity, now.base_lin_vel)]
        base_state = torch.where(stands_aside, self.at_rest[:10], torch.cat([*base, now.base_ang_vel], dim=1))
        checked = torch.cat([base_state, joint_pos, joint_vel, now.foot_contact], dim=1)
        refused = now._replace(base_quat_wxyz=now.base_quat_wxyz * math.nan, joint_pos=joint_pos).packed()
        checked = torch.where(is_readable & ~is_impossible, torch.where(acts, checked, state), refused)

        latest = torch.cat([1 / (values["dt"] * joints.scale.clamp(0.1, 10)), 100 * legs.gain_scale], dim=1)
        is_shown = torch.cat([joints.cause > 1, causes["gains"] > 0], dim=1)
        rate, gain = (kept := torch.where(is_shown, latest, past["figures"])).split(1, dim=1)
        figures = dict.fromkeys(CAUSES, torch.zeros_like(rate)) | {"joint_vel": rate, "gains": gain}
        parts = evidence.next | {
            "raw": torch.where(is_new, state, past["raw"]),
            "accepted": torch.where(is_new, now.packed(), past["accepted"]),
            "age": (past["age"] + step * (~is_impossible).to(state.dtype)).clamp(max=1),
            "gap": torch.where(is_new | ~started, 0.0, period),
            "skipped": torch.where(is_readable, skipped, past["skipped"]),
            "figures": kept,
        }
        each = [torch.cat([part[signal] for signal in CAUSES], dim=1) for part in (causes, figures)]
        stops = values["joint_stops"].reshape(12, 2), values["kp"], values["kd"], max_torque
        # The stops must know of a fall even while the filter is shown a level base.
        attitude = torch.where(acts & (causes["imu"] > 0), self.at_rest[:4], now.base_quat_wxyz)
        bounds = stop_bounds(State.unpack(checked)._replace(base_quat_wxyz=attitude), *stops)
        return checked, *each, *bounds, torch.cat([parts[name] for name in self.memory_sizes], dim=1)


def _named(flat: Tensor, sizes: Mapping[str, int]) -> dict[str, Tensor]:
    return dict(zip(sizes, flat.split(list(sizes.values()), dim=-1), strict=True))


def _imu_jumps(now: State, last: State, period: Tensor) -> Tensor:
    tilt = squared(up_of(now.base_quat_wxyz) - up_of(last.base_quat_wxyz))
    spin = squared(now.base_ang_vel - last.base_ang_vel)
    return (tilt > (_TILT_JUMP + _TOP_TURN_RATE * period) ** 2) | (spin > _GYRO_JUMP**2)


def _velocity_jumps(now: Tensor, last: Tensor, legs: stance.Stance, period: Tensor) -> Tensor:
    """Whether it has left both its last value and the legs' odometry, which has stayed nearer to that."""
    from_legs = torch.minimum(squared(now - legs.velocity), squared(now[:, None] - legs.by_foot).amin(1))
    jumps = squared(now - last) > (_VELOCITY_JUMP + _TOP_ACCELERATION * period) ** 2
    return jumps & (from_legs > squared(last - legs.velocity).clamp(min=_VELOCITY_JUMP**2))


def _impossible_velocity(now: Tensor, last: Tensor, period: Tensor) -> Tensor:
    """It needs no legs, and so holds in the air too."""
    return (squared(now) > _TOP_SPEED**2) | (squared(now - last) > (_IMPOSSIBLE_JUMP + _TOP_ACCELERATION * period) ** 2)


def _impossible_attitude(state: State) -> Tensor:
    """The IMU's cause, if four feet are on the ground under a base that is said to be on its side or back."""
    upward, upward_if_w_last = (up_of(quat)[:, 2:] for quat in (state.base_quat_wxyz, w_first(state.base_quat_wxyz)))
    upside_down = (upward < -_LEVEL).to(upward.dtype) * code("imu", "upside_down")
    cause = torch.where(upward_if_w_last > _LEVEL, code("imu", "w_last"), upside_down)
    return cause * (_all(state.foot_contact > 0) & (upward < _ON_ITS_SIDE)).to(upward.dtype)


def _all(flags: Tensor) -> Tensor:
    return flags.to(torch.float32).amin(1, keepdim=True) > 0
