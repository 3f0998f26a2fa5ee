import mujoco
import numpy as np
import pytest
import trimesh

from safemind.command_filter.regions import Region
from safemind.command_filter.surroundings import Surroundings
from safemind.play.looks import robot_looks
from safemind.play.zones import zones_of
from safemind.robots import load_robot
from safemind.sim.scene import build_model


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a1", "anymal_c", "go2"])
def test_the_meshes_stand_on_the_feet_of_the_model(name):
    robot = load_robot(name)
    model, looks = build_model(robot), robot_looks(robot)
    data = mujoco.MjData(model)
    data.qpos[7:] = robot.spec.default_joint_pos
    mujoco.mj_kinematics(model, data)
    assert {*looks} == {body.name for body in (robot.base, *robot.links)}
    for shank, foot in zip(robot.links[2::3], robot.feet, strict=True):
        body = data.body(shank.name)
        points = np.concatenate([look.vertices for look in looks[shank.name]]) @ body.xmat.reshape(3, 3).T + body.xpos
        sole = data.body(foot.name).xpos - [0, 0, robot.foot_radius]
        assert np.linalg.norm(points[points[:, 2].argmin()] - sole) < 0.03


def test_a_region_is_a_closed_solid_inside_the_margin_of_its_rule():
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    regions = [Region.circle("person", (3, 0), 0.3), Region.polygon("mud", 3 * square, holes=[square + 1])]
    surroundings = Surroundings()
    surroundings.set_regions(regions, mapped=True)
    surroundings.instruct("keep 1.5 m from people")
    person, mud = zones_of(regions, surroundings.duties)
    solids = [trimesh.Trimesh(zone.vertices, zone.faces) for zone in (person, mud)]
    assert all(solid.is_volume for solid in solids) and solids[0].extents[2] > 1.5
    assert solids[1].volume / solids[1].extents[2] == pytest.approx(8)
    np.testing.assert_allclose(np.linalg.norm(person.margin - [3, 0], axis=2), 1.8, atol=0.01)
