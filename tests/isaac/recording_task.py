"""`safemind train`, which then walks its policy and records what a runtime would be given, and the policy's targets."""

import sys

import numpy as np
import torch

from safemind_agents.runner import SafeMindRunner
from safemind_cli.main import main


def train_and_record(runner, iterations, train=SafeMindRunner.train):
    finished, env, term, steps = train(runner, iterations), runner.env.unwrapped, runner.alg.term, []
    with torch.inference_mode():
        policy, (observations, _) = runner.get_inference_policy(), runner.env.reset()
        policy.reset()
        for step in range(20):
            state, command = term.sensors.read(), env.command_manager.get_command("base_velocity")
            shown = {"joint_pos": state.joint_pos - term.controller.joint_offsets}
            state = state._replace(**shown, foot_contact=state.foot_contact * (step > 0)).packed()
            given = state, command.clone(), env.scene["robot"].data.root_pos_w.torch[:, 2:].clone()
            observations, _, ended, _ = runner.env.step(policy(observations))
            assert not ended.any()
            steps.append([part.numpy() for part in (*given, term.wanted)])
    np.savez("walk.npz", *zip(*steps, strict=True))
    return finished


if __name__ == "__main__":
    SafeMindRunner.train = train_and_record
    sys.exit(main(sys.argv[1:]))
