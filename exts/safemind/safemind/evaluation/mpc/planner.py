"""The ground forces, from a QP over one stride. DAQP solves it.

The body is six double integrators in the heading's frame, driven by the forces of the feet that the gait has on the
ground. Everything is dimensionless: lengths in standing heights, forces in weights, and time in √(height / g).
"""

from typing import NamedTuple

import daqp
import numpy as np

from safemind.common.rotations import skew
from safemind.evaluation.mpc.design import Caution, Tuning

STEPS, STANCE_STEPS = 10, 6
_FORCES = 4 * STANCE_STEPS
_LIMITED = [2, 3, 4]
"""Height, roll and pitch."""
_MOST_FORCE, _SLACK_PRICE, _SAMPLES, _REMEMBERED = 1.3, 3000.0, 100, 50
_ANCILLARY_RATE = 2.5
"""Of the critically damped feedback that the tube and the samples assume."""
_TUBE_FRICTION = 0.8
_FAR, _TIPPED = 1e30, 0.9


class Lookahead(NamedTuple):
    """For a batch of robots."""

    error: np.ndarray
    """Of the pose, (B, 6)."""
    rate_error: np.ndarray
    drift: np.ndarray
    """The accelerations with no force."""
    stance: np.ndarray
    """(B, 4, STEPS), with STANCE_STEPS of each foot's true."""
    levers: np.ndarray
    """From the centre of mass to each foot at each step, (B, 4, STEPS, 3)."""


class Planner:
    def __init__(self, caution: Caution, tuning: Tuning, step: float, inertia: np.ndarray, room: np.ndarray) -> None:
        """`room` is how far the height may sink, and the roll and the pitch may stray."""
        self._caution, self._tuning, self._room = caution, tuning, room
        self._step, self._turning = step, np.linalg.inv(inertia)
        later = np.arange(STEPS)[:, None] - np.arange(STEPS)
        self._to_rate, self._to_pose = step * (later >= 0), step**2 * (later + 0.5) * (later >= 0)
        # The pose's answer to a unit error of acceleration in an earlier step.
        age = step * (later + 0.5).clip(min=0)
        self._response = step * age * np.exp(-_ANCILLARY_RATE * age)
        self._decay = np.exp(-tuning.barrier_rate * step)
        grip = tuning.friction * (_TUBE_FRICTION if caution == "tube" else 1)
        self._cones = np.kron(np.eye(_FORCES), [[1, 0, grip], [-1, 0, grip], [0, 1, grip], [0, -1, grip]])
        self._surprises: list[np.ndarray] = []
        self._random = np.random.default_rng(0)

    def note(self, surprise: np.ndarray) -> None:
        """How the last accelerations differed from the planned ones, (B, 6)."""
        self._surprises = [*self._surprises[1 - _REMEMBERED :], surprise[:, _LIMITED]]

    def plan(self, lookahead: Lookahead) -> tuple[np.ndarray, np.ndarray]:
        """Each foot's next force, (B, 4, 3), and the first step's accelerations."""
        tuning, count = self._tuning, len(lookahead.error)
        when = np.nonzero(lookahead.stance)[2].reshape(count, _FORCES)
        levers = lookahead.levers[lookahead.stance].reshape(count, _FORCES, 3)
        effect = np.concatenate([np.broadcast_to(np.eye(3), (count, _FORCES, 3, 3)), self._turning @ skew(levers)], 2)
        effect, when = effect.transpose(0, 2, 1, 3).reshape(count, 6, 1, -1), when.repeat(3, axis=1)
        pose, rate = (effect * table[:, when].swapaxes(0, 1)[:, None] for table in (self._to_pose, self._to_rate))
        error, rate_error, drift = (part[..., None] for part in lookahead[:3])
        free_pose = error + rate_error * self._to_rate.sum(1) + drift * self._to_pose.sum(1)
        free_rate = rate_error + drift * self._to_rate.sum(1)

        roots = np.sqrt([*tuning.pose_weights, *tuning.rate_weights])[:, None]
        terms = (np.concatenate([pose, rate], axis=1) * roots[..., None]).reshape(count, -1, 3 * _FORCES)
        offsets = (np.concatenate([free_pose, free_rate], axis=1) * roots).reshape(count, 1, -1)
        size = 3 * _FORCES + len(_LIMITED)
        H, f = np.zeros((count, size, size)), np.zeros((count, size))
        H[:, :-3, :-3], f[:, :-3] = terms.swapaxes(1, 2) @ terms, (offsets @ terms)[:, 0]
        H += np.diag([tuning.effort_weight] * (size - 3) + [_SLACK_PRICE] * 3)
        # Effort is measured from an even share of the weight.
        f[:, 2:-3:3] -= tuning.effort_weight * STEPS / _FORCES

        rows = np.broadcast_to(np.pad(self._cones, ((0, 0), (0, 3))), (count, len(self._cones), size))
        least = np.zeros(rows.shape[:2])
        if self._caution != "nominal":
            barriers, bounds = self._barriers(error[:, _LIMITED], pose[:, _LIMITED], free_pose[:, _LIMITED])
            rows, least = np.concatenate([rows, barriers], axis=1), np.concatenate([least, bounds], axis=1)
        upper = np.r_[np.tile([_FAR, _FAR, _MOST_FORCE], _FORCES), np.full(3 + rows.shape[1], _FAR)]
        forces = np.tile([0, 0, 0.5], (count, _FORCES))
        for index in np.flatnonzero(np.abs(lookahead.error).max(1) < _TIPPED):
            lower = np.r_[np.full(size, -_FAR), least[index]]
            solution, _, flag, _ = daqp.solve(H[index], f[index], np.array(rows[index]), upper, lower)
            if flag > 0:
                forces[index] = solution[:-3]
        first = lookahead.drift + (effect[:, :, 0] @ (forces * (when == 0))[..., None])[..., 0]
        return forces.reshape(count, 4, STANCE_STEPS, 3)[:, :, 0], first

    def _barriers(self, now: np.ndarray, gain: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """h(k + 1) ≥ decay × h(k)  for  h = room − back-off ± error,  each with its axis's slack."""
        axes, signs = [0, 1, 1, 2, 2], np.array([1, 1, -1, 1, -1])[:, None]
        h = self._room[axes, None] + signs * free[:, axes] - self._back_off(axes, signs)
        h_before = np.concatenate([self._room[axes, None] + signs * now[:, axes], h[..., :-1]], axis=2)
        rows = signs[..., None] * gain[:, axes]
        rows[:, :, 1:] -= self._decay * rows[:, :, :-1]
        slack = np.broadcast_to(np.eye(3)[axes, None], (*rows.shape[:3], 3))
        rows = np.concatenate([rows, slack], axis=3)
        return rows.reshape(len(h), -1, rows.shape[3]), (self._decay * h_before - h).reshape(len(h), -1)

    def _back_off(self, axes: list[int], signs: np.ndarray) -> np.ndarray | float:
        if self._caution == "tube":
            # A force error at the feet turns the body too.
            bound = self._tuning.bounded_error * np.r_[1, np.diag(self._turning)[:2] / 4]
            return np.minimum(bound[axes, None] * self._response.sum(1), 0.8 * self._room[axes, None])
        if self._caution != "sampled" or len(self._surprises) <= STEPS:
            return 0.0
        # Whole stretches of the robot's recent errors, since they come in runs.
        starts = self._random.integers(len(self._surprises) - STEPS, size=(_SAMPLES, 1))
        strayed = np.array(self._surprises)[starts + np.arange(STEPS)].transpose(0, 2, 3, 1) @ self._response.T
        worst = np.quantile(-signs * strayed[:, :, axes], 1 - self._tuning.risk, axis=0)
        return worst.clip(0, 0.8 * self._room[axes, None])
