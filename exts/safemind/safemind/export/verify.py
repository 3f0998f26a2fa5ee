"""Checks an exported bundle against the torch modules that it came from."""

from pathlib import Path

import numpy as np
import torch

from safemind.dynamics import State
from safemind.errors import BundleError
from safemind.evaluation.world import Disturbances, World
from safemind.export.policy import WiredPolicy
from safemind.filter import SafetyFilter
from safemind.robots import load_robot
from safemind.runtime.batch import BatchController
from safemind.runtime.bundle import Bundle

TOLERANCE = 1e-3
"""[rad]"""


@torch.no_grad()
def verify_bundle(directory: Path, policy: WiredPolicy, safety_filter: SafetyFilter | None, ticks: int = 200) -> float:
    """Walk the bundle in MuJoCo under pushes, repeat each tick in torch, and return the largest gap in the targets."""
    bundle = Bundle.open(directory)
    robot, batch = load_robot(bundle.robot), 3
    controller = BatchController(bundle, batch, shielded=safety_filter is not None)
    pushes = Disturbances(push_force=(5 * robot.mass, 8 * robot.mass), push_period=0.4)
    world = World(robot, bundle.settings, range(batch), pushes)
    command = np.array([[1, 0, 0], [0, 0.5, 0], [-0.5, 0, 1]], dtype=np.float32)
    settings, largest = torch.from_numpy(bundle.settings.vector()), 0.0
    for _ in range(ticks):
        state = world.sense()
        acts = controller.policy_is_due
        policy_memory, filter_memory = torch.tensor(controller.policy_memory), torch.tensor(controller.filter_memory)
        targets = controller.step(state, command)["targets"]
        pairs = []
        if acts:
            wanted, memory = policy(torch.from_numpy(state), torch.from_numpy(command), policy_memory)
            pairs += [(wanted, controller.wanted), (memory, controller.policy_memory)]
        if safety_filter is not None:
            sensed = State.unpack(torch.from_numpy(state))
            pairs += [(safety_filter(sensed, torch.tensor(controller.wanted), filter_memory, settings).targets, targets)]
        largest = np.max([largest, *(np.abs(expected.numpy() - actual).max() for expected, actual in pairs)])
        world.step(targets)
    if not largest <= TOLERANCE:
        raise BundleError(f"The ONNX graphs differ from torch by {largest:.2g} rad, over {TOLERANCE}. Nothing was written.")
    return float(largest)
