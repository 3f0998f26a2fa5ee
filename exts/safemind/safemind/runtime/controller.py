"""A policy with its shield."""

import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from safemind.common.state import JOINT_POS
from safemind.runtime.bundle import Bundle
from safemind.runtime.foreign import open_policy
from safemind.runtime.policy_runner import PolicyRunner
from safemind.runtime.shield import Shield, StepResult
from safemind.runtime.state import RobotState, vector
from safemind.semantics.regions import Region
from safemind.shield.settings import Settings


class Controller:
    """Call `step` at `rate_hz`. It runs the policy at the policy's own rate, and the filter every time.

    It has the `joint_names`, `foot_names`, `default_joint_pos`, `kp`, `kd` and `terrain_points` of its `shield`.
    """

    def __init__(self, bundle: Bundle, settings: Settings | None = None) -> None:
        self._settings = settings or bundle.settings
        self.shield = shield = Shield(bundle, self._settings)
        self._policy = PolicyRunner(bundle, 1, shield.rate_hz)
        self.robot, self.rate_hz, self.terrain_points = shield.robot, shield.rate_hz, shield.terrain_points
        self.joint_names, self.foot_names = shield.joint_names, shield.foot_names
        self.default_joint_pos, self.kp, self.kd = shield.default_joint_pos, shield.kp, shield.kd
        self._allowed, self._shown = np.zeros((1, 3), np.float32), np.empty(0)
        self.seconds: dict[str, float] = {}
        """What the last step's stages took. A compiled filter also reports its own parts."""

    @classmethod
    def load(
        cls,
        policy: str | Path,
        *,
        limits: Mapping[str, float] | None = None,
        risk: float | None = None,
        recovery: bool | None = None,
        compiled: bool | None = None,
        delay: float | None = None,
    ) -> "Controller":
        """From a bundle, a run folder, a policy file, "a1", "anymal_c" or "go2". Its options are `Shield.load`'s.

        Raises `BundleError` if the bundle is damaged or has no filter.
        """
        bundle = open_policy(policy).compiling(compiled)
        return cls(bundle, bundle.settings_for(limits=limits, recovery=recovery, risk=risk, delay=delay))

    def reset(self) -> None:
        """Forget the gait, the ground and the adapted risk."""
        self._policy.reset()
        self.shield.reset()

    def _let_go(self) -> None:
        """Switch the grip off. Where contacts are guessed, it takes a swinging foot for one that slides."""
        if self._settings.grip:
            self._settings = replace(self._settings, grip=False)
            self.shield._filter.configure(self._settings)

    def instruct(self, text: str) -> str:
        """See `Shield.instruct`."""
        return self.shield.instruct(text)

    def set_regions(self, regions: Iterable[Region] | None, age: float = 0.0, mapped: bool = False) -> None:
        """See `Shield.set_regions`."""
        self.shield.set_regions(regions, age, mapped)

    def step(self, state: RobotState, command: ArrayLike) -> StepResult:
        """`command` is (vx, vy, yaw rate) in the base frame. A wrong shape raises; a wrong value gives a status."""
        wanted, acts, start = vector("command", command, 3), self._policy.is_due, time.perf_counter()
        packed = state.packed(len(self.terrain_points))
        if acts:
            self._shown = self.shield._with_velocity(packed)[None].copy()
            self._shown[:, JOINT_POS] -= self.shield._filter.joint_offsets
            is_finite = all(map(math.isfinite, wanted.tolist()))
            self._allowed[0] = self.shield._allow(state, packed, wanted) * (1 if is_finite else np.nan)
        commanded = time.perf_counter()
        targets = self._policy.step(self._shown, self._allowed)[0]
        acted = time.perf_counter()
        result = self.shield._correct(state, packed, targets)
        self.seconds = {"semantics": commanded - start, "policy": acted - commanded} if acts else {}
        self.seconds |= {"filter": time.perf_counter() - acted, **self.shield.stage_seconds}
        return result
