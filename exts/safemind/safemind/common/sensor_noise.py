"""The nominal sensors, which training and evaluation share. Noise is Gaussian, and these are standard deviations."""

TILT = 0.005
"""[rad]"""
LIN_VEL = 0.03
"""[m/s]"""
ANG_VEL = 0.03
JOINT_POS = 0.002
JOINT_VEL = 0.15
TERRAIN_HEIGHT = 0.005
"""[m]"""
CONTACT_THRESHOLD = 0.04
"""A foot counts as in contact above this share of the robot's nominal weight."""
FORCE_LAG = 0.005
"""The foot force sensors' time constant [s]."""
LONGEST_DELAY = 0.035
"""From the filter to the actuators: the most that the filter can predict through [s]."""
