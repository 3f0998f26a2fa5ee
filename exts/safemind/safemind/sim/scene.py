"""The MuJoCo model of a robot on a course."""

from collections.abc import Callable
from xml.etree.ElementTree import Element, SubElement, tostring

import mujoco

from safemind.common.errors import UserError
from safemind.robots import Robot
from safemind.robots.description import quaternion_wxyz
from safemind.robots.mjcf import numbers, robot_mjcf
from safemind.terrains import Course

FOOT_SENSORS = ("foot_force", "foot_pos", "foot_vel", "foot_spin", "knee_pos")
BODY_SENSORS = ("base_force", "com", "com_vel")
"""The sensor data, in order and in the world's axes: (4, 3) for each of the first, and (3,) for each of the second."""
_SOFT_IMPEDANCE = 0.9


def build_model(
    robot: Robot,
    timestep: float = 0.0025,
    course: Course | None = None,
    friction: float = 0.8,
    dress: Callable[[Element], None] | None = None,
) -> mujoco.MjModel:
    """Without a course, the ground is an endless plane. `dress` may add to the MJCF before it is compiled."""
    root = robot_mjcf(robot)
    SubElement(root, "option", timestep=str(timestep), integrator="implicitfast", cone="elliptic", impratio="10")
    _add_looks(root)
    (world,) = root.findall("worldbody")
    rigid = {"priority": "1", "solref": "0.01 1", "conaffinity": "0"}
    if course is None:
        SubElement(world, "geom", rigid, type="plane", size="0 0 1", material="grid", friction=str(friction))
    blocks = course.blocks if course else []
    for block in blocks:
        place = {"pos": numbers(block.centre), "quat": numbers(quaternion_wxyz(block.rotation))}
        looks = {"rgba": numbers([*block.surface.colour, 1]), "size": numbers(block.half)}
        SubElement(world, "geom", rigid | place | looks, type="box", friction=str(friction * block.surface.grip))
    _add_sensors(SubElement(root, "sensor"), robot)
    if dress:
        dress(root)
    model = mujoco.MjModel.from_xml_string(tostring(root, encoding="unicode"))

    # MuJoCo's contact springs are per unit of the touching body's apparent mass.
    per_mass = model.body(robot.feet[0].name).invweight0[0] * (1 - _SOFT_IMPEDANCE)
    for geom, block in enumerate(blocks):
        if block.surface.sink:
            model.geom_solref[geom] = [-value * per_mass for value in block.surface.spring(robot)]
            model.geom_solimp[geom, :2] = _SOFT_IMPEDANCE
    return model


def open_renderer(model: mujoco.MjModel, width: int, height: int) -> mujoco.Renderer:
    try:
        return mujoco.Renderer(model, height, width)
    except (AttributeError, ImportError, RuntimeError, mujoco.FatalError) as error:
        raise UserError("Rendering needs OpenGL. With no screen, install OSMesa: apt-get install libosmesa6") from error


def _add_sensors(sensors: Element, robot: Robot) -> None:
    for foot in robot.feet:
        SubElement(sensors, "contact", body2=foot.name, data="force", reduce="netforce")
    for tag, bodies in [("framepos", robot.feet), ("framelinvel", robot.feet), ("frameangvel", robot.feet)] + [
        ("framepos", robot.links[2::3])
    ]:
        for body in bodies:
            SubElement(sensors, tag, objtype="xbody", objname=body.name)
    SubElement(sensors, "contact", body2=robot.base.name, data="force", reduce="netforce")
    SubElement(sensors, "subtreecom", body=robot.base.name)
    SubElement(sensors, "subtreelinvel", body=robot.base.name)


def _add_looks(root: Element) -> None:
    visual = SubElement(root, "visual")
    SubElement(visual, "headlight", ambient="0.35 0.35 0.35", diffuse="0.25 0.25 0.25", specular="0 0 0")
    SubElement(visual, "quality", offsamples="0")
    SubElement(visual, "global", offwidth="1280", offheight="720")
    asset, size = SubElement(root, "asset"), {"width": "32", "height": "32"}
    SubElement(asset, "texture", size, type="skybox", builtin="gradient", rgb1="0.7 0.8 0.92", rgb2="1 1 1")
    SubElement(
        asset, "texture", size, name="grid", type="2d", builtin="checker", rgb1="0.8 0.8 0.8", rgb2="0.6 0.6 0.6"
    )
    SubElement(asset, "material", name="grid", texture="grid", texrepeat="2 2", texuniform="true")
    (world,) = root.findall("worldbody")
    SubElement(world, "light", directional="true", dir="0.5 0.3 -0.8", diffuse="0.6 0.6 0.6", castshadow="false")
