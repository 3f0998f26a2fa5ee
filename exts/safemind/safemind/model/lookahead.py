"""The nominal model's prediction under the policy's targets, and the joints' state when those targets arrive."""

from typing import NamedTuple

import torch
from torch import Tensor

from safemind.common.linalg import dot, matvec
from safemind.common.tracing import outside_kernel
from safemind.model.actuators import ActuatorMemory, ActuatorModel, pd_torque
from safemind.model.contact import contact_dynamics
from safemind.model.context import Arrival, Context
from safemind.model.estimate import Estimate
from safemind.model.ground import GroundMemory, track_ground
from safemind.model.legs import inverse_leg_jacobians
from safemind.model.prediction import STEP, Prediction, predict
from safemind.model.prediction_error import PERIOD, whole_ticks
from safemind.model.rigid_body import RigidBodyModel
from safemind.model.state import State
from safemind.model.thermal import Temperatures
from safemind.settings import Parameters

_LANDING_CLEARANCE = 0.01
"""A falling foot that will be this near the ground after the window may land within it [m]."""
_STOPPED_SHARE = 0.5
"""It lands, on average, half way through the delay."""


class Lookahead(NamedTuple):
    context: Context
    """Its dynamics hold only the `standing` feet."""
    standing: Tensor
    """1 for a foot in contact that its leg is not about to lift, (B, 4)."""
    inverse_leg_jacobians: Tensor
    targets: Tensor
    delay: Tensor
    """(B, 1) [s]"""
    window: Tensor
    """Until the next tick's targets arrive, in whole ticks, (B, 1) [s]."""
    active_targets: Tensor
    """Those that the actuators hold now."""
    prediction: Prediction

    def acceleration(self, change: Tensor) -> Tensor:
        """The mean of ν̇ over the window, if the targets are changed by this, (B, 18)."""
        dynamics = self.context.dynamics
        return dynamics.drift + matvec(dynamics.gain, self.prediction.window_impulse.at(change) / self.window)


def look_ahead(
    model: RigidBodyModel,
    actuators: ActuatorModel,
    state: State,
    targets: Tensor,
    in_transit: ActuatorMemory,
    felt: GroundMemory,
    started: Tensor,
    settings: Parameters,
) -> Lookahead:
    dt, motion = settings.dt, model(state)
    ground = track_ground(state, motion, model.foot_radius, felt, started, dt)
    inverses = inverse_leg_jacobians(motion.feet, model.standing_height)
    torque = pd_torque(state, targets.detach(), settings)
    pull = dot(torque.reshape(-1, 4, 3), matvec(inverses, ground.normal[:, None]))
    standing = state.foot_contact * (pull < 0).to(pull.dtype)
    dynamics = contact_dynamics(model, motion, standing, ground.normal)

    delay = actuators.delay(in_transit, settings.delay)
    # Delays lie on half steps, so the rounding is kept clear of them.
    ticks = ((delay - 0.4 * dt.clamp(max=STEP)) / dt).ceil().relu() + 1
    window = torch.minimum(ticks * dt, whole_ticks(PERIOD, dt))
    queue, gains = actuators.queue(in_transit, delay), (gain + torch.zeros_like(targets) for gain in settings[:2])
    joints = state.joint_pos, state.joint_vel, dynamics.drift[:, 6:], dynamics.gain[:, 6:], *gains
    prediction = outside_kernel(predict, *joints, queue, targets, delay, window)
    context = Context(state, motion, ground, dynamics, settings._asdict(), settings)
    return Lookahead(context, standing, inverses, targets, delay, window, queue[:, 0], prediction)


def expected_arrival(
    lookahead: Lookahead,
    estimate: Estimate,
    kappa: Tensor,
    in_transit: ActuatorMemory,
    distress: Tensor,
    temperatures: Temperatures,
    sensed_range: tuple[Tensor, Tensor],
) -> Arrival:
    """With the model's expected error, and `kappa` sigmas of margin. Standing aside, it is the sensed state."""
    prediction, delay, window, error = lookahead.prediction, lookahead.delay, lookahead.window, estimate.mean[:, 6:]
    state, settings = lookahead.context.state, lookahead.context.settings
    kp, kd, aside = settings.kp, settings.kd, settings.stand_aside > 0
    pos = torch.where(aside, state.joint_pos, prediction.arrival_pos + error * (delay * delay / 2))
    vel = torch.where(aside, state.joint_vel, prediction.arrival_vel + error * delay)
    speed_margin = torch.where(aside, 0.0, kappa * estimate.diagonal()[:, 6:].sqrt() * window)
    return Arrival(
        joint_pos=pos,
        joint_vel=vel,
        next_vel=torch.where(aside, vel, prediction.next_vel + error * delay),
        speed_margin=speed_margin,
        torque_margin=speed_margin * (kd + kp * window / 2),
        idle_targets=pos + kd * vel / kp,
        landing_torque=torch.where(aside, 0.0, _landing_torque(lookahead, pos, vel)),
        kp=kp,
        last_targets=in_transit.sent[:, :12],
        standing=_for_each_joint(torch.maximum(lookahead.standing, settings.stand_aside)),
        distress=distress,
        heat=in_transit.heat,
        temperatures=temperatures,
        sensed_range=sensed_range,
    )


def _landing_torque(lookahead: Lookahead, pos: Tensor, vel: Tensor) -> Tensor:
    """For joints that are expected to arrive at `pos` and `vel`."""
    state, motion, ground, _, _, settings = lookahead.context
    rise = matvec(motion.feet.velocity, ground.normal)
    lands = (rise < 0) & (ground.clearance + rise * (lookahead.window + STEP) < _LANDING_CLEARANCE)
    stopped_vel = state.joint_vel - matvec(lookahead.inverse_leg_jacobians, motion.feet.velocity).flatten(1)
    held_back = _STOPPED_SHARE * (pos - state.joint_pos - stopped_vel * lookahead.delay)
    return (settings.kd * (vel - stopped_vel) + settings.kp * held_back) * _for_each_joint(lands.to(pos.dtype))


def _for_each_joint(of_legs: Tensor) -> Tensor:
    return torch.stack([of_legs] * 3, dim=2).flatten(1)
