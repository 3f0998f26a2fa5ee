"""The same task with the ready shield in the loop. Its weights stay as they are: those train in Isaac Lab."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from safemind.control.controller import TorchController
from safemind.control.shield import TorchShield
from safemind.control.weights import ready_parts
from safemind.model import State
from safemind.projection import SafetyFilter
from safemind.robots import Robot
from safemind.settings import Settings
from safemind.walking import rewards
from safemind_agents.pretraining.task import RoughWalk


class ShieldedWalk(RoughWalk):
    def __init__(self, robot: Robot, count: int) -> None:
        parts = ready_parts(robot.spec.name, terrain=True)
        safety_filter = SafetyFilter(parts.filter.cfg.for_adaptive_gait()).adopt(parts.filter)
        barriers = safety_filter.barriers
        own = replace(Settings.of(robot), barriers=barriers.by_default, avoid_edges=True, grip=True)
        super().__init__(robot, count, own.for_barriers(barriers.own_limits))
        self._controller = TorchController(TorchShield(safety_filter, parts.backup), own, count)
        self._vectors = torch.from_numpy(np.array([each.vector() for each in self._settings]))
        self._enforced = torch.from_numpy(np.array([each.enforced(barriers.names) for each in self._settings]))

    def _shown(self) -> State:
        return self.walk.state._replace(joint_pos=self.walk.state.joint_pos - self._controller.joint_offsets)

    def _drive(self, targets: Tensor) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        controller, ticks = self._controller, []
        controller.settings[:], controller.enforced[:] = (
            self._vectors[self._drawn[:, 0]],
            self._enforced[self._drawn[:, 0]],
        )
        controller.filter_command(self.walk.now.goal[:, :3])

        def shield(state: State) -> Tensor:
            shifted, output = targets + controller.joint_offsets, controller.filter_targets(state, targets)
            sent, recovering = output.filtered.targets, output.recovering
            correction = ((sent - shifted) / self.robot.spec.action_scale).norm(dim=1) * (1 - recovering)
            ticks.append(torch.stack([correction, rewards.shortfall(output.filtered.margins), recovering]))
            return sent

        fell, ended = self.walk.step_ticks(shield)
        return fell, ended, dict(zip(("correction", "barriers", "backup"), torch.stack(ticks).mean(0), strict=True))

    def _restart(self, ended: Tensor) -> None:
        super()._restart(ended)
        self._controller.reset(ended[:, 0])
