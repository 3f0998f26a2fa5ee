"""What the common training frameworks do by default, for networks that say nothing about themselves."""

from collections.abc import Callable
from typing import Any, NamedTuple

from safemind.common.errors import UserError, choose
from safemind.policies.importers.draft import Draft, alphabetical_joints, engine_orders, sdk_joints, term
from safemind.robots import RobotSpec


class Actuators(NamedTuple):
    """`pose` is in the robot's own order of joints."""

    pose: tuple[float, ...]
    action_scale: float
    kp: float
    kd: float


_UNITREE_POSE = (0.1, 0.8, -1.5, -0.1, 0.8, -1.5, 0.1, 1.0, -1.5, -0.1, 1.0, -1.5)
_ANYMAL_POSE = (0.0, 0.4, -0.8) * 2 + (0.0, -0.4, 0.8) * 2
_ACTUATORS = {
    "legged_gym": {
        **dict.fromkeys(("a1", "go1", "go2"), Actuators(_UNITREE_POSE, 0.25, 20, 0.5)),
        "anymal_c": Actuators(_ANYMAL_POSE, 0.5, 80, 2),
    },
    "isaac_lab": {
        **dict.fromkeys(("a1", "go2"), Actuators(_UNITREE_POSE, 0.25, 25, 0.5)),
        "go1": Actuators(_UNITREE_POSE, 0.25, 20, 0.5),
        "anymal_c": Actuators(_ANYMAL_POSE, 0.5, 80, 2),
    },
    "playground": dict.fromkeys(("go1", "go2"), Actuators((-0.1, 0.9, -1.8, 0.1, 0.9, -1.8) * 2, 0.5, 35, 0.5)),
}
"""Where a framework trains through an actuator network, the gains are those of legged_gym's PD controller."""
FRAMEWORKS = tuple(_ACTUATORS)
_BLIND_SIZE, _SCAN_SIZE = 48, 187


class OrderUnknown(UserError):
    def __init__(self, spec: RobotSpec) -> None:
        self.orders = engine_orders(spec)
        choices = " or ".join(f"--set joints={name}" for name in self.orders)
        super().__init__(f"Isaac Lab's order of joints depends on its physics engine. Give {choices}, or list them.")


def usual_actuators(robot: str) -> list[Actuators]:
    return [robots[robot] for robots in _ACTUATORS.values() if robot in robots]


def fill(framework: str, draft: Draft, takes: Callable[[int], bool]) -> None:
    """Supply whatever `draft` still lacks. `takes` says whether the network takes that many observations."""
    robots = choose("framework", framework, _ACTUATORS)
    framework, spec = framework.strip().casefold(), draft.spec
    defaults: dict[str, Any] = {"rate_hz": 50}
    if draft.lacks_observations:
        defaults["observations"] = _fitting_observations(framework, draft, takes)
    if framework == "isaac_lab" and not draft.knows("joints"):
        raise OrderUnknown(spec)
    defaults["joints"] = joints = sdk_joints(spec) if framework == "playground" else alphabetical_joints(spec)
    if spec.name in robots:
        actuators, order = robots[spec.name], draft.given_joints() or draft.settings.get("joints", joints)
        defaults["default_pose"] = [actuators.pose[spec.joint_names.index(joint)] for joint in order]
        defaults |= {"kp": actuators.kp, "kd": actuators.kd, "action_scale": actuators.action_scale}
    taken = {key: value for key, value in defaults.items() if not draft.knows(key)}
    draft.settings |= taken
    draft.origins.append(f"{framework}'s defaults")
    if taken:
        draft.assumptions.append(f"These are {framework}'s defaults for the {spec.name}: {', '.join(taken)}.")


def _fitting_observations(framework: str, draft: Draft, takes: Callable[[int], bool]) -> list[Any]:
    blind, scan = _observations(framework, draft)
    options = {_BLIND_SIZE: blind, _BLIND_SIZE - 3: blind[1:]}
    if scan:
        options |= {size + _SCAN_SIZE: [*terms, scan] for size, terms in options.items()}
    frames = draft.given.get("history", 1)
    frames = len(frames) if isinstance(frames, list) else frames if type(frames) is int else 1
    size = next((size for size in options if takes(size * frames)), None)
    if size is None:
        raise UserError(
            f"{framework}'s policies take {' or '.join(map(str, options))} observations in each frame, and this one "
            "does not. If it stacks frames, give --set history=N. Otherwise give --set observations=[...]."
        )
    if blind[0] not in options[size]:
        draft.assumptions.append(f"The network takes {size} observations a frame, so base_lin_vel is left out.")
    return options[size]


def _observations(framework: str, draft: Draft) -> tuple[list[Any], Any]:
    """Those on flat ground, of which the base's linear velocity is the first; and the scan of rough ground."""
    body, joints = ["base_lin_vel", "base_ang_vel", "projected_gravity"], ["joint_pos", "joint_vel", "last_action"]
    if framework == "playground":
        return [*body, *joints, "command"], None
    grid = draft.height_scan(1.6, 1.0, 0.1, "x" if framework == "isaac_lab" else "y") | {"offset": 0.5, "clip": [-1, 1]}
    if framework == "isaac_lab":
        return [*body, "command", *joints], term("height_scan", **grid)
    scales = {"base_lin_vel": 2, "base_ang_vel": 0.25, "command": [2, 2, 0.25], "joint_vel": 0.05}
    blind = [term(source, scale=scales.get(source)) for source in (*body, "command", *joints)]
    return blind, term("height_scan", **grid, scale=5)
