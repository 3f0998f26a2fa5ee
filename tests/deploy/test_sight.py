"""Detections and images from ROS 2."""

import math
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest

from commands import BIN, run
from loopback import on_loopback
from safemind.benchmarks.camera import FLAGS, image, portrait_camera
from safemind.deploy.links.messages import Encoding
from safemind.deploy.links.ros_messages import blank
from safemind.deploy.links.ros_node import Node
from safemind.deploy.log import read_log
from safemind.deploy.maps.camera import _colour, _depth
from safemind.deploy.maps.reader import MapReader, MapTopics
from safemind.deploy.maps.sight import SightTopics
from safemind.perception.frame import camera_mount
from safemind.perception.models import DEFAULT_MODEL, model_folder
from safemind.runtime import RobotState
from safemind_cli.main import main


class Bus:
    """Topics in memory, as bytes."""

    encoding = Encoding.CDR

    def __init__(self):
        self.waiting = {}

    def source(self, topic, *_):
        return SimpleNamespace(take=lambda: self.waiting.pop(topic, []))

    def sink(self, topic, *_):
        return lambda data: self.waiting.setdefault(topic, []).append(data)


def detections(frame, stamp, place, *classes):
    message, detection = blank("vision_msgs/Detection3DArray"), blank("vision_msgs/Detection3D")
    message.header.frame_id, message.header.stamp, message.detections = frame, stamp, [detection]
    vars(detection.bbox.center.position).update(zip("xyz", place, strict=True))
    vars(detection.bbox.size).update(x=0.4, y=0.4, z=0.4)
    detection.results = [blank("vision_msgs/ObjectHypothesisWithPose") for _ in classes]
    for result, (name, score) in zip(detection.results, classes, strict=True):
        result.hypothesis.class_id, result.hypothesis.score = name, score
    return message


def heard(message):
    """By a robot that faces along y at 1 m/s, and is at (0, 1) when its clock reads 101 s. The map's x is its y."""
    node, got = Node(Bus()), []
    sight = SightTopics("things", mount=camera_mount(0.5, 0, 0, 0, 0, 0))
    reader = MapReader(node, MapTopics(poses=("pose",), sight=sight), np.zeros((0, 2)), 0.3)
    reader.attach(SimpleNamespace(set_regions=lambda *given: got.append(given), report_map=lambda _: None))
    for time in np.linspace(0, 1, 51):
        quat = [math.sqrt(0.5), 0, 0, math.sqrt(0.5)]
        reader.heights(100 + time, RobotState([0, time, 0.3], quat, [1, 0, 0], [0] * 3, [0] * 12, [0] * 12, [1] * 4))
    pose = blank("nav_msgs/Odometry")
    pose.header.frame_id, pose.header.stamp, pose.pose.pose.position.x = "map", 101.0, 11.0
    pose.pose.pose.orientation.w = 1.0
    node.publisher("pose", "nav_msgs/Odometry").publish(pose)
    node.publisher("things", "vision_msgs/Detection3DArray").publish(message)
    reader.poll_elevation()
    reader._sight.poll()
    return got[1:], reader._sight.refusal


@pytest.mark.parametrize(
    ("frame", "place"), [("base_link", (3, 1, 0)), ("/map", (13.8, 1, 0)), ("camera_optical_frame", (-1, 0, 2.5))]
)
def test_a_detection_is_placed_by_where_the_robot_was_and_keeps_its_age(frame, place):
    (((region,), mapped, age),), _ = heard(detections(frame, 100.8, place, ("box", 0.5), ("person", 0.3)))
    np.testing.assert_allclose(region.extent[0], (-1, 3.8), atol=1e-6)
    assert (region.label, region.confidence, mapped) == ("box, person", 0.8, False) and age > 0.19


def test_a_detection_with_no_class_is_certain_and_might_be_anything():
    (((region,), *_),), _ = heard(detections("base", 101.0, (3, 0, 0)))
    assert (region.label, region.confidence) == ("unknown", 1)


@pytest.mark.parametrize(
    ("message", "words"),
    [
        (detections("lidar", 101.0, (3, 0, 0)), "'lidar', is not the base's"),
        (detections("base", 0.0, (3, 0, 0)), "no stamp"),
        (detections("base", 101.0, (math.nan, 0, 0)), "not finite"),
        (detections("map", 90.0, (3, 0, 0)), "11.0 s old"),
    ],
)
def test_a_report_that_cannot_be_placed_is_no_report(message, words):
    got, refusal = heard(message)
    assert not got and words in refusal


def test_images_are_read_by_their_encoding_byte_order_and_step():
    pixels = np.arange(24, dtype=np.uint8).reshape(2, 3, 4)
    assert (_colour(image(pixels, "bgra8")) == pixels[..., 2::-1]).all()
    padded = image(np.array([[1500, 0, 7], [250, 3000, 7]], ">u2"), "16UC1")
    padded.width, padded.is_bigendian = 2, 1
    np.testing.assert_allclose(_depth(padded), [[1.5, 0], [0.25, 3]], rtol=1e-6)
    with pytest.raises(ValueError, match="'yuv422'"):
        _colour(image(pixels, "yuv422"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--camera", "a", "b", "c"], "needs --camera-mount"),
        (["--detector", "any"], "needs --camera"),
        (["--detections", "a", "--map-link", "ros"], "need ROS 2"),
        (["--detections", "a", "--perceived"], "cannot be given too"),
        (["--detections", "a", "--camera-mount", "0", "0", "0", "0", "20", "0"], "radians"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(words, message, capsys):
    assert main(["deploy", "a1", "--robot", "sim", *words]) == 2
    assert message in capsys.readouterr().err


@pytest.fixture
def downloaded():
    """Before the test leaves the network."""
    model_folder(DEFAULT_MODEL)


@pytest.mark.usefixtures("downloaded")
@on_loopback
def test_a_run_sees_a_person_in_its_cameras_topics_and_replays(tmp_path):
    deploy = ["deploy", "a1", "--robot", "sim", "--yes", "--duration", 8, "--log", tmp_path / "run.mcap", *FLAGS]
    with portrait_camera(3.0):
        run(BIN / "safemind", *deploy, stdin=subprocess.DEVNULL)
    reports = [message for topic, message in read_log(tmp_path / "run.mcap") if topic == "/regions"]
    assert any(each["properties"]["label"] == "person" for each in reports[-1]["regions"]["features"])
    assert reports[-1]["age"] > 0 and "by 0 rad" in run(BIN / "safemind", "replay", tmp_path / "run.mcap").stdout
