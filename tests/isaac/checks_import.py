"""Isaac Lab's stock Go2 task on SafeMind's Go2, imported from the files that a run leaves, against the live task."""

import os

import numpy as np
import pytest
import torch
from isaaclab.managers import SceneEntityCfg
from isaaclab.utils.io import dump_yaml

from networks import Spied, imported, refusal, write_linear
from safemind.robots import robot_spec
from safemind.runtime import RobotState
from safemind_tasks import assets
from safemind_tasks.task import Task

JOINTS = list(robot_spec("go2").joint_names)
SCRAMBLED = np.random.default_rng(0).permutation(JOINTS).tolist()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The task's environment, and its run folder."""
    folder = tmp_path_factory.mktemp("run")
    task = Task.resolve("Isaac-Velocity-Flat-UnitreeGo2", "cpu", [f"physics={os.environ['ENGINE']}"], play=True)
    cfg, group = task.env_cfg, task.env_cfg.observations.policy
    cfg.scene.num_envs, cfg.seed, task.agent_cfg.clip_actions = 1, 0, 0.5
    cfg.scene.robot, cfg.scene.ground = assets.robot_cfg("go2"), assets.ground_plane_cfg()
    cfg.scene.terrain = cfg.scene.sky_light = cfg.events.add_base_mass = cfg.events.base_com = None
    cfg.commands.base_velocity.debug_vis, group.enable_corruption, group.history_length = False, False, 3
    cfg.actions.joint_pos.joint_names, cfg.actions.joint_pos.preserve_order = SCRAMBLED, True
    group.joint_vel.scale, group.joint_vel.clip = 0.05, (-1.0, 1.0)
    group.joint_vel.params["asset_cfg"] = SceneEntityCfg(
        "robot", joint_names=[".*calf.*", "F.*hip.*"], preserve_order=True
    )
    group.joint_pos.params["asset_cfg"] = SceneEntityCfg("robot")
    dump_yaml(str(folder / "params" / "env.yaml"), cfg)
    dump_yaml(str(folder / "params" / "agent.yaml"), task.agent_cfg)
    write_linear(folder / "exported" / "policy.onnx", 3 * 42)
    with task.open() as env:
        yield env, folder


def assert_matches(env, policy):
    robot, action = env.unwrapped.scene["robot"], env.unwrapped.action_manager.get_term("joint_pos")
    order = [robot.joint_names.index(joint) for joint in JOINTS]
    with torch.inference_mode():
        observed, _ = env.reset()
        for _ in range(8):
            data = robot.data
            x, y, z, w = data.root_quat_w.torch[0]
            speeds = data.root_lin_vel_b.torch[0], data.root_ang_vel_b.torch[0]
            joints = data.joint_pos.torch[0, order], data.joint_vel.torch[0, order]
            state = RobotState([0, 0, 0], [w, x, y, z], *speeds, *joints, [1] * 4)
            targets = policy.step(state, env.unwrapped.command_manager.get_command("base_velocity")[0].tolist())
            np.testing.assert_allclose(policy.observation, observed["policy"][0], atol=1e-4)
            observed = env.step(torch.tensor(policy.action)[None])[0]
            wanted = dict(zip(SCRAMBLED, action.processed_actions[0].tolist(), strict=True))
            np.testing.assert_allclose(targets, [wanted[joint] for joint in JOINTS], atol=1e-5)
    assert (policy.wiring.robot, policy.wiring.kp, policy.wiring.rate_hz) == ("go2", (60,) * 12, 50)


def test_from_env_yaml(run, tmp_path):
    env, folder = run
    assert_matches(env, Spied(imported(folder, tmp_path)))


def test_from_the_io_descriptors_alone(run, tmp_path, capsys):
    env, folder = run
    env.unwrapped.export_IO_descriptors(str(tmp_path / "io_descriptors"))
    write_linear(tmp_path / "exported" / "policy.onnx", 3 * 42)
    assert "Give --robot" in refusal(capsys, tmp_path, tmp_path)
    given = ["--robot", "go2", "--set", "kp=60", "--set", "kd=2", "--set", "max_action=0.5"]
    assert_matches(env, Spied(imported(tmp_path, tmp_path, *given)))
