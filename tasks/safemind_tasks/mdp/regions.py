"""A velocity command that passes through the command QP, among regions that exist only in the shield's mind."""

from typing import Any

import torch
from torch import Tensor

from safemind.command_filter.constraints import (
    HARD_CONFIDENCE,
    RESPONSE_TIME,
    SMOOTHING_TIME,
    TRACKING_RANGE,
    TRACKING_TIME,
)
from safemind.command_filter.context import FEATURES, ROUGHNESS_SCALE
from safemind.command_filter.footprint import Footprint
from safemind.command_filter.refinement import Encounter, Refiner
from safemind.control.port import find_shield_term
from safemind.control.weights import ready_parts
from safemind.robots import load_robot
from safemind_tasks.mdp.routes import RouteCommand
from safemind_tasks.mdp.sensing import origin_velocity

_REGIONS, _FAR = 2, 12.0
_FASTEST = 0.4
"""Of a moving region [m/s]."""


class RegionCommand(RouteCommand):
    """With each new command, discs appear in the robot's way. The policy is given what the QP allows.

    For a robot that is steered along its course, they appear too far off to matter.
    """

    def __init__(self, cfg: Any, env: Any) -> None:
        super().__init__(cfg, env)
        name = next(term.robot for term in vars(env.cfg.actions).values() if hasattr(term, "robot"))
        self._footprint, self._dt = Footprint.of(load_robot(name)), env.step_dt
        self.refiner = Refiner(ready_parts(name).encoder, env.step_dt, self.device)

        def zeros(*shape: int) -> Tensor:
            return torch.zeros(self.num_envs, *shape, device=self.device)

        self._allowed, self._scene, self._placed = zeros(3), zeros(), zeros().bool()
        self._velocity, self._expected, self._error_power = zeros(2), zeros(2), zeros(1) + 0.08**2
        self._pair, self._stated = zeros(_REGIONS).long(), zeros(_REGIONS).bool()
        self.centres, self._drift, self.radii = zeros(_REGIONS, 2), zeros(_REGIONS, 2), zeros(_REGIONS)
        self.metrics["intruding"] = zeros()

    @property
    def command(self) -> Tensor:
        return self._allowed

    def _resample_command(self, env_ids: Any) -> None:
        super()._resample_command(env_ids)
        self._placed[env_ids] = False
        self._allowed[env_ids] = 0.0

    def _place(self, position: Tensor, to_world: Tensor) -> None:
        """Just outside their margins, round the commanded direction."""
        new, pool = ~self._placed[:, None], self.refiner.pool
        pair, radius = torch.randint_like(self._pair, len(pool.gains)), 0.1 + 0.5 * torch.rand_like(self.radii)
        wanted = (to_world @ self.vel_command_b[:, :2, None])[..., 0]
        angle = torch.atan2(wanted[:, 1:], wanted[:, :1]) + 0.6 * torch.randn_like(radius)
        direction = torch.stack([angle.cos(), angle.sin()], dim=2)
        distance = self._footprint.separation / 2 + radius + pool.gains[pair, 0] + 0.5 + torch.rand_like(radius)
        distance += _FAR * self.on_route[:, None]
        pace = pool.features[pair, -1].clamp(max=_FASTEST)[..., None]
        self._pair, self.radii = pair.where(new, self._pair), radius.where(new, self.radii)
        self._stated = (torch.rand_like(radius) < 0.5).where(new, self._stated)
        self.centres = (position[:, None] + distance[..., None] * direction).where(new[..., None], self.centres)
        self._drift = (-pace * direction).where(new[..., None], self._drift)
        self._scene = self._scene + new[:, 0]
        self._placed.fill_(True)

    def _update_command(self) -> None:
        super()._update_command()
        yaw, position, dt = self.robot.data.heading_w.torch, self.robot.data.root_link_pos_w.torch[:, :2], self._dt
        to_world = torch.stack([yaw.cos(), -yaw.sin(), yaw.sin(), yaw.cos()], dim=1).unflatten(1, (2, 2))
        self._place(position, to_world)
        self.centres = self.centres + self._drift * dt
        self._velocity = self._velocity.lerp(origin_velocity(self.robot)[:, :2], dt / SMOOTHING_TIME)
        self._expected = self._expected.lerp(self._allowed[:, :2], dt / RESPONSE_TIME)
        error = (self._velocity - self._expected).square().sum(1, keepdim=True).clamp(max=1)
        self._error_power = self._error_power.lerp(error, dt / TRACKING_TIME)
        met = self._encounter((position[:, None] - self.centres) @ to_world, self._drift @ to_world)
        self._allowed.copy_(self.refiner(met))
        self.metrics["intruding"] += (self.refiner.room(met) < 0).any(1) * (dt / self._env.max_episode_length_s)

    def _encounter(self, from_centres: Tensor, drift: Tensor) -> Encounter:
        """Both arguments are in the heading's frame. Each constraint is for the footprint's nearest point."""
        body, tracking = self._footprint, self._error_power.sqrt().clamp(*TRACKING_RANGE)
        along = (-from_centres[..., 0]).clamp(-body.half_length, body.half_length)
        away = torch.stack([from_centres[..., 0] + along, from_centres[..., 1]], dim=2)
        distance = away.norm(dim=2).clamp(min=1e-6)
        term: Any = find_shield_term(self._env)
        normal, output = away / distance[..., None], term.output
        features = dict(zip(FEATURES, self.refiner.pool.features[self._pair].unbind(2), strict=True)) | {
            "speed": self._velocity.norm(dim=1, keepdim=True),
            "tracking_error": tracking,
            "robot_size": torch.full_like(tracking, body.standing_height),
            "roughness": ROUGHNESS_SCALE * term.sensors.scanner.true_heights().std(1, keepdim=True),
            "model_error": output.variance[:, :1] if output else torch.zeros_like(tracking),
            "region_speed": drift.norm(dim=2),
        }
        constraints = [
            *normal.unbind(2),
            along * normal[..., 1],
            distance - self.radii - body.radius,
            (normal * (drift - self._velocity[:, None])).sum(2),
            (normal * drift).sum(2),
            features["uncertainty"],
            4 * (HARD_CONFIDENCE / features["confidence"] - 1).relu(),
            torch.ones_like(distance),
        ]
        stacked = torch.stack(torch.broadcast_tensors(*features.values()), dim=2)
        reference = self.vel_command_b.clone()
        return Encounter(
            self._pair, self._stated, stacked, torch.stack(constraints, dim=2), reference, tracking, self._scene
        )
