"""Robots under random commands, each with a body, gains, limits and ground of its own, and what they sense.

Every method works on all rows, in place, and takes the rows that it concerns as a (B, 1) mask.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor

from safemind.backup.policy import HEIGHTS, LAG_SHARE, LAGGED, BackupPolicy, limit_ratios
from safemind.backup.switch import PERIOD
from safemind.common import sensor_noise as noise
from safemind.common.layout import Layout
from safemind.common.linalg import quaternion_matrix
from safemind.common.state import BODY_SIZE
from safemind.control.stops import stop_bounds
from safemind.control.training_settings import usual_peaks
from safemind.model import GRAVITY, State
from safemind.robots import Robot
from safemind.settings import default_power
from safemind.terrains.scan import SCAN_POINTS, scan_points
from safemind_agents.batch.courses import Courses
from safemind_agents.batch.physics import BODY, LONGEST_DELAY, MOTION, SUBSTEPS, physics

Range = tuple[float, float]
_TIPPED, _COLLAPSED = 0.85, 0.46
"""A robot has fallen at this tilt against the ground [rad], or at this share of its standing height."""
_COMMAND_RANGE, _COMMAND_TIME, _EPISODE_TIME = (1.1, 0.6, 1.0), 2.2, 12.0
_SENSOR_NOISE = np.repeat([noise.TILT / 2, 0.01, noise.ANG_VEL, noise.JOINT_POS, noise.JOINT_VEL], [4, 3, 3, 12, 12])
_SENSOR_BIAS = np.repeat([0.002, 0.015, 0.005, 0.005, 0.0], [4, 3, 3, 12, 12])


@dataclass(frozen=True)
class Conditions:
    families: tuple[str, ...]
    hardest_ground: float = 0.7
    flat_share: float = 0.45
    friction: Range = (0.22, 1.15)
    hardest_push: float = 7.0
    """Per kilogram [N]."""
    push_time: Range = (0.2, 0.38)
    tight_share: float = 0.22
    """Of the robots. Each has a tight limit on torque, joint speed or power..."""
    tightness: Range = (0.7, 2.0)
    """...which is this much of `usual_peaks`."""
    blind_share: float = 0.65
    mass: Range = (0.85, 1.2)
    """Of all links alike. Each also has its own."""


class Situation(NamedTuple):
    kp: Annotated[Tensor, 12]
    kd: Annotated[Tensor, 12]
    """As the controller is told. The true gains differ a little."""
    limits: Annotated[Tensor, 25]
    """On each joint's torque, on its speed, and on the power."""
    limit_ratios: Annotated[Tensor, 7]
    dropout: Tensor
    noise_level: Tensor
    bias: Annotated[Tensor, len(_SENSOR_BIAS)]
    goal: Annotated[Tensor, 4]
    """The velocity command, and the backup policy's height in standing heights."""
    sent: Annotated[Tensor, 12]
    clock: Annotated[Tensor, 2]
    lagged: Annotated[Tensor, LAGGED]
    age: Tensor
    push_left: Tensor
    """Both are in seconds. The second is negative after a push."""
    velocity: Annotated[Tensor, 6]
    """From here on, the truth: in the base's axes, against the ground, in standing heights and in swing heights."""
    tilt: Annotated[Tensor, 2]
    height: Tensor
    lifts: Annotated[Tensor, 4]
    heading: Annotated[Tensor, 2]


SITUATION = Layout(Situation)


def uniform(bounds: Range, *shape: int) -> Tensor:
    return torch.empty(shape).uniform_(*bounds)


def log_uniform(bounds: Range, *shape: int) -> Tensor:
    return uniform((math.log(bounds[0]), math.log(bounds[1])), *shape).exp()


def put(tensor: Tensor, chosen: Tensor, values: Tensor) -> None:
    torch.where(chosen, values, tensor, out=tensor)


class Walk:
    """In each period: call `step`, restart or fork some robots, and call `sense`."""

    def __init__(
        self, robot: Robot, backup: BackupPolicy, gains: Tensor, spread: float, conditions: Conditions
    ) -> None:
        """`gains` are each robot's kp and kd, (B, 2, 12). An episode's differ from them by up to a factor `spread`."""
        self.robot, self.backup, self.conditions, self.count = robot, backup, conditions, len(gains)
        self._gains, self._spread, self.boldness = gains, spread, torch.ones(len(gains), 2)
        """The shares of the hardest ground and of the hardest push that each robot meets."""
        self.courses = Courses(robot, conditions.families, conditions.hardest_ground, int(torch.randint(2**31, ())))
        self._rows, self._starts = (
            [torch.zeros(self.count, layout.size) for layout in (BODY, MOTION, SITUATION)] for _ in range(2)
        )
        self.body, self.motion, self.now = (
            BODY.unpack(self._rows[0]),
            MOTION.unpack(self._rows[1]),
            SITUATION.unpack(self._rows[2]),
        )
        self._period, self._tick = (
            physics(robot, self.courses, self._rows[0], self._rows[1], steps) for steps in (SUBSTEPS, 1)
        )
        self.state = State.unpack(torch.full((self.count, BODY_SIZE + SCAN_POINTS), torch.nan))
        self.true_heights = torch.zeros(self.count, SCAN_POINTS)

        def constant(values: object) -> Tensor:
            return torch.tensor(np.array(values, np.float32))

        reach, tightest = np.abs(robot.default_foot_pos[:, :2]).mean(0), usual_peaks(robot)
        self._reach, self._corners = constant(reach), constant(np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]) * reach)
        self._feet, self._scan_points = constant(robot.default_foot_pos[:, :2]), constant(scan_points(robot))
        self._bounds = constant(self.courses.bounds + np.array([[2.5], [-2.5]]) * reach[0])
        self._stops, self._command_range = constant(robot.joint_stops), constant(_COMMAND_RANGE)
        self._noise, self._bias = constant(_SENSOR_NOISE), constant(_SENSOR_BIAS)
        self._kind_of_limit = constant(np.repeat([0, 1, 2], [12, 12, 1]))
        self._ratings = constant([*robot.effort_limits, *robot.speed_limits, default_power(robot.mass)])
        self._tightest = constant(
            np.repeat([tightest[f"max_{x}"] for x in ("torque", "joint_speed", "power")], [12, 12, 1])
        )
        self.draw_starts()
        self.restart(torch.ones(self.count, 1, dtype=torch.bool))
        self.sense()

    def chance(self, share: float | Tensor) -> Tensor:
        return torch.rand(self.count, 1) < share

    def draw_starts(self) -> None:
        """Those that the next restarts will use."""
        count, robot, conditions, courses = self.count, self.robot, self.conditions, self.courses
        for rows in self._starts:
            rows.zero_()
        body, motion, now = (
            BODY.unpack(self._starts[0]),
            MOTION.unpack(self._starts[1]),
            SITUATION.unpack(self._starts[2]),
        )
        spread = (1 / self._spread, self._spread)
        now.kp[:], now.kd[:] = (self._gains * log_uniform(spread, count, 2, 1)).unbind(1)
        is_tight = self.chance(conditions.tight_share) & (uniform((0, 3), count, 1).floor() == self._kind_of_limit)
        tight = torch.minimum(self._tightest * log_uniform(conditions.tightness, count, 1), self._ratings)
        now.limits[:] = tight.where(is_tight, self._ratings)
        now.limit_ratios[:] = limit_ratios(*(now.limits / self._ratings).split([12, 12, 1], dim=1))
        now.noise_level[:], now.bias[:] = log_uniform((0.5, 2.0), count, 1), self._bias * torch.randn_like(now.bias)

        body.mass_scales[:] = uniform((0.82, 1.18), count, 13) * uniform(conditions.mass, count, 1)
        body.com_shift[:] = uniform((-0.05, 0.05), count, 3) * robot.standing_height
        body.kp[:], body.kd[:] = (gain * uniform((0.88, 1.12), count, 12) for gain in (now.kp, now.kd))
        # The filter keeps a margin under the ratings. Most tight limits would yield, and those are only penalised.
        most = self._ratings[:12] * uniform((0.8, 1.0), count, 1)
        body.max_torque[:] = torch.minimum(most, 1.15 * now.limits[:, :12]).where(self.chance(0.4), most)
        body.max_power[:] = self._ratings[-1] * uniform((0.7, 1.1), count, 1)
        body.delay[:] = uniform((0.6, LONGEST_DELAY), count, 1).round()
        body.friction[:], body.sink[:] = uniform(conditions.friction, count, 1), log_uniform((1e-4, 2e-3), count, 1)
        course = (torch.rand(count, 1) * self.boldness[:, :1] * (courses.count - 1)).ceil()
        body.course[:] = course * ~self.chance(conditions.flat_share)
        body.accel_bias[:], body.force_gains[:] = 0.05 * torch.randn(count, 3), (0.2 * torch.randn(count, 4)).exp()
        has_holes = courses.has_holes[body.course.long()]
        now.dropout[:] = uniform((0, 0.3), count, 1).where(has_holes | ~self.chance(conditions.blind_share), 1.0)

        yaw = math.pi * (uniform((-1, 1), count, 1) ** 3 + self.chance(0.5))
        now.heading[:] = torch.cat([yaw.cos(), yaw.sin()], dim=1)
        motion.base_quat_wxyz[:, ::3] = torch.cat([(yaw / 2).cos(), (yaw / 2).sin()], dim=1)
        motion.base_pos[:, :1] = uniform((0.0, courses.starts[-1]), count, 1)
        feet = motion.base_pos[:, None, :2] + _turned(self._feet, now.heading)
        floor = courses.at(courses.floor, body.course, feet).amax(1)
        motion.base_pos[:, 2] = floor + robot.standing_height + 0.01
        motion.joint_pos[:] = self.backup.default_joint_pos + uniform((-0.06, 0.06), count, 12)
        motion.base_lin_vel_w[:, :2], motion.base_ang_vel_w[:] = uniform((-0.3, 0.3), count, 5).split([2, 3], dim=1)
        motion.queue[:] = self.backup.default_joint_pos.repeat(LONGEST_DELAY + 1)
        now.sent[:] = now.lagged[:, -12:] = self.backup.default_joint_pos
        now.goal[:] = self._goals()
        for part, value in ((motion.velocity_variance, 0.002), (now.height, 1.0), (now.clock, 0.5**0.5)):
            part.fill_(value)

    def _goals(self) -> Tensor:
        count = self.count
        moving = torch.cat([self.chance(0.95), self.chance(0.6), self.chance(0.6)], dim=1) & self.chance(0.86)
        command = uniform((-1, 1), count, 3) * self._command_range * moving * (1 + 0.4 * self.chance(0.12))
        return torch.cat(
            [command, uniform(HEIGHTS, count, 1).where(self.chance(0.3), uniform((0.78, 0.92), count, 1))], 1
        )

    def restart(self, chosen: Tensor) -> None:
        for rows, starts in zip(self._rows, self._starts, strict=True):
            put(rows, chosen, starts)

    def fork(self, originals: Tensor) -> None:
        """Each robot becomes a copy of the one at its index, which may be itself."""
        for rows in self._rows:
            rows.copy_(rows[originals])

    def push(self, chosen: Tensor) -> None:
        """In any direction, but most often from the side, which is harder."""
        count, conditions, now = self.count, self.conditions, self.now
        draws = torch.rand(count, 5)
        size = (0.15 + 0.85 * draws[:, :2].amax(1, True)) * self.boldness[:, 1:] * conditions.hardest_push
        angle = math.pi * (0.75 * draws[:, 2:4].sum(1, True) - 0.25 + draws[:, 4:].round())
        direction = _turned(torch.stack([angle.cos(), angle.sin()], dim=2), now.heading)[:, 0]
        put(self.body.push[:, :2], chosen, self.robot.mass * size * direction)
        put(now.push_left, chosen, uniform(conditions.push_time, count, 1))

    def step(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Which robots have fallen, and which must restart, for that or another reason."""
        now = self.now
        targets = targets.clamp(*stop_bounds(self.state, self._stops, now.kp, now.kd, self._ratings[:12]))
        now.lagged.lerp_(torch.cat([self.state.velocity(), now.sent], dim=1), LAG_SHARE)
        now.sent[:], now.clock[:] = targets, self.backup.advanced(now.clock)
        self.motion.queue[:, :12] = targets
        self._period()
        return self._outcome()

    def step_ticks(self, targets: Callable[[State], Tensor]) -> tuple[Tensor, Tensor]:
        """The same, with new targets for each step of physics. The scan stays that of the first."""
        for tick in range(SUBSTEPS):
            if tick:
                self._orient()
                self._sense_body()
            self.motion.queue[:, :12] = targets(self.state)
            self._tick()
        return self._outcome()

    def _orient(self) -> Tensor:
        """Returns the base's rotation."""
        now, motion, rotation = self.now, self.motion, quaternion_matrix(self.motion.base_quat_wxyz)
        velocities = torch.stack([motion.base_lin_vel_w, motion.base_ang_vel_w], dim=1)
        now.velocity[:] = (velocities[..., None] * rotation[:, None]).sum(2).flatten(1)
        now.heading[:] = torch.nn.functional.normalize(rotation[:, :2, 0])
        return rotation

    def _outcome(self) -> tuple[Tensor, Tensor]:
        now, motion, body, courses, robot = self.now, self.motion, self.body, self.courses, self.robot
        now.age.add_(PERIOD)
        body.push.mul_(now.push_left.sub_(PERIOD) > 0)
        rotation, place = self._orient(), motion.base_pos[:, :2]
        feet = motion.foot_pos.unflatten(1, (4, 3))
        points = torch.cat([place[:, None] + _turned(self._corners, now.heading), feet[..., :2]], dim=1)
        floors, under_feet = courses.at(courses.floor, body.course, points).chunk(2, dim=1)
        slope = (floors[:, :2] - floors[:, 2:]) / (2 * self._reach)
        now.tilt[:] = rotation[:, 2, :2].clamp(-1, 1).asin() - slope.atan()
        now.height[:] = (motion.base_pos[:, 2:] - floors.mean(1, True)) / robot.standing_height
        now.lifts[:] = (feet[..., 2] - robot.foot_radius - under_feet) / robot.spec.swing_height
        fell = ~((now.tilt.abs().amax(1, True) < _TIPPED) & (now.height > _COLLAPSED))
        has_left = ((place < self._bounds[0]) | (place > self._bounds[1])).any(1, True) & (body.course > 0)
        return fell, fell | has_left | self.chance(PERIOD / _EPISODE_TIME)

    def sense(self) -> None:
        """It also gives some robots a new goal."""
        put(self.now.goal, self.chance(PERIOD / _COMMAND_TIME), self._goals())
        self._sense_body()
        assert self.state.terrain_heights is not None
        if self.conditions.blind_share < 1:
            self.true_heights[:] = self.heights(self._scan_points)
            self.state.terrain_heights[:] = self.scanned(self.true_heights)

    def _sense_body(self) -> None:
        now, motion, state = self.now, self.motion, self.state
        error = motion.velocity_error
        error = torch.cat([_turned(error[:, None, :2], now.heading, -1)[:, 0], error[:, 2:]], dim=1)
        exact = [
            motion.base_quat_wxyz,
            now.velocity[:, :3] + error,
            now.velocity[:, 3:],
            motion.joint_pos,
            motion.joint_vel,
        ]
        sensed = torch.cat(exact, dim=1) + now.bias + now.noise_level * self._noise * torch.randn_like(now.bias)
        for part, values in zip(state[:5], sensed.split([4, 3, 3, 12, 12], dim=1), strict=True):
            part[:] = values
        state.foot_contact[:] = motion.felt_force > noise.CONTACT_THRESHOLD * self.robot.mass * GRAVITY

    def heights(self, points: Tensor) -> Tensor:
        """The ground's, at (k, 2) points around each base, less the base's."""
        courses, place = self.courses, self.motion.base_pos
        points = place[:, None, :2] + _turned(points, self.now.heading)
        return courses.at(courses.height, self.body.course, points) - place[:, 2:]

    def scanned(self, heights: Tensor) -> Tensor:
        """As they are sensed. NaN is unknown."""
        draws = torch.rand_like(heights)
        error = (draws * 64).frac_().sub_(0.5).mul_(12**0.5 * noise.TERRAIN_HEIGHT)
        return (heights + error).masked_fill_(draws < self.now.dropout, torch.nan)

    def backup_input(self) -> Tensor:
        now = self.now
        return self.backup.observe(
            self.state, now.goal, now.sent, now.clock, now.lagged, now.kp, now.kd, now.limit_ratios
        )

    def hidden(self) -> Tensor:
        """What only a critic sees."""
        now, body = self.now, self.body
        push = _turned(body.push[:, None, :2], now.heading, -1)[:, 0] / (2 * self.robot.mass)
        traits = [
            4 * body.friction - 2.7,
            6 * (body.mass_scales[:, :1] - 1),
            0.5 * body.delay - 1.5,
            10 * now.height - 9,
        ]
        parts = [
            push,
            5 * now.push_left.relu(),
            1.5 * now.velocity[:, :3],
            10 * now.tilt,
            *traits,
            body.course.sign(),
            now.lifts,
        ]
        return torch.cat(parts, dim=1).clamp(-8, 8)


def _turned(points: Tensor, heading: Tensor, way: int = 1) -> Tensor:
    """(k, 2) or (B, k, 2) points, by each robot's cosine and sine."""
    (x, y), cos, sin = points.unbind(-1), heading[:, :1], way * heading[:, 1:]
    return torch.stack([cos * x - sin * y, sin * x + cos * y], dim=-1)
