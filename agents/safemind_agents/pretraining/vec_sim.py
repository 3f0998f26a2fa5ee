"""Many MuJoCo robots, stepped a whole policy period at a time. Each group of them shares a body and a course."""

import math
from collections.abc import Sequence
from dataclasses import replace

import mujoco
import numpy as np
import torch
from torch import Tensor

from safemind.common.rotations import turned, yaw_quaternions
from safemind.robots import Robot
from safemind.sim.actuators import BuiltInActuators
from safemind.sim.episode import Episode, draw_episode
from safemind.sim.scenario import Scenario
from safemind.sim.scene import set_gains
from safemind.sim.truth import QVEL
from safemind.sim.world import World
from safemind.terrains import SETS, build_course
from safemind.terrains.blocks import length_unit
from safemind.terrains.families import MILD
from safemind.walking import recipe

GROUP = 4
_USUAL = ("T1", "T2", "T10", "T7", "T1", "T3", "T10", "T5")
_FAMILIES = (*_USUAL, "T4", *_USUAL, "T11")
"""The costly ones are spread out, so that each process has as much to do."""
_LENGTH = 4.8
_ELLIPTIC_SHARE = 0.3
_START_JOINT_ERROR = 0.06
"""[rad]"""
_START_SPEED = 0.3
"""Of the base, along the ground [m/s] and about each axis [rad/s]."""


class VecSim(World):
    """It keeps its courses as tensors, so its episodes hold none."""

    scenario = Scenario(
        friction=recipe.FRICTION, mass_spread=recipe.MASS_SPREAD, gain_spread=recipe.GAIN_SPREAD, mass_scale=(0.9, 1.1)
    )
    period = recipe.POLICY_PERIOD
    """Of `step` [s]."""

    def __init__(
        self, robot: Robot, count: int, seed: int, hardest: float, families: Sequence[str] = _FAMILIES, first: int = 0
    ) -> None:
        """`count` is a multiple of `GROUP`. The groups take the `families` in turn, counting from robot `first`."""
        self.robot, self.count, self.random = robot, count, np.random.default_rng(seed)
        length = _LENGTH * length_unit(robot)
        self.course = build_course(robot, ["T1"], length, 0.0, self.random)
        """They all have this one's extent."""
        self._scenario = replace(self.scenario, speed=(length / self.scenario.duration,) * 2)
        maps = self.course.maps
        self._layers = {name: torch.zeros(count // GROUP, *maps.height.shape) for name in ("height", "floor")}
        self._first_cell = torch.arange(count)[:, None] // GROUP * maps.height.size
        self.families = np.array([families[index // GROUP % len(families)] for index in range(first, first + count)])
        episodes = [self._draw(group, hardest) for group in range(count // GROUP)]
        actuators = BuiltInActuators(robot, count, 1 + math.ceil(recipe.DELAY[1] / self.period))
        super().__init__(robot, [episodes[index // GROUP] for index in range(count)], actuators)
        self._torques = [data.qfrc_actuator[QVEL["joint_vel"]] for data in self.datas]

    def renew_group(self, group: int, hardest: float) -> np.ndarray:
        """Give a group a new body and course, of a difficulty up to `hardest`. Returns its robots, to be placed."""
        episode, members = self._draw(group, hardest), group * GROUP + np.arange(GROUP)
        for index in members.tolist():
            self.renew(index, episode)
            self._torques[index] = self.datas[index].qfrc_actuator[QVEL["joint_vel"]]
        return members

    def _draw(self, group: int, hardest: float) -> Episode:
        family, random = str(self.families[group * GROUP]), self.random
        difficulty = random.uniform(0, hardest if family in SETS["nominal"] else min(hardest, MILD))
        scenario = replace(self._scenario, difficulty=difficulty)
        episode = draw_episode(self.robot, scenario, family, int(random.integers(2**31)), 0, actuators=True)
        for name, layer in self._layers.items():
            layer[group] = torch.from_numpy(getattr(episode.course.maps, name)) if episode.course else 0.0
        self._equip(group, episode)
        return replace(episode, course=None)

    def _equip(self, group: int, episode: Episode) -> None:
        set_gains(episode.model, self.robot, *episode.gain_scale * [[self.robot.spec.kp], [self.robot.spec.kd]])
        self._simplify(episode.model)

    def _simplify(self, model: mujoco.MjModel) -> None:
        """For speed, and so that the policy does not come to rely on one contact model."""
        options, switches = model.opt, mujoco.mjtDisableBit
        options.timestep, options.integrator = recipe.PHYSICS_STEP, mujoco.mjtIntegrator.mjINT_EULER
        options.tolerance, options.ls_iterations = 1e-5, 10
        options.disableflags |= switches.mjDSBL_ISLAND
        if self.random.random() > _ELLIPTIC_SHARE:
            options.cone, options.impratio = mujoco.mjtCone.mjCONE_PYRAMIDAL, 1.0
            model.geom_solref[model.geom_solref[:, 0] > 0, 0] = self.random.uniform(0.01, 0.02)
        # An episode ends before anything above the knees can touch the ground.
        for body in (self.robot.base, *self.robot.links[0::3], *self.robot.links[1::3]):
            number = model.body(body.name).id
            model.body_conaffinity[number] = model.geom_conaffinity[model.geom_bodyid == number] = 0

    def ground(self, layer: str, points: Tensor) -> Tensor:
        """The "height" or the "floor" at each robot's (k, 2) points."""
        maps, (rows, columns) = self.course.maps, self.course.maps.height.shape
        x = ((points[..., 0] - maps.origin[0]) / maps.cell).clamp_(0, rows - 1).long()
        y = ((points[..., 1] - maps.origin[1]) / maps.cell).clamp_(0, columns - 1).long()
        return self._layers[layer].take(self._first_cell + x * columns + y)

    def stand(self, indices: np.ndarray, places: np.ndarray, yaws: np.ndarray) -> None:
        """Place these robots at (k, 2) places, a little off balance, and with a new delay."""
        robot, random, maps = self.robot, self.random, self.course.maps
        feet = places[:, None] + turned(robot.default_foot_pos[:, :2], yaws)
        layers = [self._layers["floor"][index // GROUP].numpy() for index in indices.tolist()]
        floors = np.array([maps.at(layer, soles).max() for layer, soles in zip(layers, feet, strict=True)])
        reach = np.repeat([_START_JOINT_ERROR, _START_SPEED], [12, 5])
        joint_errors, sliding, spin = np.split(random.uniform(-reach, reach, (len(indices), len(reach))), [12, 14], 1)
        self.place(
            indices,
            base_pos=np.c_[places, floors + robot.standing_height + 0.01],
            base_quat_wxyz=yaw_quaternions(yaws),
            joint_pos=robot.spec.default_joint_pos + joint_errors,
            base_lin_vel_w=np.c_[sliding, np.zeros(len(indices))],
            base_ang_vel_b=spin,
        )
        self.actuators.lag[indices] = np.round(random.uniform(*recipe.DELAY, len(indices)) / self.timestep)

    def step(self, targets: np.ndarray) -> None:
        self.advance(targets, round(self.period / self.timestep))

    def off_course(self) -> np.ndarray:
        (low, high), place = self.course.bounds, self.truth["base_pos"][:, :2]
        room = 2.5 * np.abs(self.robot.default_foot_pos[:, :2]).max()
        return ((place < low + room) | (place > high - room)).any(1) & (self.families != "T1")

    def read(self) -> dict[str, Tensor]:
        """`truth` in float32, with the actuators' `torque`."""
        arrays = self.truth | {"torque": np.concatenate(self._torques).reshape(self.count, -1)}
        return {name: torch.from_numpy(values.astype(np.float32)) for name, values in arrays.items()}
