"""Describes a running environment's policy in the settings of a policy file: what it observes, and how it acts."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from isaaclab.envs import mdp as stock
from torch import Tensor

from safemind.terrains.scan import scan_points
from safemind_tasks.mdp import observations
from safemind_tasks.mdp.actions_cfg import CADENCE

_SOURCES = {
    observations.base_link_lin_vel: "base_lin_vel",
    stock.base_lin_vel: "base_lin_vel",
    stock.base_ang_vel: "base_ang_vel",
    stock.projected_gravity: "projected_gravity",
    stock.generated_commands: "command",
    observations.shown_joint_pos: "joint_pos",
    stock.joint_pos: "joint_pos",
    stock.joint_pos_rel: "joint_pos",
    stock.joint_vel: "joint_vel",
    stock.joint_vel_rel: "joint_vel",
    stock.last_action: "last_action",
    observations.foot_contact: "foot_contact",
    observations.gait_clock: "gait_clock",
    observations.limits: "limits",
    observations.terrain_scan: "terrain_scan",
    stock.height_scan: "height_scan",
}
_STOCK_SCAN_OFFSET = 0.5


def describe_policy(env: Any, action: Any, groups: list[str], clip_actions: float | None) -> dict[str, Any]:
    """`action` is the shielded term. Where there is no description, "unsupported" holds the reason."""
    has_cadence = env.action_manager.active_terms[-1] == CADENCE
    if env.action_manager.total_action_dim != 12 + has_cadence:
        return {"unsupported": "its actions are not the twelve joint targets alone"}
    terms = [term for group in groups for _, _, term in described_terms(env, action, group)]
    if len({str(term["points"]) for term in terms if "points" in term}) > 1:
        return {"unsupported": "its height scans lie on different grids"}
    own, gains = action.sensors.robot.spec.joint_names, action.settings.fields()
    described = {
        "robot": action.robot_name,
        "rate_hz": 1 / env.step_dt,
        "joints": action.joints,
        "default_pose": action.offsets.tolist(),
        "action_scale": action.scales.tolist(),
        "max_action": min(action.cfg.max_action, clip_actions or math.inf),
        "cadence": has_cadence,
        **{name: [float(gains[name][own.index(joint)]) for joint in action.joints] for name in ("kp", "kd")},
        "observations": terms,
        "history_layout": "terms",
    }
    return described | ({} if action.cfg.clip is None else {"target_range": action._clip[0].clamp(-1e6, 1e6).tolist()})


def described_terms(env: Any, action: Any, group: str) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """Each term's name, its configuration and its description. What the runtime cannot compute, its caller supplies."""
    manager = env.observation_manager
    names, cfgs = manager.active_terms[group], manager._group_obs_term_cfgs[group]
    for name, cfg, shape in zip(names, cfgs, manager.group_obs_term_dim[group], strict=True):
        size = int(math.prod(shape)) // max(1, cfg.history_length)
        term = _computed(env, action, cfg, size) or {"source": "supplied", "name": name, "size": size}
        scale = cfg.scale.tolist() if isinstance(cfg.scale, Tensor) else cfg.scale
        given = {"scale": scale, "clip": cfg.clip and list(cfg.clip), "history": cfg.history_length or None}
        yield name, cfg, term | {key: value for key, value in given.items() if value is not None}


def _computed(env: Any, action: Any, cfg: Any, size: int) -> dict[str, Any] | None:
    asset, source = env.scene[action.cfg.asset_name], _SOURCES.get(cfg.func)
    entity = cfg.params.get("asset_cfg")
    is_own = (entity is None or entity.name == action.cfg.asset_name) and not cfg.modifiers
    if source is None or not is_own or (source == "command" and not _is_the_command(action, cfg, size)):
        return None
    details: dict[str, Any] = {}
    if source.startswith("joint"):
        ids = action.sensors.joints if cfg.func is observations.shown_joint_pos else entity and entity.joint_ids
        ids = np.arange(asset.num_joints)[
            slice(None) if ids is None else ids.tolist() if isinstance(ids, Tensor) else ids
        ]
        if not (joints := [asset.joint_names[index] for index in ids]) or {*joints} - {*action.joints}:
            return None
        details["pick"] = pick = [action.joints.index(joint) for joint in joints]
        if source == "joint_pos":
            zero = asset.data.default_joint_pos.torch[0, ids] * (cfg.func is not stock.joint_pos)
            details["offset"] = (zero - action.offsets[pick]).tolist()
    elif cfg.func is stock.base_lin_vel:
        details["point"] = asset.data.body_com_pos_b.torch[:, 0].mean(0).tolist()
    elif source == "gait_clock":
        details["frequency"] = cfg.params["frequency"]
    elif source == "limits":
        details["usual"] = list(cfg.params["usual"])
    elif source == "terrain_scan":
        details = {"points": scan_points(action.sensors.robot).round(6).tolist()}
        details |= {"height": cfg.params["standing_height"], "reach": cfg.params.get("reach")}
    elif source == "height_scan":
        if (points := _ray_points(env.scene.sensors[cfg.params["sensor_cfg"].name].cfg, action)) is None:
            return None
        details = {"points": points, "unknown": action.sensors.robot.standing_height}
        details["offset"] = cfg.params.get("offset", _STOCK_SCAN_OFFSET)
    return {"source": source} | details


def _is_the_command(action: Any, cfg: Any, size: int) -> bool:
    """A task may have others, such as a height. One that has no command of the action's name has only this one."""
    names = action._env.command_manager.active_terms
    return size == 3 and (cfg.params.get("command_name") == action.cfg.command_name or len(names) == 1)


def _ray_points(sensor: Any, action: Any) -> list[list[float]] | None:
    """None unless the rays go straight down from around the base, and the filter has no scan of its own."""
    starts, directions = sensor.pattern_cfg.func(sensor.pattern_cfg, "cpu")
    on_base = sensor.prim_path.rpartition("/")[2] == action.sensors.base_name
    level = sensor.ray_alignment == "yaw" and not directions[:, :2].any() and not any(sensor.offset.rot[:3])
    if not (on_base and level) or action.cfg.terrain_scan is not None:
        return None
    return (starts[:, :2].double().numpy() + sensor.offset.pos[:2]).round(6).tolist()
