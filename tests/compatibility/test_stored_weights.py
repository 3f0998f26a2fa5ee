"""Stored weights are brought to today's filter, so only their policy's output is fixed."""

import shutil

import numpy as np
import pytest

from commands import BIN, run
from released import STORED, controller_targets, policy_targets, recorded
from safemind.runtime import Controller
from safemind_cli.main import main

pytestmark = pytest.mark.slow


def assert_exports_with_the_same_policy(name, checkpoint, bundle):
    assert main(["export", str(STORED / name / checkpoint), "--output", str(bundle)]) == 0
    np.testing.assert_allclose(policy_targets(bundle), recorded("policy_targets")[name], atol=1e-4)
    assert np.isfinite(controller_targets(Controller.load(bundle))).all()


def test_a_checkpoint_exports(tmp_path):
    assert_exports_with_the_same_policy("rough", "model_179.pt", tmp_path / "bundle")


def test_a_users_own_shield_goes_into_an_export(tmp_path, monkeypatch):
    """`shield.pt` is found through SAFEMIND_PATH, and gives an export its stepper and encoder."""
    monkeypatch.setenv("SAFEMIND_PATH", str(STORED))
    assert_exports_with_the_same_policy("run", "model_1.pt", tmp_path / "bundle")


@pytest.mark.isaac
def test_a_checkpoint_resumes_in_isaac_lab(tmp_path):
    folder = tmp_path / "run"
    folder.mkdir()
    shutil.copy(STORED / "run/model_1.pt", folder)
    sizes = "--num_envs", 8, "--max_iterations", 1, "agent.actor.hidden_dims=[16]", "agent.critic.hidden_dims=[16]"
    task = "--task", "SafeMind-Velocity-Flat-UnitreeA1"
    run(
        BIN / "safemind",
        "train",
        *task,
        "--checkpoint",
        folder,
        "--output",
        folder,
        *sizes,
        "agent.algorithm.guided_steps=12",
    )
    assert (folder / "model_2.pt").is_file()
    assert Controller.load(folder).robot == "a1"
