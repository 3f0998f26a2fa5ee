"""A few ticks of the Python runtime, against which the exported example checks its build."""

from dataclasses import replace

import numpy as np

from safemind.common.errors import UserError
from safemind.common.state import STATE_LAYOUT
from safemind.export.c.text import c_value
from safemind.runtime import Controller, QPStatus, RobotState, Shield
from safemind.runtime.bundle import Bundle

_TICKS = 24
_COMMAND = (0.4, 0.1, -0.2)
_SWAY = 0.02
"""Of the body and of each joint, slight enough to leave the backup policy out [rad]."""
_SWAY_RATE = 9.0
"""[rad/s]"""
_REACH = 0.7
"""Of a shield's made-up targets, far enough to need correcting [rad]."""


def recorded_ticks(bundle: Bundle) -> str:
    """They run in onnxruntime, so they owe nothing to the translation into C."""
    bundle = replace(bundle, compiled=False)
    controller = Controller(bundle) if bundle.manifest["policy"] else None
    shield = controller.shield if controller else Shield(bundle, bundle.settings)
    height, ticks = bundle.manifest["body"]["standing_height"], []
    ground = -height + _SWAY * shield.terrain_points.sum(1)
    for tick in range(_TICKS):
        phases = _SWAY_RATE * tick / shield.rate_hz + np.arange(12)
        angles, rates = _SWAY * np.sin(phases), _SWAY * _SWAY_RATE * np.cos(phases)
        pose, wanted = shield.default_joint_pos + angles, shield.default_joint_pos + _REACH * np.cos(phases)
        state = RobotState([0, 0, height], [1, *angles[:3] / 2], [0.1, 0, 0], rates[:3], pose, rates, [1] * 4, ground)
        if controller:
            result = controller.step(state, _COMMAND)
        else:
            shield.filter_command(state, _COMMAND)
            result = shield.filter_targets(state, wanted)
        if result.status == QPStatus.INVALID_INPUT:
            raise UserError(f"It fails on a robot that merely stands: {result.reason}.")
        fields = {name: getattr(state, name) for name in STATE_LAYOUT}
        ticks.append({"state": fields, "command": _COMMAND, "wanted": wanted, "expected": result.targets})
    text = f"static const struct recorded_tick recorded[] = {c_value(ticks)};\n"
    return text + (f"static const double ground[] = {c_value(ground)};\n" if len(ground) else "#define ground NULL\n")
