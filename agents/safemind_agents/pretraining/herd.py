"""Many MuJoCo robots, stepped a whole policy period at a time. Each group of them shares a body and a course."""

from dataclasses import replace

import mujoco
import numpy as np
import torch
from torch import Tensor

from safemind.common.rotations import turned
from safemind.robots import Robot
from safemind.sim.episode import draw_episode
from safemind.sim.scenario import Scenario
from safemind.sim.scene import set_gains
from safemind.terrains import SETS, build_course
from safemind.terrains.blocks import length_unit
from safemind.terrains.families import MILD
from safemind.walking import recipe

GROUP = 4
_FAMILIES = (*("T1", "T10") * 4, *("T2", "T7", "T3", "T5") * 2, "T4", "T11")
_LENGTH = 4.8
_SUBSTEPS = round(recipe.POLICY_PERIOD / recipe.PHYSICS_STEP)
_SCENARIO = Scenario(
    friction=recipe.FRICTION, mass_spread=recipe.MASS_SPREAD, gain_spread=recipe.GAIN_SPREAD, mass_scale=(0.9, 1.1)
)
_ELLIPTIC_SHARE = 0.3


class Herd:
    def __init__(self, robot: Robot, count: int, seed: int, hardest: float) -> None:
        """`count` is a multiple of `GROUP`."""
        self.robot, self.count, self.random = robot, count, np.random.default_rng(seed)
        length = _LENGTH * length_unit(robot)
        self.course = build_course(robot, ["T1"], length, 0.0, self.random)
        """They all have this one's extent."""
        self._scenario = replace(_SCENARIO, speed=(length / _SCENARIO.duration,) * 2)
        maps = self.course.maps
        self._layers = {name: torch.zeros(count // GROUP, *maps.height.shape) for name in ("height", "floor")}
        self._first_cell = torch.arange(count)[:, None] // GROUP * maps.height.size
        self.families = np.array([_FAMILIES[index // GROUP % len(_FAMILIES)] for index in range(count)])
        self._sims: list = [None] * count
        self._lag, self._sent = np.zeros(count, int), np.zeros((3, count, 12))
        for group in range(count // GROUP):
            self.renew(group, hardest)

    def renew(self, group: int, hardest: float) -> np.ndarray:
        """Give a group a new body and course, of a difficulty up to `hardest`. Returns its robots, to be placed."""
        family, random = str(self.families[group * GROUP]), self.random
        difficulty = random.uniform(0, hardest if family in SETS["nominal"] else min(hardest, MILD))
        scenario = replace(self._scenario, difficulty=difficulty)
        episode = draw_episode(self.robot, scenario, family, int(random.integers(2**31)), 0, drives=True)
        for name, layer in self._layers.items():
            layer[group] = torch.from_numpy(getattr(episode.course.maps, name)) if episode.course else 0.0
        model, spec = episode.model, self.robot.spec
        set_gains(model, self.robot, *episode.gain_scale * [[spec.kp], [spec.kd]])
        self._simplify(model)
        members = group * GROUP + np.arange(GROUP)
        for index in members:
            data = mujoco.MjData(model)
            views = data.qpos, data.qvel, data.qfrc_actuator[6:], data.sensordata[:36]
            self._sims[index] = model, data, data.ctrl[:12], data.xfrc_applied[1, :2], views
        return members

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

    def place(self, indices: np.ndarray, places: np.ndarray, yaws: np.ndarray) -> None:
        """Standing at (k, 2) places, with a new delay."""
        robot, random, maps = self.robot, self.random, self.course.maps
        feet = places[:, None] + turned(robot.default_foot_pos[:, :2], yaws)
        for index, place, yaw, soles in zip(indices.tolist(), places, yaws, feet, strict=True):
            model, data = self._sims[index][:2]
            floor = maps.at(self._layers["floor"][index // GROUP].numpy(), soles).max()
            mujoco.mj_resetData(model, data)
            data.qpos[:7] = *place, floor + robot.standing_height + 0.01, np.cos(yaw / 2), 0, 0, np.sin(yaw / 2)
            data.qpos[7:] = data.ctrl[:12] = robot.spec.default_joint_pos + random.uniform(-0.06, 0.06, 12)
            data.qvel[[0, 1, 3, 4, 5]] = random.uniform(-0.3, 0.3, 5)
            mujoco.mj_forward(model, data)
        self._lag[indices] = np.round(random.uniform(*recipe.DELAY, len(indices)) / recipe.PHYSICS_STEP)
        self._sent[:, indices] = robot.spec.default_joint_pos

    def push(self, indices: np.ndarray, forces: np.ndarray) -> None:
        """The horizontal forces last until the next call."""
        for index, force in zip(indices.tolist(), forces, strict=True):
            self._sims[index][3][:] = force

    def step(self, targets: np.ndarray) -> None:
        self._sent = np.concatenate([targets[None], self._sent[:-1]])
        periods, substeps = np.divmod(self._lag, _SUBSTEPS)
        arriving = self._sent[periods, np.arange(self.count)]
        for (model, data, control, _, _), late, target in zip(self._sims, substeps.tolist(), arriving, strict=True):
            if late:
                mujoco.mj_step(model, data, late)
            control[:] = target
            mujoco.mj_step(model, data, _SUBSTEPS - late)

    def read(self) -> tuple[Tensor, ...]:
        """qpos, qvel, the torques, and the feet's forces, positions and velocities as (N, 4, 3)."""
        flat = np.concatenate([view for sim in self._sims for view in sim[4]], dtype=np.float32)
        qpos, qvel, torque, feet = torch.from_numpy(flat).view(self.count, -1).split([19, 18, 12, 36], dim=1)
        return qpos, qvel, torque, *feet.reshape(-1, 3, 4, 3).unbind(1)
