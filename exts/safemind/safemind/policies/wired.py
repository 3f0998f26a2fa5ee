"""A network, fed and read as its policy's description says. It runs on numpy's arrays, or on torch's for an export."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from safemind.common.rotations import gravity_in_base
from safemind.common.state import (
    BASE_ANG_VEL,
    BASE_LIN_VEL,
    BASE_QUAT,
    FOOT_CONTACT,
    JOINT_POS,
    JOINT_VEL,
    TERRAIN_HEIGHTS,
    span,
)
from safemind.policies.policy_file import PolicyFile
from safemind.policies.terms import Input, Term
from safemind.terrains.scan import relief
from safemind.walking.observed_limits import heated, observe_limits

Array = Any
"""Of the library `xp`, which is numpy or torch. It has a row for each robot."""
_CADENCE_RANGE = 0.4
"""Of the logarithm of the clock's rate."""


def clock_rate(cadence: Array, xp: Any) -> Array:
    """How many times its usual rate a gait clock runs at, for this action."""
    return xp.exp(_CADENCE_RANGE * xp.tanh(cadence))


class Recurrent(Protocol):
    state_size: int
    """Zero if it has no state."""

    def __call__(self, observations: Sequence[Array], state: Array) -> tuple[Array, Array]:
        """The actions and the next state."""


class _Now(NamedTuple):
    state: Array
    command: Array
    memory: dict[str, Array]
    supplied: dict[str, Array]
    limits: Array


class _Frames:
    """Makes one input from its terms' signals and its earlier frames."""

    def __init__(self, described: Input, largest: float, xp: Any) -> None:
        self.described, self._largest, self._xp, self._gather = described, largest, xp, xp.asarray(described.gather())
        self._offset, self._low, self._high, self._scale = (
            xp.asarray(np.concatenate([getattr(term, field) for term in described.terms], dtype=np.float32))
            for field in ("offset", "low", "high", "scale")
        )

    def __call__(self, raw: Array, earlier: Array, started: Array) -> tuple[Array, Array]:
        """The input, and the frames to keep, newest first."""
        described, xp = self.described, self._xp
        frame = ((raw - self._offset).clip(self._low, self._high) * self._scale).clip(-self._largest, self._largest)
        if not described.depth:
            return frame, earlier
        if not described.starts_at_zero:
            earlier = xp.where(started > 0, earlier, xp.concatenate([frame] * described.depth, 1))
        frames = xp.concatenate([frame, earlier], 1)
        return frames[:, self._gather], frames[:, : described.depth * described.frame_size]


class Wired:
    """A function of the packed state, the command and a memory that starts at zero, all in float32."""

    def __init__(self, wiring: PolicyFile, network: Recurrent, xp: Any = np) -> None:
        self._wiring, self._network, self._xp = wiring, network, xp
        self._order, self._back = xp.asarray(np.array(wiring.order)), xp.asarray(np.argsort(wiring.order))
        self._pose, self._scale = self._constant(wiring.default_pose), self._constant(wiring.action_scale)
        self._action_range, self._target_range = (
            [*map(self._constant, ends)] for ends in (wiring.action_range, wiring.target_range)
        )
        self._kp, self._kd = (self._constant(wiring.in_robot_order(gain)) for gain in (wiring.kp, wiring.kd))
        self._inputs = [_Frames(each, wiring.max_observation, xp) for each in wiring.inputs]
        self._frequencies = sorted({term.frequency for term in wiring.terms if term.frequency})
        self._turns = self._constant(np.divide(self._frequencies, wiring.rate_hz))
        sizes = {
            "last_action": 12,
            "action_before_last": 12 * any(term.source == "action_before_last" for term in wiring.terms),
            "filtered_action": 12 * (wiring.action_filter < 1),
            "started": 1,
            "cycles": len(self._frequencies),
            "heat": 12 * wiring.observes_limits,
            **{f"frames_{index}": each.depth * each.frame_size for index, each in enumerate(wiring.inputs)},
            "recurrent_state": network.state_size,
        }
        self.memory_layout = {name: size for name, size in sizes.items() if size}
        self.ports = {"memory": self.memory_layout, "supplied": wiring.supplied, "limits": wiring.observes_limits}
        """For a manifest: what it takes beside the state and the command."""
        self._spans = {name: span(sizes, name) for name in sizes}

    @np.errstate(all="ignore")
    def act(self, state: Array, command: Array, memory: Array, *others: Array) -> tuple[Array, Array]:
        """The targets and the next memory. Where anything that it reads is not finite, they are NaN and a fresh start.

        `others` are the values of the description's `supplied`, in order, and then the limits if it observes them.
        """
        wiring, xp, past = self._wiring, self._xp, {name: memory[:, at] for name, at in self._spans.items()}
        supplied, limits = (others[:-1], others[-1]) if wiring.observes_limits else (others, None)
        now = _Now(state, command, past, dict(zip(wiring.supplied, supplied, strict=True)), limits)
        signals = [xp.concatenate([self._picked(term, now) for term in each.terms], 1) for each in wiring.inputs]
        framed = [each(signals[k], past[f"frames_{k}"], past["started"]) for k, each in enumerate(self._inputs)]
        raw, recurrent_state = self._network([observation for observation, _ in framed], past["recurrent_state"])
        action = applied = raw[:, :12].clip(*self._action_range)
        if wiring.action_filter < 1:
            applied = wiring.action_filter * action + (1 - wiring.action_filter) * past["filtered_action"]
        targets = (self._pose + self._scale * applied).clip(*self._target_range)[:, self._back]
        cycles = past["cycles"] + self._turns * (clock_rate(raw[:, 12:], xp) if wiring.cadence else 1)
        parts = {
            "last_action": action,
            "action_before_last": past["last_action"],
            "filtered_action": applied,
            "started": xp.ones_like(past["started"]),
            "cycles": cycles - xp.floor(cycles),
            "heat": self._heat(now) if wiring.observes_limits else None,
            **{f"frames_{index}": frames for index, (_, frames) in enumerate(framed)},
            "recurrent_state": recurrent_state,
        }
        later = xp.concatenate([parts[name] for name in self.memory_layout], 1)
        sound = abs(xp.concatenate([*signals, raw, later], 1)).sum(1)[:, None] < math.inf
        return xp.where(sound, targets, math.nan), xp.where(sound, later, 0.0)

    def _heat(self, now: _Now) -> Array:
        """By the torque that its own last targets ask for, so that it needs no filter and no sensor."""
        wiring, state = self._wiring, now.state
        held = (self._pose + self._scale * now.memory["last_action"])[:, self._back]
        torque = self._kp * (held - state[:, JOINT_POS]) - self._kd * state[:, JOINT_VEL]
        return heated(now.memory["heat"], torque, now.limits, 1 / wiring.rate_hz)

    def _constant(self, values: Any) -> Array:
        return self._xp.asarray(np.array(values, np.float32))

    def _picked(self, term: Term, now: _Now) -> Array:
        signal = self._signal(term, now)
        return signal if term.pick == tuple(range(signal.shape[1])) else signal[:, list(term.pick)]

    def _signal(self, term: Term, now: _Now) -> Array:
        xp, state = self._xp, now.state
        match term.source:
            case "command":
                return now.command
            case "base_lin_vel" if term.values:
                return state[:, BASE_LIN_VEL] + state[:, BASE_ANG_VEL] @ self._constant(
                    np.cross(np.eye(3), term.values)
                )
            case "base_lin_vel":
                return state[:, BASE_LIN_VEL]
            case "base_ang_vel":
                return state[:, BASE_ANG_VEL]
            case "foot_contact":
                return state[:, FOOT_CONTACT]
            case "joint_pos":
                return state[:, JOINT_POS][:, self._order] - self._pose
            case "joint_vel":
                return state[:, JOINT_VEL][:, self._order]
            case "projected_gravity":
                return gravity_in_base(state[:, BASE_QUAT], xp)
            case "roll_pitch_yaw":
                return _roll_pitch_yaw(state[:, BASE_QUAT], xp)
            case "gait_clock":
                cycles = now.memory["cycles"][:, self._frequencies.index(term.frequency), None]
                angles = math.tau * (cycles + self._constant(term.phases))
                is_still = (now.command * now.command).sum(1)[:, None] < term.still_below**2
                return xp.where(is_still, 0.0, xp.concatenate([xp.sin(angles), xp.cos(angles)], 1))
            case "height_scan":
                return _heights_over_ground(state[:, TERRAIN_HEIGHTS], term.height, xp)
            case "terrain_scan":
                return relief(state[:, TERRAIN_HEIGHTS], term.height, term.reach, xp)
            case "limits":
                return observe_limits(now.limits, now.memory["heat"], term.values, xp)
            case "constant":
                return xp.zeros_like(now.memory["started"]) + self._constant(term.values)
            case "supplied":
                return now.supplied[term.name]
        return now.memory[term.source]


def _roll_pitch_yaw(quat_wxyz: Array, xp: Any) -> Array:
    (w, x, y, z), (ahead, left, down) = quat_wxyz.T, gravity_in_base(quat_wxyz, xp).T
    yaw = xp.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)
    return xp.stack([xp.arctan2(-left, -down), xp.arcsin(ahead.clip(-1, 1)), yaw], 1)


def _heights_over_ground(terrain_heights: Array, unknown: float, xp: Any) -> Array:
    """An unknown point gets the others' mean, or `unknown` if there are no others."""
    known = abs(terrain_heights) < math.inf
    heights, count = xp.where(known, -terrain_heights, 0.0), xp.where(known, xp.ones_like(terrain_heights), 0.0).sum(1)
    return xp.where(known, heights, xp.where(count > 0, heights.sum(1) / count.clip(min=1), unknown)[:, None])
