"""An Isaac Lab run: its params/env.yaml and agent.yaml, or its IO descriptors, or both."""

import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

from safemind.common.errors import UserError
from safemind.policies.importers.config import Config
from safemind.policies.importers.draft import (
    MAX_ANGLE,
    MAX_GAIN,
    Draft,
    alphabetical_joints,
    by_kind,
    collapsed,
    finite_ranges,
    layout,
    refuse_term,
    term,
)
from safemind.policies.importers.joint_patterns import ByJoint, by_pattern, matching, selected
from safemind.policies.terms import LONGEST_HISTORY, SIZES

_SOURCES = {
    **{name: name for name in ("base_lin_vel", "base_ang_vel", "projected_gravity", "last_action", "height_scan")},
    **dict.fromkeys(("joint_pos_rel", "joint_pos"), "joint_pos"),
    **dict.fromkeys(("joint_vel_rel", "joint_vel"), "joint_vel"),
    "generated_commands": "command",
    "gait_phase": "gait_clock",
}
"""By the name of the term's function."""
_TERM_KEYS = ("func", "params", "modifiers", "noise", "clip", "scale", "history_length", "flatten_history_dim")
_GROUP_KEYS = ("concatenate_terms", "concatenate_dim", "enable_corruption", "history_order", *_TERM_KEYS[-2:])
_ACTION_KEYS = (
    *("class_type", "asset_name", "debug_vis", "clip", "joint_names"),
    *("scale", "offset", "preserve_order", "use_default_offset"),
)
"""Those that are read, or that do not bear on the wiring."""


def is_environment(config: Config) -> bool:
    return config.has("sim", "decimation") or config.has("scene", "observations", "decimation")


def is_descriptors(config: Config) -> bool:
    return config.has("articulations") or (config.has("observations", "scene") and not is_environment(config))


def robot_asset(environment: Config) -> Config:
    """The path of the robot's USD or URDF."""
    spawn = environment["scene"]["robot"]["spawn"]
    return spawn["usd_path"] or spawn["asset_path"]


def read(environment: Config, descriptors: Config, agent: Config, draft: Draft) -> None:
    """Either of the first two may be absent. The descriptors know the joints' order, and env.yaml all the rest."""
    draft.origins.append("Isaac Lab's " + " and ".join(c.file.name for c in (environment, descriptors, agent) if c))
    articulation = _articulation(descriptors)
    draft.choose_robot(robot_asset(environment), articulation["joint_names"].texts() if articulation else ())
    draft.sized_by = "the terms and history_length under observations"
    if environment:
        _read_environment(environment, articulation, agent, draft)
    else:
        _read_descriptors(descriptors, articulation, draft)


def normalisation(agent: Config) -> Config | None:
    """The setting by which the actor was trained on normalised observations, if it was."""
    switches = agent["empirical_normalization"], agent["policy"]["actor_obs_normalization"]
    return next((each for each in (*switches, agent["actor"]["obs_normalization"]) if each.value is True), None)


def _articulation(descriptors: Config) -> Config:
    if not descriptors:
        return descriptors
    found = descriptors["articulations"].entries()
    return next(iter(found.values())) if len(found) == 1 else descriptors["articulations"]["robot"]


def _read_environment(environment: Config, articulation: Config, agent: Config, draft: Draft) -> None:
    robot, actions = environment["scene"]["robot"], environment["actions"]
    action = _only_action(actions, [each for each in actions.entries().values() if each], "class_type")
    simulated = _simulator_order(environment, articulation, draft)
    joints = selected(action["joint_names"], action["preserve_order"].flag(), draft, simulated)
    if sorted(joints) != sorted(draft.spec.joint_names):
        action["joint_names"].refuse(f"must match each of the twelve joints once, and it matches {len(joints)}.")
    _name_unread(action, _ACTION_KEYS, draft)
    rest = by_pattern(robot["init_state"]["joint_pos"], joints, 0.0, _angle)
    pose = rest if action["use_default_offset"].flag(True) else by_pattern(action["offset"], joints, 0.0, _angle)
    clip = by_pattern(action["clip"], joints, [-math.inf, math.inf], Config.range)
    step = environment["sim"]["dt"].number(1e-5, 1) * environment["decimation"].whole(1, 1000)
    draft.settings |= {
        "rate_hz": round(1 / step, 6),
        "joints": joints,
        "default_pose": list(pose.values()),
        **_gains(robot["actuators"], joints),
        "action_scale": collapsed(list(by_pattern(action["scale"], joints, 1.0, Config.number).values())),
        "target_range": finite_ranges(list(clip.values())),
    }
    if not draft.lacks_observations:
        return

    def details(name: str, params: Config) -> dict[str, Any]:
        if _SOURCES[name] in ("joint_pos", "joint_vel"):
            asset = params["asset_cfg"]
            if isinstance(asset["joint_ids"].value, list) and not asset["joint_names"]:
                seen = [simulated()[index] for index in asset["joint_ids"].indices(12)]
            else:
                seen = selected(asset["joint_names"], asset["preserve_order"].flag(), draft, simulated)
            return _joint_settings(name, seen, pose, rest)
        if name == "height_scan":
            return _scan(environment["scene"], params, draft)
        if name == "gait_phase":
            return {"frequency": 1 / params["period"].number(0.01, 100)}
        if name == "generated_commands":
            kind = environment["commands"][params["command_name"].text()]["class_type"]
            if "velocity" not in kind.text().casefold():
                kind.refuse("is not a velocity command.")
        return {}

    entries, flattened = [], []
    groups = _actor_groups(environment["observations"], agent)
    for group in groups:
        if _is_by_time(group) and len(groups) > 1:
            group["history_order"].refuse("is time, which a policy file can say only of an actor's one group.")
        if not group["concatenate_terms"].flag(True):
            group["concatenate_terms"].refuse("is false. Describe the network's inputs in a policy file.")
        _name_unread(group, (*_GROUP_KEYS, *(key for key, each in group.entries().items() if each.has("func"))), draft)
        for entry in (each for each in group.entries().values() if isinstance(each.value, dict)):
            name = _known(entry["func"], re.split("[:.]", entry["func"].text())[-1])
            keeper = group if group["history_length"] else entry
            flattened.append(keeper["flatten_history_dim"].flag(True) and not _is_by_time(group))
            _name_unread(entry, _TERM_KEYS, draft)
            entries.append(_term(name, details(name, entry["params"]), entry, keeper, entry["modifiers"]))
    draft.settings |= layout(entries, by_term=any(flattened))


def _read_descriptors(descriptors: Config, articulation: Config, draft: Draft) -> None:
    action = _only_action(descriptors["actions"], descriptors["actions"].items(), "full_path")
    joints, simulated = draft.joints_in(action["joint_names"]), draft.joints_in(articulation["joint_names"])

    def of_articulation(key: str, largest: float) -> ByJoint:
        return dict(zip(simulated, articulation[key].numbers(12, -largest, largest), strict=True))

    rest = of_articulation("default_joint_pos", MAX_ANGLE)
    pose = dict(zip(joints, action["offset"].numbers(12, -MAX_ANGLE, MAX_ANGLE), strict=True))
    draft.settings |= {
        "rate_hz": round(1 / descriptors["scene"]["dt"].number(1e-3, 1), 6),
        "joints": joints,
        "default_pose": list(pose.values()),
        "action_scale": collapsed(action["scale"].numbers(12)),
        "target_range": finite_ranges(action["clip"].ranges(12)) if action["clip"] else None,
    }
    kp, kd = (of_articulation(f"default_joint_{name}", MAX_GAIN) for name in ("stiffness", "damping"))
    if min(kp.values()) > 0:  # they are zero where an actuator model, not the physics engine, makes the torque
        draft.settings |= {"kp": collapsed([kp[j] for j in joints]), "kd": collapsed([kd[j] for j in joints])}
    if not draft.lacks_observations:
        return
    entries, flattened = [], []
    for entry in descriptors["observations"]["policy"].items():
        name, settings = _known(entry["name"], entry["name"].text()), {}
        if _SOURCES[name] in ("joint_pos", "joint_vel"):
            if not set(entry["joint_names"].texts()) <= set(joints):
                entry["joint_names"].refuse("names a joint that the robot lacks.")
            settings = _joint_settings(name, entry["joint_names"].texts(), pose, rest)
        elif not SIZES[_SOURCES[name]]:
            entry.refuse(f"is {name}, whose settings only env.yaml holds. Import the run's folder.")
        flattened.append(entry["overloads"]["flatten_history_dim"].flag(True))
        entries.append(_term(name, settings, entry["overloads"], entry["overloads"], entry["extras"]["modifiers"]))
    draft.settings |= layout(entries, by_term=any(flattened))


def _is_by_time(group: Config) -> bool:
    order = group["history_order"]
    return bool(order and group["history_length"].value) and order.choice(("term", "time")) == "time"


def _name_unread(table: Config, known: Sequence[str], draft: Draft) -> None:
    for key, entry in table.entries().items():
        if key not in known and entry.value:
            draft.assumptions.append(f"{entry.key}, which is {entry.value!r:.40}, does not matter. It is not read.")


def _only_action(actions: Config, terms: Sequence[Config], class_key: str) -> Config:
    if len(terms) != 1:
        actions.refuse(f"must hold one action, and it holds {len(terms)}.")
    if re.split("[:.]", terms[0][class_key].text())[-1] != "JointPositionAction":
        terms[0][class_key].refuse("is not JointPositionAction, the only kind of action that SafeMind can filter.")
    return terms[0]


def _simulator_order(environment: Config, articulation: Config, draft: Draft) -> Callable[[], list[str]]:
    """It is asked for only where needed, since a task that lists its joints does not depend on it."""

    @functools.cache
    def order() -> list[str]:
        ordering = environment["scene"]["robot"]["joint_ordering"]
        if articulation:
            return draft.joints_in(articulation["joint_names"])
        if isinstance(ordering.value, list):
            return draft.joints_in(ordering)
        if given := draft.given_joints():
            del draft.given["joints"]  # the action may take them in yet another order
            return given
        engine = str(ordering.value or environment["sim"]["physics"]["class_type"].value or "physx")
        by_name = alphabetical_joints(draft.spec)
        if "physx" in engine.casefold():
            draft.assumptions.append("joints are in PhysX's order: hips, thighs, then calves, with the legs by name.")
            return by_kind(by_name)
        if "mjwarp" in engine.casefold() and by_name == list(draft.spec.joint_names):
            draft.assumptions.append("joints are in Newton's order: leg by leg, with the legs by name.")
            return by_name
        raise UserError(
            f"{environment.file} does not give the joints' order, which depends on the physics engine and on the USD. "
            "Give --set joints=[...], or export the run's IO descriptors."
        )

    return order


def _angle(value: Config) -> float:
    return value.number(-MAX_ANGLE, MAX_ANGLE)


def _gains(actuators: Config, joints: Sequence[str]) -> dict[str, Any]:
    """Nothing if a network models the actuators, or the gains are left to the USD."""
    gains: dict[str, ByJoint] = {"kp": {}, "kd": {}}
    for actuator in actuators.entries().values():
        if actuator["network_file"]:
            return {}
        patterns = actuator["joint_names_expr"]
        own = [joint for pattern in patterns.texts() for joint in matching(pattern, patterns, joints)]
        for name, key in (("kp", "stiffness"), ("kd", "damping")):
            gains[name] |= by_pattern(actuator[key], own, None, lambda value: value.number(0, MAX_GAIN))
    listed = {name: [values.get(joint) for joint in joints] for name, values in gains.items()}
    return {name: collapsed(values) for name, values in listed.items() if None not in values}


def _actor_groups(observations: Config, agent: Config) -> list[Config]:
    names = agent["obs_groups"]["actor"] or agent["obs_groups"]["policy"] or agent["obs_groups"]["student"]
    return [observations[name] for name in (names.texts() if names else ["policy"])]


def _known(where: Config, name: str) -> str:
    if name not in _SOURCES:
        refuse_term(Config(name, where.file, f"{name:.40}, in {where.key},"), _SOURCES)
    return name


def _joint_settings(name: str, seen: Sequence[str], pose: ByJoint, rest: ByJoint) -> dict[str, Any]:
    """A policy file measures `joint_pos` from the action's offset, `pose`. Isaac Lab does from `rest`, or from zero."""
    offset = [(rest[joint] if name == "joint_pos_rel" else 0) - pose[joint] for joint in seen]
    return {"pick": [list(pose).index(joint) for joint in seen], "offset": offset if "pos" in name else None}


def _scan(scene: Config, params: Config, draft: Draft) -> dict[str, Any]:
    sensor = scene[params["sensor_cfg"]["name"].text()]
    pattern = sensor["pattern_cfg"]
    if not pattern["func"].text().endswith("grid_pattern"):
        pattern["func"].refuse("is not grid_pattern.")
    if sensor["ray_alignment"] and sensor["ray_alignment"].value != "yaw":
        sensor["ray_alignment"].refuse("must be yaw: SafeMind's height scan is level, and turns with the heading.")
    if sensor["attach_yaw_only"].value is False:
        sensor["attach_yaw_only"].refuse("must be true: SafeMind's height scan is level, and turns with the heading.")
    if pattern["direction"] and pattern["direction"].numbers(3)[:2] != [0, 0]:
        pattern["direction"].refuse("must be straight down.")
    fastest = pattern["ordering"].choice(("xy", "yx"))[0] if pattern["ordering"] else "x"
    length, width = pattern["size"].numbers(2, 0, 20)
    settings = draft.height_scan(length, width, pattern["resolution"].number(0.01, 10), fastest)
    for axis, shift in zip("xy", sensor["offset"]["pos"].numbers(3) if sensor["offset"] else (), strict=False):
        first, last, count = settings[axis]
        settings[axis] = [first + shift, last + shift, count]
    return settings | {"offset": params["offset"].number() if params["offset"] else 0.5}


def _term(name: str, settings: dict[str, Any], entry: Config, history: Config, modifiers: Config) -> Any:
    if modifiers.value:
        modifiers.refuse("changes the observation in a way that a policy file cannot say.")
    source, scale, length = _SOURCES[name], entry["scale"], history["history_length"]
    if isinstance(scale.value, list):
        settings["scale"] = scale.numbers(len(settings.get("pick", ())) or SIZES[source] or len(scale.value))
    elif scale:
        settings["scale"] = scale.number()
    clip = finite_ranges([entry["clip"].range()]) if entry["clip"] else None
    return term(source, **settings, clip=clip, history=max(1, length.whole(0, LONGEST_HISTORY)) if length else 1)
