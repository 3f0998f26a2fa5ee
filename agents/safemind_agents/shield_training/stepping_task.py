"""What the stepper is trained on: hard pushes, most of which it meets late, in the middle of someone else's gait.

That someone is a stand-in: the stepper itself, in another posture, at a slower pace and blind to the push.
"""

from collections.abc import Callable

import numpy as np
import torch
from tensordict import TensorDict
from torch import Tensor

from safemind.common.rotations import heading, rotation_matrices, turned
from safemind.dynamics import GRAVITY, State
from safemind.evaluation.margins import loaded_feet
from safemind.shield.recovery import Stepper
from safemind.shield.recovery.stepper import HEIGHTS, OBSERVATIONS, PERIOD, VELOCITY_TIME
from safemind.sim.truth import base_lin_vel_b
from safemind.walking.mirror import Mirror, term_mirrors
from safemind.walking.trot import Trot
from safemind_agents.shield_training.arena import Arena

TICKS = 4
_COMMAND_RANGE = np.array([1.1, 0.6, 1.0])
_COMMAND_TIME = 3.0
_STAND_IN_SHARE, _STAND_IN_LEAD, _REACTION = 0.8, 0.4, (0.04, 0.14)
"""The share of pushes that the stand-in meets, how long before one it takes over, and how long it then stays [s]."""
_STAND_IN_HEIGHTS = (0.85, 1.2)
"""Past the stepper's own range, its legs are straightened for it."""
_TILT = 0.12
"""The roll and pitch that it learns to stay within [rad]."""
_PRIVILEGED = {"push": "up", "body": "body", "foot_height": "foot_height", "posture": "joint_pos"}
"""The critic's extra observations, and the term that each is mirrored like."""


class SteppingTask:
    def __init__(self, arena: Arena, stand_in: Callable[[Tensor], Tensor] | None = None) -> None:
        """`stand_in` maps observations to actions."""
        self.arena, self.robot, self.count = arena, arena.robot, len(arena.episodes)
        self.stepper = Stepper(arena.robot)
        self._trot = Trot(arena.robot, self.stepper.frequency)
        self.kp, self.kd = (torch.tensor(gain, dtype=torch.float32).expand(-1, 12) for gain in (arena.kp, arena.kd))
        self.command, self._wanted_height = np.zeros((self.count, 3)), np.zeros(self.count)
        self._draw_commands(np.ones(self.count, bool))
        self.sent = self.stepper.default_joint_pos.repeat(self.count, 1)
        self.stand_in, self._posture = stand_in, torch.zeros(self.count, 12)
        self._stand_in_for, self._stand_in_height = np.zeros((2, self.count))
        self._state = State.unpack(torch.from_numpy(arena.sensors.read().state))
        self._clock, self._lagged = self.stepper.clock_of(self._state), self._state.base_lin_vel.clone()
        reach = np.abs(self.robot.default_foot_pos[:, :2]).mean(0)
        self._probes = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]) * reach
        self._measure()
        self.pace = torch.ones(self.count, 1)
        """Of each robot's gait clock, against the stepper's own."""
        self.statistics: dict[str, float] = {}

    def mirrors(self) -> tuple[dict[str, Mirror], Mirror]:
        terms = term_mirrors(self.robot)
        terms |= {name: Mirror(torch.arange(size), torch.ones(size)) for name, size in (("gains", 2), ("body", 4))}
        terms |= dict.fromkeys(("up", "base_lin_acc"), terms["base_lin_vel"])
        groups = {"policy": OBSERVATIONS, "privileged": _PRIVILEGED.values()}
        joined = {group: Mirror.joined([terms[name] for name in names]) for group, names in groups.items()}
        return joined, terms["joint_pos"]

    def observations(self) -> TensorDict:
        arena, sensed = self.arena, self._observe(self._state, self._wanted_height, self._lagged)
        push = turned(arena.force[:, None], -heading(arena.truth["base_quat_wxyz"]))[:, 0] / (2 * self.robot.mass)
        body = [4 * arena.friction - 2.7, 8 * (arena.mass / self.robot.mass - 1), 100 * arena.delay - 1.2]
        hidden = np.c_[
            push, np.zeros(self.count), np.transpose(body), 10 * self._height - 9, self._lifts, self._posture
        ]
        return TensorDict({"policy": sensed, "privileged": torch.from_numpy(hidden).float()}, [self.count])

    def _observe(self, state: State, height: np.ndarray, lagged: Tensor) -> Tensor:
        goal = torch.from_numpy(np.c_[self.command, height]).float()
        return self.stepper.observe(state, goal, self.sent, self._clock, lagged, self.kp, self.kd)

    def guide(self) -> Tensor:
        """The scripted trot's action."""
        cycles, command = torch.atan2(*self._clock.T) / (2 * torch.pi), torch.from_numpy(self.command).float()
        offsets = self._trot.offsets(cycles, command, self._state.base_lin_vel, torch.ones(self.count))
        targets = self.stepper.default_joint_pos + offsets + 0.7 * self._trot.support(cycles) / self.kp
        return self.stepper.action(targets, self.kp)

    def targets(self, action: Tensor) -> Tensor:
        """For the stepper's action, or the stand-in's where that is in control."""
        own = self.stepper.targets(action, self.kp)
        if self.stand_in is None:
            return own
        believed = torch.from_numpy(self.command * [1, 1, 0]).float().lerp(self._state.base_lin_vel, 0.3)
        blind = self._observe(self._state._replace(base_lin_vel=believed), self._stand_in_height, believed)
        walking = self.stepper.targets(self.stand_in(blind) + self._posture, self.kp)
        standing = self.stepper.targets(self._posture, self.kp) + self._trot.standing_support() / self.kp
        other = torch.where(torch.from_numpy(self.command.any(1))[:, None], walking, standing)
        other += self._trot.straightened(torch.from_numpy(self._stand_in_height - HEIGHTS[1]).float().relu())
        return torch.where(torch.from_numpy(self._stand_in_for > 0)[:, None], other, own)

    def step(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Rewards, whether each episode ended, and whether it ended without a fall."""
        targets = self.targets(action)
        for _ in range(TICKS):
            self.arena.step(targets.numpy())
        return self.finish_step(targets)

    def finish_step(self, targets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rest of `step`, for a caller that has advanced the arena itself."""
        arena, random = self.arena, self.arena.random
        change = (self.stepper.action(targets, self.kp) - self.stepper.action(self.sent, self.kp)).numpy()
        self._measure()
        reward = self._reward(change)
        fell, left = arena.fallen | (np.abs(self._tilt).max(1) > 0.6) | (self._height < 0.55), arena.off_course()
        ended = fell | left
        self.statistics["falls per minute"] = fell.mean() * 60 / PERIOD
        self.sent = targets.clone()
        if ended.any():
            arena.restart(np.flatnonzero(ended))
            self._measure()
            self.sent[ended] = self.stepper.default_joint_pos
        self._draw_commands(ended | (random.random(self.count) < PERIOD / _COMMAND_TIME))

        ends = self._change_hands(ended)

        self._lagged = self._lagged.lerp(self._state.base_lin_vel, 1 - np.exp(-PERIOD / VELOCITY_TIME))
        self._state = State.unpack(torch.from_numpy(arena.sensors.read().state))
        self._lagged[ended] = self._state.base_lin_vel[ended]
        # On taking over, it finds its place in the stride from the legs.
        guessed = self.stepper.advanced(self.stepper.clock_of(self._state), 0.02 * torch.randn(self.count, 1))
        running = self.stepper.advanced(self._clock, PERIOD * self.pace)
        self._clock = torch.where(torch.from_numpy(ends | ended)[:, None], guessed, running)
        return torch.from_numpy(reward - 10 * fell).float(), torch.from_numpy(ended), torch.from_numpy(left & ~fell)

    def _change_hands(self, ended: np.ndarray) -> np.ndarray:
        """Returns where the stepper takes over."""
        random, before = self.arena.random, self._stand_in_for > 0
        if self.stand_in is None:
            return before
        self._stand_in_for = (self._stand_in_for - PERIOD).clip(min=0) * ~ended
        starts = np.abs(self.arena.next_push_in - _STAND_IN_LEAD) < PERIOD / 2
        starts &= random.random(self.count) < _STAND_IN_SHARE
        count, ends = int(starts.sum()), before & (self._stand_in_for == 0)
        self._stand_in_for[starts] = _STAND_IN_LEAD + random.uniform(*_REACTION, count)
        self._posture[starts], self.pace[starts] = self.odd_postures(count), torch.empty(count, 1).uniform_(0.55, 1.1)
        self._stand_in_height[starts] = random.uniform(*_STAND_IN_HEIGHTS, count)
        self._posture[ends], self.pace[ends] = 0.0, 1.0
        return ends

    def odd_postures(self, count: int) -> Tensor:
        """Offsets to the action: a narrower or wider stance, and something for each joint."""
        widths = 1.3 * torch.randn(count, 1) * torch.tensor([1.0, 0, 0, -1.0, 0, 0] * 2)
        return 0.4 * widths + 0.3 * torch.randn(count, 12)

    def _draw_commands(self, chosen: np.ndarray) -> None:
        random, count = self.arena.random, chosen.sum()
        moving = (random.random((count, 3)) > [0.05, 0.3, 0.3]) & (random.random((count, 1)) > 0.12)
        self.command[chosen] = random.uniform(-1, 1, (count, 3)) * _COMMAND_RANGE * moving
        self._wanted_height[chosen] = random.triangular(HEIGHTS[0], 0.83, HEIGHTS[1], count)

    def _measure(self) -> None:
        """The true pose over the ground."""
        truth, robot = self.arena.truth, self.robot
        rotation, floors = rotation_matrices(truth["base_quat_wxyz"]), self.arena.ground_around(self._probes)
        slope = (floors[:, :2] - floors[:, 2:]) / (2 * self._probes[:2].sum(0))
        self._tilt = np.arcsin(rotation[:, 2, :2].clip(-1, 1)) - np.arctan(slope)
        self._height = (truth["base_pos"][:, 2] - floors.mean(1)) / robot.standing_height
        soles = truth["foot_pos"][..., 2] - robot.foot_radius - self.arena.ground(truth["foot_pos"][..., :2])
        self._lifts = soles / robot.spec.swing_height

    def _reward(self, action_change: np.ndarray) -> np.ndarray:
        """Gains times a discount for each fault, so that it is never better to fall and every fault still counts."""
        truth, robot, limits = self.arena.truth, self.robot, self.robot.spec.limits
        joints, spin, loaded = truth["joint_pos"], truth["base_ang_vel_b"], loaded_feet(robot, truth)
        velocity = base_lin_vel_b(truth)
        miss = np.linalg.norm(velocity[:, :2] - self.command[:, :2], axis=1)
        sine = self.stepper.advanced(self._clock, torch.tensor(PERIOD))[:, :1].numpy()
        swing = (sine * [1, -1, -1, 1]).clip(min=0)
        gains = (
            0.3
            + 0.35 * np.exp(-((miss / 0.3) ** 2))
            + 0.5 * np.exp(-miss / 0.8)
            + 0.25 * np.exp(-(((spin[:, 2] - self.command[:, 2]) / 0.5) ** 2))
            + 0.3 * np.exp(-((self._lifts - 0.8 * swing) ** 2).sum(1))
        )
        foot_speed, feet = np.linalg.norm(truth["foot_vel"][..., :2], axis=2), truth["foot_pos"]
        gaps = np.linalg.norm(feet[:, [0, 2, 0, 1]] - feet[:, [1, 3, 2, 3]], axis=2)
        low, high = robot.joint_ranges.T
        tilt = np.abs(self._tilt) / _TILT
        faults = (
            (0.5 * np.minimum(tilt**2, 2 * tilt) + 1.5 * (tilt - 0.8).clip(0, 0.3)).sum(1)
            + 35 * (self._height - self._wanted_height) ** 2
            + 10 * (0.7 - self._height).clip(min=0)
            + 0.015 * (spin[:, :2] ** 2).sum(1)
            + 0.2 * truth["base_lin_vel_w"][:, 2] ** 2
            + 0.05 * (foot_speed * loaded).sum(1)
            + 0.1 * ((foot_speed > 0.9 * limits.swing_speed) & (self._lifts < 0.12)).sum(1)
            + 0.3 * (1 - gaps / (2 * limits.min_leg_distance)).clip(min=0).sum(1)
            + 2 * (2 * limits.joint_margin - np.minimum(joints - low, high - joints)).clip(min=0).sum(1)
            + 0.5 * (np.abs(truth["joint_vel"]) / limits.max_joint_speed - 0.85).clip(min=0).sum(1)
            + 0.1 * (self.arena.torque**2).sum(1) / (robot.mass * GRAVITY * robot.standing_height) ** 2
            + 0.005 * (action_change**2).sum(1)
        )
        self.statistics = {"tracking": miss.mean(), "tilted %": 100 * (np.abs(self._tilt).max(1) > 0.15).mean()}
        return gains * np.exp(-faults)
