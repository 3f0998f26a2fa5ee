"""The robot's next tens of milliseconds, through the delay and the actuators' PD loop.

With the contact dynamics frozen,  ν̇ = a + G τ  and  τ = Kp (u − q) − Kd q̇  form a linear system. It is stepped first
on the targets that are still on their way, and then on new ones that are held. So all that follows their arrival is
affine in them. Each step is implicit, and stable at any gains.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from safemind.common.linalg import definite_inverse, matvec
from safemind.common.sensor_noise import LONGEST_DELAY

STEP = 0.005
"""[s]"""
NEAR_HORIZON, FAR_HORIZON = 0.015, 0.04
"""After the new targets arrive: when velocities, and when positions, are held to their barriers [s]."""
QUEUE_STEPS, NEAR_STEPS, FAR_STEPS = (round(time / STEP) for time in (LONGEST_DELAY, NEAR_HORIZON, FAR_HORIZON))


class Affine(NamedTuple):
    """`value` + `gain` Δu,  for a change Δu to the new targets."""

    value: Tensor
    gain: Tensor

    def at(self, change: Tensor) -> Tensor:
        return self.value + matvec(self.gain, change)


class Horizon(NamedTuple):
    """ν changes by  a t + G ∫τ,  so the torque's integrals from now on say all."""

    impulse: Affine
    """∫τ"""
    moment: Affine
    """∫∫τ"""


class Prediction(NamedTuple):
    """Each part has one row for each joint."""

    arrival_pos: Tensor
    arrival_vel: Tensor
    """The joints when the new targets arrive."""
    next_vel: Tensor
    """Their mean speed over the step after that."""
    window_impulse: Affine
    """∫τ to the end of the window, which is when the next tick's targets arrive."""
    near: Horizon
    far: Horizon


def predict(
    joint_pos: Tensor,
    joint_vel: Tensor,
    drift: Tensor,
    mobility: Tensor,
    kp: Tensor,
    kd: Tensor,
    queue: Tensor,
    targets: Tensor,
    delay: Tensor,
    window: Tensor,
) -> Prediction:
    """The joints accelerate by `drift` + `mobility` τ. `queue` holds the targets of each step until `delay`."""
    # The mean torque of a step also damps the acceleration that it causes:  (D⁻¹ + mobility) τ = D⁻¹ τ₀ − drift.
    yielding = 1 / (kd * (STEP / 2) + kp * (STEP**2 / 6))
    eye, steps = torch.eye(24, dtype=drift.dtype, device=drift.device), STEP * torch.arange(FAR_STEPS).to(drift)
    resistance = definite_inverse(mobility + eye[:12, :12] * yielding[:, None])
    stiffness, damping = (resistance * (gain * yielding)[:, None] for gain in (kp, kd + kp * (STEP / 2)))

    # With x = (q − joint_pos, q̇),  τ = pull − feedback x,  and a step takes x to  transition x + forced.
    # Each step of the queue has its own, and the last are those of the new targets.
    feedback, leads = torch.cat([stiffness, damping], dim=2), torch.cat([queue, targets[:, None]], dim=1)
    pulls = (leads - joint_pos[:, None]) @ stiffness.transpose(1, 2) - matvec(resistance, drift)[:, None]
    waits = (delay - steps[:QUEUE_STEPS]).clamp(0, STEP)
    times = pad(waits, (0, 1), value=STEP)[..., None, None]
    transitions = eye + (eye[:, :12] @ eye[12:]) * times - _moved((mobility @ feedback)[:, None], times)
    forced = _moved((drift[:, None] + pulls @ mobility.transpose(1, 2))[..., None], times)
    (*waiting, transition), (*pushes, held) = transitions.split(1, dim=1), forced.split(1, dim=1)

    path = [pad(joint_vel, (12, 0))[:, None, :, None]]
    for each, push in zip(waiting, pushes, strict=True):
        path.append(each @ path[-1] + push)
    waiting_torques = pulls[:, :-1] - torch.cat(path[:-1], dim=1)[..., 0] @ feedback.transpose(1, 2)

    # From here on the first column is the value, and the others are its gain.
    held, ahead = torch.cat([held, _moved((mobility @ stiffness)[:, None], STEP)], dim=3), [pad(path[-1], (0, 12))]
    for _ in range(FAR_STEPS - 1):
        ahead.append(transition @ ahead[-1] + held)
    pull = torch.cat([pulls[:, -1, :, None], stiffness], dim=2)
    torques = pull[:, None] - feedback[:, None] @ torch.cat(ahead, dim=1)

    ends = (window - delay).clamp(0, NEAR_HORIZON + STEP)
    ends = torch.stack([ends, torch.full_like(ends, NEAR_HORIZON), torch.full_like(ends, FAR_HORIZON)], dim=1)
    before = _integrating(ends + (delay - steps[:QUEUE_STEPS])[:, None], waits[:, None]) @ waiting_torques
    after = _integrating(ends - steps, (ends - steps).clamp(0, STEP)) @ torques.flatten(2)
    values, gains = after.reshape(-1, 6, 12, 13).split([1, 12], dim=3)
    in_window, near, far, _, near_moment, far_moment = map(Affine, (before + values[..., 0]).unbind(1), gains.unbind(1))
    (travel, arrival_vel), later_vel = path[-1][:, 0, :, 0].split(12, dim=1), ahead[1][:, 0, 12:, 0]
    horizons = Horizon(near, near_moment), Horizon(far, far_moment)
    return Prediction(joint_pos + travel, arrival_vel, (arrival_vel + later_vel) / 2, in_window, *horizons)


def _moved(acceleration: Tensor, time: Tensor | float) -> Tensor:
    """What (..., 12, n) accelerations add to x in this long."""
    return torch.cat([acceleration * (time * time / 2), acceleration * time], dim=-2)


def _integrating(time_left: Tensor, length: Tensor) -> Tensor:
    """Weights on steps that last `length`, and begin `time_left` before each end: those of ∫τ, and then of ∫∫τ."""
    return torch.cat([length + torch.zeros_like(time_left), length * (time_left - length / 2)], dim=1)
