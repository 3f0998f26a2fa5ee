"""A trot: the gait's schedule, the swing legs, and the planner's forces as PD targets for the same actuators."""

import math
from collections.abc import Callable

import numpy as np

from safemind.common.rotations import heading, rotation_matrices, turned
from safemind.common.state import (
    BASE_ANG_VEL,
    BASE_LIN_VEL,
    BASE_QUAT,
    BODY_SIZE,
    FOOT_CONTACT,
    JOINT_POS,
    TERRAIN_HEIGHTS,
)
from safemind.evaluation.mpc.design import Caution, RigidBody, Tuning
from safemind.evaluation.mpc.footholds import Footholds
from safemind.evaluation.mpc.planner import STANCE_STEPS, STEPS, Lookahead, Planner
from safemind.robots import Robot
from safemind.robots.body import Legs, body_of
from safemind.settings import Settings
from safemind.terrains.scan import SCAN_POINTS

RATE_HZ = 50
"""Of the planner. The legs follow at the rate of the ticks."""
_DUTY = STANCE_STEPS / STEPS
_OFFSETS = np.array([0.0, 0.5, 0.5, 0.0])
_SLOPE_TIME, _VELOCITY_TIME, _COMMITTED = 0.15, 0.05, 0.7
_ACCELERATION, _PRESS, _MOST_BIAS = 2.5, 0.02, 0.35
"""The command is followed at this many m/s². A foot aims this many standing heights under the ground."""


def _turn(vectors: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """(B, k, 3) vectors about the vertical."""
    return np.concatenate([turned(vectors[..., :2], angle), vectors[..., 2:]], axis=-1)


class MpcRunner:
    """It takes a `PolicyRunner`'s place, on the same sensed state. Its world is its own odometry's."""

    def __init__(self, robot: Robot, batch: int, settings: Settings, caution: Caution, tuning: Tuning) -> None:
        self._robot, self._tuning, self._dt = robot, tuning, 1 / settings.rate_hz
        self._body, self._legs = RigidBody(robot), Legs(body_of(robot))
        self._kp, self._kd = (settings.fields()[name].reshape(4, 3) for name in ("kp", "kd"))
        self._length, limits = robot.standing_height, settings.limits
        self._time_unit, self._period = math.sqrt(self._length / 9.81), 1 / (tuning.pace * robot.spec.gait_frequency)
        room = np.array([tuning.height - limits.min_height / self._length, limits.max_tilt, limits.max_tilt])
        inertia, step = self._body.inertia / (robot.mass * self._length**2), self._period / STEPS / self._time_unit
        self._planner = Planner(caution, tuning, step, inertia, room)
        self._footholds = Footholds(robot, avoids_edges=caution != "nominal")
        self._ticks_per_plan, self._tick = round(settings.rate_hz / RATE_HZ), 0
        self._position, self._velocity, self._command = np.zeros((3, batch, 3))
        self._planted, self._landing, self._forces = np.zeros((3, batch, 4, 3))
        self._bias, self._expected_rate = np.zeros((2, batch, 6))
        self._slope, self._shift = np.zeros((batch, 2)), np.zeros((batch, 4))

    @property
    def is_due(self) -> bool:
        return self._tick % self._ticks_per_plan == 0

    def _phase(self, later: np.ndarray | float = 0.0) -> np.ndarray:
        """Each foot's, when this tick's command reaches the actuators. Stance comes first."""
        return ((self._tick * self._dt + self._tuning.delay + later) / self._period + _OFFSETS + 1e-6) % 1

    def step(self, state: np.ndarray, command: np.ndarray, _: np.ndarray) -> np.ndarray:
        state, dt = state.astype(float), self._dt
        quat = state[:, BASE_QUAT] / np.linalg.norm(state[:, BASE_QUAT], axis=1, keepdims=True)
        rotation, yaw, feet = rotation_matrices(quat), heading(quat), self._legs.feet(state[:, JOINT_POS])
        velocity, spin = ((rotation @ state[:, part, None])[..., 0] for part in (BASE_LIN_VEL, BASE_ANG_VEL))
        self._position += dt * velocity
        self._velocity += (velocity - self._velocity) * dt / _VELOCITY_TIME
        self._command += (command - self._command).clip(-_ACCELERATION * dt, _ACCELERATION * dt)
        places, touching = (
            self._position[:, None] + feet.position @ rotation.swapaxes(1, 2),
            state[:, FOOT_CONTACT] > 0.5,
        )
        phase = self._phase()
        stands = phase < _DUTY
        self._planted = np.where((stands & (touching | (self._tick == 0)))[..., None], places, self._planted)
        if self._tick == 0:
            self._planted = self._landing = places
        if self.is_due:
            self._plan(state, rotation, yaw, velocity, spin, places)
        self._tick += 1

        # Each foot's wanted motion, against the base.
        swing, swing_rate, swing_acceleration = self._swing(phase, places, touching)
        carried = np.where(stands[:, None], self._wanted_velocity(yaw)[:, None], self._velocity[:, None])
        turning = np.cross(self._command[:, None] * [0, 0, 1], places - self._position[:, None])
        rate = np.where(stands[:, None], 0.0, swing_rate) - carried - turning
        ahead = swing - places - self._tuning.delay * (carried + turning)
        shift = np.where(stands[:, None], self._tuning.delay * rate, ahead)
        motion = np.stack([shift, rate, swing_acceleration * ~stands[:, None]], axis=3)
        transposed = feet.jacobian.swapaxes(2, 3)
        damped = transposed @ feet.jacobian + (0.05 * self._length) ** 2 * np.eye(3)
        joints = np.linalg.solve(damped, transposed @ rotation.swapaxes(1, 2)[:, None] @ motion)
        pressing = transposed @ (self._forces @ rotation * stands[:, None])[..., None]
        torque = self._body.leg_weight + (self._body.leg_inertia @ joints[..., 2:] - pressing)[..., 0]
        torque += self._kp * joints[..., 0].clip(-0.5, 0.5) + self._kd * joints[..., 1]
        return (state[:, JOINT_POS] + (torque / self._kp).reshape(-1, 12)).astype(np.float32)

    def _wanted_velocity(self, yaw: np.ndarray) -> np.ndarray:
        planar = turned(self._command[:, None, :2], yaw)[:, 0]
        return np.c_[planar, (planar * self._slope).sum(1)]

    def _swing(self, phase: np.ndarray, places: np.ndarray, touching: np.ndarray) -> tuple[np.ndarray, ...]:
        """The place, velocity and acceleration of each foot on its way from where it stood to where it lands."""
        duration = (1 - _DUTY) * self._period
        progress = ((phase - _DUTY) / (1 - _DUTY)).clip(0, 1)[:, None]
        angle, pace = np.pi * progress, np.pi / duration
        way = self._landing - self._planted
        lift = self._tuning.swing_height * self._robot.spec.swing_height + np.abs(way[..., 2:]) / 2
        lift = lift * [0, 0, 1]
        path = [
            self._planted + way * (1 - np.cos(angle)) / 2 + lift * (1 - np.cos(2 * angle)) / 2,
            pace * (way * np.sin(angle) / 2 + lift * np.sin(2 * angle)),
            pace**2 * (way * np.cos(angle) / 2 + 2 * lift * np.cos(2 * angle)),
        ]
        # A foot that meets the ground early stays there.
        early = touching[..., None] & (progress > _COMMITTED)
        return np.where(early, places, path[0]), path[1] * ~early, path[2] * ~early

    def _plan(
        self,
        state: np.ndarray,
        rotation: np.ndarray,
        yaw: np.ndarray,
        velocity: np.ndarray,
        spin: np.ndarray,
        places: np.ndarray,
    ) -> None:
        tuning, length, unit = self._tuning, self._length, self._time_unit
        centre = self._planted.mean(1)
        spread = self._planted - centre[:, None]
        moments = spread.swapaxes(1, 2) @ spread
        fitted = np.linalg.solve(moments[:, :2, :2] + 1e-3 * np.eye(2), moments[:, :2, 2:])[..., 0]
        self._slope += (fitted.clip(-0.6, 0.6) - self._slope) / (RATE_HZ * _SLOPE_TIME)

        def ground(points: np.ndarray) -> np.ndarray:
            """The height of a foot's centre at (B, k, 3) points."""
            return centre[:, 2:] + ((points - centre[:, None])[..., :2] * self._slope[:, None]).sum(2)

        phase, wanted = self._phase(), self._wanted_velocity(yaw)
        landing = self._place_feet(state, yaw, phase, wanted, ground)
        self._landing = np.where((phase > _DUTY + _COMMITTED * (1 - _DUTY))[:, None], self._landing, landing)

        times = np.arange(STEPS) * self._period / STEPS
        phases = self._phase(times[:, None]).T
        same_stance = (phases >= phase[:, None]) & (phase[:, None] < _DUTY)
        feet = np.where(same_stance[..., None], places[:, :, None], self._landing[:, :, None])
        offset = rotation @ self._body.com
        travelled = (times[:, None] + self._period / STEPS / 2 + tuning.delay) * self._velocity[:, None]
        levers = (feet - (self._position + offset)[:, None, None] - travelled[:, None]).reshape(len(yaw), -1, 3)
        levers[..., 2] -= self._robot.foot_radius

        slope = turned(self._slope[:, None], -yaw)[:, 0]
        height = self._position[:, 2] - ground(self._position[:, None])[:, 0] + self._robot.foot_radius
        if state.shape[1] == BODY_SIZE + SCAN_POINTS:
            slope = self._footholds.slope(state[:, TERRAIN_HEIGHTS], -height, slope)
        tilt = np.c_[np.arctan2(rotation[:, 2, 1], rotation[:, 2, 2]), -np.arcsin(rotation[:, 2, 0].clip(-1, 1))]
        error = np.zeros((len(yaw), 6))
        error[:, 2], error[:, 3:5] = height / length - tuning.height, tilt - np.arctan(slope[:, ::-1]) * [1, -1]
        moving = np.stack([(velocity + np.cross(spin, offset) - wanted) / length, spin - self._command * [0, 0, 1]], 1)
        rate_error = unit * _turn(moving, -yaw).reshape(-1, 6)
        step = 1 / (RATE_HZ * unit)
        if self._tick:
            self._planner.note((rate_error - self._expected_rate) / step)
        # What stays wrong is put down to a steady force, such as that of a heavier body.
        lasting = np.c_[rate_error[:, :2] / 2, 4 * error[:, 2:5], rate_error[:, 5]]
        self._bias = (self._bias + tuning.integral_gain * step * lasting).clip(-_MOST_BIAS, _MOST_BIAS)
        lookahead = Lookahead(
            error + rate_error * tuning.delay / unit,
            rate_error,
            self._bias - [0, 0, 1, 0, 0, 0],
            np.broadcast_to(phases < _DUTY, (len(yaw), 4, STEPS)),
            _turn(levers, -yaw).reshape(-1, 4, STEPS, 3) / length,
        )
        forces, acceleration = self._planner.plan(lookahead)
        self._forces, self._expected_rate = (
            _turn(forces, yaw) * self._robot.mass * 9.81,
            rate_error + step * acceleration,
        )

    def _place_feet(
        self,
        state: np.ndarray,
        yaw: np.ndarray,
        phase: np.ndarray,
        wanted: np.ndarray,
        ground: Callable[[np.ndarray], np.ndarray],
    ) -> np.ndarray:
        """Raibert's rule, and then the scan."""
        until = ((1 - phase + _DUTY / 2) * self._period + self._tuning.delay)[:, None]
        stance = np.broadcast_to(self._robot.default_foot_pos * [1, 1, 0], self._planted.shape)
        stance = stance + until * np.cross(self._command[:, None] * [0, 0, 1], stance)
        catch = self._tuning.placement * self._time_unit * (self._velocity - wanted)
        relative = _turn(stance, yaw) + until * self._velocity[:, None] + catch[:, None]
        floor = ground(self._position[:, None] + relative) - self._position[:, 2:] - self._robot.foot_radius
        if state.shape[1] == BODY_SIZE + SCAN_POINTS:
            earlier = self._shift * (phase > _DUTY)
            self._shift, floor = self._footholds.choose(
                state[:, TERRAIN_HEIGHTS], turned(relative[..., :2], -yaw), floor, earlier
            )
            relative += _turn(self._shift[..., None] * [1, 0, 0], yaw)
        relative[..., 2] = floor + self._robot.foot_radius - _PRESS * self._length
        return self._position[:, None] + relative
