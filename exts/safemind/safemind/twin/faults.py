"""What can be made to go wrong with the twin. It acts on the robot itself, so it is the same over every link."""

import math
from dataclasses import dataclass, field
from typing import Any

import mujoco
import numpy as np

from safemind.common.errors import UserError, canonical
from safemind.deploy.links.link import MotorCommand
from safemind.robots import Robot
from safemind.runtime.reading import Reading
from safemind.sim.truth import QVEL

_FROZEN_SIGNALS = {
    "frozen-imu": ("quat_wxyz", "gyro", "accel"),
    "frozen-attitude": ("quat_wxyz",),
    "frozen-gyro": ("gyro",),
    "frozen-accel": ("accel",),
    "frozen-encoder": ("joint_pos", "joint_vel"),
    "frozen-angle": ("joint_pos",),
    "frozen-speed": ("joint_vel",),
    "frozen-foot": ("foot_force",),
}
_OF_JOINTS = ("frozen-encoder", "frozen-angle", "frozen-speed", "off", "limp", "jam", "shake", "hot")
_OF_FEET = ("frozen-foot", "dead-foot", "pressed-foot")
_OF_THE_ROBOT = (
    *("frozen-imu", "frozen-attitude", "frozen-gyro", "frozen-accel", "nan"),
    *("frozen-clock", "microseconds", "held-stick", "stop", "topple"),
)
KINDS = (*_OF_THE_ROBOT, *_OF_JOINTS, *_OF_FEET)
_SHAKE_ANGLE = 0.2
"""[rad]"""
_SHAKE_FREQUENCY = 15.0
"""[Hz]"""
_JAMMED_INERTIA = 1e6
"""[kg m²]"""
_OVERHEATED = 90.0
"""[°C]"""
_HELD_STICK = (1.0, 0.0, 0.0)
_TOPPLING_SPEED = 3.0
"""Sideways [m/s]."""
_TOPPLING_ROLL_RATE = 25.0
"""[rad/s]"""


@dataclass(eq=False)
class Injection:
    kind: str
    parts: Any
    """It indexes the joints or the feet."""
    delay: float | None
    """From when the robot stands. None is at once [s]."""
    held: dict[str, Any] = field(default_factory=dict)
    """The signals, as they were when it began."""


def parse_fault(text: str, robot: Robot) -> Injection:
    """From KIND[:JOINT or FOOT][@SECONDS]. Without a part, it strikes all."""
    named, timed, seconds = text.strip().partition("@")
    kind, has_part, part = named.partition(":")
    kind = canonical("fault", kind, KINDS)
    if has_part and kind in _OF_THE_ROBOT:
        raise UserError(f"The fault {kind} takes no joint or foot.")
    noun, names = ("foot", robot.spec.foot_names) if kind in _OF_FEET else ("joint", robot.spec.joint_names)
    try:
        delay = float(seconds) if timed else None
    except ValueError:
        delay = math.nan
    if delay is not None and not 0 <= delay < math.inf:
        raise UserError(f"In {text!r}, @ must be followed by the seconds from when the robot stands.")
    return Injection(kind, [names.index(canonical(noun, part, names))] if has_part else slice(None), delay)


class Faults:
    """Each lasts for good, once it has begun."""

    def __init__(self, robot: Robot, model: mujoco.MjModel, data: mujoco.MjData, temperature: np.ndarray) -> None:
        """`temperature` is the actuators' own array."""
        self._robot, self._model, self._data, self._temperature = robot, model, data, temperature
        self._pending: list[Injection] = []
        self._active: list[Injection] = []

    def add(self, text: str) -> None:
        """See `parse_fault`."""
        injection = parse_fault(text, self._robot)
        if injection.delay is None:
            self._begin(injection)
        else:
            self._pending.append(injection)

    def begin_due(self, since_standing: float) -> None:
        for injection in [item for item in self._pending if since_standing >= (item.delay or 0.0)]:
            self._pending.remove(injection)
            self._begin(injection)

    def _begin(self, injection: Injection) -> None:
        self._active.append(injection)
        velocity = self._data.qvel
        if injection.kind == "jam":
            self._model.dof_armature[QVEL["joint_vel"]][injection.parts] = _JAMMED_INERTIA
            velocity[QVEL["joint_vel"]][injection.parts] = 0.0
        elif injection.kind == "hot":
            self._temperature[injection.parts] = _OVERHEATED
        elif injection.kind == "topple":
            velocity[QVEL["base_lin_vel_w"]] += _TOPPLING_SPEED * self._data.xmat[1].reshape(3, 3)[:, 1]
            velocity[QVEL["base_ang_vel_b"]] -= [_TOPPLING_ROLL_RATE, 0.0, 0.0]

    def on_motor_command(self, motor_command: MotorCommand) -> MotorCommand:
        """What the motors make of it."""
        for injection in self._active:
            motor_command = MotorCommand(*(np.array(part, float) for part in motor_command))
            if injection.kind in ("off", "limp"):
                motor_command.kp[injection.parts] = motor_command.kd[injection.parts] = 0.0
            elif injection.kind == "shake":
                motor_command.targets[injection.parts] += _SHAKE_ANGLE * math.sin(
                    math.tau * _SHAKE_FREQUENCY * self._data.time
                )
        return motor_command

    def on_reading(self, reading: Reading) -> None:
        """It changes the reading's own arrays."""
        for injection in self._active:
            kind, parts, held = injection.kind, injection.parts, injection.held
            for name in _FROZEN_SIGNALS.get(kind, ()):
                signal = getattr(reading, name)
                signal[parts] = held.setdefault(name, signal[parts].copy())
            if kind in ("dead-foot", "pressed-foot"):
                reading.foot_force[parts] = 0.0 if kind == "dead-foot" else self._robot.mass * 9.81 / 4
            elif kind == "off" and reading.powered is not None:
                reading.powered[parts] = False
            elif kind == "nan":
                reading.gyro[:] = math.nan
            elif kind == "frozen-clock":
                reading.time = held.setdefault("time", reading.time)
            elif kind == "microseconds":
                reading.time *= 1000
            elif kind == "held-stick":
                reading.command = np.array(_HELD_STICK)
            elif kind == "stop":
                reading.stop = True
