"""`safemind train` as one of a group of processes, noting its weights before and after."""

import json
import os
import sys
from pathlib import Path

from safemind_agents.runner import SafeMindRunner
from safemind_cli.main import main

folder, train = Path(sys.argv[1]), SafeMindRunner.train


def weights(algorithm):
    shield = algorithm.term.filter
    parts = {
        "actor": algorithm.actor,
        "critic": algorithm.critic,
        "residual": shield.residual,
        "adapter": shield.adapter,
    }
    sums = {name: [t.double().abs().sum().item() for t in part.state_dict().values()] for name, part in parts.items()}
    return sums | {"cost": shield.cost.tolist(), "learning_rate": algorithm.learning_rate}


def noted(runner, iterations):
    before, finished = weights(runner.alg), train(runner, iterations)
    notes = {"before": before, "after": weights(runner.alg), "world": runner.alg.term.controller.memory.sum().item()}
    (folder / f"rank{os.environ['RANK']}.json").write_text(json.dumps(notes))
    return finished


SafeMindRunner.train = noted
words = "train --task SafeMind-Velocity-Flat-UnitreeA1 --num_envs 16 --max_iterations 3 --no-verdict"
words += " agent.algorithm.guided_steps=12"
sys.exit(main([*words.split(), "--output", str(folder / "run")]))
