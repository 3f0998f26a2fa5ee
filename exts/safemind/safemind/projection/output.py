"""What one tick of the filter returns."""

from typing import NamedTuple

from torch import Tensor

from safemind.projection.meta import NormalisedResiduals


class Trace(NamedTuple):
    """What training needs to know about a tick."""

    h: Tensor
    """Like the next two, for each state constraint."""
    rate: Tensor
    mode: Tensor
    gain: Tensor
    """Of each constraint's ψ against δ."""
    correction: Tensor
    """δ"""
    window: Tensor
    features: Tensor
    """The residual model's input."""
    acceleration: Tensor
    """The nominal model's mean over the window, for the targets that were sent."""
    height: Tensor
    """Of the base over the ground, (B,)."""
    up: Tensor
    """Like the next three, in the base frame."""
    normal: Tensor
    """The ground's."""
    feet: Tensor
    inverse_leg_jacobians: Tensor
    sole_velocity: Tensor
    """Against the world, in the base frame."""
    needed_force: Tensor
    """M ν̇ + bias over the last tick, which the joints and the ground gave together, (B, 18)."""
    residuals: NormalisedResiduals
    """For the window that ends on this tick, if one does."""


class FilterOutput(NamedTuple):
    targets: Tensor
    status: Tensor
    margins: Tensor
    """Each barrier's smallest h, in the order of `SafetyFilter.barriers.names`."""
    joint_margins: Tensor
    """Twelve values of h for each of `SafetyFilter.barriers.on_joints`."""
    binding: Tensor
    """1 for each barrier that shaped the result."""
    slack: Tensor
    """The largest shortfall of any constraint, (B,)."""
    alpha: Tensor
    """For the state barriers, which come first."""
    kappa: Tensor
    variance: Tensor
    """Total epistemic and aleatoric variance, in units of the typical model error, (B, 2)."""
    scored: Tensor
    """For each state barrier, how many of its constraints were held to their bound of one window ago."""
    exceeded: Tensor
    """How many of those moved worse than it."""
    memory: Tensor
    trace: Trace
