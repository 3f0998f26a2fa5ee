"""What the filter may know about the simulated robot: noisy sensor readings and the drives' nominal gains."""

import re
from typing import Any

import torch
from isaaclab.utils.math import quat_mul

from safemind.dynamics import GRAVITY, State
from safemind.errors import UserError
from safemind.robots import Robot
from safemind.terrains.scan import scan_points
from safemind_tasks.courses import CourseGrid
from safemind_tasks.mdp.ground import relative_heights


def positions(kind: str, wanted: tuple[str, ...], available: list[str]) -> list[int]:
    """Where each wanted name is."""
    missing = [name for name in wanted if name not in available]
    if missing:
        raise UserError(f"The filter needs the {kind} {', '.join(missing)}, but found only {', '.join(available)}.")
    return [available.index(name) for name in wanted]


def nominal_gains(asset_cfg: Any, joint_names: tuple[str, ...], field: str) -> list[float]:
    """The configured "stiffness" or "damping" of each joint, before any randomization."""

    def gain(joint: str) -> float:
        for actuator in asset_cfg.actuators.values():
            value = getattr(actuator, field)
            by_pattern = value if isinstance(value, dict) else dict.fromkeys(actuator.joint_names_expr, value)
            for pattern, number in by_pattern.items():
                driven = any(re.fullmatch(expression, joint) for expression in actuator.joint_names_expr)
                if driven and number is not None and re.fullmatch(pattern, joint):
                    return float(number)
        raise UserError(f"No actuator configuration gives the {field} of {joint}. The filter needs PD drives.")

    return [gain(joint) for joint in joint_names]


def origin_velocity(asset: Any) -> torch.Tensor:
    """Of the base's origin, base frame. On OvPhysX, `root_link_lin_vel_b` is that of its centre of mass instead."""
    data = asset.data
    return data.root_com_lin_vel_b.torch - data.root_com_ang_vel_b.torch.cross(data.body_com_pos_b.torch[:, 0], dim=1)


class TerrainScanner:
    """The scan of `safemind.terrains.scan`."""

    def __init__(self, cfg: Any, env: Any, asset: Any, robot: Robot) -> None:
        if not isinstance(env.scene.terrain, CourseGrid):
            raise UserError("A terrain scan needs the scene's terrain to be a CourseGridCfg.")
        self._cfg, self._env, self._asset = cfg, env, asset
        self._points = torch.tensor(scan_points(robot), dtype=torch.float32, device=env.device)
        self.dropout = torch.zeros(env.num_envs, 1, device=env.device)

    def reset(self, env_ids: torch.Tensor | slice) -> None:
        rate = torch.empty_like(self.dropout[env_ids]).uniform_(*self._cfg.dropout_range)
        self.dropout[env_ids] = rate.masked_fill(torch.rand_like(rate) < self._cfg.no_map_share, 1.0)

    def true_heights(self) -> torch.Tensor:
        return relative_heights(self._env, self._asset, self._points)

    def read(self) -> torch.Tensor:
        heights = self.true_heights()
        noisy = heights + self._cfg.noise * torch.randn_like(heights)
        return noisy.masked_fill(torch.rand_like(heights) < self.dropout, torch.nan)


class Sensors:
    """Reads a `State` in the order of the robot's description, whatever the engine's order is."""

    def __init__(self, cfg: Any, env: Any, robot: Robot) -> None:
        if cfg.contact_sensor_name not in env.scene.sensors:
            raise UserError(f"The filter needs a contact sensor on the feet, named {cfg.contact_sensor_name!r}.")
        self._asset, self._contacts = env.scene[cfg.asset_name], env.scene.sensors[cfg.contact_sensor_name]
        if self._contacts.cfg.update_period > env.physics_dt:
            raise UserError(f"The sensor {cfg.contact_sensor_name!r} must update at each physics step for the filter.")
        joints = positions("joints", robot.spec.joint_names, self._asset.joint_names)
        feet = positions("contact bodies", robot.spec.foot_names, self._contacts.body_names)
        self._joints, self._feet = torch.tensor(joints, device=env.device), torch.tensor(feet, device=env.device)
        self._threshold = cfg.contact_threshold * robot.mass * GRAVITY
        noise = cfg.noise
        stds = [noise.tilt, noise.lin_vel, noise.ang_vel, noise.joint_pos, noise.joint_vel] if noise else [0.0] * 5
        self._std = torch.tensor(stds).repeat_interleave(torch.tensor([3, 3, 3, 12, 12])).to(env.device)
        self._scale_range = noise.scale_range if noise else (0.0, 0.0)
        self._scale = torch.ones(env.num_envs, 1, device=env.device)
        self.scanner = cfg.terrain_scan and TerrainScanner(cfg.terrain_scan, env, self._asset, robot)

    def reset(self, env_ids: torch.Tensor | slice) -> None:
        self._scale[env_ids] = torch.empty_like(self._scale[env_ids]).uniform_(*self._scale_range)
        if self.scanner:
            self.scanner.reset(env_ids)

    def read(self) -> State:
        data = self._asset.data
        noise = torch.randn(len(self._scale), len(self._std), device=self._std.device) * self._std * self._scale
        tilt, lin_vel, ang_vel, joint_pos, joint_vel = noise.split([3, 3, 3, 12, 12], dim=1)
        quat_xyzw = quat_mul(data.root_link_quat_w.torch, torch.cat([tilt / 2, torch.ones_like(self._scale)], dim=1))
        load = self._contacts.data.net_normal_forces_w.torch[:, self._feet].norm(dim=-1)
        return State(
            base_quat_wxyz=quat_xyzw.roll(1, dims=1),
            base_lin_vel=origin_velocity(self._asset) + lin_vel,
            base_ang_vel=data.root_com_ang_vel_b.torch + ang_vel,
            joint_pos=data.joint_pos.torch[:, self._joints] + joint_pos,
            joint_vel=data.joint_vel.torch[:, self._joints] + joint_vel,
            foot_contact=(load > self._threshold).float(),
            terrain_heights=self.scanner.read() if self.scanner else None,
        )
