"""Someone else's network, fed and read as its policy file says."""

import math
from typing import NamedTuple

import numpy as np
import onnxruntime

from safemind.common.rotations import gravity_in_base, heading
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
from safemind.policies.network import Network
from safemind.policies.policy_file import PolicyFile
from safemind.policies.terms import Input, Term

_FROM_STATE = {"base_lin_vel": BASE_LIN_VEL, "base_ang_vel": BASE_ANG_VEL, "foot_contact": FOOT_CONTACT}


class _Now(NamedTuple):
    state: np.ndarray
    command: np.ndarray
    memory: dict[str, np.ndarray]


class _Frames:
    """Makes one input from its terms' signals and its earlier frames."""

    def __init__(self, described: Input, largest: float) -> None:
        self.described, self._largest, self._gather = described, largest, described.gather()
        self._offset, self._low, self._high, self._scale = (
            np.concatenate([getattr(term, field) for term in described.terms])
            for field in ("offset", "low", "high", "scale")
        )

    def __call__(self, raw: np.ndarray, earlier: np.ndarray, started: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The input, and the frames to keep, newest first."""
        frame = (raw - self._offset).clip(self._low, self._high) * self._scale
        # An infinite reading must stay one, rather than pass for the largest value.
        frame = np.where(np.isfinite(frame), frame.clip(-self._largest, self._largest), np.nan).astype(np.float32)
        if not self.described.starts_at_zero:
            earlier = np.where(started > 0, earlier, np.tile(frame, self.described.depth))
        frames = np.concatenate([frame, earlier], axis=1)
        return frames[:, self._gather], frames[:, : earlier.shape[1]]


class Wired:
    """A function of the packed state, the command and a memory that starts at zero, as a bundle's policy is."""

    def __init__(self, wiring: PolicyFile, session: onnxruntime.InferenceSession) -> None:
        self._wiring, self._order, self._network = wiring, wiring.order, Network(session, wiring)
        self._pose, self._scale = np.array([wiring.default_pose, wiring.action_scale], np.float32)
        self._inputs = [_Frames(each, wiring.max_observation) for each in wiring.inputs]
        self._frequencies = sorted({term.frequency for term in wiring.terms if term.frequency})
        sizes = {
            "last_action": 12,
            "action_before_last": 12 * any(term.source == "action_before_last" for term in wiring.terms),
            "filtered_action": 12 * (wiring.action_filter < 1),
            "started": 1,
            "cycles": len(self._frequencies),
            **{f"frames_{index}": each.depth * each.frame_size for index, each in enumerate(wiring.inputs)},
            "recurrent_state": self._network.state_size,
        }
        self.memory_layout = {name: size for name, size in sizes.items() if size}
        self._spans = {name: span(sizes, name) for name in sizes}

    def act(self, state: np.ndarray, command: np.ndarray, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The targets and the next memory. Where anything is not finite, they are NaN and a fresh start."""
        wiring, now = self._wiring, _Now(state, command, {name: memory[:, at] for name, at in self._spans.items()})
        with np.errstate(all="ignore"):
            observations, kept = zip(*(self._observe(index, now) for index in range(len(self._inputs))), strict=True)
            raw, recurrent_state = self._network(observations, now.memory["recurrent_state"])
            action = applied = raw.clip(*wiring.action_range)
            if wiring.action_filter < 1:
                applied = wiring.action_filter * action + (1 - wiring.action_filter) * now.memory["filtered_action"]
            targets = np.empty((len(state), 12), np.float32)
            targets[:, self._order] = (self._pose + self._scale * applied).clip(*wiring.target_range)
        parts = {
            "last_action": action,
            "action_before_last": now.memory["last_action"],
            "filtered_action": applied,
            "started": np.ones((len(state), 1)),
            "cycles": (now.memory["cycles"] + np.divide(self._frequencies, wiring.rate_hz)) % 1,
            **{f"frames_{index}": frames for index, frames in enumerate(kept)},
            "recurrent_state": recurrent_state,
        }
        later = np.concatenate([parts[name] for name in self.memory_layout], axis=1, dtype=np.float32)
        sound = np.isfinite(np.concatenate([*observations, later], axis=1)).all(1, keepdims=True)
        return np.where(sound, targets, np.float32("nan")), np.where(sound, later, np.float32(0))

    def _observe(self, index: int, now: _Now) -> tuple[np.ndarray, np.ndarray]:
        frames = self._inputs[index]
        raw = np.concatenate([self._signal(term, now).take(term.pick, 1) for term in frames.described.terms], axis=1)
        return frames(raw, now.memory[f"frames_{index}"], now.memory["started"])

    def _signal(self, term: Term, now: _Now) -> np.ndarray:
        match term.source:
            case "command":
                return now.command
            case "joint_pos":
                return now.state[:, JOINT_POS][:, self._order] - self._pose
            case "joint_vel":
                return now.state[:, JOINT_VEL][:, self._order]
            case "last_action" | "action_before_last":
                return now.memory[term.source]
            case "projected_gravity":
                return gravity_in_base(now.state[:, BASE_QUAT])
            case "roll_pitch_yaw":
                return _roll_pitch_yaw(now.state[:, BASE_QUAT])
            case "gait_clock":
                cycles = now.memory["cycles"][:, [self._frequencies.index(term.frequency)]]
                angles = 2 * math.pi * (cycles + term.phases)
                still = np.linalg.norm(now.command, axis=1, keepdims=True) < term.still_below
                return np.where(still, 0, np.c_[np.sin(angles), np.cos(angles)])
            case "height_scan":
                return _heights_over_ground(now.state[:, TERRAIN_HEIGHTS], term.unknown)
            case "constant":
                return np.tile(term.values, (len(now.state), 1))
        return now.state[:, _FROM_STATE[term.source]]


def _roll_pitch_yaw(quat_wxyz: np.ndarray) -> np.ndarray:
    x, y, z = gravity_in_base(quat_wxyz).T
    yaw = heading(quat_wxyz / np.linalg.norm(quat_wxyz, axis=1, keepdims=True))
    return np.stack([np.arctan2(-y, -z), np.arcsin(x.clip(-1, 1)), yaw], axis=1)


def _heights_over_ground(terrain_heights: np.ndarray, unknown: float) -> np.ndarray:
    """An unknown point gets the others' mean, or `unknown` if there are no others."""
    heights, known = -terrain_heights, np.isfinite(terrain_heights)
    mean = np.where(known, heights, 0).sum(1, keepdims=True) / np.maximum(known.sum(1, keepdims=True), 1)
    return np.where(known, heights, np.where(known.any(1, keepdims=True), mean, unknown))
