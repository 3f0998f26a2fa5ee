"""Checks an exported bundle against the torch modules that it came from."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from safemind.dynamics import State
from safemind.errors import BundleError
from safemind.evaluation.episode import draw_episode
from safemind.evaluation.rollout import BASELINE, Rollout
from safemind.evaluation.scenario import Scenario
from safemind.export.policy import WiredPolicy
from safemind.filter import SafetyFilter
from safemind.robots import load_robot
from safemind.runtime.bundle import Bundle

TOLERANCE = 1e-3
"""[rad]"""


@torch.no_grad()
def verify_bundle(directory: Path, policy: WiredPolicy, safety_filter: SafetyFilter | None, ticks: int = 200) -> float:
    """Walk the bundle in MuJoCo under pushes, repeat each tick in torch, and return the largest gap in the targets."""
    bundle = Bundle.open(directory)
    robot = load_robot(bundle.robot)
    scenario = Scenario(push_force=(5 * robot.mass, 8 * robot.mass), push_period=0.4, duration=10.0)
    episodes = [draw_episode(robot, scenario, route, 0, 0) for route in ("T1", "T5", "T9")]
    rollout = Rollout(bundle, "safemind" if safety_filter else BASELINE, scenario, episodes)
    controller, largest = rollout.controller, 0.0
    settings = torch.from_numpy(replace(bundle.settings, rate_hz=scenario.rate_hz).vector())
    for _ in range(ticks):
        acts, command = controller.policy_is_due, rollout.route_command()
        policy_memory, filter_memory = torch.tensor(controller.policy_memory), torch.tensor(controller.filter_memory)
        result = rollout.tick(command)
        state, targets = result["state"], result["targets"]
        pairs = []
        if acts:
            wanted, memory = policy(torch.from_numpy(state), torch.from_numpy(command), policy_memory)
            pairs += [(wanted, controller.wanted), (memory, controller.policy_memory)]
        if safety_filter is not None:
            sensed = State.unpack(torch.from_numpy(state))
            pairs += [
                (safety_filter(sensed, torch.tensor(controller.wanted), filter_memory, settings).targets, targets)
            ]
        largest = np.max([largest, *(np.abs(expected.numpy() - actual).max() for expected, actual in pairs)])
    if not largest <= TOLERANCE:
        raise BundleError(
            f"The ONNX graphs differ from torch by {largest:.2g} rad, over {TOLERANCE}. Nothing was written."
        )
    return float(largest)
