"""Files that release 0.1.0 wrote, and what it computed from them. compatibility/README.md says how they were made."""

import functools
import json
import tempfile
from pathlib import Path

import numpy as np

from safemind.runtime import RobotState
from safemind.runtime.bundle import Bundle

STORED = Path(__file__).parent / "compatibility" / "0.1.0"
SECOND = STORED.with_name("39e1c30")
COMMAND = (0.5, 0.1, -0.2)
_SETTLING_TICKS = 70


@functools.cache
def heedless_a1():
    """The A1 of 39e1c30, which does not observe its limits, exported with today's shield."""
    from safemind_agents.exporting import export_checkpoint

    with tempfile.TemporaryDirectory() as folder:
        bundle = export_checkpoint(SECOND / "rough", Path(folder, "bundle"))
        return Bundle.open(bundle).compiling(True)


def recorded(name):
    return json.loads((STORED / "recorded.json").read_text())[name]


def states(scan_points=0):
    """A walk, and then a push. The ground falls away ahead, for those that scan it."""
    heights = np.linspace(-0.27, -0.36, scan_points) if scan_points else None
    return [RobotState(**values, terrain_heights=heights) for values in recorded("states")]


def controller_targets(controller):
    return np.array([controller.step(state, COMMAND).targets for state in states(len(controller.terrain_points))])


def shield_results(shield):
    """The first state is held for a while beforehand, since the shield ignores a push in its first moments."""
    results = []
    walk = states()
    for state in _SETTLING_TICKS * walk[:1] + walk:
        shield.filter_command(state, COMMAND)
        results.append(shield.filter_targets(state, shield.default_joint_pos + 0.1))
    return results[_SETTLING_TICKS:]


def policy_targets(policy):
    """The policy's own, before any filter."""
    from safemind.runtime.foreign import open_policy

    bundle = open_policy(policy)
    act, manifest = bundle.policy(), bundle.manifest
    memory = np.zeros((1, sum(manifest["policy"]["memory"].values())), np.float32)
    scan_points, steps = len(manifest["terrain_points"] or ()), []
    for state in states(scan_points)[::4]:
        targets, memory = act(state.packed(scan_points)[None], np.array([COMMAND], np.float32), memory)
        steps.append(targets[0].copy())
    return np.array(steps)
