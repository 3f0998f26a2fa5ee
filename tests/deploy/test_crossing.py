"""The twin's map, through ROS, to the foothold adaptation."""

import numpy as np
import pytest

from loopback import on_loopback
from safemind.benchmarks.crossing import Crossing
from safemind.common.rotations import heading, turned
from safemind.deploy.links.addresses import Address
from safemind.deploy.maps.reader import MapTopics
from safemind.runtime.bundle import Bundle
from safemind.sim.scenario import CALM

pytestmark = pytest.mark.slow


class Heard:
    def __init__(self):
        self.reports, self.regions = [], []

    def report_map(self, trouble):
        self.reports.append(trouble)

    def set_regions(self, regions, mapped):
        self.regions = regions


@on_loopback
def test_over_ros_2_the_twins_map_and_grid_lie_where_its_ground_and_walls_do():
    bundle, heard, topics = Bundle.open("a1").compiling(True), Heard(), MapTopics("elevation_map", "map")
    with Crossing(bundle, Address.parse("ros2"), CALM.updated({"duration": 4.0}), "T10+T11", 0, topics) as run:
        run.reader.attach(heard)
        run.stand_up()
        state = list(run.walk(0.8))[-1].state
    maps, base, yaw = run.twin.course.maps, run.twin.position, heading(run.twin.quat_wxyz)
    truth = maps.at(maps.height, base[:2] + turned(run.supervisor.controller.terrain_points, yaw)) - base[2]
    errors = np.abs(state.terrain_heights - truth)
    assert np.ptp(truth) > 0.08 and np.isnan(errors).mean() < 0.4 and np.nanmedian(errors) < 0.025

    points = np.random.default_rng(0).uniform([0, -1.4], [3.5, 1.4], (4000, 2))
    is_wall = maps.at(maps.height - maps.floor, points) > 0.1
    own = state.base_pos[:2] + turned(points - base[:2], heading(state.base_quat_wxyz) - yaw)
    distance = np.min([region.signed_distance(own) for region in heard.regions], axis=0)
    assert is_wall.sum() > 20 and distance[is_wall].max() < 0.08 and is_wall[distance < -0.08].all()
    assert (distance < 0).sum() == pytest.approx(is_wall.sum(), rel=0.3)
