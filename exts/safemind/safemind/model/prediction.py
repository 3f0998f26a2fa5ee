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
    eye = torch.eye(12, dtype=drift.dtype, device=drift.device)
    resistance = definite_inverse(mobility + eye * yielding[:, None])
    stiffness, damping = (kp * yielding)[..., None], ((kd + kp * (STEP / 2)) * yielding)[..., None]

    def advance(motion: tuple[Tensor, ...], target: Tensor, drift: Tensor, time: Tensor | float) -> tuple[Tensor, ...]:
        pos, vel, impulse, moment = motion
        kick = resistance @ (stiffness * (target - pos) - damping * vel - drift) * time
        next_vel, next_impulse = vel + drift * time + mobility @ kick, impulse + kick
        return (
            pos + (vel + next_vel) * (time / 2),
            next_vel,
            next_impulse,
            moment + (impulse + next_impulse) * (time / 2),
        )

    drift, nothing = drift[..., None], torch.zeros_like(joint_pos[..., None])
    motion: tuple[Tensor, ...] = joint_pos[..., None], joint_vel[..., None], nothing, nothing
    for step in range(QUEUE_STEPS):
        motion = advance(motion, queue[:, step, :, None], drift, (delay[..., None] - step * STEP).clamp(0, STEP))
    arrival_pos, arrival_vel = motion[0][..., 0], motion[1][..., 0]

    # From here on the first column is the value, and the others are its gain.
    held, drift = pad(targets[..., None], (0, 12)) + pad(eye, (1, 0)), pad(drift, (0, 12))
    path = [tuple(pad(part, (0, 12)) for part in motion)]
    for _ in range(FAR_STEPS):
        path.append(advance(path[-1], held, drift, STEP))
    impulses, steps_left = [impulse for _, _, impulse, _ in path], ((window - delay) / STEP)[..., None]
    in_window = impulses[0]
    for step in range(NEAR_STEPS + 1):
        in_window = in_window + (impulses[step + 1] - impulses[step]) * (steps_left - step).clamp(0, 1)
    near, far = (Horizon(*map(_affine, path[steps][2:])) for steps in (NEAR_STEPS, FAR_STEPS))
    return Prediction(
        arrival_pos, arrival_vel, (path[1][0][..., 0] - arrival_pos) / STEP, _affine(in_window), near, far
    )


def _affine(table: Tensor) -> Affine:
    return Affine(table[..., 0], table[..., 1:])
