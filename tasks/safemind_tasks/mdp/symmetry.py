"""The left-right mirror of the tasks' observations and actions."""

from typing import Any

import numpy as np
import torch

from safemind.errors import choose
from safemind.robots import load_robot
from safemind.terrains.scan import SCAN_POINTS, SCAN_SHAPE
from safemind_agents.mirror import Mirror
from safemind_agents.shield_port import find_shield_term


def left_right(env: Any) -> tuple[dict[str, Mirror], Mirror]:
    """The mirror of each observation group, by its terms' names, and that of the action."""

    def mirror(order: Any, sign: Any) -> Mirror:
        return Mirror(torch.tensor(order, device=env.device), torch.tensor(sign, device=env.device).float())

    joints = mirror(*load_robot(find_shield_term(env).robot_name).mirror())
    vector, feet = mirror([0, 1, 2], [1, -1, 1]), mirror([1, 0, 3, 2], [1] * 4)
    scan_order = [*np.arange(SCAN_POINTS).reshape(SCAN_SHAPE)[:, ::-1].ravel().tolist(), SCAN_POINTS]
    terms = {
        "base_lin_vel": vector,
        "base_ang_vel": mirror([0, 1, 2], [-1, 1, -1]),
        "projected_gravity": vector,
        "command": mirror([0, 1, 2], [1, -1, -1]),
        "joint_pos": joints,
        "joint_vel": joints,
        "last_action": joints,
        "gait_clock": mirror([0, 1], [-1, -1]),
        "base_height": mirror([0], [1]),
        "terrain_scan": mirror(scan_order, [1] * len(scan_order)),
        "foot_height": feet,
        "foot_contact": feet,
    }
    kind = "observation to mirror (or set the algorithm's mirror to None)"
    groups = env.observation_manager.active_terms
    return {group: Mirror.joined([choose(kind, name, terms) for name in groups[group]]) for group in groups}, joints
