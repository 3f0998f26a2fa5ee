"""Many MuJoCo robots, each with its own body, gains and ground, that are shoved at random and restart singly."""

from collections.abc import Sequence
from dataclasses import replace

import mujoco
import numpy as np

from safemind.common.rotations import heading, turned, yaw_quaternions
from safemind.robots import Robot
from safemind.shield.recovery.stepper import DAMPING_RATIO, STIFFNESS
from safemind.shield.settings import Settings
from safemind.sim.episode import Episode, draw_episode
from safemind.sim.scenario import Scenario
from safemind.sim.sensors import sensors_of
from safemind.sim.trial import Trial
from safemind.terrains import SETS
from safemind.terrains.families import MILD

_SCENARIO = Scenario(speed=(0.5, 0.5), friction=(0.25, 1.1), mass_spread=0.22, delay=(0.0, 0.025))
HARDEST_PUSH = 7.0
"""Per kilogram [N]."""
_HARDEST = 0.45
_PUSH_TIME, _PAUSE = (0.15, 0.4), (0.7, 1.9)


class Arena(Trial):
    """One tick is 5 ms. `routes` gives each robot's terrain."""

    def __init__(
        self, robot: Robot, routes: Sequence[str], seed: int, sensing: str = "ideal", timestep: float = 0.005
    ) -> None:
        """`sensing` is a scenario's. `timestep` is that of the physics, and must divide a tick [s]."""
        self.random, self.routes, count = np.random.default_rng(seed), routes, len(routes)
        stiffness = np.exp(self.random.uniform(np.log(STIFFNESS[0]), np.log(STIFFNESS[1]), (count, 1)))
        damping = stiffness * self.random.uniform(*DAMPING_RATIO, (count, 1))
        self.kp, self.kd = robot.spec.kp * stiffness, robot.spec.kd * damping
        """What the controller is told. The true gains differ a little."""
        scales = np.stack([stiffness, damping], axis=1)
        episodes = [self._draw(robot, route, seed, index, scales[index]) for index, route in enumerate(routes)]
        for episode in episodes:
            episode.model.opt.timestep = timestep
        super().__init__(robot, Settings.of(robot.spec), _SCENARIO.updated({"sensing": sensing}), episodes)
        self.sensors = sensors_of(self)
        self.mass = np.array([episode.model.body_mass.sum() for episode in episodes])
        self.friction = np.array([episode.model.geom_friction[0, 0] for episode in episodes])
        self.delay = self.drives.lag * self.timestep
        self.hardest_push = np.full(count, HARDEST_PUSH)
        self.force = np.zeros((count, 2))
        self._until = self.random.uniform(*_PAUSE, count)

        self._rough = np.flatnonzero([episode.course is not None for episode in episodes])
        courses = [episode.course for episode in episodes if episode.course]
        self._course = courses[0] if courses else None
        """They all have this one's extent."""
        self._floors = np.array([course.maps.floor for course in courses])
        self.restart(np.arange(count))

    def _draw(self, robot: Robot, route: str, seed: int, index: int, scales: np.ndarray) -> Episode:
        difficulty = self.random.uniform(0, _HARDEST if route in SETS["nominal"] else MILD)
        episode = draw_episode(robot, replace(_SCENARIO, difficulty=difficulty), route, seed, index)
        # Contact models differ between simulators, and from the world. Half the robots get another one.
        if index % 2:
            episode.model.opt.cone, episode.model.opt.impratio = mujoco.mjtCone.mjCONE_PYRAMIDAL, 1.0
            standard = episode.model.geom_solref[:, 0] > 0
            episode.model.geom_solref[standard, 0] = self.random.uniform(0.01, 0.02)
        return replace(episode, gain_scale=episode.gain_scale * scales)

    def ground(self, points: np.ndarray) -> np.ndarray:
        """The floor's height at each robot's (k, 2) points."""
        heights = np.zeros(points.shape[:2])
        if self._course:
            maps = self._course.maps
            cells = ((points[self._rough] - maps.origin) / maps.cell).clip(0, np.array(maps.floor.shape) - 1)
            x, y = np.moveaxis(cells.astype(int), 2, 0)
            heights[self._rough] = self._floors[np.arange(len(x))[:, None], x, y]
        return heights

    def ground_around(self, offsets: np.ndarray) -> np.ndarray:
        """The same at (k, 2) points ahead of each base and to its left."""
        return self.ground(self.truth["base_pos"][:, None, :2] + turned(offsets, heading(self.truth["base_quat_wxyz"])))

    def off_course(self) -> np.ndarray:
        outside = np.zeros(len(self.episodes), bool)
        if self._course:
            (low, high), xy = self._course.bounds, self.truth["base_pos"][self._rough, :2]
            room = np.abs(self.robot.default_foot_pos[:, :2]).max() * 1.8
            outside[self._rough] = ((xy < low + room) | (xy > high - room)).any(1)
        return outside

    def restart(self, indices: np.ndarray) -> None:
        """Standing somewhere on its course, facing anywhere."""
        places = np.zeros((len(self.episodes), 1, 2))
        if self._course:
            places[:, 0, 0] = self.random.uniform(self._course.starts[0], self._course.starts[-1], len(places))
        yaws = self.random.uniform(-np.pi, np.pi, len(places))
        floors = self.ground(places + turned(self.robot.default_foot_pos[:, :2], yaws)).max(1)
        self.place(
            indices,
            base_pos=np.c_[places[:, 0], floors + self.robot.standing_height + 0.005][indices],
            base_quat_wxyz=yaw_quaternions(yaws[indices]),
            base_lin_vel_w=np.c_[self.random.uniform(-0.4, 0.4, (len(indices), 2)), np.zeros(len(indices))],
        )
        self.force[indices], self._until[indices] = 0.0, self.time + self.random.uniform(*_PAUSE, len(indices))
        self.sensors.restart(indices)

    def step(self, targets: np.ndarray) -> None:
        if self.scenario.is_estimated:
            # The estimator must see every tick, whether or not anything else looks at this one.
            self.sensors.read()
        super().step(targets)

    def _floor(self) -> np.ndarray:
        return self.ground(self.truth["base_pos"][:, None, :2])[:, 0]

    def _push(self) -> None:
        due = np.flatnonzero(self._until <= self.time)
        for index in due.tolist():
            ends, angle = self.force[index].any(), self.random.uniform(0, 2 * np.pi)
            size = 0 if ends else self.random.uniform(0.25, 1) * self.hardest_push[index] * self.robot.mass
            self.force[index] = size * np.cos(angle), size * np.sin(angle)
            self._until[index] = self.time + self.random.uniform(*(_PAUSE if ends else _PUSH_TIME))
        self.push(due, self.force[due])

    @property
    def next_push_in(self) -> np.ndarray:
        """Infinite during one [s]."""
        return np.where(self.force.any(1), np.inf, self._until - self.time)

    @property
    def torque(self) -> np.ndarray:
        return self.drives.torque
