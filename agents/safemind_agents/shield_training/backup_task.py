"""The backup policy's task for PPO: `Handovers`, with rewards for the time in which it is in control."""

import numpy as np
import torch
from tensordict import TensorDict
from torch import Tensor

from safemind.backup.policy import OBSERVATIONS, PATCHES, PERIOD
from safemind.common.rotations import heading, turned
from safemind.evaluation.margins import loaded_feet
from safemind.model import GRAVITY
from safemind.sim.truth import base_lin_vel_b
from safemind.walking.mirror import Mirror, term_mirrors
from safemind.walking.trot import Trot
from safemind_agents.shield_training.handovers import Handovers

_TILT = 0.12
"""The roll and pitch that it learns to stay within [rad]."""
_FALL = -20.0
_PRIVILEGED = {"push": "up", "velocity": "up", "tilt": "tilt", "body": "body", "foot_height": "foot_height"}
"""The critic's extra observations, and the term that each is mirrored like."""


class BackupTask:
    def __init__(self, handovers: Handovers) -> None:
        self.handovers, self.sim, self.robot, self.backup = (
            handovers,
            handovers.sim,
            handovers.sim.robot,
            handovers.backup,
        )
        self._trot = Trot(self.robot, self.backup.frequency)
        self.statistics: dict[str, float] = {}

    def mirrors(self) -> tuple[dict[str, Mirror], Mirror]:
        terms = term_mirrors(self.robot)
        terms |= {name: Mirror(torch.arange(size), torch.ones(size)) for name, size in (("gains", 2), ("body", 5))}
        terms |= dict.fromkeys(("up", "base_lin_acc"), terms["base_lin_vel"]) | {"base_ang_acc": terms["base_ang_vel"]}
        patches = torch.arange(OBSERVATIONS["patches"])
        patches[:-1] = patches[:-1].view(PATCHES).flip(1).flatten()
        terms["patches"] = Mirror(patches, torch.ones(len(patches)))
        terms["tilt"] = Mirror(torch.arange(2), torch.tensor([1.0, -1.0]))
        groups = {"policy": OBSERVATIONS, "privileged": _PRIVILEGED.values()}
        joined = {group: Mirror.joined([terms[name] for name in names]) for group, names in groups.items()}
        return joined, terms["joint_pos"]

    def observations(self) -> TensorDict:
        sim, handovers, mass = self.sim, self.handovers, self.robot.mass
        push = turned(sim.force[:, None], -heading(sim.truth["base_quat_wxyz"]))[:, 0] / (2 * mass)
        delay = sim.actuators.lag * sim.timestep
        body = [4 * sim.friction - 2.7, 8 * (sim.mass / mass - 1), 100 * delay - 1.5, 10 * handovers.height - 9]
        hidden = np.c_[
            push,
            5 * sim.force_left,
            1.5 * base_lin_vel_b(sim.truth),
            10 * handovers.tilt,
            np.transpose(body),
            4 * handovers.surrogate_acts,
            handovers.lifts,
        ]
        # A surrogate policy's wild moments would otherwise use up PPO's step.
        sensed = handovers.observe() * torch.from_numpy(~handovers.surrogate_acts)[:, None]
        return TensorDict({"policy": sensed, "privileged": torch.from_numpy(hidden).float()}, [sim.count])

    def guide(self) -> Tensor:
        """The scripted trot's action."""
        handovers, kp = self.handovers, self.sim.kp
        cycles = torch.atan2(*handovers.clock.T) / (2 * torch.pi)
        offsets = self._trot.offsets(cycles, handovers.goal[:, :3], handovers.state.base_lin_vel, torch.ones(len(kp)))
        return self.backup.action(self.backup.default_joint_pos + offsets + 0.7 * self._trot.support(cycles) / kp, kp)

    def step(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Rewards, whether each episode ended, and whether it ended without a fall.

        For PPO, each of a surrogate policy's steps is an episode that earns nothing, and so teaches nothing.
        """
        handovers, kp = self.handovers, self.sim.kp
        targets, acted = handovers.targets(action), ~handovers.surrogate_acts
        self.sim.step(targets.numpy())
        handovers.measure()
        reward = self._reward((self.backup.action(targets, kp) - self.backup.action(handovers.sent, kp)).numpy(), acted)
        fell, left = handovers.fell, self.sim.off_course()
        self.statistics["falls per minute"] = fell.mean() * 60 / PERIOD
        handovers.advance(targets, fell | left)
        reward, interrupted = acted * (reward + _FALL * fell), ~fell & (left | handovers.surrogate_acts)
        ended = ~acted | fell | interrupted
        return torch.from_numpy(reward).float(), torch.from_numpy(ended), torch.from_numpy(acted & interrupted)

    def _reward(self, action_change: np.ndarray, acted: np.ndarray) -> np.ndarray:
        """Gains times a discount for each fault, so that it is never better to fall and every fault still counts."""
        truth, robot, limits = self.sim.truth, self.robot, self.robot.limits
        joints, spin, loaded = truth["joint_pos"], truth["base_ang_vel_b"], loaded_feet(robot, truth)
        handovers, velocity, goal = self.handovers, base_lin_vel_b(truth), self.handovers.goal.numpy()
        error = velocity[:, :2] - goal[:, :2]
        miss = np.linalg.norm(error, axis=1)
        sine = self.backup.advanced(handovers.clock, torch.tensor(PERIOD))[:, :1].numpy()
        swing = (sine * [1, -1, -1, 1]).clip(min=0)
        gains = (
            0.3
            + 0.35 * np.exp(-((miss / 0.3) ** 2))
            + 0.5 * np.exp(-miss / 0.8)
            + 0.25 * np.exp(-(((spin[:, 2] - goal[:, 2]) / 0.5) ** 2))
            + 0.3 * np.exp(-((handovers.lifts - swing) ** 2).sum(1))
        )
        foot_speed, feet = np.linalg.norm(truth["foot_vel"][..., :2], axis=2), truth["foot_pos"]
        between_feet = feet[:, [0, 2, 0, 1]] - feet[:, [1, 3, 2, 3]]
        gaps = np.linalg.norm(between_feet, axis=2)
        low, high = robot.joint_ranges.T
        tilt = np.abs(handovers.tilt) / _TILT
        faults = (
            (0.5 * np.minimum(tilt**2, 2 * tilt) + 1.5 * (tilt - 0.8).clip(0, 0.3)).sum(1)
            + 25 * (handovers.height - goal[:, 3]) ** 2
            + 10 * (0.7 - handovers.height).clip(min=0)
            + 0.015 * (spin[:, :2] ** 2).sum(1)
            + 0.2 * truth["base_lin_vel_w"][:, 2] ** 2
            + 0.05 * (foot_speed * loaded).sum(1)
            + 0.1 * ((foot_speed > 0.9 * limits.swing_speed) & (handovers.lifts < 0.12)).sum(1)
            + 0.3 * (1 - gaps / (2 * limits.min_leg_distance)).clip(min=0).sum(1)
            + 2 * (np.multiply(2, limits.joint_margin) - np.minimum(joints - low, high - joints)).clip(min=0).sum(1)
            + 0.5 * (np.abs(truth["joint_vel"]) / limits.max_joint_speed - 0.85).clip(min=0).sum(1)
            + 0.1 * (self.sim.torque**2).sum(1) / (robot.mass * GRAVITY * robot.standing_height) ** 2
            + 0.005 * (action_change**2).sum(1)
        )
        self.statistics = {
            "tracking": miss[acted].mean(),
            "tilted %": 100 * (np.abs(handovers.tilt[acted]) > 0.15).any(1).mean(),
        }
        # The second term still tells bad from worse when the first has vanished.
        return gains * np.exp(-faults) + 0.5 * np.exp(-faults / 6)
