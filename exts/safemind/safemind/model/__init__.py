"""The robot's predicted motion, with its uncertainty: rigid bodies on rolling feet, actuators, and a learned residual.

Vectors are in the base frame unless their name ends in `_w`. The generalised velocity is
ν = (base linear velocity, base angular velocity, joint velocities), 18 entries; "acceleration" is its derivative.
"""

from safemind.model.contact import ContactDynamics, contact_dynamics
from safemind.model.ground import Ground, track_ground
from safemind.model.rigid_body import GRAVITY, Motion, Points, RigidBodyModel, resting_feet
from safemind.model.state import State

__all__ = [
    "GRAVITY",
    "ContactDynamics",
    "Ground",
    "Motion",
    "Points",
    "RigidBodyModel",
    "State",
    "contact_dynamics",
    "resting_feet",
    "track_ground",
]
