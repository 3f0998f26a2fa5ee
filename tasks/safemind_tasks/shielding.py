"""Puts the filter into someone else's Isaac Lab task."""

from dataclasses import fields
from typing import Any

from isaaclab.envs.mdp import JointPositionActionCfg
from isaaclab.managers import RewardTermCfg

from safemind.common.errors import UserError
from safemind.robots import robot_spec
from safemind.robots.limits import checked_changes
from safemind_agents.runner_cfg import SafeMindAlgorithmCfg
from safemind_tasks.mdp import ShieldedJointPositionActionCfg, rewards


def add_shield(env_cfg: Any, agent_cfg: Any, robot: str, kp: float | None = None, kd: float | None = None) -> None:
    """Swap the joint position action and PPO for SafeMind's, keeping their settings. A shielded task keeps its own.

    `kp` and `kd` are the actuators' gains, where the actuators' configuration does not give them.
    """
    names = [name for name, term in vars(env_cfg.actions).items() if isinstance(term, JointPositionActionCfg)]
    if len(names) != 1:
        raise UserError(f"The task must have one joint position action to be shielded, and it has {len(names)}.")
    action, robot = getattr(env_cfg.actions, names[0]), robot_spec(robot).name
    if not isinstance(action, ShieldedJointPositionActionCfg):
        setattr(env_cfg.actions, names[0], ShieldedJointPositionActionCfg(robot=robot, **_values(action, "class_type")))
        weights = {"filter_correction": -0.1, "barrier_shortfall": -0.5}
        for name, weight in weights.items():
            term = RewardTermCfg(func=getattr(rewards, name), weight=weight, params={"action_name": names[0]})
            setattr(env_cfg.rewards, name, term)
    elif action.robot != robot:
        raise UserError(f"The task's filter is for {action.robot}, not {robot}.")
    action = getattr(env_cfg.actions, names[0])
    action.kp, action.kd = (action.kp if kp is None else kp), (action.kd if kd is None else kd)
    if not isinstance(agent_cfg.algorithm, SafeMindAlgorithmCfg):
        agent_cfg.algorithm = SafeMindAlgorithmCfg(min_reward=None, **_values(agent_cfg.algorithm, "class_name"))


def set_limits(env_cfg: Any, resumed: dict[str, Any], given: dict[str, Any]) -> None:
    """Those of a resumed run give way to the task's own, and those to the ones that are `given` now."""
    for action in vars(env_cfg.actions).values():
        if isinstance(action, ShieldedJointPositionActionCfg):
            action.limits = resumed | checked_changes(action.limits or {}) | checked_changes(given)


def _values(cfg: Any, but: str) -> dict[str, Any]:
    return {field.name: getattr(cfg, field.name) for field in fields(cfg) if field.name != but}
