"""What the shield does when bending the torques is not enough: it steps."""

from safemind.shield.recovery.stepper import Stepper

__all__ = ["Stepper"]
