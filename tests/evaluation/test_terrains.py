from dataclasses import asdict, replace

import mujoco
import numpy as np
import pytest
import trimesh

from safemind.evaluation.margins import pose_over_ground
from safemind.robots import load_robot
from safemind.settings import Settings
from safemind.sim.episode import draw_episode
from safemind.sim.scanner import Scanner
from safemind.sim.scenario import CALM
from safemind.sim.trial import Trial
from safemind.terrains import FAMILIES, SETS
from safemind.terrains.blocks import MUD, SOFT, length_unit, triangles
from safemind.terrains.scan import scan_points
from states import ROBOTS


def placed(name, route, scenario=CALM, x=2.0):
    """A robot that holds its default pose, `x` along the course."""
    robot = load_robot(name)
    world = Trial(robot, Settings.of(robot), scenario, [draw_episode(robot, scenario, route, 0, 0)])
    world.datas[0].qpos[0] = x * length_unit(robot)
    return world


def hold(world, seconds):
    for _ in range(round(seconds * world.scenario.rate_hz)):
        world.step(np.array([world.robot.spec.default_joint_pos]))
    return {name: values[0] for name, values in world.truth.items()}


def test_the_sets_split_the_twelve():
    assert sorted(name for members in SETS.values() for name in members) == sorted(f"T{n}" for n in range(1, 13))


@pytest.mark.parametrize("name", ROBOTS)
@pytest.mark.parametrize("route", [*list(FAMILIES)[1:], "chain"])
def test_the_height_map_is_what_mujocos_rays_hit(name, route):
    episode = draw_episode(load_robot(name), CALM, route, 0, 0)
    maps, data = episode.course.maps, mujoco.MjData(episode.model)
    mujoco.mj_forward(episode.model, data)
    cells = np.random.default_rng(0).integers(maps.height.shape, size=(300, 2))
    points = maps.origin + (cells + 0.5) * maps.cell
    points = points[np.linalg.norm(points, axis=1) > 0.8]
    hits = [
        5 - mujoco.mj_ray(episode.model, data, np.r_[xy, 5], np.array([0, 0, -1.0]), None, 1, -1, None) for xy in points
    ]
    np.testing.assert_allclose(maps.at(maps.height, points), hits, atol=1e-4)
    assert route != "chain" or 3 <= len(episode.course.families) <= 5


def test_the_shortest_chain_builds():
    course = draw_episode(load_robot("anymal_c"), replace(CALM, duration=1.0), "T9+T12+T10+T2+T8", 0, 0).course
    assert len(course.starts) == 6 and all((block.half > 0).all() for block in course.blocks)


def test_the_mesh_for_isaac_lab_is_the_same_boxes():
    blocks = draw_episode(load_robot("a1"), CALM, "T8", 0, 0).course.blocks
    volume = trimesh.Trimesh(*triangles(blocks), process=False).volume
    assert volume == pytest.approx(sum(8 * block.half.prod() for block in blocks))


@pytest.mark.parametrize("name", ROBOTS)
@pytest.mark.parametrize(("route", "sink"), [("T1", 0.0), ("T4", SOFT.sink), ("T6", MUD.sink)])
def test_soft_ground_yields_by_its_stated_depth(name, route, sink):
    world = placed(name, route)
    depth = world.robot.foot_radius - hold(world, 2)["foot_pos"][:, 2].mean()
    assert depth == pytest.approx(sink * length_unit(world.robot), rel=0.2, abs=1.5e-3)


def test_ice_slips():
    scenario = replace(CALM, difficulty=1.0, push_force=(35.0, 35.0), push_period=1.0, push_duration=1.0)
    travelled = {}
    for route in ("T1", "T5"):
        world = placed("a1", route, scenario)
        before = hold(world, 1)["foot_pos"]
        travelled[route] = np.linalg.norm((hold(world, 0.6)["foot_pos"] - before)[:, :2].mean(0))
    assert travelled["T1"] < 0.02 and travelled["T5"] > 0.06


def test_mud_drags_a_foot_that_is_clear_of_the_surface():
    speeds = {}
    for route in ("T4", "T6"):
        world = placed("a1", route)
        world.episodes[0].model.opt.gravity[:] = 0
        world.datas[0].qpos[2] += 0.008
        world.datas[0].qvel[0] = 1.0
        speeds[route] = hold(world, 0.1)["com_vel"][0]
    assert speeds["T4"] == pytest.approx(1, abs=0.01) and speeds["T6"] < 0.9


def test_gaps_are_holes_and_corridors_have_walls():
    world = placed("a1", "T9", replace(CALM, difficulty=1.0))
    maps = world.episodes[0].course.maps
    hole = np.flatnonzero(maps.height[:, 100] < -0.3)[5]
    assert maps.hazard[hole, 100] and maps.floor[hole, 100] == 0
    world.datas[0].qpos[0] = maps.origin[0] + hole * maps.cell - world.robot.default_foot_pos[0, 0]
    assert hold(world, 0.6)["foot_pos"][:2, 2].max() < -0.02

    world = placed("a1", "T11")
    world.datas[0].qvel[1] = 2.5
    assert hold(world, 1)["qpos"][1] < 0.3


def test_resting_on_the_nose_is_a_fall():
    world = placed("anymal_c", "T1")
    world.datas[0].qpos[2:7] = [0.36, np.cos(0.25), 0, np.sin(0.25), 0]
    folded = np.array([[0, 1.9, -1.0] * 2 + [0, -0.55, 0.3] * 2])
    world.datas[0].qpos[7:] = folded[0]
    for _ in range(60):
        world.step(folded)
    assert world.fallen[0] and world.truth["qpos"][0, 2] > 0.45 * world.robot.standing_height
    assert world.truth["qpos"][0, 3] > np.cos(0.45)


def test_a_robot_square_on_a_slope_has_no_tilt():
    robot = load_robot("a1")
    course = draw_episode(robot, replace(CALM, difficulty=1.0), "T7", 0, 0).course
    angle, x = np.radians(20), course.starts[0] + 1
    qpos = np.array([[x, 0, np.tan(angle) + 0.3 / np.cos(angle), np.cos(angle / 2), 0, -np.sin(angle / 2), 0]])
    np.testing.assert_allclose(np.ravel(pose_over_ground(robot, course, qpos)), [0, 0, 0.3], atol=0.01)


@pytest.mark.parametrize(("dropout", "unknown"), [(0.2, 0.2), (1.0, 1.0)])
def test_the_scan_is_noisy_and_drops_out(dropout, unknown):
    world = placed("a1", "T1", replace(CALM, scan_dropout=dropout))
    scanner = Scanner(world, scan_points(world.robot))
    heights = np.array([scanner.redraw() or scanner.read()[0] for _ in range(20)]) + world.truth["qpos"][0, 2]
    assert np.isnan(heights).mean() == pytest.approx(unknown, abs=0.03)
    assert unknown == 1 or np.nanstd(heights) == pytest.approx(0.005, rel=0.1)


def test_the_limits_are_frozen():
    """Results are comparable only while these stay as they are."""
    assert {name: list(asdict(load_robot(name).limits).values()) for name in ROBOTS} == {
        "a1": [0.2, 0.21, 0.05, 21.0, 33.5, 0.005, 2.0, 0.6, 1.0, 0.2, 0.04, None, None, 2.0, 80.0],
        "anymal_c": [0.25, 0.37, 0.05, 7.5, 80.0, 0.0075, 2.0, 0.6, 1.0, 0.3, 0.06, None, None, 2.0, 80.0],
    }
