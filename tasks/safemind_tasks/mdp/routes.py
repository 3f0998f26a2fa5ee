"""Walking a course: the command, the end of the episode, and the curriculum."""

from typing import Any

import torch
from isaaclab.envs.mdp.commands.velocity_command import UniformVelocityCommand
from torch import Tensor

from safemind.terrains.route import steer
from safemind.walking.recipe import ROUTE_SHARE, ROUTE_SPEED

_BORDER = 0.25


class RouteCommand(UniformVelocityCommand):
    """Most robots are steered along their course for a whole episode. The rest, and all on T1, get random commands."""

    def __init__(self, cfg: Any, env: Any) -> None:
        super().__init__(cfg, env)
        self.on_route = torch.zeros(self.num_envs, dtype=torch.bool, device=self.device)
        self._speed = torch.zeros(self.num_envs, device=self.device)
        terrain = env.scene.terrain
        self._rough = torch.tensor([family != "T1" for family in terrain.families], device=self.device)

    def reset(self, env_ids: Any = None) -> dict[str, Any]:
        ids = slice(None) if env_ids is None else env_ids
        rough = self._rough[self._env.scene.terrain.terrain_types[ids]]
        self.on_route[ids] = rough & (torch.rand_like(self._speed[ids]) < ROUTE_SHARE)
        self._speed[ids] = torch.empty_like(self._speed[ids]).uniform_(*ROUTE_SPEED)
        return super().reset(env_ids)

    def _update_command(self) -> None:
        super()._update_command()
        along = torch.stack([self._speed, *steer(_place(self._env)[:, 1], self.robot.data.heading_w.torch)], dim=1)
        self.vel_command_b.copy_(along.where(self.on_route[:, None], self.vel_command_b))


def _place(env: Any) -> Tensor:
    return (env.scene["robot"].data.root_link_pos_w.torch - env.scene.env_origins)[:, :2]


def left_course(env: Any) -> Tensor:
    """Past the finish, or about to step onto a neighbouring course."""
    (x, y), terrain = _place(env).unbind(1), env.scene.terrain
    return (x > terrain.finish) | (x < terrain.bounds[0, 0] + _BORDER) | (y.abs() > terrain.bounds[1, 1] - _BORDER)


def course_levels(env: Any, env_ids: Any, command_name: str) -> Tensor:
    """A robot that was steered along its course moves up if it finished, and down if it fell or stopped half-way."""
    terrain, ids = env.scene.terrain, torch.arange(env.num_envs, device=env.device)[env_ids]
    tried = env.command_manager.get_term(command_name).on_route[ids] & (env.episode_length_buf[ids] > 0)
    progress, fell = _place(env)[ids, 0] / terrain.finish, env.termination_manager.terminated[ids]
    terrain.update_env_origins(ids, tried & ~fell & (progress > 1), tried & (fell | (progress < 0.5)))
    return terrain.terrain_levels.float().mean()
