"""Reads from a running environment what its policy observes and how its actions become joint targets."""

from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from isaaclab.envs import mdp as stock
from torch import Tensor

from safemind.common.errors import UserError
from safemind.policies.spec import ObservationSpec, PolicySpec
from safemind_tasks.mdp import observations

_SOURCES = {
    observations.base_link_lin_vel: "base_lin_vel",
    stock.base_lin_vel: "base_lin_vel",
    stock.base_ang_vel: "base_ang_vel",
    stock.projected_gravity: "projected_gravity",
    stock.generated_commands: "command",
    observations.governed_command: "command",
    observations.shown_joint_pos: "joint_pos",
    stock.joint_pos: "joint_pos",
    stock.joint_pos_rel: "joint_pos",
    stock.joint_vel: "joint_vel",
    stock.joint_vel_rel: "joint_vel",
    stock.last_action: "last_action",
    observations.gait_clock: "gait_clock",
    observations.terrain_scan: "terrain_scan",
    stock.height_scan: "height_scan",
}
_STOCK_SCAN_OFFSET = 0.5


class Wiring(NamedTuple):
    """From actions to joint targets."""

    joints: list[str]
    scale: Tensor
    offset: Tensor
    clip: Tensor | None
    max_action: float


def describe_policy(env: Any, term: Any, groups: list[str], wiring: Wiring) -> dict[str, Any]:
    """A `PolicySpec` as a dict, or the reason why there is none under "unsupported"."""
    joints, scale, offset, clip, max_action = wiring
    try:
        if env.action_manager.total_action_dim != 12:
            raise UserError("its actions are not the twelve joint targets alone")
        manager = env.observation_manager
        terms = [
            _observation(env, term, name, cfg, shape)
            for group in groups
            for name, cfg, shape in zip(
                manager.active_terms[group],
                manager._group_obs_term_cfgs[group],
                manager.group_obs_term_dim[group],
                strict=True,
            )
        ]
        if sum(term.points is not None for term in terms) > 1:
            raise UserError("it has more than one height scan")
    except UserError as error:
        return {"unsupported": str(error)}
    return asdict(
        PolicySpec(
            observations=terms,
            action_joints=list(joints),
            action_scale=scale.tolist(),
            action_offset=offset.tolist(),
            max_action=max_action,
            rate_hz=1 / env.step_dt,
            target_range=None if clip is None else clip.clamp(-1e6, 1e6).tolist(),
        )
    )


def _observation(env: Any, term: Any, name: str, cfg: Any, shape: tuple[int, ...]) -> ObservationSpec:
    asset, source = env.scene[term.cfg.asset_name], _SOURCES.get(cfg.func)
    if source is None or cfg.history_length or cfg.modifiers or (source == "command" and shape != (3,)):
        raise UserError(f"the runtime cannot compute its observation {name!r}")
    details: dict[str, Any] = {}
    if source.startswith("joint"):
        ids = cfg.params["asset_cfg"].joint_ids if "asset_cfg" in cfg.params else slice(None)
        ids = term.sensors.joints if cfg.func is observations.shown_joint_pos else ids
        ids = ids.tolist() if isinstance(ids, Tensor) else ids
        details["joints"] = np.array(asset.joint_names)[ids].tolist()
        if cfg.func in (stock.joint_pos_rel, observations.shown_joint_pos):
            details["offset"] = asset.data.default_joint_pos.torch[0, ids].tolist()
    elif cfg.func is stock.base_lin_vel:
        details["point"] = asset.data.body_com_pos_b.torch[:, 0].mean(0).tolist()
    elif source == "gait_clock":
        details["frequency"] = cfg.params["frequency"]
    elif source == "terrain_scan":
        details["height"], details["reach"] = cfg.params["standing_height"], cfg.params.get("reach")
    elif source == "height_scan":
        details = _height_scan(env.scene.sensors[cfg.params["sensor_cfg"].name].cfg, term, name)
        details["offset"] = cfg.params.get("offset", _STOCK_SCAN_OFFSET)
    scale = 1.0 if cfg.scale is None else cfg.scale.tolist()
    return ObservationSpec(source, scale=scale, clip=cfg.clip and list(cfg.clip), **details)


def _height_scan(sensor: Any, term: Any, name: str) -> dict[str, Any]:
    robot = term.sensors.robot
    starts, directions = sensor.pattern_cfg.func(sensor.pattern_cfg, "cpu")
    on_base = sensor.prim_path.rpartition("/")[2] == term.sensors.base_name
    level = sensor.ray_alignment == "yaw" and not directions[:, :2].any() and not any(sensor.offset.rot[:3])
    if not (on_base and level):
        raise UserError(f"the rays of its observation {name!r} do not go straight down from around the base")
    if term.cfg.terrain_scan is not None:
        raise UserError(f"its observation {name!r} and the filter's terrain scan lie on different grids")
    points = starts[:, :2].double().numpy() + sensor.offset.pos[:2]
    return {"points": points.round(6).tolist(), "height": robot.standing_height}
