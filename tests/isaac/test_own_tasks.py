"""The tasks of docs/extending.md, by its commands, and an earlier manual's barrier and robot."""

import os
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from commands import BIN, ROOT, run
from manual import commands, write_examples
from safemind.evaluation.store import read_json
from safemind.runtime import Controller, QPStatus, RobotState
from safemind.runtime.bundle import Bundle
from safemind.runtime.policy_runner import PolicyRunner
from safemind_cli.main import main

pytestmark = pytest.mark.isaac
PAGE = "docs/extending.md"
EXACT = ["env.observations.policy.enable_corruption=False", "env.actions.joint_pos.noise=null"]


def trained(folder, task):
    """What the command said, its bundle, and the bundle's largest difference from the training policy's targets."""
    write_examples(PAGE, folder)
    (words,) = (words for words in commands(PAGE) if f"my_tasks:{task}" in words)
    small = ["--num_envs", 4, "--max_iterations", 2, "--no-verdict", "env.actions.joint_pos.compiled=False", *EXACT]
    said = run(sys.executable, Path(__file__).with_name("recording_task.py"), *words, *small, cwd=folder).stderr
    bundle, walk = Bundle.open(folder / words[-1]), [*np.load(folder / "walk.npz").values()]
    assert np.ptp(walk[0][..., -4:]) == 1 and np.ptp(walk[3], axis=0).min() > 0.003, "the feet and targets stay still"
    differences = []
    for compiled in (False, True):
        runner = PolicyRunner(replace(bundle, compiled=compiled), 4, 50, is_supplied=True)
        for state, command, height, targets in zip(*walk, strict=True):
            runner.supplied = dict.fromkeys(runner.supplied, height)
            differences.append(np.abs(runner.step(state, command) - targets).max())
    return said, folder / words[-1], np.max(differences)


def test_a_task_with_a_history_and_contacts_gives_a_bundle_with_its_policys_targets(tmp_path):
    said, folder, difference = trained(tmp_path, "Go2-History")
    assert (
        difference < 1e-4
        and "Symmetry is off" not in said
        and Controller.load(folder, compiled=False).input_sizes == {}
    )


def test_so_does_one_with_a_gru_and_a_term_that_the_caller_supplies(tmp_path, capsys):
    said, folder, difference = trained(tmp_path, "Go2-GRU")
    assert difference < 1e-4 and said.count("Symmetry is off") == 1 and "cannot compute height" in said
    controller = Controller.load(folder, compiled=False)
    state = RobotState([0, 0, 0.3], [1, 0, 0, 0], [0] * 3, [0] * 3, controller.default_joint_pos, [0] * 12, [1] * 4)
    assert controller.input_sizes == {"height": 1}
    assert controller.step(state, (0, 0, 0), inputs={"height": [0.31]}).status <= QPStatus.RELAXED
    with pytest.raises(ValueError, match=r"inputs are \['height'\]"):
        controller.step(state, (0, 0, 0))
    controller.reset()
    assert controller.step(state, (0, 0, 0), inputs={"height": np.nan}).policy_failing
    assert main(["evaluate", str(folder)]) == 2 and "observes height" in capsys.readouterr().err


def test_barriers_of_both_kinds_and_a_whole_spec_train_and_are_counted(tmp_path):
    write_examples(PAGE, tmp_path)
    shutil.copytree(ROOT / "tests/compatibility/39e1c30/mine", tmp_path / "mine", dirs_exist_ok=True)
    where = {"cwd": tmp_path, "env": os.environ | {"SAFEMIND_PATH": "mine"}}
    train = ["train", "--task", "SafeMind-Velocity-Flat-UnitreeGo1", "--output", "runs/go1", "--no-verdict"]
    assert "uncompiled" not in run(BIN / "safemind", *train, "--num_envs", 4, "--max_iterations", 1, **where).stderr
    shutil.rmtree(tmp_path / "mine/barriers")
    short = ["--episodes", 1, "--workers", 1, "--set", "duration=1", "--no-compile"]
    run(BIN / "safemind", "evaluate", "runs/go1", "--terrains", "T1", *short, **where)
    (summary,) = map(read_json, tmp_path.glob("results/*/summary.json"))
    assert {"active_yaw_rate", "violation_yaw_rate", "violation_vertical_speed"} <= {
        *summary["results"]["all"]["safemind"]
    }
