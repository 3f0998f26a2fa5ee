"""A policy with its shield."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from safemind.command_filter.regions import Region
from safemind.common.errors import UserError
from safemind.robots.limits import LimitChanges
from safemind.runtime.bundle import Bundle
from safemind.runtime.foreign import open_policy
from safemind.runtime.policy_runner import PolicyRunner
from safemind.runtime.shield import Shield, StepResult
from safemind.runtime.state import RobotState, vector
from safemind.settings import Settings


class Controller:
    """Call `step` at `rate_hz`. It runs the policy at the policy's own rate, and the filter every time.

    It has the `joint_names`, `foot_names`, `default_joint_pos`, `kp`, `kd` and `terrain_points` of its `shield`.
    """

    def __init__(self, bundle: Bundle, settings: Settings | None = None) -> None:
        self._settings = settings = settings or bundle.settings
        self._policy = PolicyRunner(bundle, 1, settings.rate_hz, is_supplied=True, settings=settings)
        self.input_sizes: dict[str, int] = bundle.supplied
        """The policy's observations that SafeMind cannot compute, which `step` must be given. Most have none."""
        self.shield = shield = Shield(bundle, settings, policy=self._policy)
        self._loop = shield._loop
        self.robot, self.rate_hz, self.terrain_points = shield.robot, shield.rate_hz, shield.terrain_points
        self.joint_names, self.foot_names = shield.joint_names, shield.foot_names
        self.default_joint_pos, self.kp, self.kd = shield.default_joint_pos, shield.kp, shield.kd

    @property
    def seconds(self) -> dict[str, float]:
        """What the last step's stages took. A compiled filter also reports its own parts."""
        return self._loop.seconds | self.shield.stage_seconds

    @classmethod
    def load(
        cls,
        policy: str | Path,
        *,
        limits: LimitChanges | None = None,
        hard_limits: Sequence[str] | None = None,
        risk: float | None = None,
        recovery: bool | None = None,
        barriers: Sequence[str] | None = None,
        compiled: bool | None = None,
        delay: float | None = None,
    ) -> "Controller":
        """From a bundle, a run folder, a policy file, "a1", "anymal_c" or "go2". Its options are `Shield.load`'s.

        Raises `BundleError` if the bundle is damaged or has no filter.
        """
        bundle = open_policy(policy).knowing(limits, barriers).compiling(compiled)
        others: dict[str, Any] = {"hard_limits": hard_limits, "risk": risk, "barriers": barriers, "delay": delay}
        return cls(bundle, bundle.settings_for(limits=limits, recovery=recovery, **others))

    def reset(self) -> None:
        """Forget the gait, the ground and the adapted risk."""
        self._policy.reset()
        self.shield.reset()

    def stop_slip_compensation(self) -> None:
        """Internal: the runner calls it when contacts are guessed, as a swinging foot could pass for a sliding one."""
        if self._loop.filter:
            self._loop.filter.configure(replace(self._settings, grip=False))

    def instruct(self, text: str) -> str:
        """See `Shield.instruct`."""
        return self.shield.instruct(text)

    def set_regions(self, regions: Iterable[Region] | None, age: float = 0.0, mapped: bool = False) -> None:
        """See `Shield.set_regions`."""
        self.shield.set_regions(regions, age, mapped)

    def step(self, state: RobotState, command: ArrayLike, inputs: Mapping[str, ArrayLike] | None = None) -> StepResult:
        """`command` is (vx, vy, yaw rate) in the base frame. A wrong shape raises; a wrong value gives a status.

        `inputs` has the present value of each of `input_sizes`, before any clip, scale or history.
        """
        if (inputs := inputs or {}).keys() != self.input_sizes.keys():
            raise UserError(f"The policy's inputs are {[*self.input_sizes]}, and it was given {[*inputs]}.")
        for name, values in inputs.items():
            self._policy.supplied[name][0] = vector(name, np.atleast_1d(values), self.input_sizes[name])
        sensed = self.shield._sensed(state, self._policy.is_due)
        return self.shield._result(self._loop.step(sensed, vector("command", command, 3)[None].astype(float)))
