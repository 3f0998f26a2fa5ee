"""An operator with a joystick, who is not gentle with it."""

from typing import NamedTuple

import numpy as np

from safemind.terrains.route import MAX_SIDE_SPEED, MAX_YAW_RATE

_HOLD_TIME = (1.0, 2.0)
"""[s]"""
_MOVES = ("jump", "reverse", "stop")


class Joystick(NamedTuple):
    times: np.ndarray
    """When each command begins. The first is at zero [s]."""
    commands: np.ndarray
    """(k, 3): vx, vy and the yaw rate."""

    def command(self, time: float | np.ndarray) -> np.ndarray:
        return self.commands[np.searchsorted(self.times, time + 1e-9) - 1]


def draw_joystick(speed: tuple[float, float], duration: float, random: np.random.Generator) -> Joystick:
    """It starts straight ahead. Every three moves after that are a jump, a reversal and a stop, in any order."""
    times, commands = [0.0], [np.array([random.uniform(*speed), 0.0, 0.0])]
    while times[-1] < duration:
        for move in random.permutation(_MOVES):
            moving = next(command for command in reversed(commands) if command.any())
            sideways, turn = random.uniform(-1, 1, 2) * [MAX_SIDE_SPEED, MAX_YAW_RATE]
            jump = np.array([random.choice([-1, 1]) * random.uniform(*speed), sideways, turn])
            commands.append({"jump": jump, "reverse": -moving, "stop": np.zeros(3)}[move])
            times.append(times[-1] + random.uniform(*_HOLD_TIME))
    return Joystick(np.array(times), np.array(commands, np.float32))
