"""The MuJoCo model of a robot in its surroundings."""

from xml.etree.ElementTree import SubElement, tostring

import mujoco

from safemind.robots import Robot
from safemind.robots.mjcf import robot_mjcf


def build_model(robot: Robot, timestep: float = 0.0025) -> mujoco.MjModel:
    """The robot on a plane. Its sensor data are the four feet's contact forces, in the base of each foot's frame."""
    root = robot_mjcf(robot)
    SubElement(root, "option", timestep=str(timestep), integrator="implicitfast", cone="elliptic", impratio="10")
    visual = SubElement(root, "visual")
    SubElement(visual, "headlight", ambient="0.45 0.45 0.45", diffuse="0.5 0.5 0.5", specular="0 0 0")
    SubElement(visual, "quality", offsamples="0")
    asset = SubElement(root, "asset")
    size = {"width": "64", "height": "64"}
    SubElement(asset, "texture", size, type="skybox", builtin="gradient", rgb1="0.7 0.8 0.92", rgb2="1 1 1")
    SubElement(asset, "texture", size, name="grid", type="2d", builtin="checker", rgb1="0.8 0.8 0.8", rgb2="0.7 0.72 0.75")
    SubElement(asset, "material", name="grid", texture="grid", texrepeat="2 2", texuniform="true")
    (world,) = root.findall("worldbody")
    SubElement(world, "geom", name="ground", type="plane", size="0 0 1", material="grid", priority="1", solref="0.01 1")
    sensors = SubElement(root, "sensor")
    for foot in robot.feet:
        SubElement(sensors, "contact", body1=foot.name, data="force", reduce="netforce")
    return mujoco.MjModel.from_xml_string(tostring(root, encoding="unicode"))
