"""The control loop on a batch of simulated robots, as one of the methods configures it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from safemind.common.errors import choose
from safemind.common.state import JOINT_POS, JOINT_VEL
from safemind.evaluation.clamps import Clamps
from safemind.evaluation.compliance import brief
from safemind.evaluation.methods import METHODS, method_settings
from safemind.evaluation.mpc.design import Tuning
from safemind.robots import load_robot
from safemind.runtime.bundle import Bundle
from safemind.runtime.loop import ControlLoop, Policy
from safemind.runtime.policy_runner import PolicyRunner
from safemind.sim.episode import Episode
from safemind.sim.faults import PolicyFaults
from safemind.sim.operator import REPORT_PERIOD, Operator, report
from safemind.sim.scenario import Scenario
from safemind.sim.senses import Senses
from safemind.sim.sensors import rounded
from safemind.sim.trial import Trial
from safemind.terrains.scan import scan_points

if TYPE_CHECKING:
    from safemind.sim.camera import Perception


class Rollout:
    def __init__(self, bundle: Bundle, name: str, scenario: Scenario, episodes: Sequence[Episode]) -> None:
        method, robot, count = choose("method", name, METHODS), load_robot(bundle.robot), len(episodes)
        self.bundle, self.settings = bundle, method_settings(bundle, method, scenario)
        points = np.array(bundle.manifest["terrain_points"]) if bundle.uses_terrain else None
        self.policy: Policy
        if method.mpc:
            from safemind.evaluation.mpc.controller import MpcRunner

            self.settings = replace(self.settings, kp=robot.spec.kp, kd=robot.spec.kd)
            points = scan_points(robot) if bundle.uses_terrain else None
            self.policy = MpcRunner(robot, count, self.settings, method.mpc, Tuning())
        else:
            self.policy = PolicyRunner(bundle, count, scenario.rate_hz, settings=self.settings)
        filters = method.filters and bool(bundle.manifest["filter"] or not method.trained)
        obeys = method.obeys and (filters or scenario.has_rules)
        self.loop = ControlLoop(bundle, self.settings, count, self.policy, filters, obeys)
        self.world = Trial(robot, self.settings, scenario, episodes)
        self.operator = Operator(self.world)
        self.judged_command = np.zeros((count, 3), np.float32)
        """What tracking is measured against. Speed that is given up to spare the motors counts as missed."""
        self._senses = Senses(self.world, points, filters and bundle.manifest["filter"]["terrain"])
        # The clamps are given the judged limits alone, and not the shield's default limit on power.
        clamped = replace(self.settings.limits, max_power=scenario.limits.get("max_power"))
        self._clamps = method.clamps and Clamps(robot, replace(self.settings, limits=clamped), method.clamps)
        default_pose = np.array(bundle.manifest["default_joint_pos"])
        self._faults = PolicyFaults(self.world, default_pose) if scenario.has_policy_fault else None
        self.perception: Perception | None = None
        if scenario.detector:
            from safemind.sim import camera

            self.perception = camera.Perception(self.world)
        self._next_report, self._command_scale = 0.0, method.command_scale
        for commands, episode in zip(self.loop.commands, episodes, strict=False):
            brief(commands.surroundings, scenario, episode)
            if self.perception:
                commands.surroundings.set_regions([])

    def tick(self, command: np.ndarray) -> dict[str, np.ndarray]:
        """The loop's result, with what it sensed."""
        loop, world, acts = self.loop, self.world, self.policy.is_due
        sensed = self._senses.read(acts)
        if acts and loop.commands and self.perception:
            self.perception.report(loop.commands, sensed)
        elif acts and loop.commands and world.time > self._next_report - 1e-6:
            report(world, loop.commands, sensed.base_pos)
            self._next_report = world.time + REPORT_PERIOD
        wanted, joint_pos = loop.act(sensed, command * self._command_scale), sensed.state[:, JOINT_POS]
        if acts:
            self.judged_command = (loop.goal[:, :3] + (command - loop.governed)).astype(np.float32)
        if self._faults:
            wanted = self._faults(wanted, joint_pos, acts)
        result = loop.filter_targets(sensed, wanted)
        if self._clamps:
            result["targets"] = self._clamps(wanted, joint_pos, sensed.state[:, JOINT_VEL])
        world.step(rounded(result["targets"], world.scenario.precision))
        return result | sensed._asdict()
