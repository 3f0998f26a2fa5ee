"""Isaac Lab's regular expressions over joint names, resolved as Isaac Lab resolves them."""

from collections.abc import Callable, Sequence
from typing import Any

from safemind.common.errors import UserError
from safemind.common.patterns import matching as matching_joints
from safemind.policies.importers.config import Config
from safemind.policies.importers.draft import Draft

ByJoint = dict[str, Any]


def matching(pattern: str, where: Config, joints: Sequence[str]) -> list[str]:
    try:
        return matching_joints(pattern, joints)
    except UserError as error:
        where.refuse(str(error))


def selected(patterns: Config, preserve_order: bool, draft: Draft, simulated: Callable[[], list[str]]) -> list[str]:
    """The joints that Isaac Lab picks: in the patterns' order if it is to be preserved, else in the simulator's."""
    texts = [patterns.value] if isinstance(patterns.value, str) else patterns.texts() if patterns else [".*"]
    groups = [matching(pattern, patterns, draft.spec.joint_names) for pattern in texts]
    if not all(groups):
        patterns.refuse(f"has a pattern that matches no joint of the {draft.spec.name}.")
    if preserve_order and all(len(group) == 1 for group in groups):
        return [joint for (joint,) in groups]
    if preserve_order:
        return [joint for group in groups for joint in simulated() if joint in group]
    return [joint for joint in simulated() if any(joint in group for group in groups)]


def by_pattern(values: Config, joints: Sequence[str], default: Any, read: Callable[[Config], Any]) -> ByJoint:
    """From one value for all, or a table of values by pattern."""
    if not isinstance(values.value, dict):
        return dict.fromkeys(joints, read(values) if values else default)
    found: ByJoint = {}
    for pattern, value in values.entries().items():
        for joint in matching(pattern, values, joints):
            if joint in found:
                values.refuse(f"gives {joint} twice.")
            found[joint] = read(value)
    return {joint: found.get(joint, default) for joint in joints}
