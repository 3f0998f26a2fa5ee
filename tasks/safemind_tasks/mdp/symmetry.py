"""The left-right mirror of the tasks' observations and actions."""

import warnings
from typing import Any

from safemind.control.port import find_shield_term
from safemind.walking.mirror import Mirror, term_mirrors, with_cadence
from safemind_tasks.mdp import observations
from safemind_tasks.mdp.actions_cfg import CADENCE
from safemind_tasks.mdp.policy_interface import described_terms


def left_right(env: Any) -> tuple[dict[str, Mirror], Mirror] | None:
    """The mirror of each observation group and that of the action, unless some term has none."""
    action: Any = find_shield_term(env)
    robot, groups = action.sensors.robot, {}
    mirrors = term_mirrors(robot, env.device)
    joints = mirrors["joint_pos"].picked([robot.spec.joint_names.index(joint) for joint in action.joints])
    assert joints
    mirrors |= dict.fromkeys(("joint_pos", "joint_vel", "last_action"), joints)
    for group in env.observation_manager.active_terms:
        parts = []
        for name, cfg, term in described_terms(env, action, group):
            mirror = mirrors.get("privileged" if cfg.func is observations.privileged else term["source"])
            if not (mirror := mirror.picked(term["pick"]) if mirror and "pick" in term else mirror):
                warnings.warn(f"Symmetry is off, as the observation {name!r} has no known mirror.", stacklevel=1)
                return None
            parts += [mirror] * term.get("history", 1)
        groups[group] = Mirror.joined(parts)
    return groups, with_cadence(joints) if CADENCE in env.action_manager.active_terms else joints
