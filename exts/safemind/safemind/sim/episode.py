"""Everything that chance decides about one episode. It depends on the seed alone, so every method meets the same."""

import math
import zlib
from dataclasses import dataclass

import mujoco
import numpy as np

from safemind.robots import Robot
from safemind.sim.joystick import Joystick, draw_joystick
from safemind.sim.missions import MISSIONS, Mission, team_swap
from safemind.sim.routes import families_of
from safemind.sim.scenario import CHANGES, LEGS, POLICY_FAULTS, Scenario
from safemind.sim.scene import build_model
from safemind.terrains import Course, build_course

_LONGEST_STEP = 0.0025


def physics_step(rate_hz: float) -> float:
    """It divides both the filter's tick and 10 ms."""
    return 1 / rate_hz / math.ceil(1 / rate_hz / _LONGEST_STEP - 1e-9)


@dataclass(frozen=True)
class Episode:
    course: Course | None
    """None is an endless plane."""
    model: mujoco.MjModel
    speed: float
    delay: float
    gain_scale: np.ndarray
    """For kp and kd, (2, 12)."""
    strength: np.ndarray
    pushes: np.ndarray
    """The horizontal force in each push period. The first is zero."""
    start_joint_pos: np.ndarray
    noise: np.random.Generator
    mission: Mission
    perception: np.random.Generator
    joystick: Joystick | None
    fault: str
    """What goes wrong with the policy, or "none"."""
    fault_noise: np.random.Generator
    change: str
    """What changes in mid-episode, or "none"."""
    weak: np.ndarray
    """Flags the joints of the leg that may be weak."""

    def push_at(self, time: float, scenario: Scenario) -> np.ndarray:
        period, within = divmod(time, scenario.push_period)
        return self.pushes[int(period) % len(self.pushes)] if within < scenario.push_duration else np.zeros(2)


def draw_episode(robot: Robot, scenario: Scenario, route: str, seed: int, index: int) -> Episode:
    """Each source of chance has its own stream, so changing one setting leaves the others' draws alone."""
    streams = np.random.SeedSequence([seed, zlib.crc32(route.encode()), index]).spawn(9)
    terrain, body, pushes, noise, heft, errand, perception, sticks, faults = map(np.random.default_rng, streams)
    speed = body.uniform(*scenario.speed)
    course = None
    if route != "T1":
        length = max(speed * scenario.duration, 2.0)
        course = build_course(robot, families_of(route, terrain), length, scenario.difficulty, terrain)

    def spread(amount: float, shape: tuple[int, ...]) -> np.ndarray:
        return 1 + scenario.epistemic * amount * body.uniform(-1, 1, shape)

    low, high = scenario.friction
    friction = max(0.01, (low + high) / 2 * float(spread((high - low) / (high + low), ())))
    model = build_model(robot, physics_step(scenario.rate_hz), course, friction)
    scale = spread(scenario.mass_spread, (model.nbody,)) * heft.uniform(*scenario.mass_scale)
    model.body_mass[:] *= scale
    model.body_inertia[:] *= scale[:, None]
    add_payload(model, robot, scenario.payload)

    leg = body.integers(4)
    weak = np.arange(12) // 3 == (LEGS.index(scenario.weak_leg) if scenario.weak_leg in LEGS else leg)
    angle, size = pushes.random((int(scenario.duration / scenario.push_period) + 2, 2)).T
    force_range = [
        force + per_kg * robot.mass for force, per_kg in zip(scenario.push_force, scenario.push_per_kg, strict=True)
    ]
    directions = np.c_[np.cos(2 * np.pi * angle), np.sin(2 * np.pi * angle)]
    forces = np.interp(size, [0, 1], force_range)[:, None] * directions
    forces[0] = 0
    mission = MISSIONS[scenario.mission](robot, errand) if scenario.mission in MISSIONS else Mission()
    mission = team_swap(robot, index) if scenario.is_team else mission
    return Episode(
        course=course,
        model=model,
        speed=speed,
        delay=body.uniform(*scenario.delay),
        gain_scale=spread(scenario.gain_spread, (2, 12)),
        strength=np.where(weak, scenario.leg_strength, 1.0),
        pushes=forces,
        start_joint_pos=robot.spec.default_joint_pos + body.uniform(-0.02, 0.02, 12),
        noise=noise,
        mission=mission,
        perception=perception,
        joystick=draw_joystick(scenario.speed, scenario.duration, sticks) if scenario.has_joystick else None,
        fault=POLICY_FAULTS[index % len(POLICY_FAULTS)] if scenario.policy_fault == "each" else scenario.policy_fault,
        fault_noise=faults,
        change=CHANGES[index % len(CHANGES)] if scenario.change == "each" else scenario.change,
        weak=weak,
    )


def add_payload(model: mujoco.MjModel, robot: Robot, payload: float) -> None:
    """A point mass over the base's centre of mass, as a share of the robot's."""
    base, mass, height = model.body(1), payload * robot.mass, robot.standing_height / 4
    share, up = mass / (mass + base.mass[0]), np.empty(9)
    mujoco.mju_quat2Mat(up, base.iquat)
    base.inertia[:] += base.mass[0] * share * height**2 * (1 - up[6:] ** 2)
    base.ipos[2] += share * height
    base.mass[0] += mass
    mujoco.mj_setConst(model, mujoco.MjData(model))
