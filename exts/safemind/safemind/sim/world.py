"""A batch of MuJoCo robots. Evaluation, the fit of the model's error and the twin all step this one."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import mujoco
import numpy as np

from safemind.robots import Robot
from safemind.sim.actuators import Actuators
from safemind.sim.episode import Episode
from safemind.sim.truth import QPOS, QVEL, named
from safemind.terrains.blocks import MUD_DEPTH, length_unit

RECORD_STEP = 0.01
"""The judge sees the state this often [s]."""
_BASE = 1
"""Its number among MuJoCo's bodies."""


class _Simulation(NamedTuple):
    """One robot, with views into MuJoCo's buffers: asking for one costs as much as a twentieth of a step."""

    model: mujoco.MjModel
    data: mujoco.MjData
    torque: np.ndarray
    base_force: np.ndarray
    state: tuple[np.ndarray, np.ndarray, np.ndarray]
    """The arguments of `named`."""


class World:
    """Each robot has the body and the ground of its own episode, and stands nowhere until it is placed."""

    def __init__(self, robot: Robot, episodes: Sequence[Episode], actuators: Actuators) -> None:
        self.robot, self.episodes, self.actuators = robot, list(episodes), actuators
        self.timestep: float = episodes[0].model.opt.timestep
        self.steps = 0
        self.fallen = np.zeros(len(episodes), bool)
        """A robot for which this is set is frozen until it is placed again."""
        self.noise_level = np.ones((len(episodes), 1))
        """Of each robot's sensors, against the usual."""
        self._simulations = [self._connect(episode) for episode in episodes]
        self._feet = [episodes[0].model.body(foot.name).id for foot in robot.feet]
        self._muddy = {index for index, episode in enumerate(episodes) if _is_muddy(episode)}
        self._truth: dict[str, np.ndarray] | None = None

    def _connect(self, episode: Episode) -> _Simulation:
        data = mujoco.MjData(episode.model)
        state = data.qpos, data.qvel, data.sensordata
        return _Simulation(
            episode.model, data, data.qfrc_applied[QVEL["joint_vel"]], data.xfrc_applied[_BASE, :2], state
        )

    @property
    def time(self) -> float:
        return self.steps * self.timestep

    @property
    def datas(self) -> list[mujoco.MjData]:
        return [simulation.data for simulation in self._simulations]

    @property
    def truth(self) -> dict[str, np.ndarray]:
        """The exact state, by name, with a row for each robot. Later steps leave these arrays as they are."""
        if self._truth is None:
            columns = zip(*(simulation.state for simulation in self._simulations), strict=True)
            self._truth = named(*(np.concatenate(views).reshape(len(views), -1) for views in columns))
        return self._truth

    def advance(self, targets: np.ndarray, steps: int) -> None:
        """Send (B, 12) targets to the actuators, and run this many steps of physics."""
        for _ in range(steps):
            robots = zip(self._simulations, self.actuators.step(targets, self.truth), strict=True)
            for (model, data, applied, _, _), torque in compress(robots, (~self.fallen).tolist()):
                applied[:] = torque
                mujoco.mj_step(model, data)
            self._truth = None
        self.steps += steps

    def place(self, indices: np.ndarray, **state: np.ndarray) -> None:
        """Start these robots afresh, each with its row of the given parts of `QPOS` and `QVEL`, and else standing."""
        state.setdefault("joint_pos", np.tile(self.robot.spec.default_joint_pos, (len(indices), 1)))
        self.actuators.restart(indices)
        for row, index in enumerate(indices.tolist()):
            model, data, _, _, (qpos, qvel, _) = self._simulations[index]
            mujoco.mj_resetData(model, data)
            data.time = self.time
            for name, values in state.items():
                array, part = (qpos, QPOS[name]) if name in QPOS else (qvel, QVEL[name])
                array[part] = values[row]
            mujoco.mj_forward(model, data)
        self.fallen[indices], self._truth = False, None

    def push(self, indices: np.ndarray, forces: np.ndarray) -> None:
        """Horizontal forces on these robots' bases, which last until the next call [N]."""
        for index, force in zip(indices.tolist(), forces, strict=True):
            self._simulations[index].base_force[:] = force

    def drag_feet(self) -> None:
        """Renew the mud's force on the feet, which lasts until the next call."""
        depth = self.robot.foot_radius + MUD_DEPTH * length_unit(self.robot)
        for index in self._muddy:
            course, position = self.episodes[index].course, self.truth["foot_pos"][index]
            assert course is not None
            inside = position[:, 2] - course.maps.at(course.maps.height, position[:, :2]) < depth
            drag = course.maps.at(course.maps.drag, position[:, :2]) * inside * self.robot.mass
            force = -drag[:, None] * self.truth["foot_vel"][index]
            self._simulations[index].data.xfrc_applied[self._feet, :3] = force


def _is_muddy(episode: Episode) -> bool:
    return bool(episode.course and episode.course.maps.drag.any())
