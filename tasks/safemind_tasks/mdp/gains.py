"""The actuators' nominal gains, which the filter predicts with and a bundle gives to the robot."""

import functools
import math
import re
import warnings
from typing import Any

import torch
from isaaclab.actuators import ActuatorNetLSTMCfg
from isaaclab.utils.assets import read_file

from safemind.common.errors import UserError

_PROBES, _PROBE_TIME = 64, 2.0
_ERROR, _SPEED, _GAIT_HZ = 0.15, 1.5, (0.5, 3.0)
"""The sizes [rad, rad/s] and frequencies of the waves that an actuator network is probed with."""


def nominal_gains(
    cfg: Any, asset_cfg: Any, joint_names: tuple[str, ...], step: float
) -> tuple[list[float], list[float]]:
    """Each joint's kp and kd: the action's own if it has them, else its actuator's before any randomization."""

    def gain(joint: str, field: str) -> float:
        for actuator in asset_cfg.actuators.values():
            if not any(re.fullmatch(expression, joint) for expression in actuator.joint_names_expr):
                continue
            if isinstance(actuator, ActuatorNetLSTMCfg):
                return _fitted(actuator.network_file, step)[field]
            value = getattr(actuator, field)
            for pattern, number in (value if isinstance(value, dict) else {".*": value}).items():
                if number is not None and re.fullmatch(pattern, joint):
                    return float(number)
        raise UserError(
            f"No actuator gives the {field} of {joint}. Give the actuators' gains as the action's kp and kd."
        )

    kp, kd = (
        [gain(joint, field) if given is None else float(given) for joint in joint_names]
        for field, given in (("stiffness", cfg.kp), ("damping", cfg.kd))
    )
    return kp, kd


@functools.cache
@torch.no_grad()
def _fitted(network_file: str, step: float) -> dict[str, float]:
    """The PD law that is nearest to an actuator network, by least squares."""
    network, random = (
        torch.jit.load(read_file(network_file), map_location="cpu").eval(),
        torch.Generator().manual_seed(0),
    )
    weights = network.lstm.state_dict()
    memory = (torch.zeros(len(weights) // 4, _PROBES, weights["weight_hh_l0"].shape[1]),) * 2
    frequency = torch.empty(_PROBES, 2).uniform_(*_GAIT_HZ, generator=random)
    phase, times = torch.rand(_PROBES, 2, generator=random), torch.arange(0, _PROBE_TIME, step)[:, None, None]
    inputs, torques = torch.tensor([_ERROR, _SPEED]) * torch.sin(2 * math.pi * (frequency * times + phase)), []
    for error_and_speed in inputs:
        torque, memory = network(error_and_speed[:, None], memory)
        torques.append(torque.reshape(-1, 1))
    kp, minus_kd = torch.linalg.lstsq(inputs.flatten(0, 1), torch.cat(torques)).solution[:, 0].tolist()
    kp, kd = round(kp, 1), round(-minus_kd, 2)
    if not (kp > 0 and kd >= 0):
        raise UserError(
            f"{network_file} does not act like a PD actuator. Give the actuators' gains as the action's kp and kd."
        )
    warnings.warn(
        f"The actuator network acts like kp {kp} and kd {kd}, which the filter and the bundle will use. "
        "If the robot's actuators have other gains, give them as the action's kp and kd.",
        stacklevel=1,
    )
    return {"stiffness": kp, "damping": kd}
