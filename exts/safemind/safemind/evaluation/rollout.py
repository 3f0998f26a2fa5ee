"""Running a bundle in a `Trial`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from safemind.common.errors import choose
from safemind.common.state import BASE_LIN_VEL, JOINT_POS, JOINT_VEL, TERRAIN_HEIGHTS
from safemind.evaluation.clamps import Clamps
from safemind.evaluation.compliance import brief
from safemind.evaluation.filters import Filters
from safemind.evaluation.methods import METHODS, method_settings
from safemind.evaluation.mpc.design import Tuning
from safemind.robots import load_robot
from safemind.runtime.bundle import Bundle
from safemind.runtime.policy_runner import PolicyRunner
from safemind.runtime.runners import command_filter
from safemind.semantics.command_filter import NO_CEILING, Situation
from safemind.sim.episode import Episode
from safemind.sim.faults import PolicyFaults
from safemind.sim.operator import REPORT_PERIOD, Operator, report
from safemind.sim.scanner import scanner_of
from safemind.sim.scenario import Scenario
from safemind.sim.sensors import TorqueSensors, rounded, sensors_of
from safemind.sim.trial import Trial
from safemind.terrains.scan import scan_points


class Rollout:
    """A method and a batch of episodes, advanced tick by tick."""

    def __init__(self, bundle: Bundle, name: str, scenario: Scenario, episodes: Sequence[Episode]) -> None:
        method, robot = choose("method", name, METHODS), load_robot(bundle.robot)
        self.bundle, self.settings = bundle, method_settings(bundle, method, scenario)
        points = np.array(bundle.manifest["terrain_points"]) if bundle.uses_terrain else None
        self.policy: Any
        if method.mpc:
            from safemind.evaluation.mpc.controller import MpcRunner

            self.settings = replace(self.settings, kp=robot.spec.kp, kd=robot.spec.kd)
            points = scan_points(robot) if bundle.uses_terrain else None
            self.policy = MpcRunner(robot, len(episodes), self.settings, method.mpc, Tuning())
        else:
            self.policy = PolicyRunner(bundle, len(episodes), scenario.rate_hz)
        filters = method.filters and (bundle.manifest["filter"] or not method.trained)
        self.filter = Filters(bundle, len(episodes), self.settings, scenario.is_estimated) if filters else None
        self.world = Trial(robot, self.settings, scenario, episodes)
        self._clamps = Clamps(robot, self.settings, method.clamps) if method.clamps else None
        default_pose = np.array(bundle.manifest["default_joint_pos"])
        self._faults = PolicyFaults(self.world, default_pose) if scenario.has_policy_fault else None
        self._sensors, self._torques = sensors_of(self.world), TorqueSensors(self.world)
        self._scanner = None if points is None else scanner_of(self.world, points)
        self._filter_scans = bool(self.filter and bundle.manifest["filter"]["terrain"])
        self._held: np.ndarray | None = None
        self.operator = Operator(self.world)
        self.goal = np.full((len(episodes), 4), NO_CEILING, np.float32)
        """The command that the policy was given, and the base's ceiling."""
        self.judged_command = np.zeros((len(episodes), 3), np.float32)
        """What tracking is measured against. Speed that is given up to spare the motors counts as missed."""
        self._model_error, self._period = np.zeros(len(episodes)), 1 / bundle.manifest["policy"]["rate_hz"]
        self._next_report = 0.0
        self._commands = [
            command_filter(bundle, self.settings) for _ in episodes if method.obeys and scenario.has_rules
        ]
        for commands, episode in zip(self._commands, episodes, strict=False):
            brief(commands.surroundings, scenario, episode)

    def tick(self, command: np.ndarray) -> dict[str, np.ndarray]:
        """The filter's result, what it sensed, the state `shown` to the policy, and what that `wanted`."""
        if self._scanner and self.policy.is_due:
            self._scanner.redraw()
        scans = self._filter_scans or self.policy.is_due
        sensed = self._sensors.read()
        parts = [sensed.state, self._scanner.read()] if self._scanner and scans else [sensed.state]
        state = rounded(np.concatenate(parts, axis=1, dtype=np.float32), self.world.scenario.precision)
        self._black_out(state)
        if self.policy.is_due:
            self.goal[:, :3] = paced = command * self.filter.pace[:, None] if self.filter else command
            self._filter_commands(state, sensed.base_pos, paced)
            self.judged_command = self.goal[:, :3] + (command - paced)
        shown = state
        if self.filter and self.policy.is_due:
            shown = state.copy()
            shown[:, JOINT_POS] -= self.filter.joint_offsets
        acts, joint_pos = self.policy.is_due, state[:, JOINT_POS]
        wanted = self.policy.step(shown, self.goal[:, :3].copy())
        if self._faults:
            wanted = self._faults(wanted, joint_pos, acts)
        result = {"targets": self._clamps(wanted, joint_pos, state[:, JOINT_VEL]) if self._clamps else wanted}
        if self.filter:
            torque = self._torques.read()
            result = self.filter.step(state, sensed.lin_vel_std, self.goal, wanted, torque) | {"torque": torque}
            self._model_error = result["variance"][:, 0]
        self.world.step(rounded(result["targets"], self.world.scenario.precision))
        return result | {"state": state, "shown": shown, "wanted": wanted, "lin_vel_std": sensed.lin_vel_std}

    def _black_out(self, state: np.ndarray) -> None:
        """The map is lost, and the estimate of the base's velocity stands still."""
        if self.world.during(self.world.scenario.blackout) and self._held is not None:
            state[:, BASE_LIN_VEL], state[:, TERRAIN_HEIGHTS] = self._held, np.nan
        self._held = state[:, BASE_LIN_VEL]

    def _filter_commands(self, state: np.ndarray, base_pos: np.ndarray, command: np.ndarray) -> None:
        if self._commands and self.world.time > self._next_report - 1e-6:
            report(self.world, self._commands, base_pos)
            self._next_report += REPORT_PERIOD
        for index, commands in enumerate(self._commands):
            now = Situation.of(base_pos[index], state[index], float(self._model_error[index]))
            self.goal[index, :3], self.goal[index, 3] = commands(now, command[index].astype(float), self._period)
            commands.pass_time(self._period)
