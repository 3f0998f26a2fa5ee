"""Observation terms."""

from typing import Any

import torch

from safemind.control.port import find_shield_term
from safemind.terrains.scan import relief
from safemind.walking import snapshot as walking
from safemind.walking.observed_limits import observe_limits
from safemind_tasks.mdp.sensing import origin_velocity
from safemind_tasks.mdp.truth import cycles, snapshot


def base_link_lin_vel(env: Any) -> torch.Tensor:
    """Velocity of the base's origin, base frame. The stock term gives that of its centre of mass."""
    return origin_velocity(env.scene["robot"])


def shown_joint_pos(env: Any, action_name: str) -> torch.Tensor:
    """From the default pose, in the filter's order, and less the shield's offsets, as the runtime shows them."""
    term, data = env.action_manager.get_term(action_name), env.scene["robot"].data
    return (data.joint_pos.torch - data.default_joint_pos.torch)[:, term.sensors.joints] - term.controller.joint_offsets


def foot_contact(env: Any) -> torch.Tensor:
    """An observation: 1 for each foot that the filter takes to be on the ground, front left to hind right, (N, 4)."""
    action: Any = find_shield_term(env)
    # Until physics has stepped once, the contact sensor still reports the previous episode.
    return action.sensors.contacts() * (env.episode_length_buf > 0)[:, None]


def gait_clock(env: Any, frequency: float) -> torch.Tensor:
    """Sine and cosine of a phase that starts at zero with the episode."""
    return walking.gait_clock(cycles(env, frequency))


def limits(env: Any, usual: list[float]) -> torch.Tensor:
    """How tight the limits are against the `usual` peaks, and how near each motor is to overheating, (N, 27)."""
    action: Any = find_shield_term(env)
    return observe_limits(action.drawn.limits, action.loads.estimated_heat, usual, torch)


def terrain_scan(
    env: Any, action_name: str, standing_height: float, noisy: bool, reach: float | None = None
) -> torch.Tensor:
    """The scan that the filter also senses, or without `noisy` the privileged true one, (N, 188)."""
    scanner = env.action_manager.get_term(action_name).sensors.scanner
    return relief(scanner.read() if noisy else scanner.true_heights(), standing_height, reach, torch)


def privileged(env: Any) -> torch.Tensor:
    return snapshot(env).privileged()
