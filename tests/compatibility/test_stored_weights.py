"""Stored weights are brought to today's filter, so only their policy's output is fixed."""

import shutil

import numpy as np
import pytest

from commands import BIN, run
from released import STORED, controller_targets, policy_targets, recorded
from safemind.common.shipped import shipped_shields
from safemind.runtime import Controller
from safemind_agents import checkpoint
from safemind_cli.main import main

pytestmark = pytest.mark.slow


def assert_exports_the_same_policy(checkpoint, name, bundle):
    assert main(["export", str(STORED / checkpoint), "--output", str(bundle)]) == 0
    np.testing.assert_allclose(policy_targets(bundle), recorded("policy_targets")[name], atol=1e-4)


def test_a_checkpoint_exports(tmp_path):
    assert_exports_the_same_policy("rough/model_179.pt", "rough", tmp_path / "bundle")
    assert np.isfinite(controller_targets(Controller.load(tmp_path / "bundle"))).all()


def test_a_pretrained_checkpoint_exports(tmp_path):
    assert_exports_the_same_policy("rough/pretrained.pt", "pretrained", tmp_path / "bundle")


def test_a_users_own_shield_goes_into_an_export(tmp_path, monkeypatch):
    """`shield.pt` is found through SAFEMIND_PATH, and gives an export its backup policy and encoder."""
    monkeypatch.setenv("SAFEMIND_PATH", str(STORED))
    assert shipped_shields()["a1"] == STORED / "shields/a1"
    assert_exports_the_same_policy("run/model_1.pt", "run", tmp_path / "bundle")
    assert np.isfinite(controller_targets(Controller.load(tmp_path / "bundle"))).all()


@pytest.mark.isaac
def test_a_checkpoint_resumes_in_isaac_lab(tmp_path):
    folder = tmp_path / "run"
    folder.mkdir()
    shutil.copy(STORED / "run/model_1.pt", folder)
    command = [BIN / "safemind", "train", "--task", "SafeMind-Velocity-Flat-UnitreeA1", "--num_envs", 8]
    overrides = ["agent.actor.hidden_dims=[16]", "agent.critic.hidden_dims=[16]", "agent.algorithm.guided_steps=12"]
    overrides += ["env.actions.joint_pos.compiled=False", "--no-verdict"]
    run(*command, "--checkpoint", folder, "--output", folder, "--max_iterations", 1, *overrides)
    assert (folder / "model_2.pt").is_file() and Controller.load(folder).robot == "a1"
    before, after = (checkpoint.read(folder / f"model_{n}.pt")["actor_state_dict"] for n in (1, 2))
    before = checkpoint.widened(before, after, range(50, 77))
    weights = [name for name in before if name.endswith(".weight")]
    assert weights and all(0 < (after[name] - before[name]).norm() < 0.3 * before[name].norm() for name in weights)
