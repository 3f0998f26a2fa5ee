"""What the model tells a barrier about one tick."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

from safemind.model.contact import ContactDynamics
from safemind.model.ground import Ground
from safemind.model.rigid_body import Motion
from safemind.model.state import State
from safemind.model.thermal import Temperatures
from safemind.settings import Parameters


class Context(NamedTuple):
    """One tick, as the nominal model sees it."""

    state: State
    """What was sensed."""
    motion: Motion
    """Kinematics, mass matrix and bias forces, in the base frame."""
    ground: Ground
    """The plane through the last four footholds."""
    dynamics: ContactDynamics
    """Accelerations and foot forces, affine in the joint torques."""
    limits: Mapping[str, Tensor]
    """The fields of `Limits`, each of shape (1,) or (12,), and the other settings, by name."""
    settings: Parameters
    """The same as attributes."""

    def cap_scale(self) -> Tensor:
        """A barrier's cap on its margin is for a risk of 5 %. A lower risk raises it by this, as it does kappa."""
        return ((2 * self.settings.risk).log() / math.log(0.1)).clamp(min=1)


class Arrival(NamedTuple):
    """The joints when this tick's targets reach the actuators. Each is (B, 12) unless it says otherwise."""

    joint_pos: Tensor
    joint_vel: Tensor
    next_vel: Tensor
    """The mean just afterwards, under the policy's targets [rad/s]."""
    speed_margin: Tensor
    """κσ of `joint_vel`."""
    torque_margin: Tensor
    """κσ of the torque."""
    idle_targets: Tensor
    """Those that give no torque."""
    landing_torque: Tensor
    """What is added to the torque if a foot that is about to land is stopped by the ground before then [N m]."""
    kp: Tensor
    last_targets: Tensor
    standing: Tensor
    """1 in a stance leg."""
    distress: Tensor
    """From 0 to 1: how far the body has lately sagged, or 1 after a push, (B, 1)."""
    heat: Tensor
    """The squared torque, through a lag of `heating_time` [N² m²]."""
    temperatures: Temperatures
    sensed_range: tuple[Tensor, Tensor]
    """The targets that keep the torque limit on the joints as sensed now, with the gains as told."""

    def torque(self, targets: Tensor) -> Tensor:
        return self.kp * (targets - self.idle_targets)

    def targets(self, torque: Tensor) -> Tensor:
        return self.idle_targets + torque / self.kp
