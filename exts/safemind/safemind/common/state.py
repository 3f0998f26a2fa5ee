"""The packed state that the graphs take: its fields in order, and where each one lies."""

from collections.abc import Mapping

STATE_LAYOUT = {
    "base_quat_wxyz": 4,
    "base_lin_vel": 3,
    "base_ang_vel": 3,
    "joint_pos": 12,
    "joint_vel": 12,
    "foot_contact": 4,
}
BODY_SIZE = sum(STATE_LAYOUT.values())


def span(layout: Mapping[str, int], name: str) -> slice:
    """Where a field lies in a flat array, given each field's size in order."""
    start = sum(list(layout.values())[: list(layout).index(name)])
    return slice(start, start + layout[name])


BASE_QUAT = span(STATE_LAYOUT, "base_quat_wxyz")
BASE_LIN_VEL = span(STATE_LAYOUT, "base_lin_vel")
BASE_ANG_VEL = span(STATE_LAYOUT, "base_ang_vel")
JOINT_POS = span(STATE_LAYOUT, "joint_pos")
JOINT_VEL = span(STATE_LAYOUT, "joint_vel")
FOOT_CONTACT = span(STATE_LAYOUT, "foot_contact")
TERRAIN_HEIGHTS = slice(BODY_SIZE, None)
"""Empty for a graph that takes none."""
