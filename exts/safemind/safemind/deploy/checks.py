"""What must hold before the robot is armed."""

import time
from typing import Any

import numpy as np

from safemind.common.errors import UserError
from safemind.common.rotations import tilt_of
from safemind.deploy.link import Drive, Link, Reading
from safemind.deploy.monitors import MAX_TEMPERATURE, Fault, Monitors
from safemind.runtime import Controller, RobotState

_TRIAL_TICKS, _BUDGET = 200, 0.6
"""The controller may take this share of a tick, on average."""
_LEVEL, _COOL, _PLAY, _STILL = 0.35, MAX_TEMPERATURE - 10, 0.15, 2.0


def check_speed(controller: Controller, body: dict[str, Any]) -> None:
    """It also warms the graphs up."""
    pose, height = body["standing_pose"], body["standing_height"]
    state, seconds = RobotState([0, 0, height], [1, 0, 0, 0], [0] * 3, [0] * 3, pose, [0] * 12, [True] * 4), []
    for _ in range(_TRIAL_TICKS):
        start = time.thread_time()
        controller.step(state, (0.5, 0, 0))
        seconds.append(time.thread_time() - start)
    controller.reset()
    mean, allowed = float(np.mean(seconds[_TRIAL_TICKS // 10 :])), _BUDGET / controller.rate_hz
    if mean > allowed:
        raise UserError(
            f"This computer is too slow: a tick takes {mean * 1e3:.1f} ms, and {allowed * 1e3:.1f} ms is the most "
            f"at {controller.rate_hz:g} Hz. With a C compiler installed, such as gcc, it is many times faster."
        )


def await_reading(link: Link, damping: Drive, seconds: float) -> Reading:
    """A fresh one. An A1 says nothing until it is spoken to, so damping goes out meanwhile."""
    while link.real_time and link.read():
        pass
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        link.send(damping)
        if reading := link.read():
            return reading
        time.sleep(0.005)
    dropped = ", ".join(f"{count} {reason}" for reason, count in link.dropped.items())
    raise UserError(
        f"The robot sent no state for {seconds:g} s." + (f" Dropped packets: {dropped}." if dropped else "")
    )


def check_robot(reading: Reading, body: dict[str, Any], joint_names: list[str]) -> None:
    fault = Monitors(body["mass"], body["standing_height"], 0.0).of_reading(reading)
    if fault in (Fault.STOP, Fault.NAN):
        raise UserError(f"The robot is not ready: {fault.value}.")
    if tilt_of(*reading.quat_wxyz) > _LEVEL:
        raise UserError("The robot is not level. Lay it on its belly, on flat ground.")
    if reading.temperature > _COOL:
        raise UserError(f"A drive is at {reading.temperature:.0f} °C. Let it cool below {_COOL:.0f} °C.")
    low, high = np.transpose(body["joint_stops"])
    for name, angle, outside in zip(
        joint_names, reading.joint_pos, np.maximum(low - reading.joint_pos, reading.joint_pos - high), strict=True
    ):
        if outside > _PLAY:
            raise UserError(f"{name} reads {angle:.2f} rad, which is outside its range. Is it the right robot?")
    if np.abs(reading.joint_vel).max() > _STILL:
        raise UserError("The robot is moving. Is another controller running?")
