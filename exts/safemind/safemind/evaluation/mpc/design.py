"""The four controllers, and the constants that they take from the nominal robot.

The horizon is one stride in ten steps, with each foot down for six, and DAQP solves for the forces at 50 Hz. Swing feet
land by Raibert's rule. The tuning was chosen on the A1 in about thirty short trials, with ideal sensing.
"""

from dataclasses import dataclass
from typing import Literal

import mujoco
import numpy as np

from safemind.robots import Robot
from safemind.sim.scene import build_model
from safemind.sim.truth import QPOS

Caution = Literal["nominal", "barriers", "tube", "sampled"]
"""No state constraints; barriers over the horizon; those tightened for bounded errors; or for sampled ones."""
TUNED_FOR = "a1"
"""They walk on other robots too, but are no fair rivals there."""


@dataclass(frozen=True)
class Tuning:
    """One for both robots and all four controllers. Lengths are in standing heights, and times in √(height / g)."""

    pace: float = 1.05
    """Of the robot's own gait frequency."""
    height: float = 0.86
    swing_height: float = 0.65
    """Of the robot's own."""
    placement: float = 0.5
    """A foot answers a velocity error by this share of the capture point's offset."""
    friction: float = 0.3
    """The coefficient that it plans with."""
    delay: float = 0.015
    """The one that it expects [s]."""
    pose_weights: tuple[float, ...] = (0.0, 0.0, 40.0, 40.0, 40.0, 2.0)
    """x, y, z, roll, pitch, yaw."""
    rate_weights: tuple[float, ...] = (3.0, 3.0, 1.0, 0.15, 0.15, 0.5)
    effort_weight: float = 0.03
    integral_gain: float = 0.5
    barrier_rate: float = 3.0
    bounded_error: float = 0.15
    """The tube's bound on the error of each acceleration, in g."""
    risk: float = 0.05


class RigidBody:
    """The whole robot, frozen in its default pose."""

    def __init__(self, robot: Robot) -> None:
        model = build_model(robot)
        data = mujoco.MjData(model)
        data.qpos[QPOS["joint_pos"]] = robot.spec.default_joint_pos
        mujoco.mj_forward(model, data)
        masses = np.zeros((model.nv, model.nv))
        for column, unit in zip(masses, np.eye(model.nv), strict=True):
            mujoco.mj_mulM(model, data, column, unit)
        self.mass, self.com = robot.mass, data.subtree_com[1] - data.qpos[QPOS["base_pos"]]
        self.inertia = masses[3:6, 3:6] - robot.mass * (self.com @ self.com * np.eye(3) - np.outer(self.com, self.com))
        self.leg_inertia = np.array([masses[start : start + 3, start : start + 3] for start in (6, 9, 12, 15)])
        self.leg_weight = data.qfrc_bias[6:].reshape(4, 3).copy()
        """The torques that hold the legs up."""
