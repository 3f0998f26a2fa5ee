"""The simulator's exact state, by name. Nothing else knows where MuJoCo keeps each part."""

from collections.abc import Mapping

import numpy as np

from safemind.common.rotations import rotation_matrices
from safemind.sim.scene import BODY_SENSORS, FOOT_SENSORS

Truth = Mapping[str, np.ndarray]
"""Each array has a row for each robot, or for each time. Vectors are in the world's axes, unless they end in _b."""

QPOS = {"base_pos": slice(0, 3), "base_quat_wxyz": slice(3, 7), "joint_pos": slice(7, 19)}
QVEL = {"base_lin_vel_w": slice(0, 3), "base_ang_vel_b": slice(3, 6), "joint_vel": slice(6, 18)}
"""The parts of MuJoCo's `qpos` and `qvel`. Generalised forces are laid out as `qvel` is."""


def named(qpos: np.ndarray, qvel: np.ndarray, sensordata: np.ndarray) -> dict[str, np.ndarray]:
    """Views into (B, n) arrays. `qpos` is also kept whole, for drawing."""
    sensors, feet = sensordata.reshape(len(qpos), -1, 3), 4 * len(FOOT_SENSORS)
    return {
        "qpos": qpos,
        **{name: qpos[:, part] for name, part in QPOS.items()},
        **{name: qvel[:, part] for name, part in QVEL.items()},
        **{name: sensors[:, 4 * place : 4 * place + 4] for place, name in enumerate(FOOT_SENSORS)},
        **{name: sensors[:, feet + place] for place, name in enumerate(BODY_SENSORS)},
    }


def base_lin_vel_b(truth: Truth) -> np.ndarray:
    return np.einsum("bji,bj->bi", rotation_matrices(truth["base_quat_wxyz"]), truth["base_lin_vel_w"])
