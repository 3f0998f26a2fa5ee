"""Footprints and tracks, with boxes that are given, in scenes whose geometry is known."""

import numpy as np
import pytest
import shapely
from scipy.spatial.transform import Rotation

from safemind.perception.detector import Detector
from safemind.perception.frame import CameraFrame, camera_mount
from safemind.perception.models import Box
from safemind.perception.tracking import Tracker
from safemind.runtime import Region, Shield

K = np.array([[200.0, 0, 160], [0, 200, 120], [0, 0, 1]])
RGB, AHEAD = np.zeros((240, 320, 3), np.uint8), camera_mount(0, 0, 0.4, 0, 0, 0)


def scene(*panels):
    """A floor, a wall at 6 m and upright panels (distance, left, right, height), seen from `AHEAD`."""
    rows, columns = np.indices(RGB.shape[:2])
    left, up = (160 - columns) / 200, (120 - rows) / 200
    depth = np.minimum(6.0, 0.4 / np.maximum(-up, 1e-9))
    for x, high, low, height in sorted(panels, reverse=True):
        depth[(x * left < high) & (x * left > low) & (0.4 + x * up < height) & (depth > x)] = x
    return depth


class Given:
    is_open, names = False, ["person", "dog", "umbrella", "zebra"]

    def __init__(self, corners, name="person"):
        self.boxes = lambda rgb, names: [Box(name, 0.9, np.array(corners, float))]


def shape(region):
    return shapely.Polygon(region.rings[0])


@pytest.mark.parametrize("noise", [0, 0.03])
def test_the_floor_and_the_wall_in_a_box_are_no_part_of_the_footprint(noise):
    depth = scene((3, 0.25, -0.25, 1.7)) + np.random.default_rng(0).normal(0, noise, RGB.shape[:2])
    turned = np.eye(4)
    turned[:3, :3], turned[:3, 3] = Rotation.from_euler("z", np.pi / 2).as_matrix(), (10, 20, 5)
    (region,) = Detector(Given([125, 20, 195, 165])).regions(RGB, depth, K, turned @ AHEAD)
    assert shape(region).covers(shapely.LineString([(9.75, 23), (10.25, 23)])) and shape(region).area < 0.35


def test_a_person_behind_a_crate_is_still_placed_where_they_are():
    depth = scene((4, 0.25, -0.25, 1.7), (2, 0.5, -0.5, 0.6))
    regions = Detector(Given([147, 55, 173, 140])).regions(RGB, depth, K, AHEAD)
    assert [round(shape(region).bounds[0]) for region in regions] == [2, 4]


@pytest.mark.parametrize("unknown", [0, np.nan, np.inf])
@pytest.mark.parametrize("distance", [0.6, 2, 5])
def test_a_thing_with_no_depth_fills_its_bearing_though_the_wall_round_it_has_some(unknown, distance):
    depth, half = scene((distance, 0.25, -0.25, 1.7)), 56 / distance
    depth[depth == distance] = unknown
    corners = [160 - half, 120 - 260 / distance, 160 + half, 120 + 80 / distance]
    (region,) = Detector(Given(corners)).regions(RGB, depth, K, AHEAD)
    assert region.signed_distance([[distance, 0]]) < 0 < region.signed_distance([[distance, distance]])


def test_labels_get_the_rules_for_their_kind_and_no_others():
    def bound(name):
        shield = Shield.load("a1", kp=60, kd=2, compiled=False)
        shield.instruct("keep 2 m from people and 3 m from animals")
        shield.set_regions(Detector(Given([125, 20, 195, 165], name)).regions(RGB, scene(), K, AHEAD))
        return {duty.rule.distance for duty in shield.surroundings.duties}

    assert [bound(name) for name in Given.names] == [{2}, {3}, {None}, {3}]


def test_instructions_say_what_to_look_for_and_a_fixed_vocabulary_says_what_it_lacks():
    shield = Shield.load("a1", kp=60, kd=2, compiled=False)
    with pytest.raises(ValueError, match='"ladder" is not known'):
        shield.instruct("keep 1 m from the ladder")
    shield.instruct('keep 1 m from the "step ladder", avoid forklifts, avoid the wet floor and keep 2 m from people')
    assert shield.named_things == ["step ladder", "forklift", "wet floor", "person"]
    with pytest.warns(UserWarning, match="not trained to find step ladder, forklift, wet floor. Use"):
        Detector(Given([0, 0, 9, 9])).look_for(shield.named_things)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("depth", 1e3 * scene(), "millimetres"),
        ("depth", (1e3 * scene()).astype(np.uint16), "millimetres"),
        ("depth", scene()[::2, ::2], "colour image's size"),
        ("depth", -scene(), "negative"),
        ("rgb", RGB / 255, "uint8"),
        ("rgb", RGB.transpose(2, 0, 1), r"\(H, W, 3\)"),
        ("intrinsics", K.T, "fx, 0, cx"),
        ("intrinsics", K * [[2], [2], [1]], "another size"),
        ("camera_pose", AHEAD.T, "no rigid transform.*transposed"),
        ("camera_pose", AHEAD @ np.diag([2, 2, 2, 1]), "no rigid transform.*scaled"),
        ("camera_pose", AHEAD @ np.diag([1, -1, 1, 1]), "no rigid transform.*mirror"),
        ("camera_pose", AHEAD * np.nan, "finite"),
    ],
)
def test_bad_pictures_are_refused_by_name(name, value, message):
    given = {"rgb": RGB, "depth": scene(), "intrinsics": K, "camera_pose": AHEAD} | {name: value}
    with pytest.raises(ValueError, match=message):
        Detector(Given([0, 0, 9, 9])).regions(**given)


def test_a_mount_turns_as_ros_angles_do():
    optical = Rotation.from_euler("xyz", [-np.pi / 2, 0, -np.pi / 2])
    expected = Rotation.from_euler("xyz", [0.1, 0.2, 0.3]) * optical
    np.testing.assert_allclose(camera_mount(1, 2, 3, 0.1, 0.2, 0.3)[:3], np.c_[expected.as_matrix(), [1, 2, 3]])


def person(x, y):
    return Region.circle("person", (x, y), 0.25, uncertainty=0.05)


@pytest.mark.parametrize("period", [0.1, 1.0])
def test_two_people_who_pass_each_other_keep_their_velocities(period):
    tracker, random = Tracker(), np.random.default_rng(0)
    for time in np.arange(0, 6, period):
        places = np.array([(3, time - 3), (4.5, 2 - 0.6 * time)]) + random.normal(0, 0.04, (2, 2))
        regions = tracker.update([person(*place) for place in random.permutation(places)], time)
    velocities = [region.velocity for region in sorted(regions, key=lambda region: region.extent[0][0])]
    np.testing.assert_allclose(velocities, [(0, 1), (0, -0.6)], atol=0.2)


def test_what_leaves_the_view_is_remembered_until_its_place_is_seen_to_be_empty():
    tracker, away = Tracker(), camera_mount(0, 0, 0.4, 0, 0, 2.0)
    for time in range(3):
        tracker.update([person(3, 0)], time)
    for time in range(3, 100):
        (region,) = tracker.update([], time, CameraFrame.checked(RGB, scene(), K, away))
    assert region.signed_distance([[3, 0]]) < 0
    for time in range(100, 110):  # it is there, but is not recognised
        assert tracker.update([], time, CameraFrame.checked(RGB, scene((3, 0.25, -0.25, 1.7)), K, AHEAD))
    assert not tracker.update([], 112, CameraFrame.checked(RGB, scene(), K, AHEAD))


def test_a_walker_leaves_no_trail_of_second_boxes_or_of_what_they_wear():
    tracker = Tracker()
    for time in range(8):
        seen = [person(3, 0.5 * time), Region.circle("tie (obstacle)", (3, 0.5 * time), 0.1)]
        regions = tracker.update(seen + seen[:1] * (time == 3), time)
    assert [(region.label, region.extent[0][1]) for region in regions] == [("person", 3.5), ("tie (obstacle)", 3.5)]


def test_an_unseen_walker_may_have_stopped_or_gone_on():
    tracker = Tracker()
    for time in range(4):
        tracker.update([person(3, 0.5 * time)], time)
    (region,) = tracker.update([], 5)
    assert (region.signed_distance([[3, 1.5], [3, 2.5]]) < 0).all() and not tracker.update([], 30)
