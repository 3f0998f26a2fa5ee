"""The simulator's true state as a `Snapshot`, for the terms that Isaac Lab shares with the pre-training."""

import functools
from typing import Any

from isaaclab.utils.math import matrix_from_quat
from torch import Tensor

from safemind.control.port import find_shield_term
from safemind.walking.recipe import LOADED
from safemind.walking.snapshot import Snapshot
from safemind_tasks.mdp.actions_cfg import CADENCE
from safemind_tasks.mdp.ground import ground_at
from safemind_tasks.mdp.sensing import origin_velocity


def cycles(env: Any, frequency: float) -> Tensor:
    """Of the gait, since the episode began."""
    if CADENCE in env.action_manager.active_terms:
        return frequency * env.action_manager.get_term(CADENCE).clock_time
    return env.episode_length_buf * (frequency * env.step_dt)


def snapshot(env: Any) -> Snapshot:
    term: Any = find_shield_term(env)
    sensors, asset = term.sensors, env.scene[term.cfg.asset_name]
    data, joints = asset.data, sensors.joints
    return Snapshot(
        sensors.robot,
        functools.partial(ground_at, env, "floor"),
        position=data.root_link_pos_w.torch,
        rotation=matrix_from_quat(data.root_link_quat_w.torch),
        lin_vel=origin_velocity(asset),
        ang_vel=data.root_com_ang_vel_b.torch,
        joint_pos=data.joint_pos.torch[:, joints],
        joint_vels=term.loads.joint_vels,
        torques=term.loads.torques,
        heat=term.loads.heat,
        foot_pos=data.body_link_pos_w.torch[:, sensors.foot_bodies],
        foot_vel=data.body_com_lin_vel_w.torch[:, sensors.foot_bodies],
        contact=(sensors.loads() > LOADED).float(),
        command=env.command_manager.get_command(term.cfg.command_name),
        cycles=cycles(env, sensors.robot.spec.gait_frequency),
        action_change=term.raw_actions - term.previous_actions,
        limits=term.drawn.limits,
    )


def step_snapshot(env: Any) -> Snapshot:
    """One for all of a step's terminations and rewards. It is out of date once robots have been reset."""
    term: Any = find_shield_term(env)
    if term.snapshot is None:
        term.snapshot = snapshot(env)
    return term.snapshot
