"""What the nominal model expects of the policy's targets, and what the drives will meet when those arrive."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from safemind.barriers import Arrival, Context
from safemind.common.linalg import dot, matvec
from safemind.common.tracing import outside_kernel
from safemind.dynamics import RigidBodyModel, State, contact_dynamics, track_ground
from safemind.dynamics.legs import inverse_leg_jacobians
from safemind.dynamics.prediction import STEP, Prediction, predict
from safemind.shield.filter.drives import Drives
from safemind.shield.filter.hindsight import PERIOD, whole_ticks
from safemind.shield.uncertainty import Estimate

_LANDING_CLEARANCE = 0.01
"""A falling foot that will be this near the ground after the window may land within it [m]."""
_STOPPED_SHARE = 0.5
"""It lands, on average, half way through the delay."""


class Outlook(NamedTuple):
    context: Context
    """Its dynamics hold only the `standing` feet."""
    standing: Tensor
    """1 for a foot in contact that its leg is not about to pull up, (B, 4)."""
    inverse_leg_jacobians: Tensor
    targets: Tensor
    delay: Tensor
    """(B, 1)"""
    window: Tensor
    """Until the next tick's targets arrive, in whole ticks, (B, 1) [s]."""
    active_targets: Tensor
    """Those that the drives hold now."""
    prediction: Prediction

    def acceleration(self, change: Tensor) -> Tensor:
        """The mean of ν̇ over the window, if the targets are changed by this."""
        dynamics = self.context.dynamics
        return dynamics.drift + matvec(dynamics.gain, self.prediction.window_impulse.at(change) / self.window)


def look_ahead(
    model: RigidBodyModel,
    drives: Drives,
    state: State,
    targets: Tensor,
    memory: Mapping[str, Tensor],
    settings: Mapping[str, Tensor],
) -> Outlook:
    kp, kd, dt, motion = settings["kp"], settings["kd"], settings["dt"], model(state)
    felt = memory["footholds"].reshape(-1, 4, 3), memory["slope"], memory["started"]
    ground = track_ground(state, motion, model.foot_radius, *felt, dt)
    inverses = inverse_leg_jacobians(motion.feet, model.standing_height)
    torque = kp * (targets.detach() - state.joint_pos) - kd * state.joint_vel
    pull = dot(torque.reshape(-1, 4, 3), matvec(inverses, ground.normal[:, None]))
    standing = state.foot_contact * (pull < 0).to(pull.dtype)
    dynamics = contact_dynamics(model, motion, standing, ground.normal)

    delay = drives.delay(memory, settings["delay"])
    # Delays lie on half steps, so the rounding is kept clear of them.
    ticks = ((delay - 0.4 * dt.clamp(max=STEP)) / dt).ceil().relu() + 1
    window = torch.minimum(ticks * dt, whole_ticks(PERIOD, dt))
    queue, gains = drives.queue(memory, delay), (gain + torch.zeros_like(targets) for gain in (kp, kd))
    joints = state.joint_pos, state.joint_vel, dynamics.drift[:, 6:], dynamics.gain[:, 6:], *gains
    prediction = outside_kernel(predict, *joints, queue, targets, delay, window)
    context = Context(state, motion, ground, dynamics, settings)
    return Outlook(context, standing, inverses, targets, delay, window, queue[:, 0], prediction)


def expected_arrival(
    outlook: Outlook, estimate: Estimate, kappa: Tensor, memory: Mapping[str, Tensor], upset: Tensor
) -> Arrival:
    """With the model's expected error, and `kappa` sigmas of margin."""
    prediction, delay, window, error = outlook.prediction, outlook.delay, outlook.window, estimate.mean[:, 6:]
    kp, kd = outlook.context.limits["kp"], outlook.context.limits["kd"]
    pos, vel = prediction.arrival_pos + error * (delay * delay / 2), prediction.arrival_vel + error * delay
    speed_margin = kappa * estimate.diagonal()[:, 6:].sqrt() * window
    return Arrival(
        joint_pos=pos,
        joint_vel=vel,
        next_vel=prediction.next_vel + error * delay,
        speed_margin=speed_margin,
        torque_margin=speed_margin * (kd + kp * window / 2),
        idle_targets=pos + kd * vel / kp,
        landing_torque=_landing_torque(outlook, pos, vel),
        kp=kp,
        last_targets=Drives.last_sent(memory),
        standing=_for_each_joint(outlook.standing),
        distress=torch.maximum(memory["sagging"], upset),
        heat=memory["heat"],
    )


def _landing_torque(outlook: Outlook, pos: Tensor, vel: Tensor) -> Tensor:
    """For joints that are expected to arrive at `pos` and `vel`."""
    state, motion, ground, _, settings = outlook.context
    rise = matvec(motion.feet.velocity, ground.normal)
    lands = (rise < 0) & (ground.clearance + rise * (outlook.window + STEP) < _LANDING_CLEARANCE)
    stopped_vel = state.joint_vel - matvec(outlook.inverse_leg_jacobians, motion.feet.velocity).flatten(1)
    held_back = _STOPPED_SHARE * (pos - state.joint_pos - stopped_vel * outlook.delay)
    return (settings["kd"] * (vel - stopped_vel) + settings["kp"] * held_back) * _for_each_joint(lands.to(pos.dtype))


def _for_each_joint(of_legs: Tensor) -> Tensor:
    return torch.stack([of_legs] * 3, dim=2).flatten(1)
