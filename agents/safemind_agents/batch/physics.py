# mypy: ignore-errors
# Warp compiles the last two functions: their annotations are Warp types, which mypy cannot follow.
"""A simulator of quadrupeds on blocks, and of nothing else, which makes it quick. MuJoCo stays the judge.

Only the feet and the shanks collide, since an episode ends before anything else could touch the ground.
"""

import math
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
import warp as wp
from torch import Tensor

from safemind.backup.switch import PERIOD
from safemind.common.layout import Layout
from safemind.common.sensor_noise import CONTACT_THRESHOLD, FORCE_LAG
from safemind.compile.warp_launch import VECTORISED, Launch, cpu_workers
from safemind.model import GRAVITY
from safemind.robots import Robot
from safemind.robots.description import Body as Link
from safemind.runtime import estimator
from safemind_agents.batch.courses import Box, Courses

STEP = 0.005
"""[s]"""
SUBSTEPS = round(PERIOD / STEP)
LONGEST_DELAY = 6
"""In steps."""
_ROBOTS_PER_THREAD = 32


class Model(NamedTuple):
    """The base, and then the twelve links. A foot is part of its shank."""

    masses: Annotated[Tensor, 13]
    centres: Annotated[Tensor, 39]
    inertias: Annotated[Tensor, 117]
    offsets: Annotated[Tensor, 36]
    axes: Annotated[Tensor, 36]
    feet: Annotated[Tensor, 12]
    stops: Annotated[Tensor, 24]
    stall: Annotated[Tensor, 12]
    back_emf: Annotated[Tensor, 12]
    armature: Tensor
    foot_radius: Tensor
    foot_load: Tensor
    origin: Annotated[Tensor, 2]
    cell: Tensor
    grid: Annotated[Tensor, 2]


class Body(NamedTuple):
    """What differs between the robots, and what is done to each."""

    mass_scales: Annotated[Tensor, 13]
    com_shift: Annotated[Tensor, 3]
    kp: Annotated[Tensor, 12]
    kd: Annotated[Tensor, 12]
    max_torque: Annotated[Tensor, 12]
    max_power: Tensor
    delay: Tensor
    """In steps."""
    friction: Tensor
    sink: Tensor
    """Of a foot, on rigid ground [m]."""
    course: Tensor
    push: Annotated[Tensor, 3]
    accel_bias: Annotated[Tensor, 3]
    force_gains: Annotated[Tensor, 4]


class Motion(NamedTuple):
    base_pos: Annotated[Tensor, 3]
    base_quat_wxyz: Annotated[Tensor, 4]
    base_lin_vel_w: Annotated[Tensor, 3]
    base_ang_vel_w: Annotated[Tensor, 3]
    joint_pos: Annotated[Tensor, 12]
    joint_vel: Annotated[Tensor, 12]
    queue: Annotated[Tensor, 12 * (LONGEST_DELAY + 1)]
    """The targets of this step, and of those before it."""
    joint_vels: Annotated[Tensor, 12 * SUBSTEPS]
    torques: Annotated[Tensor, 12 * SUBSTEPS]
    """Both are of the latest steps, newest first."""
    impulses: Annotated[Tensor, 24]
    foot_pos: Annotated[Tensor, 12]
    sole_vel: Annotated[Tensor, 12]
    foot_force: Annotated[Tensor, 4]
    felt_force: Annotated[Tensor, 4]
    standing_for: Annotated[Tensor, 4]
    velocity_error: Annotated[Tensor, 3]
    velocity_variance: Tensor


BODY, MOTION = Layout(Body), Layout(Motion)


def physics(robot: Robot, courses: Courses, bodies: Tensor, motions: Tensor, steps: int = SUBSTEPS) -> Launch:
    """Each call advances the packed `motions` by so many steps, in place, holding the first targets of their queues."""
    links = [(link.mass, link.com, link.inertia) for link in (robot.base, *robot.links)]
    links[3::3] = map(_with_foot, robot.links[2::3], robot.feet)
    model = Model(
        *zip(*links, strict=True),
        offsets=[link.offset for link in robot.links],
        axes=robot.joint_axes,
        feet=[foot.offset for foot in robot.feet],
        stops=robot.joint_stops,
        stall=robot.stall_torques,
        back_emf=robot.stall_torques / robot.speed_limits,
        armature=robot.spec.armature,
        foot_radius=robot.foot_radius,
        foot_load=robot.mass * GRAVITY / 4,
        origin=courses.origin,
        cell=courses.cell,
        grid=courses.owners.shape[1:],
    )
    packed = motions.new_tensor(np.concatenate([np.ravel(part) for part in model]))
    workers = len(motions) if motions.is_cuda else cpu_workers(len(motions), _ROBOTS_PER_THREAD)
    arguments = [packed, courses.boxes, courses.owners.flatten(), bodies, motions, steps, workers]
    return Launch(step_all, arguments, workers, motions.device)


def _with_foot(shank: Link, foot: Link) -> tuple[float, np.ndarray, np.ndarray]:
    mass, apart = shank.mass + foot.mass, foot.offset + foot.com - shank.com
    spread = shank.mass * foot.mass / mass * (apart @ apart * np.eye(3) - np.outer(apart, apart))
    return mass, shank.com + apart * foot.mass / mass, shank.inertia + foot.inertia + spread


def _struct(kind: type) -> str:
    fields = (f"{name}[{size}]" if size > 1 else name for name, size in Layout(kind).sizes.items())
    return f"struct {kind.__name__} {{ float {', '.join(fields)}; }};"


SOURCE = f"""
constexpr float STEP = {STEP}, GRAVITY = {GRAVITY}, CONTACT_THRESHOLD = {CONTACT_THRESHOLD},
    FORCE_SHARE = {-math.expm1(-STEP / FORCE_LAG)}, VELOCITY_NOISE = {estimator.VELOCITY_NOISE},
    SETTLING_TIME = {estimator.SETTLING_TIME}, LEG_VARIANCE = {estimator.LEG_SPEED_STD**2};
{" ".join(map(_struct, (Model, Box, Body, Motion)))}
const Model& model = *(const Model*)packed.data;
const Box* blocks = (const Box*)boxes.data;
const int* owners = grids.data;
const Body body = ((const Body*)bodies.data)[robot];
Motion& stored = ((Motion*)motions.data)[robot];
{Path(__file__).with_suffix(".h").read_text("utf-8")}"""
_Rows = wp.array2d(dtype=float)


@wp.func_native(SOURCE)
def _step_one(  # noqa: ANN202
    packed: wp.array(dtype=float),
    boxes: _Rows,
    grids: wp.array(dtype=int),
    bodies: _Rows,
    motions: _Rows,
    steps: int,
    robot: int,
): ...


@wp.kernel(module="unique", module_options=VECTORISED)
def step_all(
    packed: wp.array(dtype=float),
    boxes: _Rows,
    grids: wp.array(dtype=int),
    bodies: _Rows,
    motions: _Rows,
    steps: int,
    workers: int,
    first_worker: int,
) -> None:
    for robot in range(first_worker + wp.tid(), motions.shape[0], workers):
        _step_one(packed, boxes, grids, bodies, motions, steps, robot)
