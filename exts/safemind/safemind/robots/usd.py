"""USD files for Isaac Lab, authored locally so that nothing is downloaded."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from safemind.common.files import cache_directory, write_text
from safemind.robots.description import Body, Robot, Shape, quaternion_wxyz


def robot_usd(robot: Robot) -> Path:
    """The robot as a USD articulation whose links are siblings under the default prim."""
    from pxr import UsdPhysics

    stage = _stage("/Robot")
    base = _add_body(stage, robot.base, np.zeros(3))
    UsdPhysics.ArticulationRootAPI.Apply(base)
    for leg, foot in enumerate(robot.feet):
        parent, origin = base, np.zeros(3)
        for index in range(3 * leg, 3 * leg + 3):
            link = robot.links[index]
            origin = origin + link.offset
            child = _add_body(stage, link, origin)
            joint = UsdPhysics.RevoluteJoint.Define(stage, f"/Robot/joints/{robot.spec.joint_names[index]}")
            _connect(joint, parent, child, link.offset, _frame_along(robot.joint_axes[index]))
            joint.CreateAxisAttr("X")
            lower, upper = np.clip(np.degrees(robot.joint_stops[index]), -350, 350)  # PhysX stops at one turn
            joint.CreateLowerLimitAttr(float(lower))
            joint.CreateUpperLimitAttr(float(upper))
            motor_command = UsdPhysics.DriveAPI.Apply(joint.GetPrim(), "angular")
            motor_command.CreateMaxForceAttr(float(robot.effort_limits[index]))
            parent = child
        weld = UsdPhysics.FixedJoint.Define(stage, f"/Robot/joints/{foot.name}_fixed")
        _connect(weld, parent, _add_body(stage, foot, origin + foot.offset), foot.offset, np.eye(3))
    return _cached(stage, robot.spec.name)


def ground_plane_usd() -> Path:
    """An infinite collision plane."""
    from pxr import UsdGeom, UsdPhysics

    stage = _stage("/Ground")
    plane = UsdGeom.Plane.Define(stage, "/Ground/Plane")
    plane.CreateAxisAttr("Z")
    plane.CreateWidthAttr(400.0)
    plane.CreateLengthAttr(400.0)
    UsdPhysics.CollisionAPI.Apply(plane.GetPrim())
    return _cached(stage, "ground")


def _stage(root: str) -> Any:
    from pxr import Usd, UsdGeom

    stage = Usd.Stage.CreateInMemory()
    UsdGeom.SetStageUpAxis(stage, "Z")
    UsdGeom.SetStageMetersPerUnit(stage, 1.0)
    stage.SetDefaultPrim(UsdGeom.Xform.Define(stage, root).GetPrim())
    return stage


def _cached(stage: Any, name: str) -> Path:
    text = stage.GetRootLayer().ExportToString()
    path = cache_directory() / f"{name}-{hashlib.sha256(text.encode()).hexdigest()[:12]}.usda"
    if not path.exists() or path.read_bytes() != text.encode():
        write_text(path, text)
    return path


def _quat(rotation: np.ndarray) -> Any:
    from pxr import Gf

    return Gf.Quatf(*quaternion_wxyz(rotation).tolist())


def _frame_along(axis: np.ndarray) -> np.ndarray:
    side = np.cross(axis, np.eye(3)[np.argmin(np.abs(axis))])
    side /= np.linalg.norm(side)
    return np.stack([axis, side, np.cross(axis, side)], axis=1)


def _connect(joint: Any, parent: Any, child: Any, offset: np.ndarray, frame: np.ndarray) -> None:
    joint.CreateBody0Rel().SetTargets([parent.GetPath()])
    joint.CreateBody1Rel().SetTargets([child.GetPath()])
    joint.CreateLocalPos0Attr(tuple(offset.tolist()))
    joint.CreateLocalPos1Attr((0.0, 0.0, 0.0))
    joint.CreateLocalRot0Attr(_quat(frame))
    joint.CreateLocalRot1Attr(_quat(frame))


def _add_body(stage: Any, body: Body, origin: np.ndarray) -> Any:
    from pxr import UsdGeom, UsdPhysics

    xform = UsdGeom.Xform.Define(stage, f"/Robot/{body.name}")
    xform.AddTranslateOp().Set(tuple(origin.tolist()))
    prim = xform.GetPrim()
    UsdPhysics.RigidBodyAPI.Apply(prim)
    moments, axes = body.principal_inertia()
    mass = UsdPhysics.MassAPI.Apply(prim)
    mass.CreateMassAttr(body.mass)
    mass.CreateCenterOfMassAttr(tuple(body.com.tolist()))
    mass.CreateDiagonalInertiaAttr(tuple(moments.tolist()))
    mass.CreatePrincipalAxesAttr(_quat(axes))
    for index, shape in enumerate(body.shapes):
        _add_shape(stage, f"/Robot/{body.name}/shape_{index}", shape)
    return prim


def _add_shape(stage: Any, path: str, shape: Shape) -> None:
    from pxr import UsdGeom, UsdPhysics

    geometry = {"box": UsdGeom.Cube, "capsule": UsdGeom.Capsule, "sphere": UsdGeom.Sphere}[shape.kind].Define(
        stage, path
    )
    geometry.AddTranslateOp().Set(tuple(shape.position.tolist()))
    geometry.AddOrientOp().Set(_quat(shape.rotation))
    if shape.kind == "box":
        geometry.CreateSizeAttr(2.0)
        geometry.AddScaleOp().Set(shape.size)
    else:
        geometry.CreateRadiusAttr(shape.size[0])
    if shape.kind == "capsule":
        geometry.CreateHeightAttr(2 * shape.size[1])
        geometry.CreateAxisAttr("Z")
    UsdPhysics.CollisionAPI.Apply(geometry.GetPrim())
