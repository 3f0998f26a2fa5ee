"""What the shield does when bending the torques is not enough: it steps."""

from safemind.recovery.guard import Guard
from safemind.recovery.stepper import Stepper

__all__ = ["Guard", "Stepper"]
