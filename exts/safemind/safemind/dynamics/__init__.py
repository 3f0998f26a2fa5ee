"""The filter's nominal model: a floating base with four legs whose stance feet hold the ground.

Vectors are in the base frame unless their name ends in `_w`. The generalised velocity is
ν = (base linear velocity, base angular velocity, joint velocities), 18 entries; "acceleration" is its derivative.
"""

from safemind.dynamics.contact import ContactDynamics, contact_dynamics
from safemind.dynamics.ground import Ground, track_ground
from safemind.dynamics.rigid_body import GRAVITY, Motion, Points, RigidBodyModel, resting_feet
from safemind.dynamics.state import State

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
