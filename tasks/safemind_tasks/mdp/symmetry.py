"""The left-right mirror of the tasks' observations and actions."""

from typing import Any

from safemind.common.errors import choose
from safemind.control.port import find_shield_term
from safemind.robots import load_robot
from safemind.walking.mirror import Mirror, term_mirrors


def left_right(env: Any) -> tuple[dict[str, Mirror], Mirror]:
    """The mirror of each observation group, by its terms' names, and that of the action."""
    terms = term_mirrors(load_robot(find_shield_term(env).robot_name), env.device)
    kind = "observation to mirror (or set the algorithm's mirror to None)"
    groups = env.observation_manager.active_terms
    joined = {group: Mirror.joined([choose(kind, name, terms) for name in groups[group]]) for group in groups}
    return joined, terms["joint_pos"]
