"""From the user's command to the one that the policy may follow.

    command ── speed limits ── detour ── smoothing ── command QP ── policy

The QP comes last, so keeping a distance beats keeping a speed.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from safemind.common.rotations import yaw_of
from safemind.common.status import QPStatus
from safemind.semantics.command_rows import (
    HARD_CONFIDENCE,
    RESPONSE_TIME,
    ROW,
    ROWS,
    SMOOTHING_TIME,
    TOP_COMMAND,
    TRACKING_RANGE,
    TRACKING_TIME,
)
from safemind.semantics.context import NO_PATCH, ROUGHNESS_SCALE
from safemind.semantics.detour import Detour, Obstacle
from safemind.semantics.footprint import Footprint
from safemind.semantics.rules import GENTLE_ACCELERATION
from safemind.semantics.surroundings import Duty, Surroundings, widening
from safemind.semantics.team import Team

NO_CEILING = 1e3
_GAP = ROW.index("gap")
_SIGHT = 6.0
"""A zone to keep out of is ignored beyond this, on top of any stated distance [m]."""
_SECTORS = 10
_PLAIN_GAINS = (0.0, 1.0, 1.65)
"""Margin, alpha and kappa for what has no region, such as the team, and for everything if there is no encoder."""
_CROUCH, _LOWEST, _BOB = 0.78, 0.74, 0.1
"""Shares of the standing height: how low the robot walks when told to, how low it can, and how far it bobs."""
_CROUCH_TIME, _ENCODER_PERIOD = 1.0, 0.2


class Situation(NamedTuple):
    """Planar, in the world's frame."""

    position: np.ndarray
    yaw: float
    velocity: np.ndarray
    """In the heading's frame."""
    heights: np.ndarray
    """The terrain scan, which may be empty."""
    model_error: float

    @staticmethod
    def of(position: np.ndarray, state: np.ndarray, model_error: float) -> "Situation":
        """From the packed state."""
        return Situation(position[:2], yaw_of(*state[:4].tolist()), state[4:6], state[38:], model_error)

    @property
    def roughness(self) -> float:
        known = self.heights[np.isfinite(self.heights)]
        return ROUGHNESS_SCALE * float(known.std()) if len(known) else 0.0


class Allowed(NamedTuple):
    command: np.ndarray
    ceiling: float = NO_CEILING
    """The greatest height at which the base may walk [m]."""


Graph = Callable[..., Sequence[np.ndarray]]


class CommandFilter:
    """For one robot. `encoder` and `solver` run the exported `SemanticEncoder` and `CommandQP`."""

    def __init__(self, footprint: Footprint, encoder: Graph | None, solver: Graph, can_crouch: bool) -> None:
        self.footprint, self._encoder, self._solver, self._can_crouch = footprint, encoder, solver, can_crouch
        self.surroundings = Surroundings(can_crouch)
        self._team: Team | None = None
        self._team_age = 0.0
        self.detours = True
        self.reset()

    def reset(self) -> None:
        self._encoded, self._encoding, self._encoded_for = list[Duty](), np.zeros((0, 3)), 0.0
        self._detour, self._last = Detour(), np.zeros(3)
        self._velocity, self._expected, self._error_power = np.zeros(2), np.zeros(2), 0.08**2

    def __call__(self, now: Situation, command: np.ndarray, elapsed: float) -> Allowed:
        """`elapsed` is the time since the last call."""
        known, allowed = np.isfinite([*now.position, now.yaw, *now.velocity]).all(), Allowed(command)
        if known:
            self._track(now.velocity, elapsed)
        if self.surroundings.duties or self.surroundings.book.rules or self._team:
            allowed = self._filter(now, command, elapsed) if known else Allowed(np.zeros(3))
        self._last = allowed.command
        return allowed

    def set_team(self, team: Team | None) -> None:
        self._team, self._team_age = team, 0.0

    def pass_time(self, seconds: float) -> None:
        self._team_age += seconds
        self._encoded_for += seconds
        for mapped in self.surroundings.ages:
            self.surroundings.ages[mapped] += seconds

    def _track(self, velocity: np.ndarray, elapsed: float) -> None:
        self._velocity = self._velocity + (velocity - self._velocity) * min(1, elapsed / SMOOTHING_TIME)
        self._expected = self._expected + (self._last[:2] - self._expected) * min(1, elapsed / RESPONSE_TIME)
        error = min(((self._velocity - self._expected) ** 2).sum(), 1.0)
        self._error_power += (error - self._error_power) * min(1, elapsed / TRACKING_TIME)

    @property
    def tracking_error(self) -> float:
        return min(max(self._error_power**0.5, TRACKING_RANGE[0]), TRACKING_RANGE[1])

    def _filter(self, now: Situation, command: np.ndarray, elapsed: float) -> Allowed:
        to_world = np.array([[np.cos(now.yaw), -np.sin(now.yaw)], [np.sin(now.yaw), np.cos(now.yaw)]])
        velocity, body = to_world @ self._velocity, self.footprint
        discs = now.position + body.offsets[:, None] * to_world[:, 0]
        everywhere = [rule for rule in self.surroundings.book.rules if rule.label is None]
        speeds = [self._under(rule.top_speed, _PLAIN_GAINS[2]) for rule in everywhere if rule.top_speed is not None]
        heights = [_CROUCH * body.standing_height for rule in everywhere if rule.kind == "crouch"]
        rows, obstacles = [np.zeros((0, len(ROW) + 3))], []

        duties = self._relevant(now.position)
        for duty, (margin, alpha, kappa) in zip(duties, self._gains(duties, now).tolist(), strict=True):
            rule, region, age = duty.rule, duty.region, self.surroundings.ages[duty.mapped]
            shift, stale = age * region.velocity, 0.0 if duty.mapped else widening(age, duty.mobile)
            height = _CROUCH * body.standing_height
            if region.ceiling is not None:
                height = region.ceiling - body.top - _BOB * body.standing_height
            too_low = height < (_LOWEST if self._can_crouch else 1.05) * body.standing_height
            if rule.kind in ("keep_out", "keep_in") or (rule.kind == "crouch" and too_low):
                # The network chooses a margin only where the user gave none.
                margin = (margin if rule.distance is None else rule.distance) + stale
                edges = self._edge_rows(duty, discs - shift, to_world[:, 1], velocity)
                rows.append(np.c_[edges, np.tile([margin, alpha, kappa], (len(edges), 1))])
                if region.confidence >= HARD_CONFIDENCE / 2:
                    buffer = kappa * np.hypot(self.tracking_error / alpha, region.uncertainty)
                    reach = margin + buffer + body.radius + body.half_length / 2
                    outline = region.outline + shift - now.position
                    if rule.kind != "keep_in" and edges[:, _GAP].min() > -body.radius:
                        obstacles.append(Obstacle(outline, reach + region.radius, velocity=region.velocity))
                    elif rule.kind == "keep_in" and not region.is_circle:
                        obstacles.append(Obstacle(outline, reach, passable=False))
                continue
            gap = region.signed_distance(discs - shift).min() - body.radius - stale - kappa * region.uncertainty
            gap -= margin if rule.distance is None else rule.distance
            speed = float(np.hypot(*(velocity - region.velocity)))
            if rule.top_speed is not None:
                speeds.append(self._under(rule.top_speed, kappa) + alpha * max(0.0, gap - 2 * RESPONSE_TIME * speed))
            elif gap < _CROUCH_TIME * max(speed, np.hypot(*command[:2])):
                heights.append(height)
        if self._team:
            mates = self._team.rows(now.position, velocity, self._team_age, widening(self._team_age, True))
            rows.append(np.c_[mates, np.tile(_PLAIN_GAINS, (len(mates), 1))])
            places = self._team.positions + self._team_age * self._team.velocities - now.position
            obstacles += [Obstacle(place[None], 1.25 * self._team.separation, teammate=True) for place in places]

        reference = self._reference(command, to_world, min(speeds, default=np.inf), obstacles)
        if any(rule.kind == "gentle" for rule in everywhere):
            change = reference - self._last
            reference = self._last + change * min(
                1, GENTLE_ACCELERATION / 3 * elapsed / (np.linalg.norm(change) + 1e-9)
            )
        return Allowed(self._solve(reference, np.concatenate(rows), to_world), min(heights, default=NO_CEILING))

    def _under(self, limit: float, kappa: float) -> float:
        """The command at which the real speed stays under `limit`."""
        return max(limit - kappa * self.tracking_error, 0.6 * limit)

    def _relevant(self, position: np.ndarray) -> list[Duty]:
        """Those in sight. Zones with one label that the robot may stay in are alternatives, so the best one counts."""
        duties, homes = [], dict[object, tuple[float, Duty]]()
        for duty in self.surroundings.duties:
            own = position - self.surroundings.ages[duty.mapped] * duty.region.velocity
            if duty.region.confidence == 0:
                continue
            if duty.rule.kind == "keep_in":
                candidate = float(duty.region.signed_distance(own[None])[0]), duty
                homes[duty.rule] = min(homes.get(duty.rule, candidate), candidate, key=lambda pair: pair[0])
                continue
            centre, radius = duty.region.extent
            if np.hypot(*(own - centre)) - radius < _SIGHT + (duty.rule.distance or 0) + 4 * duty.region.uncertainty:
                duties.append(duty)
        return duties + [duty for _, duty in homes.values()]

    def _gains(self, duties: list[Duty], now: Situation) -> np.ndarray:
        """The encoder runs again when the duties change, and otherwise now and then."""
        if not duties or self._encoder is None:
            return np.tile(_PLAIN_GAINS, (len(duties), 1))
        same = len(duties) == len(self._encoded) and all(a is b for a, b in zip(duties, self._encoded, strict=True))
        if same and self._encoded_for < _ENCODER_PERIOD:
            return self._encoding
        own = [
            np.hypot(*self._velocity),
            self.tracking_error,
            self.footprint.standing_height,
            now.roughness,
            now.model_error,
        ]
        regions = [duty.region for duty in duties]
        features = [[*own, region.confidence, region.uncertainty, np.hypot(*region.velocity)] for region in regions]
        patches = [NO_PATCH if region.appearance is None else region.appearance for region in regions]
        (self._encoding,) = self._encoder(
            np.array(features, np.float32), np.array(patches), np.array([d.text for d in duties])
        )
        self._encoded, self._encoded_for = duties, 0.0
        return self._encoding

    def _edge_rows(self, duty: Duty, discs: np.ndarray, left: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        """For each disc of the footprint, the nearest edge in each direction."""
        region, side = duty.region, -1 if duty.rule.kind == "keep_in" else 1
        vectors, inside = region.from_edges(discs)
        lengths = np.sqrt((vectors**2).sum(2))
        vectors = np.where(lengths[..., None] > 1e-9, vectors / np.maximum(lengths, 1e-9)[..., None], left)
        signs = side * (1 - 2 * inside)
        gaps = signs[:, None] * lengths - side * region.radius - self.footprint.radius
        # On the wrong side, only the nearest way out of all counts. Discs that chose differently would cancel out.
        if (wrong := gaps.min(1) < -self.footprint.radius).all() or (not region.is_circle and wrong[1]):
            disc, edge = np.array([1]), lengths[1:2].argmin(1)
        else:
            sectors = np.round(np.arctan2(vectors[..., 1], vectors[..., 0]) * (_SECTORS / (2 * np.pi))) % _SECTORS
            groups = np.where(wrong[:, None], 0, sectors) + _SECTORS * np.arange(len(discs))[:, None]
            order = np.argsort(lengths, axis=None)
            disc, edge = np.divmod(order[np.unique(groups.ravel()[order], return_index=True)[1]], lengths.shape[1])
        normal = signs[disc, None] * vectors[disc, edge]
        drift, lever = normal @ region.velocity, self.footprint.offsets[disc] * (normal @ left)
        softness = 4 * max(0.0, HARD_CONFIDENCE / region.confidence - 1)
        fixed = np.tile([region.uncertainty, softness, 1.0], (len(disc), 1))
        return np.c_[normal, lever, gaps[disc, edge], drift - normal @ velocity, drift, fixed]

    def _reference(
        self, command: np.ndarray, to_world: np.ndarray, top_speed: float, obstacles: list[Obstacle]
    ) -> np.ndarray:
        planar, limits = command[:2], TOP_COMMAND[:2]
        if self.detours:
            turned = self._detour(to_world @ planar, obstacles) @ to_world
            planar = planar if np.allclose(turned, planar) else turned / max(1.0, (np.abs(turned) / limits).max())
        return np.r_[planar * min(1.0, top_speed / (np.hypot(*planar) + 1e-12)), command[2]]

    def _solve(self, reference: np.ndarray, rows: np.ndarray, to_world: np.ndarray) -> np.ndarray:
        if not len(rows):
            return reference
        rows[:, :2] = rows[:, :2] @ to_world
        gap, closing, drift, uncertainty, softness, share, margin, alpha, kappa = rows[:, _GAP:].T
        room = share * alpha * (gap - margin - RESPONSE_TIME * closing.clip(min=0) - kappa * uncertainty) - drift
        chosen = np.zeros((1, ROWS, rows.shape[1]), np.float32)
        chosen[0, : len(rows)] = rows[np.argsort(np.where(softness > 0, room.clip(min=0.5), room))[:ROWS]]
        inputs = np.array(reference, np.float32)[None], chosen[..., : len(ROW)], chosen[..., len(ROW) :]
        command, status, binding = self._solver(*inputs, np.array([[self.tracking_error]], np.float32))
        if status[0] > QPStatus.RELAXED:
            return np.zeros(3)
        return command[0].astype(float) if binding.any() else reference
