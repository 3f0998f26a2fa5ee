"""Someone else's ONNX policy, wired to the robot as a policy file says, with the ready shield around it."""

import hashlib
import math
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from safemind.common.errors import UserError
from safemind.common.rotations import gravity_in_base
from safemind.common.state import STATE_LAYOUT
from safemind.policies.policy_file import PolicyFile, Term, read_policy_file
from safemind.runtime.bundle import POLICY_FILE, Act, Bundle, read_graph

_BODY = sum(STATE_LAYOUT.values())


@dataclass(frozen=True)
class ForeignBundle(Bundle):
    """It behaves as a bundle does, though it exists only in memory."""

    wiring: PolicyFile | None = None

    def policy(self) -> Act:
        assert self.wiring is not None
        return _Wired(self.wiring, self).act


def open_policy(policy: str | Path) -> Bundle:
    """A bundle, a run folder, a shipped policy's name, a policy file, or an ONNX file with one beside it."""
    path = Path(policy).expanduser()
    if path.suffix.lower() == ".onnx" and path.parent.is_dir():
        beside = (file for file in path.parent.iterdir() if file.name.lower() == f"{path.stem}.toml".lower())
        path = next(beside, path)
    if path.suffix.lower() != ".toml":
        return Bundle.open(policy)
    wiring = read_policy_file(path)
    shield, graph = Bundle.open_shield(wiring.robot), read_graph(wiring.onnx)
    settings = shield.settings_for(
        wiring.kp, wiring.kd, wiring.limits, wiring.recovery, risk=wiring.risk, barriers=wiring.barriers
    )
    described = repr(replace(wiring, onnx=Path())).encode()
    points = np.concatenate([np.zeros((0, 2)), *(term.points for term in wiring.terms if term.points is not None)])
    memory = {"last_action": 12, "time": 1, "history": wiring.frame_size * (wiring.history - 1)}
    manifest = shield.manifest | {
        "default_joint_pos": list(wiring.default_pose),
        "state": STATE_LAYOUT | ({"terrain_heights": len(points)} if len(points) else {}),
        "terrain_points": points.tolist() or None,
        "settings": asdict(settings),
        "policy": {"rate_hz": wiring.rate_hz, "memory": memory},
        "sha256": shield.manifest["sha256"] | {POLICY_FILE: hashlib.sha256(graph + described).hexdigest()},
    }
    bundle = ForeignBundle(manifest, shield.graphs | {POLICY_FILE: graph}, settings, wiring=wiring)
    bundle.policy()
    return bundle


class _Wired:
    def __init__(self, wiring: PolicyFile, bundle: Bundle) -> None:
        self._wiring, self._order = wiring, list(wiring.order)
        self._session, size = bundle.session(POLICY_FILE), wiring.frame_size * wiring.history
        inputs, output = self._session.get_inputs(), self._session.get_outputs()[0]
        if len(inputs) != 1 or inputs[0].type != "tensor(float)" or len(inputs[0].shape) not in (1, 2):
            found = ", ".join(f"{item.name} {item.type} {item.shape}" for item in inputs)
            raise UserError(f"{wiring.onnx} must take one float32 vector of observations, and it takes: {found}.")
        (*batch, width), self._input, self._output = inputs[0].shape, inputs[0].name, [output.name]
        if isinstance(width, int) and width != size:
            raise UserError(f"{wiring.onnx} takes {width} observations, and its policy file describes {size}.")
        self._row_shape = [1] * len(batch) + [size]
        self._any_batch = bool(batch) and not isinstance(batch[0], int)
        try:
            actions = self._infer(np.zeros((1, size), np.float32)).shape[1]
        except Exception as error:  # onnxruntime's errors share no narrower class
            raise UserError(f"{wiring.onnx} cannot be run on {size} observations: {error}") from error
        if actions != 12:
            raise UserError(f"{wiring.onnx} gives {actions} actions, not one for each of the twelve joints.")

    def _infer(self, observations: np.ndarray) -> np.ndarray:
        batches = [observations] if self._any_batch else [row.reshape(self._row_shape) for row in observations]
        actions = [self._session.run(self._output, {self._input: batch})[0] for batch in batches]
        return np.concatenate(actions).reshape(len(observations), -1)

    def _signal(self, term: Term, state: np.ndarray, command: np.ndarray, memory: np.ndarray) -> np.ndarray:
        if term.source == "gait_clock":
            angle = 2 * math.pi * term.frequency * memory[:, 12:13]
            return np.c_[np.sin(angle), np.cos(angle)]
        if term.source == "height_scan":
            heights = -state[:, _BODY:]
            known = np.isfinite(heights)
            mean = np.where(known, heights, 0).sum(1, keepdims=True) / np.maximum(known.sum(1, keepdims=True), 1)
            return np.where(known, heights, np.where(known.any(1, keepdims=True), mean, term.unknown))
        if term.source == "projected_gravity":
            return gravity_in_base(state[:, :4])
        if term.source == "joint_pos":
            return (state[:, 10:22] - self._wiring.default_pose)[:, self._order]
        if term.source == "joint_vel":
            return state[:, 22:34][:, self._order]
        plain = {"base_lin_vel": state[:, 4:7], "base_ang_vel": state[:, 7:10], "foot_contact": state[:, 34:38]}
        return (plain | {"command": command, "last_action": memory[:, :12]})[term.source]

    def act(self, state: np.ndarray, command: np.ndarray, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        wiring, time = self._wiring, memory[:, 12:13]
        with np.errstate(all="ignore"):
            parts = [
                (self._signal(term, state, command, memory) - term.offset).clip(*term.clip) * term.scale
                for term in wiring.terms
            ]
            frame = np.concatenate(parts, axis=1, dtype=np.float32)
            frames = np.c_[np.where(time > 0, memory[:, 13:], np.tile(frame, wiring.history - 1)), frame]
            action = self._infer(frames).clip(-wiring.max_action, wiring.max_action)
            targets = np.tile(np.array(wiring.default_pose, np.float32), (len(state), 1))
            targets[:, self._order] += np.array(wiring.action_scale, np.float32) * action
        good = np.isfinite(np.c_[frames, action]).all(1, keepdims=True)
        later = np.c_[action, time % wiring.clock_period + 1 / wiring.rate_hz, frames[:, wiring.frame_size :]]
        return np.where(good, targets, np.float32("nan")), np.where(good, later, 0).astype(np.float32)
