"""The stand-ins for the operator who steers each robot, and for the perception that reports to its shield."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from safemind.command_filter.filter import CommandFilter
from safemind.command_filter.regions import Region
from safemind.command_filter.team import Team, Teammate
from safemind.common.rotations import heading, turned
from safemind.sim.episode import Episode
from safemind.sim.missions import TEAM_SIZE
from safemind.sim.trial import Trial
from safemind.terrains.route import HEADING_GAIN, MAX_YAW_RATE, steer

GOAL_RADIUS = 0.3
REPORT_PERIOD, _REPORT_DELAY, _TEAM_NOISE = 0.1, 0.05, 0.03
_SIDE_SPEED, _HALT_PERIOD, _HALT_TIME = 0.5, 4.0, 0.8


class Operator:
    """Steers along the course's centre line, straight at the mission's waypoints, or as the joystick says."""

    def __init__(self, world: Trial) -> None:
        self._world, self._speeds = world, np.array([episode.speed for episode in world.episodes])
        self._legs, self._since = [0] * len(self._speeds), [0.0] * len(self._speeds)

    def command(self) -> np.ndarray:
        truth, time = self._world.truth, self._world.time
        place, yaw = truth["base_pos"][:, :2], heading(truth["base_quat_wxyz"])
        if self._world.scenario.has_joystick:
            return np.array([episode.joystick.command(time) for episode in self._world.episodes if episode.joystick])
        if not self._world.episodes[0].mission.waypoints:
            return np.stack([self._speeds, *steer(place[:, 1], yaw)], axis=1, dtype=np.float32)
        aims = [self._aim(index, episode, place[index]) for index, episode in enumerate(self._world.episodes)]
        way = turned((np.array(aims) - place)[:, None], -yaw)[:, 0]
        distance = np.linalg.norm(way, axis=1) + 1e-9
        going = distance > GOAL_RADIUS / 2
        going &= not (self._world.episodes[0].mission.halts and time % _HALT_PERIOD > _HALT_PERIOD - _HALT_TIME)
        planar = way * (np.minimum(self._speeds, 0.15 + distance) / distance)[:, None]
        planar /= np.maximum(1, np.abs(planar[:, 1:]) / _SIDE_SPEED)
        turn = (HEADING_GAIN * np.arctan2(way[:, 1], way[:, 0])).clip(-MAX_YAW_RATE, MAX_YAW_RATE) * (distance > 0.5)
        return np.array(np.c_[planar, turn] * going[:, None], np.float32)

    def _aim(self, index: int, episode: Episode, position: np.ndarray) -> tuple[float, float]:
        waypoints, leg, time = episode.mission.waypoints, self._legs[index], self._world.time
        done = (
            np.hypot(*(position - waypoints[leg])) < GOAL_RADIUS or time - self._since[index] > episode.mission.patience
        )
        if done and leg + 1 < len(waypoints):
            self._legs[index], self._since[index] = leg + 1, time
        return waypoints[self._legs[index]]


def moved(region: Region, shift: np.ndarray) -> Region:
    return replace(region, rings=tuple(ring + shift for ring in region.rings))


def report(world: Trial, filters: Sequence[CommandFilter], believed: np.ndarray) -> None:
    """Tell each robot where the perceived regions and its teammates are, against its own `believed` position."""
    places, velocities = world.truth["base_pos"][:, :2], world.truth["com_vel"][:, :2]
    for index, (episode, commands) in enumerate(zip(world.episodes, filters, strict=True)):
        noise, seen_at = episode.perception, world.time - _REPORT_DELAY
        drift = believed[index, :2] - places[index]
        if episode.mission.perceived:
            regions = episode.mission.regions
            seen = [moved(r, drift + seen_at * r.velocity + noise.normal(0, r.uncertainty, 2)) for r in regions]
            commands.surroundings.set_regions(seen, _REPORT_DELAY)
        if world.scenario.is_team:
            first = index - index % TEAM_SIZE
            mates = [
                Teammate(places[mate] + drift + noise.normal(0, _TEAM_NOISE, 2), velocities[mate], _TEAM_NOISE)
                for mate in range(first, first + TEAM_SIZE)
                if mate != index
            ]
            scenario = world.scenario
            commands.set_team(
                Team(mates, commands.footprint.separation, scenario.radio_range, scenario.team_form == "composite")
            )
