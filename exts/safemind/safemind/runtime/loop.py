"""The control loop on arrays, for a batch of robots. Everything that changes the targets is here or in its graphs.

    command ── governor ── command filter ── policy ── input checks ── shield ── joint stops ── targets

The runner, `Shield`, `Controller`, the evaluation and the viewer all step this one loop. The shield's
graph is exported from `safemind.control.shield`.
"""

import math
import time
from typing import NamedTuple, Protocol

import numpy as np

from safemind.command_filter.filter import Situation
from safemind.command_filter.place import FROZEN, PlaceCheck
from safemind.common.state import BASE_LIN_VEL, JOINT_POS
from safemind.common.status import QPStatus
from safemind.control.checks.causes import COLUMN, JOINT_BARRIERS
from safemind.runtime import reasons
from safemind.runtime.bundle import Bundle
from safemind.runtime.runners import Checked, CheckRunner, FilterRunner, Robots, command_filter
from safemind.settings import COMMAND_RATES, NO_CEILING, Settings

COMMAND_LIFE = 1.0
"""A command that is not renewed for this long is forgotten [s]."""
FASTEST = (15.0, 15.0, 15.0)
"""A greater command is in another unit [m/s, m/s, rad/s]."""
USUAL_PERIOD = 0.02
"""Time is counted in calls of `filter_targets`. Two commands with none between them are taken to be this far apart."""


class Sensed(NamedTuple):
    """With a row for each robot, and the joints and feet in the bundle's order."""

    state: np.ndarray
    """float32, in the order of `STATE_LAYOUT`, and then any terrain heights."""
    base_pos: np.ndarray
    """World frame [m]."""
    lin_vel_std: np.ndarray
    """(B,) [m/s]"""
    torque: np.ndarray
    """As the actuators report it, or NaN, float32 [N m]."""
    temperature: np.ndarray
    """Of each motor, or 0, float32 [°C]."""


class Policy(Protocol):
    @property
    def is_due(self) -> bool:
        """Whether it acts at the next `step`."""

    def step(self, state: np.ndarray, command: np.ndarray, temperature: np.ndarray, /) -> np.ndarray:
        """Called at every tick, it returns the latest joint targets."""


class ControlLoop:
    """Call `step` at `settings.rate_hz`; or, around a policy of your own, `filter_command` and `filter_targets`.

    A baseline may go without the filter on the targets (`filters`), or the one on the command (`obeys`).
    """

    def __init__(
        self,
        bundle: Bundle,
        settings: Settings,
        robots: int = 1,
        policy: Policy | None = None,
        filters: bool = True,
        obeys: bool = True,
    ) -> None:
        self.policy, self._period, self._spares_stops = policy, 1 / settings.rate_hz, settings.spare_stops
        self.filter = FilterRunner(bundle, robots, settings) if filters else None
        self._checks = CheckRunner(bundle, robots, settings) if filters else None
        self.commands = [command_filter(bundle, settings) for _ in range(robots * obeys)]
        self.goal = np.zeros((robots, 4), np.float32)
        """The last allowed command, and the base's ceiling."""
        self.governed = np.zeros((robots, 3))
        """The last command, as the reference governor left it."""
        self.seconds: dict[str, float] = {}
        """What the stages of the last `step` took."""
        self._places = [PlaceCheck() for _ in range(robots)]
        self._allowed, self._sent = np.zeros((robots, 3), np.float32), np.zeros((robots, 12), np.float32)
        self._model_error, self._is_sound = np.zeros(robots), np.ones(robots, bool)
        self._checked: Checked | None = None
        self._command_age: float | None = None
        self.reset()

    def reset(self, robots: Robots = slice(None)) -> None:
        """All but the policy's memory, and the rules and regions."""
        for runner in (self.filter, self._checks):
            if runner:
                runner.memory[robots] = 0
        for robot in np.arange(len(self.goal))[robots].tolist():
            self._places[robot] = PlaceCheck()
            if self.commands:
                self.commands[robot].reset()
        if self._checked:
            self._checked.causes[robots] = 0
        self.goal[robots] = np.nan, np.nan, np.nan, NO_CEILING
        self._model_error[robots], self._is_sound[robots], self._command_age = 0, True, None

    def step(self, sensed: Sensed, command: np.ndarray) -> dict[str, np.ndarray]:
        """`command` is (vx, vy, yaw rate) in the base frame, (B, 3)."""
        wanted, start = self.act(sensed, command), time.perf_counter()
        result = self.filter_targets(sensed, wanted)
        self.seconds["filter"] = time.perf_counter() - start
        return result

    def act(self, sensed: Sensed, command: np.ndarray) -> np.ndarray:
        """The policy's targets. A command that is not finite reaches it as NaN, so that it counts as failing."""
        assert self.policy is not None
        if not self.policy.is_due:
            self.seconds = {}
            return self.policy.step(sensed.state, self._allowed, sensed.temperature)
        start, is_finite = time.perf_counter(), np.isfinite(command).all(1, keepdims=True)
        self._allowed[:] = np.where(is_finite, self.filter_command(sensed, command), np.nan)
        commanded = time.perf_counter()
        wanted = self.policy.step(self.observation(sensed.state), self._allowed.copy(), sensed.temperature)
        self.seconds = {"semantics": commanded - start, "policy": time.perf_counter() - commanded}
        return wanted

    @property
    def joint_offsets(self) -> np.ndarray:
        """What posture and foothold adaptation will add to the next targets, (B, 12) [rad]."""
        offsets = np.zeros_like(self._sent)
        if self.filter:
            offsets += self.filter.remembered("posture_offsets") + self.filter.remembered("leg_offsets")
        return offsets

    @property
    def command_scale(self) -> np.ndarray:
        """The reference governor's, (B, 1). It falls while a limit is too tight for the gait."""
        return 1 - self.filter.remembered("slowing") if self.filter else np.ones((len(self.goal), 1), np.float32)

    def observation(self, state: np.ndarray) -> np.ndarray:
        """What to show the policy: its joints without the offsets, which it would undo, and no doubted velocity."""
        shown = self._with_odometry(state).copy()
        shown[:, JOINT_POS] -= self.joint_offsets
        return shown

    def _with_odometry(self, state: np.ndarray) -> np.ndarray:
        if self.filter and self._checked and (replaced := self._checked.responding("odometry")):
            state = state.copy()
            state[replaced, BASE_LIN_VEL] = self._checked.state[replaced, BASE_LIN_VEL]
        return state

    def filter_command(self, sensed: Sensed, command: np.ndarray) -> np.ndarray:
        """The command to give the policy. It is zero if it is not plausible."""
        elapsed, state = self._command_age or USUAL_PERIOD, self._with_odometry(sensed.state)
        self._is_sound = (np.abs(command) < FASTEST).all(1)
        allowed = command * self.command_scale
        if self.filter and np.count_nonzero(lag := self.filter.remembered("command_lag")):
            step = elapsed * np.array(COMMAND_RATES) / np.maximum(lag, 1e-9)
            allowed = allowed.clip(self.governed - step, self.governed + step)
        self.governed = np.where(self._is_sound[:, None], allowed, 0.0)
        allowed = self.governed.copy()
        self.goal[:, 3] = NO_CEILING
        for robot, (commands, place) in enumerate(zip(self.commands, self._places, strict=False)):
            error = self._model_error.item(robot) if math.isfinite(self._model_error[robot]) else 0.0
            now = place(Situation.of(sensed.base_pos[robot], state[robot], error), elapsed)
            is_unoriented = self._checked and self._checked.causes.item(robot, COLUMN["imu"])
            doubt = FROZEN if place.is_frozen else reasons.UNORIENTED if is_unoriented else ""
            if self._command_age == 0:
                commands.pass_time(USUAL_PERIOD)
            given = allowed[robot].astype(float)
            allowed[robot], self.goal[robot, 3] = commands(now._replace(doubt=doubt), given, elapsed)
        self.goal[:, :3], self._command_age = allowed, 0.0
        return allowed

    def filter_targets(self, sensed: Sensed, wanted: np.ndarray) -> dict[str, np.ndarray]:
        """The `targets` to send, with the graph's other outputs. Without a filter they are `wanted` alone."""
        self._command_age = (self._command_age or 0.0) + self._period
        for commands in self.commands:
            commands.pass_time(self._period)
        if self._command_age > COMMAND_LIFE:
            self.goal[:, :3] = np.nan
        if not (self.filter and self._checks):
            return {"wanted": wanted, "targets": wanted}

        settings, columns = self.filter.settings.copy(), self.filter.columns
        checked = self._checked = self._checks.step(
            sensed.state, wanted, self._sent, settings[:, columns["max_torque"]]
        )
        settings[:, columns["lin_vel_std"].start] = sensed.lin_vel_std
        if aside := checked.responding("aside"):
            found = np.where(checked.causes[:, COLUMN["gains"]], checked.figures[:, COLUMN["gains"]] / 100, 1)
            settings[aside, columns["stand_aside"]] = 1
            settings[aside, columns["kp"].start : columns["kd"].stop] *= found[aside, None]

        result = self.filter.step(checked.state, self.goal, wanted, settings, sensed.torque, sensed.temperature)
        filtered, is_refused = result["targets"], result["status"] == QPStatus.INVALID_INPUT
        targets = np.minimum(np.maximum(filtered, checked.low), checked.high) if self._spares_stops else filtered
        if aside or np.count_nonzero(is_refused):
            targets[is_refused] = filtered[is_refused]
            needs_body = [name not in JOINT_BARRIERS for name in self.filter.barriers]
            result["margins"][is_refused] = result["margins"][np.ix_(aside, needs_body)] = np.nan
        self._sent, self._model_error[:] = targets, result["variance"][:, 0]
        return result | {"wanted": wanted, "filtered": filtered, "targets": targets}

    def is_failing(self, robot: int) -> bool:
        """Whether its policy gives NaN, or has needed the backup policy for too long."""
        return bool(self.filter and self.filter.remembered("failing").item(robot) > 0)

    def is_overloaded(self, robot: int) -> bool:
        """Whether it breaks a limit on its motors even at a command of zero."""
        return bool(self.filter and self.filter.remembered("overload").item(robot) >= 1)

    def reason(self, result: dict[str, np.ndarray], robot: int) -> str:
        """Why the shield is acting on one robot, or refusing. `result` is the last `filter_targets`'."""
        clauses = []
        if self.filter and self._checked:
            clauses = reasons.doubts(self._checked, robot) if np.count_nonzero(self._checked.causes) else []
            clauses += reasons.corrections(result, robot, self.filter)
        clauses += [] if self._is_sound[robot] else [reasons.UNSOUND_COMMAND]
        return "; ".join(filter(None, [*clauses, self.commands[robot].reason if self.commands else ""]))
