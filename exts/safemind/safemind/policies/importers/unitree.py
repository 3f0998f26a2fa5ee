"""The deploy.yaml of unitree_rl_lab, and of the projects that share its deployment code."""

import math
from typing import Any

from safemind.policies.importers.config import Config
from safemind.policies.importers.draft import (
    MAX_ANGLE,
    MAX_GAIN,
    Draft,
    collapsed,
    finite_ranges,
    layout,
    refuse_term,
    sdk_joints,
    term,
)
from safemind.policies.terms import LONGEST_HISTORY, SIZES

_SOURCES = {
    **{name: name for name in ("base_lin_vel", "base_ang_vel", "projected_gravity", "last_action")},
    **dict.fromkeys(("velocity_commands", "keyboard_velocity_commands", "generated_commands"), "command"),
    **dict.fromkeys(("joint_pos_rel", "joint_pos"), "joint_pos"),
    **dict.fromkeys(("joint_vel_rel", "joint_vel"), "joint_vel"),
    "actions": "last_action",
    "gait_phase": "gait_clock",
}
_SWITCHES = ("scale_first", "use_gym_history")
"""They lie among a group's terms."""
STILL_COMMAND = 0.1
"""Under this, the gait phase of unitree_rl_mjlab reads zero."""


def matches(config: Config) -> bool:
    return config.has("joint_ids_map") or config.has("step_dt", "observations")


def read(config: Config, draft: Draft, from_mjlab: bool) -> None:
    """The simulator's joint i is the SDK's `joint_ids_map[i]`. The gains are in the SDK's order."""
    draft.origins.append(f"unitree_rl_lab's {config.file.name}")
    motors = config["joint_ids_map"].permutation()
    if not draft.spec.joint_names[0].startswith("FL_"):
        config["joint_ids_map"].refuse(f"counts the motors of a Unitree robot, which {draft.spec.name} is not.")
    action = _action(config["actions"])
    driven = _chosen_joints(action["joint_ids"])
    simulator_pose = config["default_joint_pos"].numbers(12, -MAX_ANGLE, MAX_ANGLE)
    pose = action["offset"].numbers(12, -MAX_ANGLE, MAX_ANGLE) if action["offset"] else [0.0] * 12
    kp, kd = config["stiffness"].numbers(12, 1e-3, MAX_GAIN), config["damping"].numbers(12, 0, MAX_GAIN)
    draft.settings |= {
        "rate_hz": round(1 / config["step_dt"].number(1e-3, 1), 6),
        "joints": [sdk_joints(draft.spec)[motors[joint]] for joint in driven],
        "default_pose": pose,
        "kp": collapsed([kp[motors[joint]] for joint in driven]),
        "kd": collapsed([kd[motors[joint]] for joint in driven]),
        "action_scale": collapsed(action["scale"].numbers(12)),
        "target_range": finite_ranges(action["clip"].ranges(12)) if action["clip"] else None,
    }
    if not draft.lacks_observations:
        return

    def joint_settings(name: str, entry: Config) -> dict[str, Any]:
        seen = _chosen_joints(entry["params"]["asset_cfg"]["joint_ids"], whole=False)
        pick = [driven.index(joint) for joint in seen]
        zero = {"joint_pos_rel": simulator_pose, "joint_pos": [0.0] * 12}.get(name)
        return {"pick": pick, "offset": zero and [zero[j] - pose[at] for j, at in zip(seen, pick, strict=True)]}

    def group(terms: Config) -> dict[str, Any]:
        entries, scale_first = [], False
        for name, entry in terms.entries().items():
            if name == "scale_first":
                scale_first = entry.flag()
            if name in _SWITCHES:
                continue
            if name not in _SOURCES:
                refuse_term(entry, _SOURCES)
            source, settings = _SOURCES[name], {}
            if source in ("joint_pos", "joint_vel"):
                settings = joint_settings(name, entry)
            elif source == "gait_clock":
                settings = _clock(entry, draft, from_mjlab)
            size = len(settings.get("pick", ())) or SIZES[source] or 2
            scale = entry["scale"].numbers(size) if entry["scale"] else [1.0] * size
            ranges = _clip(entry["clip"], scale, scale_first)
            if source == "command":
                ranges = _within_trained_commands(ranges, config["commands"]["base_velocity"]["ranges"])
            history = max(1, entry["history_length"].whole(0, LONGEST_HISTORY)) if entry["history_length"] else 1
            entries.append(term(source, **settings, clip=finite_ranges(ranges), scale=scale, history=history))
        if not entries:
            terms.refuse("lists no terms.")
        return layout(entries, by_term=not any(each["use_gym_history"].flag() for each in groups.values()))

    draft.sized_by = "the terms and history_length under observations"
    groups = _groups(config["observations"])
    inputs = {name: group(terms) for name, terms in groups.items()}
    draft.settings |= {"inputs": inputs} if len(inputs) > 1 else next(iter(inputs.values()))


def _action(actions: Config) -> Config:
    entries = actions.entries()
    if len(entries) != 1 or not any(word in next(iter(entries)).casefold() for word in ("position", "joint_pos")):
        actions.refuse(f"must hold one JointPositionAction, and it holds: {', '.join(entries) or 'nothing'}.")
    return next(iter(entries.values()))


def _chosen_joints(ids: Config, whole: bool = True) -> list[int]:
    """Null or a slice stands for all."""
    if not isinstance(ids.value, list) or not ids.value:
        return list(range(12))
    return ids.permutation() if whole else ids.indices(12)


def _groups(observations: Config) -> dict[str, Config]:
    """With several, each is named for one of the network's inputs."""
    entries = {name: entry for name, entry in observations.entries().items() if name not in _SWITCHES}
    is_flat = not entries or any(entry.has("params") or entry.has("scale") for entry in entries.values())
    return {"obs": observations} if is_flat else entries


def _clock(entry: Config, draft: Draft, from_mjlab: bool) -> dict[str, Any]:
    behaviour = "reads zero while the command is zero" if from_mjlab else "runs on while the command is zero"
    draft.assumptions.append(f"gait_clock {behaviour}, as in unitree_rl_{'mjlab' if from_mjlab else 'lab'}.")
    frequency = 1 / entry["params"]["period"].number(0.01, 100)
    return {"frequency": frequency, "still_below": STILL_COMMAND if from_mjlab else None}


def _clip(clip: Config, scale: list[float], scale_first: bool) -> list[list[float]]:
    """A policy file clips before it scales."""
    ends = clip.range() if clip else [-math.inf, math.inf]
    return [sorted(end / factor for end in ends) if scale_first and factor else ends for factor in scale]


def _within_trained_commands(ranges: list[list[float]], trained: Config) -> list[list[float]]:
    """The robot's own software holds the command within these. A stop is always let through."""
    narrowed = []
    for (low, high), name in zip(ranges, ("lin_vel_x", "lin_vel_y", "ang_vel_z"), strict=True):
        least, most = trained[name].range() if trained[name] else (low, high)
        narrowed.append([max(low, min(least, 0)), min(high, max(most, 0))])
    return narrowed
