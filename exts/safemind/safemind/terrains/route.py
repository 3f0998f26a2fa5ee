"""The stand-in for an operator, who steers along a course's centre line."""

from typing import Any

SIDE_GAIN, MAX_SIDE_SPEED = 1.0, 0.3
HEADING_GAIN, MAX_YAW_RATE = 1.5, 0.8


def steer(offset: Any, heading: Any) -> tuple[Any, Any]:
    """Sideways speed and yaw rate, from the distance left of the line and the heading. For arrays or tensors."""
    return (
        (-SIDE_GAIN * offset).clip(-MAX_SIDE_SPEED, MAX_SIDE_SPEED),
        (-HEADING_GAIN * heading).clip(-MAX_YAW_RATE, MAX_YAW_RATE),
    )
