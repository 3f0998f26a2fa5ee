"""The safety layer around any policy that outputs PD targets."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from safemind.common.errors import UserError, canonical
from safemind.common.state import BASE_LIN_VEL, BODY_SIZE, FOOT_CONTACT, JOINT_POS, JOINT_VEL
from safemind.common.status import QPStatus
from safemind.runtime.bundle import Bundle
from safemind.runtime.input_checks import InputChecker
from safemind.runtime.place import FROZEN, PlaceCheck
from safemind.runtime.runners import FilterRunner, command_filter
from safemind.runtime.state import RobotState, vector
from safemind.semantics.command_filter import NO_CEILING, Situation
from safemind.semantics.regions import Region
from safemind.semantics.surroundings import Surroundings
from safemind.semantics.team import Team, Teammate
from safemind.shield.settings import Settings
from safemind.shield.trust.causes import JOINT_BARRIERS

COMMAND_LIFE = 1.0
"""A command that is not renewed for this long is forgotten [s]."""
_USUAL_PERIOD = 0.02
"""Time is counted in calls of `filter_targets`. Two commands with none between them are taken to be this far apart."""
FASTEST = (15.0, 15.0, 15.0)
"""A greater command is in another unit [m/s, m/s, rad/s]."""
UNSOUND_COMMAND = "the command is taken as zero, as it is not finite, or too large to be in m/s and rad/s"
UNORIENTED = "stopped, as the robot's heading is in doubt"
NO_TARGETS = "the policy's targets are not finite"


@dataclass(frozen=True)
class StepResult:
    targets: np.ndarray
    """For the PD drives, in `joint_names` order. Always finite."""
    status: QPStatus
    """With INVALID_INPUT the targets are the joints' last sound positions, so that the drives only damp."""
    barriers: dict[str, float]
    """Each barrier's sensed value, or NaN if its inputs are doubted. Negative is a violation, but not of `landing`."""
    alpha: dict[str, float]
    kappa: dict[str, float]
    recovering: bool
    """Whether the shield's own stepping has replaced the policy's targets."""
    epistemic: float
    aleatoric: float
    """The variances of the model's error, in units of its typical size."""
    reason: str = ""
    """Why the shield is acting or refusing, in words. Empty when it is not."""
    policy_failing: bool = False
    """Whether the policy gives NaN, or has needed the stepper several times running. Stop the robot."""


class Shield:
    """Call `filter_command` at the policy's rate and `filter_targets` at `rate_hz`."""

    def __init__(
        self,
        bundle: Bundle,
        settings: Settings,
        joint_names: Sequence[str] | None = None,
        foot_names: Sequence[str] | None = None,
    ) -> None:
        self._filter, manifest = FilterRunner(bundle, 1, settings), bundle.manifest
        self._commands = command_filter(bundle, settings)
        self._barriers, self._adapted = manifest["filter"]["barriers"], manifest["filter"]["adapted_barriers"]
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
        for field, order in ((JOINT_POS, joints), (JOINT_VEL, joints), (FOOT_CONTACT, feet)):
            own_order[field] = field.start + order
        self._own_order, self._joints, self._back = map(_quickest_index, (own_order, joints, np.argsort(joints)))
        self._checker = InputChecker(bundle, settings)
        self._needs_body = [name not in JOINT_BARRIERS for name in self._barriers]
        self.default_joint_pos: np.ndarray = np.array(manifest["default_joint_pos"])[self._back]
        """The standing pose."""
        self.kp: np.ndarray = settings.fields()["kp"][self._back].copy()
        self.kd: np.ndarray = settings.fields()["kd"][self._back].copy()
        """With `kp`, the gains that the drives must have."""
        self.rate_hz: float = settings.rate_hz
        self.limits = settings.limits
        """The robot's own, with the changes that `load` was given."""
        self.reset()

    @classmethod
    def load(
        cls,
        robot: str | Path,
        kp: ArrayLike | None = None,
        kd: ArrayLike | None = None,
        rate_hz: float = 200.0,
        limits: Mapping[str, float] | None = None,
        *,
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
            limits: Changes to the robot's limits, by name. Each is enforced, whatever `barriers` says.
            risk: The share of the time for which a barrier may move worse than its bound.
            recovery: Whether the shield may step in place of the policy. By default it does, if it was trained with
                such gains. Otherwise True is refused.
            barriers: Those that may correct the targets. By default, the ones that leave a gait alone, and those
                of `limits`.
            joint_names, foot_names: The URDF's names, in the order of the caller's arrays.
            compiled: Run the filter as C, several times faster. By default it does where there is a C compiler.
            delay: From `filter_targets` to the drives, up to 0.035 s. By default it is estimated.
        """
        bundle = Bundle.open_shield(robot)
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
        settings = bundle.settings_for(
            *gains, limits, recovery, rate_hz=rate_hz, risk=risk, barriers=barriers, delay=delay
        )
        return cls(bundle.compiling(compiled), settings, given, foot_names)

    def reset(self) -> None:
        """Forget the ground, the risk, the motors' heat and the command. Instructions, regions and the team stay."""
        self._filter.reset()
        self._commands.reset()
        self._checker.reset()
        self._place, self._sent = PlaceCheck(), np.zeros(12, np.float32)
        self._doubts: dict[str, str] = {}
        self._velocity: np.ndarray | None = None
        self._command_fault = ""
        self._goal = np.array([[np.nan, np.nan, np.nan, NO_CEILING]], np.float32)
        self._command_age, self._commanded, self._model_error = 0.0, False, 0.0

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

        By default the separation keeps two such robots from touching. `composite` makes one log-sum-exp row of all.
        Reports go stale as perception does, until an empty list ends the team.
        """
        apart = self._commands.footprint.separation if separation is None else separation
        mates = list(teammates or ())
        self._commands.set_team(Team(mates, apart, radio_range, composite) if mates else None)

    @property
    def detours(self) -> bool:
        """Whether the robot is steered round what is in its way, rather than only stopped and slid along it."""
        return self._commands.detours

    @detours.setter
    def detours(self, value: bool) -> None:
        self._commands.detours = value

    @property
    def joint_offsets(self) -> np.ndarray:
        """How far the shield is moving each joint's target to change the posture, or to keep a step off a hole.

        Subtract it from the joint positions that the policy is shown, or the policy will pull the leg back.
        """
        return self._filter.joint_offsets[0][self._back].astype(float)

    @property
    def stage_seconds(self) -> dict[str, float]:
        """What the parts of a compiled filter took in the last call of `filter_targets`."""
        return self._filter.stage_seconds()

    def filter_command(self, state: RobotState, command: ArrayLike) -> np.ndarray:
        """The (vx, vy, yaw rate) to give the policy, in the base frame.

        It is zero if `command` is not plausible, or if there are rules to obey and the robot's place is not finite.
        """
        return self._allow(state, state.packed(len(self.terrain_points)), command)

    def _allow(self, state: RobotState, packed: np.ndarray, command: ArrayLike) -> np.ndarray:
        """Like `_correct`, it is also for a `Controller`, which packs the state once for all that need it."""
        wanted, position = vector("command", command, 3, float), vector("base_pos", state.base_pos, 3, float)
        elapsed = self._command_age or _USUAL_PERIOD
        now = self._place(Situation.of(position, self._with_velocity(packed), self._model_error), elapsed)
        unplaced = FROZEN if self._place.is_frozen else UNORIENTED if "imu" in self._doubts else ""
        if self._commanded and self._command_age == 0:
            self._commands.pass_time(_USUAL_PERIOD)
        is_sound = all(abs(speed) < most for speed, most in zip(wanted.tolist(), FASTEST, strict=True))
        self._command_fault = "" if is_sound else UNSOUND_COMMAND
        sound = wanted * self._filter.first_pace if is_sound else np.zeros(3)
        allowed, ceiling = self._commands(now._replace(doubt=unplaced), sound, elapsed)
        self._goal[0], self._command_age, self._commanded = (*allowed.tolist(), ceiling), 0.0, True
        return allowed.copy()

    def _with_velocity(self, packed: np.ndarray) -> np.ndarray:
        """With the legs' odometry of the last tick, if `base_lin_vel` was doubted then."""
        if self._velocity is None:
            return packed
        return np.concatenate([packed[: BASE_LIN_VEL.start], self._velocity, packed[BASE_LIN_VEL.stop :]])

    def filter_targets(self, state: RobotState, targets: ArrayLike) -> StepResult:
        """A wrong shape raises `ValueError`; a wrong value gives a status."""
        return self._correct(state, state.packed(len(self.terrain_points)), targets)

    def _correct(self, state: RobotState, packed: np.ndarray, targets: ArrayLike) -> StepResult:
        packed, wanted = packed[self._own_order], vector("targets", targets, 12)[self._joints]
        self._command_age += 1 / self.rate_hz
        self._commands.pass_time(1 / self.rate_hz)
        if self._command_age > COMMAND_LIFE:
            self._goal[0, :3] = np.nan
        self._filter.set_velocity_std(vector("lin_vel_std", [state.lin_vel_std], 1)[0])
        torque = (
            None if state.joint_torque is None else vector("joint_torque", state.joint_torque, 12)[None, self._joints]
        )
        checked = self._checker(packed, wanted, self._sent)
        if stands_aside := checked.stands_aside:
            self._filter.stand_aside(checked.gain_scale)
        result = self._filter.step(checked.state[None], self._goal, wanted[None], torque)
        self._sent, self._doubts = result["targets"][0], checked.doubts
        is_refused = result["status"].item() == QPStatus.INVALID_INPUT
        self._velocity = checked.state[BASE_LIN_VEL] if checked.uses_odometry else None
        if is_refused or stands_aside:
            result["margins"][0, np.logical_or(is_refused, self._needs_body)] = np.nan
        reasons = [*checked.doubts.values(), NO_TARGETS * (not is_refused and not math.isfinite(sum(wanted.tolist())))]
        reasons += [self._filter.reason(result), self._command_fault, self._commands.reason]
        epistemic, aleatoric = result["variance"][0].tolist()
        self._model_error = epistemic if math.isfinite(epistemic) else 0.0
        return StepResult(
            targets=result["targets"][0][self._back].astype(float),
            status=QPStatus(result["status"].item()),
            barriers=dict(zip(self._barriers, result["margins"][0].tolist(), strict=True)),
            alpha=dict(zip(self._adapted, result["alpha"][0].tolist(), strict=True)),
            kappa=dict(zip(self._adapted, result["kappa"][0].tolist(), strict=True)),
            recovering=bool(result["recovering"].item()),
            epistemic=epistemic,
            aleatoric=aleatoric,
            reason="; ".join(filter(None, reasons)),
            policy_failing=self._filter.first_is_failing,
        )


def _quickest_index(order: np.ndarray) -> np.ndarray | slice:
    return slice(None) if (order == np.arange(len(order))).all() else order


def _ordered(kind: str, names: Sequence[str] | None, own: list[str]) -> list[str]:
    chosen = list(own) if names is None else [canonical(kind, name, own) for name in names]
    if sorted(chosen) != sorted(own):
        raise UserError(f"{kind}_names must name each of these once: {', '.join(own)}.")
    return chosen
