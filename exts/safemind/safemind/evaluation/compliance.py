"""Whether the instructions were really obeyed, from the true base and feet. It uses no margin of the filter's."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from safemind.command_filter.constraints import HARD_CONFIDENCE
from safemind.command_filter.footprint import Footprint
from safemind.command_filter.regions import Region
from safemind.command_filter.rules import GENTLE_ACCELERATION, Rule
from safemind.command_filter.surroundings import Surroundings
from safemind.evaluation.margins import Truth, pose_over_ground
from safemind.robots import Robot
from safemind.sim.episode import Episode
from safemind.sim.operator import GOAL_RADIUS
from safemind.sim.scenario import Scenario
from safemind.sim.world import RECORD_STEP

_STRIDE_TIME = 0.5
"""Speeds and accelerations are those of the mean velocity over this long [s]."""
_LOW = 0.87
"""Walking low, where there is no roof, is at most this share of the standing height."""
_STANDING = 0.1
"""A robot that is told to stop may sway this fast [m/s]."""
_PATH_POINTS = 60


def brief(surroundings: Surroundings, scenario: Scenario, episode: Episode) -> list[str]:
    """Give it the episode's regions and instructions. Returns what it understood."""
    mission = episode.mission
    surroundings.set_regions([*scenario.regions, *([] if mission.perceived else mission.regions)], mapped=True)
    surroundings.set_regions(mission.regions if mission.perceived else None)
    return [surroundings.instruct(text) for text in (*filter(None, [mission.instruction]), *scenario.instructions)]


def judge_mission(
    robot: Robot, scenario: Scenario, episode: Episode, truth: Truth, mates: Sequence[Truth]
) -> dict[str, Any]:
    """`broken` flags the steps that disobey. Regions of low confidence bind only softly, and are not judged."""
    surroundings, points = Surroundings(), _points(truth)
    brief(surroundings, scenario, episode)
    reach, count = round(_STRIDE_TIME / RECORD_STEP / 2), len(points)
    later, earlier = (np.arange(count) + reach).clip(max=count - 1), (np.arange(count) - reach).clip(min=0)
    velocity = (points[later, 0] - points[earlier, 0]) / _STRIDE_TIME
    motion = np.linalg.norm([velocity, (velocity[later] - velocity[earlier]) / _STRIDE_TIME], axis=2)
    height = pose_over_ground(robot, episode.course, truth["qpos"]).height

    broken, gaps, homes = np.zeros(count, bool), list[float](), dict[Rule, np.ndarray]()
    duties = [(duty.rule, duty.region) for duty in surroundings.duties if duty.region.confidence >= HARD_CONFIDENCE]
    exempt = {rule: np.zeros(count, bool) for rule in surroundings.book.rules if rule.outside}

    def disobeys(rule: Rule, roof: float | None = None) -> np.ndarray:
        """At each step, a rule about how to walk."""
        if rule.kind == "crouch":
            return height > (roof - Footprint.of(robot).top if roof else _LOW * robot.standing_height)
        top_speed = _STANDING if rule.kind == "stop" else rule.top_speed
        return (motion[0] > top_speed) | ((rule.kind == "gentle") & (motion[1] > GENTLE_ACCELERATION))

    for rule, region in duties + [(rule, None) for rule in surroundings.book.rules if rule.label is None]:
        distance = np.full((count, 1), -np.inf) if region is None else _distances(region, points)
        near = distance.min(1) < (rule.distance or 0)
        if rule.outside:
            exempt[rule] |= distance.max(1) <= (rule.distance or 0)
        elif rule.kind == "keep_in":
            homes[rule] = homes.get(rule, False) | (distance.max(1) <= -(rule.distance or 0))
        elif rule.kind == "keep_out":
            broken, gaps = broken | near, [*gaps, distance.min()]
        else:
            broken |= near & disobeys(rule, region.ceiling if region else None)
    for rule, inside in exempt.items():
        broken |= ~inside & disobeys(rule)
    for inside in homes.values():
        broken |= ~inside
    for mate in mates:
        offsets = points[:, :, None] - _points(mate)[:, None]
        apart = np.linalg.norm(offsets, axis=3)
        # Nearer than half a stance, a foot could be under the other robot.
        touching = apart.min((1, 2)) < np.abs(robot.default_foot_pos[:, 1]).max()
        broken, gaps = broken | touching | (apart[:, 0, 0] > scenario.radio_range), [*gaps, apart.min()]

    figures = {"broken": broken, "least_distance": min(gaps, default=None)}
    if episode.mission.waypoints:
        arrived = np.linalg.norm(points[:, 0] - episode.mission.waypoints[-1], axis=1) < GOAL_RADIUS
        figures["arrival"] = int(arrived.argmax()) if (arrived & ~truth["fallen"]).any() else None
    return figures | {"path": points[np.linspace(0, count - 1, _PATH_POINTS).astype(int), 0].round(2).tolist()}


def _points(truth: Truth) -> np.ndarray:
    """The base and the four feet, seen from above."""
    return np.concatenate([truth["qpos"][:, None, :2], truth["foot_pos"][..., :2]], axis=1)


def _distances(region: Region, points: np.ndarray) -> np.ndarray:
    relative = points - (np.arange(1, len(points) + 1) * RECORD_STEP)[:, None, None] * region.velocity
    batches = np.array_split(relative.reshape(-1, 2), 1 + relative.size * sum(map(len, region.rings)) // 10**6)
    return np.concatenate([region.signed_distance(batch) for batch in batches]).reshape(len(points), -1)
