"""Many small policies, each trained by itself for a style of its own. They stand in for other people's policies."""

import math
from itertools import pairwise
from typing import Annotated, NamedTuple

import torch
from torch import Tensor, nn

from safemind.backup import BackupPolicy
from safemind.backup.policy import DAMPING_RATIO, LEAST_KP, SOFT_ACTUATOR_KD, STIFFNESS
from safemind.backup.switch import PERIOD
from safemind.common.layout import Layout
from safemind.model import State
from safemind.robots import Robot
from safemind_agents.batch.walk import Walk, log_uniform, put, uniform
from safemind_agents.shield_training.rewards import Walking, figures, miss, total

MEMBERS, INPUTS, HIDDEN = 64, 50, (128, 64)
_FOOTFALLS = {
    "trot": (0.0, 0.5, 0.5, 0.0),
    "walk": (0.0, 0.5, 0.75, 0.25),
    "pace": (0.0, 0.5, 0.0, 0.5),
    "bound": (0.0, 0.0, 0.5, 0.5),
    "canter": (0.0, 0.3, 0.7, 0.0),
}
"""Each leg's phase, in strides."""
_GAITS = tuple(
    gait for second in ("trot", "walk", "trot", "pace", "trot", "bound", "free", "canter") for gait in ("free", second)
)
"""The members take them in turn. A free gait has no clock, and is rewarded for how long its feet swing and stand."""
_PUSH_RATE, _FALL = 0.25, -10.0
_STRICTER = 1.008
"""In each iteration."""


class Style(NamedTuple):
    softness: Tensor
    damping: Tensor
    """Both are from 0 to 1, over the range of gains that a shield is for."""
    phases: Annotated[Tensor, 4]
    has_clock: Tensor
    senses_velocity: Tensor
    marks_time: Tensor
    """At a command of zero."""
    cadence: Tensor
    height: Tensor
    swing: Tensor
    """These three are against the robot's own."""
    pitch: Tensor
    splay: Tensor
    """Of the legs, sideways. Both are in radians."""
    tolerated_tilt: Tensor
    smoothness: Tensor
    thrift: Tensor
    rhythm: Tensor
    """These three weigh changes of the action, torque and the footfalls."""
    boldness: Annotated[Tensor, 2]
    """As `Walk` has it. Many are trained on flat ground, or with hardly a push."""


STYLE = Layout(Style)


class StackedLinear(nn.Module):
    """One layer for each member, whose rows are one block of the last axis but one."""

    def __init__(self, members: int, inputs: int, outputs: int, gain: float) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(members, inputs, outputs) * gain / inputs**0.5)
        self.bias = nn.Parameter(torch.zeros(members, 1, outputs))

    def forward(self, values: Tensor) -> Tensor:
        return torch.baddbmm(self.bias, values, self.weight)


class Stacked(nn.Module):
    """A perceptron for each member. It takes (..., B, inputs), with an equal block of the B robots for each."""

    def __init__(self, members: int, *sizes: int) -> None:
        super().__init__()
        hidden = [part for pair in pairwise(sizes[:-1]) for part in (StackedLinear(members, *pair, 0.7), nn.SiLU())]
        self.members, self.layers = members, nn.Sequential(*hidden, StackedLinear(members, sizes[-2], sizes[-1], 0.1))

    def forward(self, values: Tensor) -> Tensor:
        blocks = values.unflatten(-2, (self.members, -1)).movedim(-3, 0)
        return self.layers(blocks.flatten(1, -2)).unflatten(1, blocks.shape[1:-1]).movedim(0, -3).flatten(-3, -2)


class Population(nn.Module):
    def __init__(self, members: int = MEMBERS) -> None:
        super().__init__()
        self.network, gaits = Stacked(members, INPUTS, *HIDDEN, 12), (_GAITS * members)[:members]

        def flags(share: float) -> Tensor:
            return (torch.rand(members, 1) < share).float()

        style = Style(
            softness=(torch.randperm(members)[:, None] + 0.5) / members,
            damping=torch.rand(members, 1),
            phases=torch.tensor([_FOOTFALLS.get(gait, (0.0,) * 4) for gait in gaits]),
            has_clock=torch.tensor([[float(gait != "free")] for gait in gaits]),
            senses_velocity=flags(0.55),
            marks_time=flags(0.3),
            cadence=log_uniform((0.65, 1.6), members, 1),
            height=1.1 - 0.4 * torch.rand(members, 1) ** 1.5,
            swing=log_uniform((0.3, 1.4), members, 1),
            pitch=uniform((-0.07, 0.07), members, 1),
            splay=-0.08 + 0.3 * torch.rand(members, 1) ** 1.5,
            tolerated_tilt=log_uniform((0.12, 0.4), members, 1),
            smoothness=log_uniform((0.001, 0.03), members, 1),
            thrift=log_uniform((0.03, 0.6), members, 1),
            rhythm=uniform((0.5, 1.4), members, 1).where(
                torch.tensor([[g != "free"] for g in gaits]), log_uniform((0.2, 1.2), members, 1)
            ),
            boldness=torch.rand(members, 2) * torch.cat([flags(0.6), flags(0.8)], dim=1),
        )
        self.styles = nn.Buffer(STYLE.pack(style))

    def style(self, count: int) -> Style:
        """Of each of so many robots."""
        return STYLE.unpack(self.styles.repeat_interleave(count // len(self.styles), dim=0))

    def gains(self, robot: Robot, count: int) -> Tensor:
        """Likewise, as `Walk` takes them."""
        spec, style = robot.spec, self.style(count)
        least_kp, most_kp = min(LEAST_KP, spec.kp * STIFFNESS[0]), spec.kp * STIFFNESS[1]
        kp = most_kp * (least_kp / most_kp) ** style.softness
        least_kd, most_kd = (kp * spec.kd / spec.kp * ratio for ratio in DAMPING_RATIO)
        kd = least_kd * (most_kd.clamp(min=SOFT_ACTUATOR_KD) / least_kd) ** style.damping
        return torch.stack([kp, kd], dim=1).expand(-1, -1, 12)


class Strides:
    """What the members remember, and their inputs."""

    def __init__(self, style: Style, backup: BackupPolicy) -> None:
        self.style, self._backup = style, backup
        self.cycles, self.last_action = torch.rand_like(style.cadence), torch.zeros(len(style.cadence), 12)

    def stepping(self, command: Tensor) -> Tensor:
        return command.any(1, keepdim=True) | (self.style.marks_time > 0)

    def observe(self, state: State, command: Tensor) -> Tensor:
        backup, style, phase = self._backup, self.style, math.tau * self.cycles
        parts = [
            state.base_lin_vel * 1.5 * style.senses_velocity,
            state.base_ang_vel * (4 / backup.spin),
            (state.rotation()[:, 2] - backup.level) * 6,
            command * 1.5,
            (state.joint_pos - backup.default_joint_pos) * 3,
            state.joint_vel * (3 / backup.speed_scale),
            self.last_action * 0.5,
            torch.cat([phase.sin(), phase.cos()], dim=1) * 1.5 * style.has_clock * self.stepping(command),
        ]
        return torch.cat(parts, dim=1).clamp(-8, 8)

    def advance(self, action: Tensor) -> None:
        self.last_action.copy_(action)
        self.cycles.add_(PERIOD * self._backup.spec.gait_frequency * self.style.cadence).frac_()


class PopulationTask:
    def __init__(self, walk: Walk, population: Population, is_new: bool) -> None:
        self._walk, self._walking, self._strides = (
            walk,
            Walking(walk),
            Strides(population.style(walk.count), walk.backup),
        )
        self._loaded, self._unchanged_for = torch.zeros(walk.count, 4, dtype=torch.bool), torch.zeros(walk.count, 4)
        self._outwards = torch.tensor([0.25, -0.25] * 2) * torch.tensor(walk.robot.joint_axes[::3, 0].tolist())
        self.statistics: dict[str, Tensor] = {}
        self._walking.strictness.fill_(0.1 if is_new else 1.0)
        walk.boldness[:] = self._strides.style.boldness

    def renew(self) -> None:
        self._walk.draw_starts()
        self._walking.strictness.mul_(_STRICTER).clamp_(max=1)

    def observe(self) -> tuple[Tensor, Tensor]:
        walk = self._walk
        timing = (2 * self._loaded - 1) * (0.3 + 4 * self._unchanged_for.clamp(max=0.5))
        sensed = self._strides.observe(walk.state, walk.now.goal[:, :3])
        return sensed, torch.cat([sensed, walk.hidden(), timing], dim=1)

    def step(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        walk, now, strides, style = self._walk, self._walk.now, self._strides, self._strides.style
        change = total((action - strides.last_action) ** 2)
        strides.advance(action)
        fell, ended = walk.step(walk.backup.targets(action, now.kp))
        splay = total((walk.motion.joint_pos - walk.backup.default_joint_pos)[:, ::3] * self._outwards)
        tilt = torch.cat([now.tilt[:, :1] - style.pitch, now.tilt[:, 1:]], dim=1).abs() / style.tolerated_tilt
        rhythm, faults = self._rhythm(), style.smoothness * change + 8 * (splay - style.splay) ** 2
        asked = now.goal[:, :2].norm(dim=1, keepdim=True).clamp(min=0.3)
        gain = style.rhythm * rhythm + 1.5 * (1 - miss(walk) / asked).clamp(min=-0.3)
        reward = self._walking(gain, tilt, style.height, faults, style.thrift) + _FALL * fell
        self.statistics = figures(walk, fell) | {"rhythm": rhythm.mean()}
        walk.restart(ended)
        put(strides.last_action, ended, torch.zeros(()))
        walk.push((now.push_left < -0.7) & walk.chance(_PUSH_RATE * PERIOD))
        walk.sense()
        return 0.03 * reward, ended, ended & ~fell

    def _rhythm(self) -> Tensor:
        """From 0 to 1: how well the feet follow their clock, or in a free gait how long they swing and stand."""
        walk, strides, style = self._walk, self._strides, self._strides.style
        loaded, lifts, stepping = (
            walk.motion.foot_force > 0,
            walk.now.lifts / style.swing,
            strides.stepping(walk.now.goal[:, :3]),
        )
        swings = stepping * (math.tau * (strides.cycles + style.phases)).sin().relu()
        clocked = (-total((lifts - swings) ** 2) - 0.5 * total(loaded * swings)).exp()
        self._unchanged_for.add_(PERIOD).mul_(loaded == self._loaded)
        self._loaded.copy_(loaded)
        done = 2 * walk.robot.spec.gait_frequency * style.cadence * self._unchanged_for
        each = 2 * done * (done < 1.1 + 0.4 * loaded) * (0.4 + lifts.clamp(0, 0.6)).where(~loaded, 0.7)
        return each.mean(1, keepdim=True).where((style.has_clock == 0) & stepping, clocked)
