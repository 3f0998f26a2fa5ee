# mypy: ignore-errors
# Warp compiles these functions: their annotations are Warp types, which mypy cannot follow.
"""`predict` as one kernel, for rollouts. In torch it is many small operators, and unrolled it is too long.

The body is C++, because Warp's own matrices are copied at each use, which makes them slower than torch.
"""

from pathlib import Path

import torch
import warp as wp
from torch import Tensor

from safemind.compile.warp_launch import VECTORISED, Launch, cpu_workers
from safemind.model.prediction import FAR_STEPS, NEAR_STEPS, QUEUE_STEPS, STEP, Affine, Horizon, Prediction

_ROBOTS_PER_THREAD = 256
_TABLES, _WIDTH = 8, 16
_BODY = f"""
constexpr int QUEUE_STEPS = {QUEUE_STEPS}, NEAR_STEPS = {NEAR_STEPS}, FAR_STEPS = {FAR_STEPS}, WIDTH = {_WIDTH};
constexpr float STEP = {STEP}f;
{Path(__file__).with_suffix(".h").read_text("utf-8")}"""


def predict_in_kernel(*arguments: Tensor) -> Prediction:
    """It takes what `predict` does, in float32, and gives no gradients."""
    pos, vel, drift, mobility, kp, kd, queue, targets, delay, window = arguments
    given = torch.cat([torch.stack([pos, vel, drift, kp, kd, targets], dim=1), queue, mobility], dim=1).contiguous()
    tables, times = given.new_empty(len(given), _TABLES, 12, _WIDTH), torch.cat([delay, window], dim=1)
    workers = len(given) if given.is_cuda else cpu_workers(len(given), _ROBOTS_PER_THREAD)
    Launch(predict_all, [given, times, tables.flatten(2), workers], workers, given.device)()
    arrival_pos, arrival_vel, next_pos = tables[:, :3, :, 0].unbind(1)
    in_window, *ahead = (Affine(table[..., 0], table[..., 1:13]) for table in tables[:, 3:].unbind(1))
    next_vel = (next_pos - arrival_pos) / STEP
    return Prediction(arrival_pos, arrival_vel, next_vel, in_window, Horizon(*ahead[:2]), Horizon(*ahead[2:]))


@wp.func_native(_BODY)
def _predict_one(  # noqa: ANN202
    given: wp.array3d(dtype=float), tables: wp.array3d(dtype=float), robot: int, delay: float, window: float
): ...


@wp.kernel(module="unique", module_options=VECTORISED)
def predict_all(
    given: wp.array3d(dtype=float),
    times: wp.array2d(dtype=float),
    tables: wp.array3d(dtype=float),
    workers: int,
    first_worker: int,
) -> None:
    for robot in range(first_worker + wp.tid(), given.shape[0], workers):
        _predict_one(given, tables, robot, times[robot, 0], times[robot, 1])
