"""Disturbances."""

import math

import torch
from isaaclab.envs import ManagerBasedRLEnv
from isaaclab.managers import EventTermCfg, ManagerTermBase, SceneEntityCfg


class push_with_force(ManagerTermBase):
    """Horizontal pushes on a body, in a random direction and at random times. Run it at every step."""

    def __init__(self, cfg: EventTermCfg, env: ManagerBasedRLEnv) -> None:
        super().__init__(cfg, env)
        self.force_w = torch.zeros(env.num_envs, 1, 3, device=env.device)
        self._wait = self._uniform(cfg.params["pause_range"])

    def _uniform(self, bounds: tuple[float, float]) -> torch.Tensor:
        return torch.empty(self.num_envs, device=self.device).uniform_(*bounds)

    def reset(self, env_ids: torch.Tensor | slice | None = None) -> None:
        ids = slice(None) if env_ids is None else env_ids
        self._wait[ids] = self._uniform(self.cfg.params["pause_range"])[ids]
        self.force_w[ids] = 0.0

    def __call__(
        self,
        env: ManagerBasedRLEnv,
        env_ids: torch.Tensor | None,
        asset_cfg: SceneEntityCfg,
        force_range: tuple[float, float],
        duration: float,
        pause_range: tuple[float, float],
    ) -> None:
        waiting = self._wait > 0
        self._wait -= env.step_dt
        starts, ends = waiting & (self._wait <= 0), self._wait <= -duration
        angle = self._uniform((0.0, 2 * math.pi))
        direction = torch.stack([angle.cos(), angle.sin(), torch.zeros_like(angle)], dim=1)
        drawn = (self._uniform(force_range)[:, None] * direction)[:, None]
        self.force_w.copy_(torch.where(starts[:, None, None], drawn, self.force_w) * ~ends[:, None, None])
        self._wait.copy_(torch.where(ends, self._uniform(pause_range), self._wait))
        env.scene[asset_cfg.name].permanent_wrench_composer.set_forces_and_torques_index(
            forces=self.force_w, body_ids=asset_cfg.body_ids, is_global=True
        )
