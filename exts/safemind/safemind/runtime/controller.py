"""A trained policy with its shield."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from safemind.runtime.batch import BatchController
from safemind.runtime.bundle import Bundle
from safemind.runtime.state import RobotState, vector
from safemind.status import QPStatus


@dataclass(frozen=True)
class StepResult:
    targets: np.ndarray
    """For the PD drives, in `joint_names` order. Always finite."""
    status: QPStatus
    """With INVALID_INPUT the targets are the joints' own positions, so that the drives only damp."""
    barriers: dict[str, float]
    """Each barrier's value as the filter sensed it. Negative is a violation."""
    alpha: dict[str, float]
    kappa: dict[str, float]


class Controller:
    """Call `step` at `rate_hz`. It runs the policy at the policy's own rate, and the filter every time."""

    def __init__(self, bundle: Bundle) -> None:
        self._batch = BatchController(bundle, 1)
        manifest, gains = bundle.manifest, bundle.settings.fields()
        self._barriers, self._adapted = manifest["filter"]["barriers"], manifest["filter"]["adapted_barriers"]
        self.robot: str = bundle.robot
        self.joint_names: list[str] = list(manifest["joint_names"])
        self.foot_names: list[str] = list(manifest["foot_names"])
        self.default_joint_pos: np.ndarray = np.array(manifest["default_joint_pos"])
        self.kp: np.ndarray = np.array(gains["kp"])
        self.kd: np.ndarray = np.array(gains["kd"])
        self.terrain_points: np.ndarray = np.reshape(manifest["terrain_points"] or [], (-1, 2))
        """Metres ahead of the base and to its left, on the level. Empty if the bundle takes no terrain heights."""
        self.rate_hz: float = bundle.settings.rate_hz

    @classmethod
    def load(cls, policy: str | Path) -> "Controller":
        """From a bundle, a run folder, "a1" or "anymal_c". Raises `BundleError` if it is damaged or has no filter."""
        return cls(Bundle.open(policy))

    def reset(self) -> None:
        """Forget the gait, the ground and the adapted risk."""
        self._batch.reset()

    def step(self, state: RobotState, command: ArrayLike) -> StepResult:
        """`command` is (vx, vy, yaw rate) in the base frame. A wrong shape raises; a wrong value gives a status."""
        result = self._batch.step(state.packed(len(self.terrain_points))[None], vector("command", command, 3)[None])
        return StepResult(
            targets=result["targets"][0].astype(float),
            status=QPStatus(result["status"][0]),
            barriers=dict(zip(self._barriers, result["margins"][0].tolist(), strict=True)),
            alpha=dict(zip(self._adapted, result["alpha"][0].tolist(), strict=True)),
            kappa=dict(zip(self._adapted, result["kappa"][0].tolist(), strict=True)),
        )
