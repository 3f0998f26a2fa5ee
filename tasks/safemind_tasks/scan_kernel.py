# mypy: ignore-errors
# Warp compiles this function: its annotations are Warp types, which mypy cannot follow.
"""The terrain scan's look-ups, which take torch several times as long."""

import warp as wp

from safemind.compile.warp_launch import VECTORISED


@wp.kernel(module="unique", module_options=VECTORISED)
def scan(
    pose: wp.array2d(dtype=float),
    points: wp.array(dtype=wp.vec2),
    height: wp.array2d(dtype=float),
    corner: wp.vec2,
    cell: float,
    relative: wp.array2d(dtype=float),
    workers: int,
    first_worker: int,
) -> None:
    """The ground's height less the base's. `pose` is the position and then the quaternion, x y z w."""
    for robot in range(first_worker + wp.tid(), pose.shape[0], workers):
        x, y, z, w = pose[robot, 3], pose[robot, 4], pose[robot, 5], pose[robot, 6]
        ahead = wp.normalize(wp.vec2(1.0 - 2.0 * (y * y + z * z), 2.0 * (w * z + x * y))) / cell
        left, base = wp.vec2(-ahead[1], ahead[0]), (wp.vec2(pose[robot, 0], pose[robot, 1]) - corner) / cell
        for k in range(points.shape[0]):
            at = base + ahead * points[k][0] + left * points[k][1]
            row, column = wp.clamp(int(at[0]), 0, height.shape[0] - 1), wp.clamp(int(at[1]), 0, height.shape[1] - 1)
            relative[robot, k] = height[row, column] - pose[robot, 2]
