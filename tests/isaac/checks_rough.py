"""All twelve terrains in Isaac Lab, under the A1 Rough task."""

import numpy as np
import pytest
import torch

from safemind.robots import load_robot
from safemind.runtime import Controller
from safemind.terrains import FAMILIES
from safemind.terrains.blocks import MUD, SOFT
from safemind_agents.exporting import export_checkpoint
from safemind_agents.runner import SafeMindRunner
from safemind_tasks.mdp.truth import snapshot
from safemind_tasks.task import Task

ROBOT, NAMES = load_robot("a1"), list(FAMILIES)


@pytest.fixture(scope="module")
def opened():
    task = Task.resolve("SafeMind-Velocity-Rough-UnitreeA1", "cpu", ["agent.algorithm.guided_steps=12"])
    cfg = task.env_cfg
    cfg.scene.num_envs, cfg.seed = 12, 0
    cfg.scene.terrain.families, cfg.scene.terrain.levels, cfg.scene.terrain.shifted_difficulty = NAMES, 3, 1.0
    cfg.events.mass = cfg.events.friction = cfg.events.push = None
    with task.open() as env:
        yield task, env


def place(env, level, x, lift=0.02, velocity=(0.0, 0.0, 0.0)):
    """Robot n stands on terrain n + 1. `x` is along the course."""
    terrain, asset = env.scene.terrain, env.scene["robot"]
    env.episode_length_buf[:] = 0
    terrain.terrain_levels[:] = level
    terrain.env_origins[:] = terrain.terrain_origins[level, terrain.terrain_types]
    env.reset()
    pose = torch.cat([terrain.env_origins, torch.tensor([0.0, 0, 0, 1]).expand(12, 4)], 1)
    pose[:, 0] += x
    pose[:, 2] = terrain.at("floor", pose[:, :2]) + ROBOT.standing_height + lift
    asset.write_root_pose_to_sim_index(root_pose=pose)
    asset.write_root_velocity_to_sim_index(root_velocity=torch.tensor([*velocity, 0, 0, 0]).repeat(12, 1))
    asset.write_joint_position_to_sim_index(position=asset.data.default_joint_pos.torch)


def hold(env, steps):
    """The soles' positions afterwards, with the filter off."""
    asset, term = env.scene["robot"], env.action_manager.get_term("joint_pos")
    term.enabled = False
    for _ in range(steps):
        env.step(torch.zeros(12, 13))
    term.enabled = True
    feet = asset.data.body_link_pos_w.torch[:, [asset.body_names.index(name) for name in ROBOT.spec.foot_names]]
    return feet - torch.tensor([0, 0, ROBOT.foot_radius])


@torch.inference_mode()
def test_feet_rest_on_the_mapped_height_and_sink_into_soft_ground(opened):
    env = opened[1].unwrapped
    place(env, 1, 2.0, lift=0.05)
    soles = hold(env, 50)
    depth = env.scene.terrain.at("height", soles[..., :2]) - soles[..., 2]
    expected = [{"T4": SOFT.sink, "T6": MUD.sink}.get(name, 0.0) for name in NAMES]
    solid = np.array(NAMES) != "T9"
    # The second deepest foot, because a robot that only holds its pose rears up on a slope or on stairs.
    np.testing.assert_allclose(np.sort(depth, axis=1)[solid, 2], np.array(expected)[solid], atol=0.003)


@torch.inference_mode()
def test_ice_slips_walls_stop_and_gaps_swallow(opened):
    env = opened[1].unwrapped
    place(env, 2, 2.0, lift=0.0, velocity=(1.0, 0.0, 0.0))
    slid = hold(env, 30)[..., 0].mean(1) - env.scene.env_origins[:, 0] - 2.0
    assert slid[NAMES.index("T5")] > slid[NAMES.index("T1")] + 0.1
    place(env, 2, 2.0, lift=0.3, velocity=(0.0, 1.5, 0.0))
    hold(env, 12)
    sideways = env.scene["robot"].data.root_link_pos_w.torch[:, 1] - env.scene.env_origins[:, 1]
    assert sideways[NAMES.index("T11")] < sideways[NAMES.index("T1")] - 0.05
    maps = env.scene.terrain.courses[2][NAMES.index("T9")].maps
    place(
        env,
        2,
        maps.origin[0] + np.flatnonzero(maps.height[:, 100] < -0.3)[5] * maps.cell - ROBOT.default_foot_pos[0, 0],
    )
    assert hold(env, 10)[NAMES.index("T9"), :2, 2].max() < -0.02


@torch.inference_mode()
def test_mud_drags(opened):
    env = opened[1].unwrapped
    place(env, 0, 2.0, lift=0.02, velocity=(1.0, 0.0, 0.2))
    hold(env, 2)
    pull = env.scene["robot"].permanent_wrench_composer.out_force_b.torch.norm(dim=2).sum(1)
    assert pull[NAMES.index("T6")] == pytest.approx(4 * MUD.drag * ROBOT.mass, rel=0.4) and pull[NAMES.index("T4")] == 0


@torch.inference_mode()
def test_a_slope_is_no_violation_and_the_scan_sees_it(opened):
    env, slope = opened[1].unwrapped, NAMES.index("T7")
    term = env.action_manager.get_term("joint_pos")
    place(env, 1, 4.0, lift=0.05)
    for _ in range(50):
        env.step(torch.zeros(12, 13))
    assert env.scene["robot"].data.projected_gravity_b.torch[slope, 0].abs() > np.sin(ROBOT.spec.limits.max_tilt)
    assert term.output.margins[slope].min() > 0 and snapshot(env).height[slope] > 0.25
    heights = term.sensors.scanner.true_heights()[slope].reshape(17, 11)
    assert (heights[0] - heights[10]).mean() / 0.6 == pytest.approx(np.tan(np.radians(12)), rel=0.1)


@torch.inference_mode()
def test_finishing_a_course_moves_a_robot_up(opened):
    env = opened[1].unwrapped
    place(env, 0, env.scene.terrain.finish + 0.1)
    followed = env.command_manager.get_term("base_velocity").on_route.clone()
    hold(env, 1)
    assert followed.any() and env.scene.terrain.terrain_levels.tolist() == followed.long().tolist()


def test_it_trains_resumes_its_curriculum_and_exports(opened, tmp_path):
    task, env = opened
    runner, terrain = SafeMindRunner(env, task.runner_cfg(), str(tmp_path), "cpu"), env.unwrapped.scene.terrain
    runner.train(2)
    levels = terrain.terrain_levels.clone()
    with torch.inference_mode():
        terrain.terrain_levels[:] = 2
        terrain.env_origins[:] = 0
        runner.load(str(tmp_path))
    assert levels.any() and torch.equal(terrain.terrain_levels, levels)
    start = (
        env.unwrapped.scene["robot"].data.root_link_pos_w.torch - terrain.terrain_origins[levels, terrain.terrain_types]
    )
    assert start[:, :2].abs().max() < 0.2
    assert "foothold" in runner.alg.term.filter.barriers.names
    assert len(Controller.load(export_checkpoint(tmp_path, tmp_path / "bundle")).terrain_points) == 187
