"""What a barrier is given, and what it returns.

A barrier value h is dimensionless: negative is a violation, and about 1 is comfortable.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from safemind.common.linalg import Constants
from safemind.dynamics import ContactDynamics, Ground, Motion, State
from safemind.robots import Robot

REGISTRY: dict[str, type["Barrier"]] = {}


class Context(NamedTuple):
    """One tick, as the nominal model sees it."""

    state: State
    motion: Motion
    ground: Ground
    dynamics: ContactDynamics
    limits: Mapping[str, Tensor]
    """The fields of `Limits`, each of shape (1,), and the other settings."""

    def cap_scale(self) -> Tensor:
        """A barrier's cap on its margin is for a risk of 5 %. A lower risk raises it by this, as it does kappa."""
        return ((2 * self.limits["risk"]).log() / math.log(0.1)).clamp(min=1)


class StateRows(NamedTuple):
    """k barriers on the state.

    The torque moves y, which is ḣ for a barrier of order 2 and h itself for order 1:  ẏ = `jacobian` ν̇ + `drift`.
    """

    h: Tensor
    """(B, k)"""
    jacobian: Tensor
    """(B, k, 18)"""
    drift: Tensor
    rate: Tensor | None = None
    """ḣ, for order 2."""
    mode: Tensor | None = None
    """0 switches a row off. Any change of value says that the row now means something else."""
    curvature: Tensor | None = None
    """The diagonal of ∂²y/∂ν², (k, 18) or (B, k, 18), for the Itô term. None where y is linear in ν."""
    noise: Tensor | float | None = None
    """The standard deviation of the error in sensing h, in any shape that broadcasts to it."""
    largest_margin: Tensor | None = None
    """In place of the barrier's own, where it depends on a limit."""


class Arrival(NamedTuple):
    """What the drives will meet when this tick's targets reach them. Most have one entry for each joint."""

    joint_pos: Tensor
    joint_vel: Tensor
    next_vel: Tensor
    """The mean just afterwards, under the policy's targets."""
    speed_margin: Tensor
    """κσ of `joint_vel`."""
    torque_margin: Tensor
    """κσ of the torque."""
    idle_targets: Tensor
    """Those that give no torque."""
    landing_torque: Tensor
    """What is added to the torque if a foot that is about to land is stopped by the ground before then."""
    kp: Tensor
    last_targets: Tensor
    standing: Tensor
    """1 in a leg that carries the body."""
    distress: Tensor
    """From 0 to 1: how far the body has lately sagged, or 1 after a shove, (B, 1)."""
    heat: Tensor
    """The squared torque, through a lag of `heating_time`."""

    def torque(self, targets: Tensor) -> Tensor:
        return self.kp * (targets - self.idle_targets)

    def targets(self, torque: Tensor) -> Tensor:
        return self.idle_targets + torque / self.kp


class Strain(NamedTuple):
    """How hard a bound presses, from 0 to 1, by what would ease it. Each is (B, 1)."""

    load: Tensor
    """Straighter legs. Below zero, they have been tried and should be taken back."""
    haste: Tensor
    """A slower command."""


class Bounds(NamedTuple):
    """On the targets, (B, 12) each. The QP never relaxes them."""

    low: Tensor
    high: Tensor
    strain: Strain | None = None


class InputRows(NamedTuple):
    """k conditions on the torque correction:  `gain` Δτ ≥ `bound`."""

    h: Tensor
    """(B, any number): what is reported."""
    gain: Tensor | None = None
    bound: Tensor | None = None


class Barrier(Constants):
    """Setting `name` in a subclass registers it."""

    name: ClassVar[str]
    size: ClassVar[int]
    """The number of its rows in the QP."""
    softness: ClassVar[float] = 0.1
    """A row's shortfall s costs s² / (2 softness), so a row with little authority cannot saturate the drives."""

    hinders_stepping: ClassVar[bool] = True
    """If so, it is only watched while the stepper recovers the robot's balance."""
    needs_terrain: ClassVar[bool] = False
    by_default: ClassVar[bool] = True
    """If not, it is only watched until the user names it or its limit."""
    priority: ClassVar[int] = 0
    """Above 0 it has `bounds`. Where two barriers' bounds do not meet, the higher priority has its way."""

    def __init__(self, robot: Robot) -> None:
        super().__init__()

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "name" in vars(cls):
            REGISTRY[cls.name] = cls

    def bounds(self, context: Context, arrival: Arrival, targets: Tensor) -> Bounds:
        """`targets` are the policy's, within the bounds of lower priority."""
        raise NotImplementedError


class StateBarrier(Barrier):
    """A barrier that the torque reaches through the dynamics. It has its own adapted alpha and kappa."""

    order: ClassVar[int] = 2
    alpha: ClassVar[float] = 30.0
    """The middle of its range of gains [1/s]."""
    largest_margin: ClassVar[float] = 1e6
    """A cap on what κσ takes from h, for a barrier whose noise can be as wide as its safe set."""

    def forward(self, context: Context) -> StateRows:
        raise NotImplementedError


class InputBarrier(Barrier):
    """A barrier on the torque itself."""

    def forward(self, context: Context, arrival: Arrival, targets: Tensor) -> InputRows:
        """`targets` are the policy's, within all the bounds."""
        raise NotImplementedError
