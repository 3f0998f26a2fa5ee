"""The safety layer around any policy that outputs PD targets."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from safemind.command_filter.regions import Region
from safemind.command_filter.surroundings import Surroundings
from safemind.command_filter.team import Team, Teammate
from safemind.common.errors import UserError, canonical
from safemind.common.state import BODY_SIZE, FOOT_CONTACT, JOINT_POS, JOINT_VEL
from safemind.common.status import QPStatus
from safemind.robots.limits import LimitChanges, in_order
from safemind.runtime.bundle import Bundle
from safemind.runtime.loop import ControlLoop, Policy, Sensed
from safemind.runtime.state import RobotState, vector
from safemind.settings import Settings

_UNKNOWN = np.full((1, 12), np.nan, np.float32)
_NO_SENSORS = np.zeros((1, 12), np.float32)


@dataclass(frozen=True)
class StepResult:
    targets: np.ndarray
    """For the PD actuators, in `joint_names` order. Always finite."""
    status: QPStatus
    """With INVALID_INPUT the targets are the joints' last sound positions, so that the actuators only damp."""
    barriers: dict[str, float]
    """Each barrier's sensed value, or NaN if its inputs are doubted. Negative is a violation, but not of `landing`."""
    alpha: dict[str, float]
    kappa: dict[str, float]
    recovering: bool
    """Whether the backup policy is in control."""
    epistemic: float
    aleatoric: float
    """The variances of the model's error, in units of its typical size."""
    reason: str = ""
    """Why the shield is acting or refusing, in words. Empty when it is not."""
    policy_failing: bool = False
    """Whether the policy gives NaN, or has needed the backup policy for too long. Stop the robot."""
    overloaded: bool = False
    """Whether a limit on the motors is broken even at a command of zero. Lay the robot down."""
    joint_barriers: dict[str, np.ndarray] = field(default_factory=dict)
    """For the barriers on joints and motors, each joint's value, in `joint_names` order."""
    policy_targets: np.ndarray = field(default_factory=lambda: np.full(12, np.nan))
    """Those that the shield was given."""
    command: np.ndarray = field(default_factory=lambda: np.full(3, np.nan))
    """The last that it allowed, or NaN if none is recent."""


class Shield:
    """Call `filter_command` at the policy's rate and `filter_targets` at `rate_hz`."""

    def __init__(
        self,
        bundle: Bundle,
        settings: Settings,
        joint_names: Sequence[str] | None = None,
        foot_names: Sequence[str] | None = None,
        policy: Policy | None = None,
    ) -> None:
        self._loop, manifest = ControlLoop(bundle, settings, 1, policy), bundle.manifest
        (self._commands,) = self._loop.commands
        self._barriers, self._adapted = manifest["filter"]["barriers"], manifest["filter"]["adapted_barriers"]
        self._on_joints = manifest["filter"]["joint_barriers"]
        self.robot: str = bundle.robot
        self.joint_names = _ordered("joint", joint_names, manifest["joint_names"])
        """The order of every array of joints."""
        self.foot_names = _ordered("foot", foot_names, manifest["foot_names"])
        """The order of `foot_contact`."""
        joints = np.array([self.joint_names.index(name) for name in manifest["joint_names"]])
        feet = np.array([self.foot_names.index(name) for name in manifest["foot_names"]])
        self.terrain_points: np.ndarray = np.reshape(manifest["terrain_points"] or [], (-1, 2))
        """Metres ahead of the base and to its left, on the level. Empty if it takes no terrain heights."""
        own_order = np.arange(BODY_SIZE + len(self.terrain_points))
        for part, order in ((JOINT_POS, joints), (JOINT_VEL, joints), (FOOT_CONTACT, feet)):
            own_order[part] = part.start + order
        self._own_order, self._joints, self._back = map(_quickest_index, (own_order, joints, np.argsort(joints)))
        self.default_joint_pos: np.ndarray = np.array(manifest["default_joint_pos"])[self._back]
        """The standing pose."""
        self.kp: np.ndarray = settings.fields()["kp"][self._back].copy()
        self.kd: np.ndarray = settings.fields()["kd"][self._back].copy()
        """With `kp`, the gains that the actuators must have."""
        self.rate_hz: float = settings.rate_hz
        own = {name: np.array(value) for name, value in vars(settings.limits).items() if isinstance(value, tuple)}
        self.limits = replace(settings.limits, **{name: value[self._back] for name, value in own.items()})  # type: ignore[arg-type]
        """The robot's own, with the changes that `load` was given. One that differs among the joints is a tuple."""

    @classmethod
    def load(
        cls,
        robot: str | Path,
        kp: ArrayLike | None = None,
        kd: ArrayLike | None = None,
        rate_hz: float = 200.0,
        limits: LimitChanges | None = None,
        *,
        hard_limits: Sequence[str] | None = None,
        risk: float | None = None,
        recovery: bool | None = None,
        barriers: Sequence[str] | None = None,
        joint_names: Sequence[str] | None = None,
        foot_names: Sequence[str] | None = None,
        compiled: bool | None = None,
        delay: float | None = None,
    ) -> "Shield":
        """The ready shield of a robot such as "a1", or the one in a bundle.

        Args:
            kp, kd: The gains that the actuators are given: one number, or twelve in `joint_names` order. Required.
            limits: Changes to the robot's limits, by name. Each is enforced, whatever `barriers` says. Those on
                torque, speed, heating and range may be twelve numbers in `joint_names` order, or a table by pattern.
            hard_limits: The names of limits that must never yield to balance.
            risk: The share of the time for which a barrier may move worse than its bound.
            recovery: Whether the backup policy may take over. By default it does, if it was trained with
                such gains. Otherwise True is refused.
            barriers: Those that may correct the targets. By default, the ones that leave a gait alone, and those
                of `limits`. One of your own is added to the shield when it, or its limit, is first named.
            joint_names, foot_names: The URDF's names, in the order of the caller's arrays.
            compiled: Run the filter as C, several times faster. By default it does where there is a C compiler.
            delay: From `filter_targets` to the actuators, up to 0.035 s. By default it is estimated.
        """
        bundle = Bundle.open_shield(robot).knowing(limits, barriers)
        own, given = bundle.manifest["joint_names"], _ordered("joint", joint_names, bundle.manifest["joint_names"])

        if kp is None or kd is None:
            body = bundle.manifest["body"]
            raise UserError(
                "Give kp and kd, the gains that your actuators run with: every torque is computed from them. "
                f"SafeMind's own {bundle.robot} policies use kp={body['kp']:g}, kd={body['kd']:g}."
            )

        def in_own_order(name: str, gain: ArrayLike) -> list[float]:
            values = vector(name, np.full(12, gain) if np.ndim(gain) == 0 else gain, 12, float)
            return [float(values[given.index(joint)]) for joint in own]

        gains = in_own_order("kp", kp), in_own_order("kd", kd)
        limits = in_order(limits, [given.index(joint) for joint in own])
        settings = bundle.settings_for(
            *gains,
            limits,
            recovery,
            hard_limits=hard_limits,
            rate_hz=rate_hz,
            risk=risk,
            barriers=barriers,
            delay=delay,
        )
        return cls(bundle.compiling(compiled), settings, given, foot_names)

    def reset(self) -> None:
        """Forget the ground, the risk, the motors' heat and the command. Instructions, regions and the team stay."""
        self._loop.reset()

    def instruct(self, text: str) -> str:
        """Returns what was understood. Raises `InstructionError`, and changes nothing, unless all of it was."""
        return self._commands.surroundings.instruct(text)

    @property
    def surroundings(self) -> Surroundings:
        """Internal: the runner prepares its updates on a copy."""
        return self._commands.surroundings

    @property
    def instructions(self) -> list[str]:
        """Those in force, in plain words."""
        return list(dict.fromkeys(map(str, self._commands.surroundings.book.rules)))

    @property
    def named_things(self) -> list[str]:
        """What the instructions in force are about, for `Detector.look_for`."""
        return self.surroundings.named_things

    def set_regions(self, regions: Iterable[Region] | None, age: float = 0.0, mapped: bool = False) -> None:
        """Replace the perceived regions, which were seen `age` seconds ago. It is safe from any thread.

        Until the next call their margins widen, and then the robot slows and stops. An empty list is a report like any
        other, and None says that there is no perception. `mapped` replaces a second set, which never goes stale.
        """
        self._commands.surroundings.set_regions(regions, age, mapped)

    def set_team(
        self,
        teammates: Sequence[Teammate],
        separation: float | None = None,
        radio_range: float | None = None,
        composite: bool = False,
    ) -> None:
        """Keep between `separation` and `radio_range` from each, centre to centre. Call it whenever they report.

        By default the separation keeps two such robots from touching. `composite` joins all by log-sum-exp.
        Reports go stale as perception does, until an empty list ends the team.
        """
        apart = self._commands.footprint.separation if separation is None else separation
        mates = list(teammates or ())
        self._commands.set_team(Team(mates, apart, radio_range, composite) if mates else None)

    @property
    def detours(self) -> bool:
        """Whether the robot is steered round what is in its way, rather than only stopped and slid along it.

        It is off until you ask, since the robot may end metres from the line that it was sent on.
        """
        return self._commands.detours

    @detours.setter
    def detours(self, value: bool) -> None:
        self._commands.detours = value

    @property
    def joint_offsets(self) -> np.ndarray:
        """How far the shield is moving each joint's target to change the posture, or to keep a step off a hole.

        Subtract it from the joint positions that the policy is shown, or the policy will pull the leg back.
        """
        return self._loop.joint_offsets[0][self._back].astype(float)

    @property
    def stage_seconds(self) -> dict[str, float]:
        """What the parts of a compiled filter took in the last call of `filter_targets`."""
        return self._loop.filter.stage_seconds() if self._loop.filter else {}

    def filter_command(self, state: RobotState, command: ArrayLike) -> np.ndarray:
        """The (vx, vy, yaw rate) to give the policy, in the base frame.

        It is zero if `command` is not plausible, or if there are rules to obey and the robot's place is not finite.
        """
        return self._loop.filter_command(self._sensed(state, True), vector("command", command, 3, float)[None])[0]

    def filter_targets(self, state: RobotState, targets: ArrayLike) -> StepResult:
        """A wrong shape raises `ValueError`; a wrong value gives a status."""
        wanted = vector("targets", targets, 12)[None, self._joints]
        return self._result(self._loop.filter_targets(self._sensed(state, False), wanted))

    def _sensed(self, state: RobotState, located: bool) -> Sensed:
        """A batch of one, in the bundle's order. Only the command filter needs the robot to be `located`."""
        reported, temperature = state.joint_torque, state.motor_temperature
        return Sensed(
            state.packed(len(self.terrain_points))[None, self._own_order],
            vector("base_pos", state.base_pos, 3, float)[None] if located else _UNKNOWN[:, :3],
            vector("lin_vel_std", [state.lin_vel_std], 1),
            _UNKNOWN if reported is None else vector("joint_torque", reported, 12)[None, self._joints],
            _NO_SENSORS if temperature is None else vector("motor_temperature", temperature, 12)[None, self._joints],
        )

    def _result(self, result: dict[str, np.ndarray]) -> StepResult:
        epistemic, aleatoric = result["variance"][0].tolist()
        joints = result["joint_margins"].reshape(-1, 12)[:, self._back] if self._on_joints else ()
        return StepResult(
            targets=result["targets"][0][self._back].astype(float),
            status=QPStatus(result["status"].item()),
            barriers=dict(zip(self._barriers, result["margins"][0].tolist(), strict=True)),
            alpha=dict(zip(self._adapted, result["alpha"][0].tolist(), strict=True)),
            kappa=dict(zip(self._adapted, result["kappa"][0].tolist(), strict=True)),
            recovering=bool(result["recovering"].item()),
            epistemic=epistemic,
            aleatoric=aleatoric,
            reason=self._loop.reason(result, 0),
            policy_failing=self._loop.is_failing(0),
            overloaded=self._loop.is_overloaded(0),
            joint_barriers=dict(zip(self._on_joints, joints, strict=True)),
            policy_targets=result["wanted"][0][self._back].astype(float),
            command=self._loop.goal[0, :3].astype(float),
        )


def _quickest_index(order: np.ndarray) -> np.ndarray | slice:
    return slice(None) if (order == np.arange(len(order))).all() else order


def _ordered(kind: str, names: Sequence[str] | None, own: list[str]) -> list[str]:
    chosen = list(own) if names is None else [canonical(kind, name, own) for name in names]
    if sorted(chosen) != sorted(own):
        raise UserError(f"{kind}_names must name each of these once: {', '.join(own)}.")
    return chosen
