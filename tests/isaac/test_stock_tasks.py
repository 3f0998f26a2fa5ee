"""Isaac Lab's own velocity tasks, by the documented command."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from commands import WITH_HELPERS, run
from safemind.runtime import Controller, QPStatus, RobotState

pytestmark = pytest.mark.isaac
A1_FLAT = ("Flat-UnitreeA1", "a1")


def train(folder, task, robot, *more, output="run", expect=0):
    command = ["train", "--task", f"IsaacContrib-Velocity-{task}", "--robot", robot, "--output", output]
    small = ["--num_envs", 4, "--max_iterations", 1, "--no-verdict"]
    harness = Path(__file__).with_name("stock_task.py")
    done = run(sys.executable, harness, *command, *small, *more, cwd=folder, expect=expect, env=WITH_HELPERS)
    return done.stdout + done.stderr


def manifest_of(run_folder):
    return json.loads((run_folder / "bundle" / "manifest.json").read_text())


def gains_of(manifest):
    return manifest["settings"]["kp"][0], manifest["settings"]["kd"][0]


@pytest.fixture(scope="module")
def flat_a1(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flat")
    return folder, train(folder, *A1_FLAT, "agent.clip_actions=1")


def test_without_isaac_sim_the_flat_task_runs_on_ovphysx_and_exports_its_clip(flat_a1):
    folder, said = flat_a1
    manifest = manifest_of(folder / "run")
    assert "runs on OvPhysX" in said and manifest["policy"]["max_action"] == 1
    assert gains_of(manifest) == (25, 0.5) and not manifest["terrain_points"]


def test_a_rough_task_with_an_actuator_network_trains_and_its_bundle_runs(tmp_path):
    said = train(tmp_path, "Rough-AnymalC", "anymal_c")
    manifest, controller = manifest_of(tmp_path / "run"), Controller.load(tmp_path / "run", compiled=False)
    assert gains_of(manifest) == (70, 1.5) and "The scans agree" in said and len(controller.terrain_points) == 187
    state = RobotState([0, 0, 0.4], [1, 0, 0, 0], [0] * 3, [0] * 3, manifest["default_joint_pos"], [0] * 12, [1] * 4)
    result = controller.step(state, (0.3, 0, 0))
    assert np.isfinite(result.targets).all() and result.status <= QPStatus.RELAXED


def test_a_stock_checkpoint_keeps_the_joint_order_of_its_engine(flat_a1, tmp_path):
    saved = torch.load(flat_a1[0] / "run" / "model_0.pt", weights_only=True)
    del saved["safemind"]
    (tmp_path / "params").mkdir()
    (tmp_path / "params" / "env.yaml").write_text("sim: {physics: {class_type: 'newton:NewtonMJWarpManager'}}")
    torch.save(saved, tmp_path / "model_0.pt")
    train(tmp_path, *A1_FLAT, "--checkpoint", "model_0.pt")
    physx, newton = (manifest_of(folder / "run")["policy"]["joints"] for folder in (flat_a1[0], tmp_path))
    assert physx[:2] == ["FL_hip_joint", "FR_hip_joint"] and newton[:2] == ["FL_hip_joint", "FL_thigh_joint"]
    refusal = train(tmp_path, *A1_FLAT, "--checkpoint", "run", expect=2)
    assert "takes the joints as FL_hip_joint, FL_thigh" in refusal and "Traceback" not in refusal


def test_nothing_that_kit_must_load_first_is_imported_before_it_starts():
    program = """
import sys
import safemind_agents.exporting, safemind_agents.runner, safemind_tasks.baselines, safemind_tasks.semantic_env_cfg
from safemind_tasks.shielding import add_shield
from safemind_tasks.task import Task
task = Task.resolve("IsaacContrib-Velocity-Rough-UnitreeA1", "cpu")
add_shield(task.env_cfg, task.agent_cfg, "a1")
print("loaded:", {"pxr", "scipy", "omni"} & {*sys.modules})
"""
    assert "loaded: set()" in run(sys.executable, "-c", program).stdout


def test_tasks_are_sized_for_the_device_that_was_chosen():
    program = """
from safemind_tasks.task import Task
for device in ("cuda:0", "cpu"):
    task = Task.resolve("SafeMind-Velocity-Flat-UnitreeA1", device)
    print(device, task.env_cfg.scene.num_envs, task.agent_cfg.algorithm.guided_steps / task.agent_cfg.num_steps_per_env)
"""
    said = run(sys.executable, "-c", program).stdout
    assert "cuda:0 4096 10.0" in said and "cpu 256 10.0" in said
