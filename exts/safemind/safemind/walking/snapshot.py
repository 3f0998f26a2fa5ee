"""The true state of many robots, measured against the true ground. Only rewards, endings and the critic read it."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from safemind.model import GRAVITY
from safemind.robots import Robot, load_robot
from safemind.terrains.blocks import length_unit
from safemind.terrains.maps import EDGE_DROP
from safemind.walking.observed_limits import limit

STANDING_COMMAND = 0.05
"""Below this norm the command means "stand"."""
_AHEAD_OF_FOOT, _BESIDE_FOOT = 0.07, 0.03
"""How far round a foot a higher step, and a drop, are looked for, before scaling [m]."""
_TOUCHING = 0.005
_HEIGHT_RANGE, _JOINT_RANGE = 0.2, 0.4
"""Over a lower limit: in standing heights, and in radians."""


def around(position: Tensor, heading: Tensor, points: Tensor) -> Tensor:
    """(k, 2) points ahead of each base and to its left, as (N, k, 2) points of the world."""
    cos, sin, (ahead, left) = heading.cos()[:, None], heading.sin()[:, None], points.unbind(1)
    return position[:, None, :2] + torch.stack([cos * ahead - sin * left, sin * ahead + cos * left], 2)


def gait_clock(cycles: Tensor) -> Tensor:
    """The sine and cosine of the gait's phase, (N, 2)."""
    return torch.stack([(2 * math.pi * cycles).sin(), (2 * math.pi * cycles).cos()], dim=1)


@dataclass
class Snapshot:
    """Joints and feet are in the order of the robot's description. What is derived is computed when first read."""

    robot: Robot
    floor_at: Callable[[Tensor], Tensor]
    """From (N, k, 2) points of the world to the ground's height."""
    position: Tensor
    rotation: Tensor
    lin_vel: Tensor
    """Of the base's origin, base frame, like the next."""
    ang_vel: Tensor
    joint_pos: Tensor
    joint_vels: Tensor
    """At each step of physics in the policy's last period, like the next, (N, steps, 12)."""
    torques: Tensor
    heat: Tensor
    """Each motor's squared torque, through the lag of `heating_time`."""
    foot_pos: Tensor
    """World frame, like the next, (N, 4, 3)."""
    foot_vel: Tensor
    contact: Tensor
    """1 for each foot that carries load."""
    command: Tensor
    cycles: Tensor
    """Of the gait, since the episode began."""
    action_change: Tensor
    limits: Tensor
    """Each robot's own, as a policy's input has them."""

    @cached_property
    def shape(self) -> "_Shape":
        return _shape(self.robot.spec.name, self.position.device)

    @cached_property
    def heading(self) -> Tensor:
        return torch.atan2(self.rotation[:, 1, 0], self.rotation[:, 0, 0])

    @cached_property
    def _footprint_floor(self) -> Tensor:
        return self.floor_at(around(self.position, self.heading, self.shape.footprint))

    @cached_property
    def height(self) -> Tensor:
        """Of the base over the ground under the robot."""
        return self.position[:, 2] - self._footprint_floor.mean(1)

    @cached_property
    def tilt(self) -> Tensor:
        """The sines of the pitch and the roll against that ground, (N, 2)."""
        grid = self.shape.footprint
        return self.rotation[:, 2, :2] - (self._footprint_floor @ grid / grid.square().sum(0)).atan().sin()

    @cached_property
    def _foot_floors(self) -> Tensor:
        """Under each foot, on a wide ring round it and on a narrow one."""
        return self.floor_at((self.foot_pos[:, :, None, :2] + self.shape.rings).flatten(1, 2)).unflatten(1, (4, -1))

    @cached_property
    def soles(self) -> Tensor:
        """Each one's height over the ground."""
        return self.foot_pos[..., 2] - self.robot.foot_radius - self._foot_floors[..., 0]

    @cached_property
    def step_up(self) -> Tensor:
        """How much higher the ground is near each foot."""
        return self._foot_floors[..., :5].amax(2) - self._foot_floors[..., 0]

    @cached_property
    def on_edge(self) -> Tensor:
        drop = self._foot_floors[..., 0] - self._foot_floors[..., 5:].amin(2)
        return (drop > EDGE_DROP * length_unit(self.robot)) * self.contact

    @cached_property
    def foot_speed(self) -> Tensor:
        """Along the level."""
        return self.foot_vel[..., :2].norm(dim=2)

    @cached_property
    def swing(self) -> Tensor:
        """The trot's lift for each foot, from 0 in stance to 1 at mid-swing."""
        sine, moving = gait_clock(self.cycles)[:, :1], self.command.norm(dim=1, keepdim=True) > STANDING_COMMAND
        return torch.cat([sine, -sine, -sine, sine], dim=1).clamp(min=0) * moving

    @cached_property
    def power(self) -> Tensor:
        """(N, steps)"""
        return (self.torques * self.joint_vels).abs().sum(2)

    @cached_property
    def usage(self) -> Tensor:
        """For each limit that a policy observes, the share of its range that is used. Over 1, it is broken."""
        robot, own, (low, high) = self.robot, functools.partial(limit, self.limits), self.shape.joint_ranges
        room = torch.minimum(self.joint_pos - low, high - self.joint_pos)
        used = [
            self.tilt.abs() / own("max_tilt").sin(),
            1 + (own("min_height") - self.height[:, None]) / (_HEIGHT_RANGE * robot.standing_height),
            1 + (own("joint_margin") - room) / _JOINT_RANGE,
            self.joint_vels.abs().amax(1) / own("max_joint_speed"),
            self.torques.abs().amax(1) / own("max_torque"),
            self.power / own("max_power"),
            self.heat.sqrt() / own("max_rms_torque"),
        ]
        return torch.stack([each.amax(1) for each in used], dim=1)

    @property
    def foot_usage(self) -> Tensor:
        """The same for the feet's speed and for the gaps between them."""
        limits, height = self.robot.limits, self.robot.standing_height
        # A foot may move faster the higher it is, as in the landing barrier. That covers slips and scuffs alike.
        allowed = limits.max_slip_speed + 10 * math.sqrt(GRAVITY / height) * self.soles.relu()
        gaps = (self.foot_pos[:, [0, 2, 0, 1]] - self.foot_pos[:, [1, 3, 2, 3]]).norm(dim=2)
        return torch.stack([(self.foot_speed / allowed).amax(1), 1.2 - 0.2 * gaps.amin(1) / limits.min_leg_distance], 1)

    def privileged(self) -> Tensor:
        """What the critic sees and the policy does not."""
        return torch.cat([self.height[:, None], self.soles, self.contact], dim=1)

    @cached_property
    def grounded(self) -> Tensor:
        """Whether the base touches the ground. Its shapes cost less than a contact sensor, and ignore walls."""
        balls = self.shape.balls
        centres = self.position[:, None] + balls[:, :3] @ self.rotation.mT
        return (centres[..., 2] - balls[:, 3] - self.floor_at(centres[..., :2]) < _TOUCHING).any(1)


class _Shape:
    """A robot's constants, on a device."""

    def __init__(self, robot: Robot, device: torch.device) -> None:
        def tensor(values: object) -> Tensor:
            return torch.tensor(np.array(values), dtype=torch.float32, device=device)

        grid = np.stack(np.meshgrid(np.linspace(-1.3, 1.3, 7), [-1, 0, 1]), axis=-1).reshape(-1, 2)
        self.footprint = tensor(grid * np.abs(robot.default_foot_pos[:, :2]).mean(0))
        ring = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]) * length_unit(robot)
        self.rings = tensor([[0, 0], *(_AHEAD_OF_FOOT * ring), *(_BESIDE_FOOT * ring)])
        self.default_joint_pos, self.joint_ranges = tensor(robot.spec.default_joint_pos), tensor(robot.joint_ranges.T)
        balls = []
        for shape in robot.base.shapes:
            half, radius = (shape.size, 0.0) if shape.kind == "box" else ((0, 0, sum(shape.size[1:])), shape.size[0])
            corners = np.unique((2 * np.indices((2, 2, 2)).reshape(3, -1).T - 1) * half, axis=0)
            balls += [[*centre, radius] for centre in shape.position + corners @ shape.rotation.T]
        self.balls = tensor(balls)
        """Centres and radii of balls whose hull is the base's: box corners, capsule ends and spheres."""


@functools.cache
def _shape(name: str, device: torch.device) -> _Shape:
    with torch.inference_mode(False):
        return _Shape(load_robot(name), device)
