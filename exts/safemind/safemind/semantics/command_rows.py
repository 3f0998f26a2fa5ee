"""The layout of the command QP's rows, which numpy fills on the robot and torch in training."""

ROWS = 12
ROW = ("x", "y", "lever", "gap", "closing", "drift", "uncertainty", "softness", "share")
"""A row keeps one point of the robot away from one edge.

x, y: the unit normal towards safety, along the robot's heading and to its left.
lever: the point's speed along the normal for a unit yaw rate [m].
gap: from the edge to the footprint [m].
closing: how fast the gap shrinks now [m/s].
drift: the speed along the normal that would hold the gap steady [m/s].
uncertainty: the standard deviation of the gap [m].
softness: 0 for a hard row.
share: this robot's part of the responsibility. 0 switches the row off.
"""
RESPONSE_TIME = 0.35
"""The robot's velocity is taken to follow the command with this lag [s]."""
ESCAPE_SPEED = 0.4
"""The most that a row asks for beyond its drift, such as from inside a zone [m/s]."""
TOP_COMMAND = (1.0, 0.6, 1.0)
"""The QP asks for no more than this of a policy, unless the user's command does."""
HARD_CONFIDENCE = 0.7
TRACKING_TIME, SMOOTHING_TIME = 2.0, 0.2
TRACKING_RANGE = (0.05, 0.25)
"""Bounds on the estimated tracking error [m/s]."""
