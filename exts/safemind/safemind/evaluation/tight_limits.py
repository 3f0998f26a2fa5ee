"""Finds, for one policy, limits so tight that it breaks each of them on a set share of its steps."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from safemind.common.errors import UserError
from safemind.evaluation.chunks import CHUNK_SIZE, Chunk, Job
from safemind.evaluation.margins import heating, joint_room, pose_over_ground
from safemind.evaluation.methods import BASELINE
from safemind.robots import Robot
from safemind.runtime.bundle import Bundle
from safemind.sim.scenario import TIGHT_LIMITS, Scenario
from safemind.sim.truth import Truth

_LEAST_UPRIGHT = 0.5
"""The share of its steps for which the policy must stay up."""
_SMALLEST_LIMIT = 1e-3
"""A limit must be positive, even for a joint that rests on its stop."""
_LOWER_BOUNDS = ("joint_position", "height")


def tight_scenarios(bundle: Bundle, scenario: Scenario, seed: int) -> dict[str, Scenario]:
    """For each limit in `scenario.tighten`, the plain scenario on T1 that sets and judges that limit alone."""
    return {name: scenario.tightened(name, value) for name, value in calibrate(bundle, scenario, seed).items()}


def calibrate(bundle: Bundle, scenario: Scenario, seed: int) -> dict[str, float]:
    """Each limit's value, to four digits, from the upright steps of the seed's first unfiltered episodes on T1."""
    job = Job(bundle, replace(scenario, tighten=()), seed)
    rollout, truths, _ = job.simulate(Chunk("T1", BASELINE, 0, CHUNK_SIZE))
    robot, upright = rollout.world.robot, ~np.concatenate([truth["fallen"] for truth in truths])
    if upright.mean() < _LEAST_UPRIGHT:
        raise UserError(
            f"Unfiltered, this policy is upright on only {upright.mean():.0%} of its steps on flat ground, so there is "
            "no gait to set tight limits by."
        )
    heating_time = scenario.limits_on(robot).heating_time
    episodes, values = [extremes(robot, heating_time, truth) for truth in truths], {}
    for name in scenario.tighten:
        steps = np.concatenate([episode[name] for episode in episodes])[upright]
        value = np.quantile(steps, scenario.tight_share if name in _LOWER_BOUNDS else 1 - scenario.tight_share)
        values[name] = max(float(f"{value:.4g}"), _SMALLEST_LIMIT)
    return values


def described(values: Mapping[str, float]) -> dict[str, dict[str, float]]:
    """Each value under its name in `Limits`."""
    return {name: {TIGHT_LIMITS[name].field: value} for name, value in values.items()}


def extremes(robot: Robot, heating_time: float, truth: Truth) -> dict[str, np.ndarray]:
    """At each step, the value that the judge holds against each limit."""
    pose = pose_over_ground(robot, None, truth["qpos"])
    return {
        "joint_speed": np.abs(truth["joint_vel"]).max(1),
        "joint_position": joint_room(robot, truth).min(1),
        "torque": truth["peak_torque"].max(1),
        "power": truth["power"],
        "heating": heating(truth, heating_time).max(1),
        "tilt": np.maximum(np.abs(pose.roll), np.abs(pose.pitch)),
        "height": pose.height,
    }
