"""Checks an exported bundle against the torch modules that it came from."""

from pathlib import Path

import numpy as np
import torch

from safemind.command_filter.encoder import SemanticEncoder
from safemind.command_filter.qp import CommandQP
from safemind.common.errors import BundleError
from safemind.common.state import BODY_SIZE
from safemind.control.shield import TorchShield
from safemind.export.graphs import semantic_examples
from safemind.export.policy import WiredPolicy
from safemind.model import State
from safemind.robots import load_robot
from safemind.runtime.bundle import COMMAND_FILE, ENCODER_FILE, Bundle
from safemind.runtime.policy_runner import PolicyRunner
from safemind.runtime.runners import FilterRunner
from safemind.settings import NO_CEILING
from safemind.sim.episode import draw_episode
from safemind.sim.operator import Operator
from safemind.sim.scenario import Scenario
from safemind.sim.senses import Senses
from safemind.sim.trial import Trial

TOLERANCE = 1e-3
"""[rad]"""
_PUSHED = Scenario(push_per_kg=(5.0, 8.0), push_period=0.4, duration=10.0, sensing="ideal")
_ROUTES = ("T1", "T5", "T9")


@torch.no_grad()
def verify_bundle(directory: Path, policy: WiredPolicy | None, shield: TorchShield | None, ticks: int = 200) -> float:
    """Run each graph beside its module on robots that are pushed in MuJoCo. Returns the largest gap in the targets.

    A shield with no policy of its own is checked around one that stands still.
    """
    bundle, count, largest = Bundle.open(directory), len(_ROUTES), 0.0
    robot, points = load_robot(bundle.robot), bundle.manifest["terrain_points"]
    world = Trial(robot, bundle.settings, _PUSHED, [draw_episode(robot, _PUSHED, route, 0, 0) for route in _ROUTES])
    senses, operator = Senses(world, points and np.array(points), True), Operator(world)
    actor = policy and PolicyRunner(bundle, count, _PUSHED.rate_hz, is_supplied=True)
    runner = shield and FilterRunner(bundle, count, bundle.settings)
    wanted = np.tile(np.float32(bundle.manifest["default_joint_pos"]), (count, 1))
    random = np.random.default_rng(0)
    for _ in range(ticks):
        sensed, command, pairs = senses.read(True), operator.command(), list[tuple[torch.Tensor, np.ndarray]]()
        if policy and actor:
            for values in actor.supplied.values():
                values[:] = random.uniform(-1, 1, values.shape)
            read = sensed.state, command, actor.memory, *actor.other_inputs
            expected = policy(*map(torch.tensor, read)) if actor.is_due else ()
            wanted = actor.step(sensed.state, command)
            pairs += zip(expected, (wanted, actor.memory), strict=False)
        sent, goal = wanted, np.c_[command, np.full(count, NO_CEILING, np.float32)]
        if shield and runner:
            state = State.unpack(torch.tensor(sensed.state[:, : None if shield.foothold else BODY_SIZE]))
            given = (
                goal,
                wanted,
                runner.memory,
                runner.settings[0],
                runner.enforced[0],
                sensed.torque,
                sensed.temperature,
            )
            output = shield(state, *map(torch.tensor, given))
            sent = runner.step(sensed.state, goal, wanted, runner.settings, sensed.torque, sensed.temperature)[
                "targets"
            ]
            pairs.append((output.filtered.targets, sent))
        largest = np.max([largest, *(np.abs(ours.numpy() - theirs).max() for ours, theirs in pairs)])
        world.step(sent)
    if not largest <= TOLERANCE:
        raise BundleError(
            f"The ONNX graphs differ from torch by {largest:.2g} rad, over {TOLERANCE}. Nothing was written."
        )
    return float(largest)


@torch.no_grad()
def verify_semantics(directory: Path, encoder: SemanticEncoder) -> None:
    bundle, examples = Bundle.open(directory), semantic_examples(16)
    expected = {ENCODER_FILE: encoder(**examples[ENCODER_FILE]), COMMAND_FILE: CommandQP()(**examples[COMMAND_FILE])[0]}
    for name, inputs in examples.items():
        actual = bundle.session(name).run(None, {key: value.numpy() for key, value in inputs.items()})[0]
        if not np.abs(actual - expected[name].numpy()).max() <= TOLERANCE:
            raise BundleError(f"{name} differs from torch by more than {TOLERANCE}. Nothing was written.")
