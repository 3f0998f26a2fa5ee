"""Compares the gyro with the attitude's slope, and the joints' speeds with their positions' slope.

These are identities of motion, which hold however the robot is pushed. The squared mismatch is averaged, so a gross
one passes its threshold within two ticks and a slight one within half a second.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from safemind.common.linalg import cross, matvec, quaternion_matrix
from safemind.control.checks.causes import code
from safemind.control.checks.evidence import Evidence, best_explanation, squared

_SMOOTHING_TIME = 0.03
"""Of each of two lags in a row, which take the noise out of a slope [s]."""
_POWER_TIME = 0.3
"""[s]"""
_MISMATCH = 0.2
"""Two signals disagree if their squared difference passes this share of the greater's square, a floor and the noise."""
_EXPLAINED = 0.25
"""A slip explains a squared difference if undoing it leaves less than this share."""
_SCALED_EVIDENCE = 0.4
_SIGMAS = 3.0
_GYRO_FLOOR = 0.08
"""[rad/s]"""
_JOINT_FLOOR = 1.5
"""Over all twelve [rad/s]."""
_OTHER_UNIT = 6.0
"""A signal this many times too large is in another unit."""
_READINGS = 6
"""Of the IMU: as given, and with each slip of `CAUSES` undone, up to the gyro's degrees."""

MEMORY = {
    **{"imu_fast": 6 * _READINGS, "imu_smooth": 6 * _READINGS, "imu_power": 3 * _READINGS, "imu_noise": 1},
    **{"joints_fast": 24, "joints_smooth": 24, "joints_power": 3, "joints_noise": 1},
}


class JointRates(NamedTuple):
    cause: Tensor
    slope: Tensor
    """Of the positions, (B, 12) [rad/s]."""
    scale: Tensor
    """The factor that best turns `joint_vel` into the slope."""
    is_too_fast: Tensor
    """Whether `joint_vel` is the greater."""


def up_of(quat: Tensor) -> Tensor:
    """The world's z axis in the base frame."""
    return quaternion_matrix(quat)[:, 2]


def w_first(quat_xyzw: Tensor) -> Tensor:
    return torch.cat([quat_xyzw[:, 3:], quat_xyzw[:, :3]], dim=1)


def check_imu(evidence: Evidence, quat: Tensor, gyro: Tensor, last_quat: Tensor, period: Tensor) -> Tensor:
    """This tick's cause. It tests  u̇ = u × ω  for the upward direction u, so the heading may jump or drift."""
    rotation = quaternion_matrix(quat)
    ups = _ups(quat)
    gyros = [gyro, gyro, -gyro, gyro, matvec(rotation.transpose(1, 2), gyro), gyro * (math.pi / 180)]
    given, slope = cross(ups, torch.stack(gyros, dim=1)), (ups - _ups(last_quat)) / period[..., None]
    (errors, sizes, slopes), noise = _powers(evidence, "imu", given, slope, period)
    disagrees = errors[:, :1] > _GYRO_FLOOR**2 + noise + _MISMATCH * torch.maximum(sizes, slopes)[:, :1]
    # A reading explains nothing unless it agrees by its own measure.
    agrees = errors < _GYRO_FLOOR**2 + noise + _MISMATCH * torch.maximum(sizes, slopes)
    cause = best_explanation(torch.where(agrees, errors, errors[:, :1]), _EXPLAINED)
    is_shrunk = (cause == code("imu", "degrees")) & (sizes[:, :1] < _OTHER_UNIT**2 * slopes[:, :1])
    return torch.where(is_shrunk, 1.0, cause) * disagrees.to(quat.dtype)


def _ups(quat: Tensor) -> Tensor:
    rotation = quaternion_matrix(quat)
    up = rotation[:, 2]
    return torch.stack([up, up_of(w_first(quat)), up, rotation[:, :, 2], up, up], dim=1)


def check_joints(evidence: Evidence, pos: Tensor, vel: Tensor, last_pos: Tensor, period: Tensor) -> JointRates:
    slope = (pos - last_pos) / period
    (error, size, shown), noise = _powers(evidence, "joints", vel[:, None], slope[:, None], period)
    threshold = _JOINT_FLOOR**2 + _MISMATCH * torch.maximum(size, shown)
    scale = (size + shown - error) / (2 * size + 1e-6)
    is_scaled = (scale > 0) & (shown - scale * scale * size < _EXPLAINED * torch.minimum(error, shown))
    slip = torch.where(scale < 1 / _OTHER_UNIT, code("joint_vel", "degrees"), code("joint_vel", "rate"))
    # A lag or noise is no wrong scale, so one of those is believed on less evidence.
    is_scaled = is_scaled & (scale < _OTHER_UNIT) & (error > noise + _SCALED_EVIDENCE * threshold)
    cause = torch.where(is_scaled, slip, (error > noise + threshold).to(pos.dtype))
    return JointRates(cause, slope, scale, size > shown)


def _powers(
    evidence: Evidence, name: str, given: Tensor, slope: Tensor, period: Tensor
) -> tuple[tuple[Tensor, ...], Tensor]:
    """For (B, K, n) rates: the mean squares of their difference and of each, (B, K), and what noise may add, (B, 1)."""
    count, size = int(given.shape[1]), int(given.shape[2])
    fast = evidence.average(f"{name}_fast", torch.cat([given, slope], dim=2).flatten(1), _SMOOTHING_TIME)
    smooth = evidence.average(f"{name}_smooth", fast, _SMOOTHING_TIME).reshape(-1, count, 2 * size)
    a, b = smooth.split(size, dim=2)
    squares = torch.cat([squared(a - b), squared(a), squared(b)], dim=1).flatten(1)
    # Of the slope of white noise, the two lags pass this share of the power.
    passed = (period / _SMOOTHING_TIME).clamp(max=2 / 3) ** 3 / 8
    noise = evidence.average(f"{name}_noise", squared(slope[:, 0] - given[:, 0]) * passed, _POWER_TIME)
    return evidence.average(f"{name}_power", squares, _POWER_TIME).split(count, dim=1), _SIGMAS**2 * noise
