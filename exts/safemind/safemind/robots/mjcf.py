"""The MuJoCo model of a robot."""

from collections.abc import Iterable
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from safemind.robots.description import Body, Robot, quaternion_wxyz


def numbers(values: Iterable[float]) -> str:
    """An MJCF attribute."""
    return " ".join(f"{value:.12g}" for value in values)


def robot_mjcf(robot: Robot) -> Element:
    """A `<mujoco>` element with the robot alone. Joints are in `joint_names` order, and legs do not collide."""
    root = Element("mujoco", model=robot.spec.name)
    SubElement(root, "compiler", angle="radian")
    base = _add_body(SubElement(root, "worldbody"), robot.base, "0.93 0.55 0.15 1")
    base.set("pos", numbers((0, 0, robot.standing_height)))
    SubElement(base, "freejoint")
    for leg, foot in enumerate(robot.feet):
        body = base
        for joint in range(3 * leg, 3 * leg + 3):
            body = _add_body(body, robot.links[joint], "0.3 0.33 0.38 1")
            SubElement(
                body,
                "joint",
                name=robot.spec.joint_names[joint],
                axis=numbers(robot.joint_axes[joint]),
                range=numbers(robot.joint_stops[joint]),
                armature=str(robot.spec.armature),
            )
        _add_body(body, foot, "0.1 0.1 0.1 1")
    return root


def _add_body(parent: Element, body: Body, rgba: str) -> Element:
    element = SubElement(parent, "body", name=body.name, pos=numbers(body.offset))
    inertia = numbers(np.asarray(body.inertia)[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]])
    SubElement(element, "inertial", pos=numbers(body.com), mass=str(body.mass), fullinertia=inertia)
    for shape in body.shapes:
        SubElement(
            element,
            "geom",
            type=shape.kind,
            size=numbers(shape.size),
            pos=numbers(shape.position),
            quat=numbers(quaternion_wxyz(shape.rotation)),
            contype="0",
            conaffinity="1",
            rgba=rgba,
        )
    return element
