"""Whether the detector costs the runner any deadlines. Run it on loopback alone, with two cores or more."""

import argparse
import contextlib
import os
import threading
import time
from collections.abc import Iterator

import numpy as np
from matplotlib.cbook import get_sample_data
from PIL import Image

from safemind.benchmarks.deployment import rehearse
from safemind.deploy.links.addresses import Address
from safemind.deploy.links.messages import Message
from safemind.deploy.links.ros_messages import blank
from safemind.deploy.links.ros_node import open_node

TOPICS = ("camera/colour", "camera/depth", "camera/info")
FLAGS = ("--map-link", "ros2", "--camera", *TOPICS, "--camera-mount", "0.3", "0", "0", "0", "0", "0", "--timeout", "60")
_WIDTH, _HEIGHT, _FOCAL, _RATE = 640, 480, 380.0, 15


def image(pixels: np.ndarray, encoding: str) -> Message:
    message = blank("sensor_msgs/Image")
    message.height, message.width, message.step = *pixels.shape[:2], pixels[0].nbytes
    message.encoding, message.data = encoding, np.frombuffer(pixels.tobytes(), np.uint8)
    return message


@contextlib.contextmanager
def portrait_camera(distance: float) -> Iterator[None]:
    """Publishes the `TOPICS` of a camera that always sees a person this far ahead [m]."""
    with Image.open(get_sample_data("grace_hopper.jpg", asfileobj=False)) as portrait:
        colour = image(np.asarray(portrait.resize((_WIDTH, _HEIGHT))), "rgb8")
    depth, info = image(np.full((_HEIGHT, _WIDTH), 1e3 * distance, np.uint16), "16UC1"), blank("sensor_msgs/CameraInfo")
    info.k, done = np.array([_FOCAL, 0, _WIDTH / 2, 0, _FOCAL, _HEIGHT / 2, 0, 0, 1]), threading.Event()
    with contextlib.closing(open_node(Address.parse("ros2"), "camera")) as node:
        kinds = "sensor_msgs/Image", "sensor_msgs/Image", "sensor_msgs/CameraInfo"
        publishers = [node.publisher(*each) for each in zip(TOPICS, kinds, strict=True)]

        def publish() -> None:
            while not done.wait(1 / _RATE):
                stamp = time.time()
                for publisher, message in zip(publishers, (colour, depth, info), strict=True):
                    message.header.stamp = stamp
                    publisher.publish(message)

        (thread := threading.Thread(target=publish)).start()
        try:
            yield
        finally:
            done.set()
            thread.join()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=30.0, help="of each walk")
    parser.add_argument("--turns", type=int, default=2)
    args = parser.parse_args()
    _, *others = cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, others)  # the camera and the twin, like the detector, leave a core to the runner
    with portrait_camera(5.0):
        for flags in ((), FLAGS) * args.turns:
            walk = rehearse("a1", args.seconds, flags=flags, runner_cores=cores)
            print(f"Detector {'on' if flags else 'off'}: missed {walk['missed']} of {walk['ticks']} deadlines.")


if __name__ == "__main__":
    main()
