"""The metadata that mjlab writes into its ONNX files: lists with commas, and lists within them with semicolons."""

from collections.abc import Mapping
from pathlib import Path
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
    term,
)
from safemind.policies.importers.joint_patterns import by_pattern
from safemind.policies.importers.unitree import STILL_COMMAND
from safemind.policies.terms import LONGEST_HISTORY, SIZES

_SOURCES = {
    **{name: name for name in ("base_lin_vel", "base_ang_vel", "projected_gravity", "height_scan")},
    **dict.fromkeys(("joint_pos", "joint_pos_rel"), "joint_pos"),
    **dict.fromkeys(("joint_vel", "joint_vel_rel"), "joint_vel"),
    **dict.fromkeys(("actions", "last_action"), "last_action"),
    **dict.fromkeys(("command", "velocity_commands"), "command"),
    "phase": "gait_clock",
}
_SCAN = {"length": 1.6, "width": 1.0, "spacing": 0.1, "fastest": "x"}
_SCAN_SCALE = 0.2
"""One over the longest ray, in the velocity task."""


def matches(metadata: Mapping[str, str]) -> bool:
    return "joint_names" in metadata or "observation_names" in metadata


def read(metadata: Mapping[str, str], file: Path, draft: Draft) -> None:
    draft.origins.append(f"mjlab's metadata in {file.name}")
    config = Config({key: [_entry(text) for text in value.split(",")] for key, value in metadata.items()}, file)
    draft.choose_robot(joints=config["joint_names"].texts())
    scale = config["action_scale"]
    if scale and len(scale.value) == 1:
        scale = Config(scale.value[0], file, scale.key)
    draft.settings |= {
        "joints": draft.joints_in(config["joint_names"]),
        "default_pose": config["default_joint_pos"].numbers(12, -MAX_ANGLE, MAX_ANGLE),
        "action_scale": collapsed(scale.numbers(12)),
    }
    if not draft.knows("kp"):
        # The figures are those of MuJoCo's actuators, which are plain motors where mjlab computes the PD law itself.
        if config["joint_stiffness"].value == [1] * 12:
            config["joint_stiffness"].refuse("is a motor's gain, and no stiffness. Give --set kp=... --set kd=...")
        draft.settings["kp"] = collapsed(config["joint_stiffness"].numbers(12, 1e-3, MAX_GAIN))
    if not draft.knows("kd"):
        draft.settings["kd"] = collapsed(config["joint_damping"].numbers(12, 0, MAX_GAIN))
    if draft.lacks_observations:
        draft.sized_by = "observation_names and observation_terms_history_length"
        draft.settings |= _observations(config, draft)


def read_environment(environment: Config, draft: Draft) -> None:
    """Its env.yaml has the rate, which the metadata lacks, and the action's scale."""
    (action, *_), joints = environment["actions"].entries().values(), list(draft.spec.joint_names)
    step = environment["sim"]["mujoco"]["timestep"].number(1e-5, 1) * environment["decimation"].whole(1, 1000)
    scales = by_pattern(action["scale"], joints, 1.0, Config.number)
    draft.settings |= {"rate_hz": round(1 / step, 6), "joints": joints, "action_scale": list(scales.values())}
    draft.assumptions.append("joints are in any order, which this file does not give.")


def _entry(text: str) -> Any:
    if ";" in text:
        return [_entry(part) for part in text.split(";")]
    try:
        return float(text)
    except ValueError:
        return text.strip()


def _observations(config: Config, draft: Draft) -> dict[str, Any]:
    names = config["observation_names"].texts()

    def for_each_term(name: str) -> list[Config]:
        listed = config[f"observation_terms_{name}"]
        if listed and len(listed.value) != len(names):
            listed.refuse(f"has {len(listed.value)} entries, and observation_names has {len(names)}.")
        return listed.items() if listed else [listed] * len(names)

    if not config["observation_terms_scale"]:
        draft.assumptions.append("observations are scaled as in mjlab's velocity task, since the file gives no scales.")
    entries, histories = [], for_each_term("history_length")
    for name, scale, clip, history in zip(names, for_each_term("scale"), for_each_term("clip"), histories, strict=True):
        if name not in _SOURCES:
            refuse_term(Config(name, config.file, f"{name:.40}, in observation_names,"), _SOURCES)
        source, settings = _SOURCES[name], {}
        if source == "height_scan":
            settings = draft.height_scan(**_SCAN) | {"scale": _SCAN_SCALE}  # type: ignore[arg-type]
            draft.assumptions.append("height_scan is a grid of 1.6 by 1 m, as in mjlab's velocity task.")
        elif source == "gait_clock":
            settings = _clock(config, draft)
        if scale:
            settings["scale"] = scale.numbers(SIZES[source] or len(scale.value)) if _is_list(scale) else scale.number()
        length = max(1, history.whole(0, LONGEST_HISTORY)) if history else 1
        entries.append(term(source, **settings, clip=finite_ranges([clip.range()]) if clip else None, history=length))
    flattened = [each.value != 0 for each in for_each_term("flatten_history_dim")]
    return layout(entries, by_term=any(flattened))


def _is_list(config: Config) -> bool:
    return isinstance(config.value, list)


def _clock(config: Config, draft: Draft) -> dict[str, Any]:
    """That of unitree_rl_mjlab."""
    period = Config(draft.given.pop("gait_period", None), config.file, "gait_period")
    if not period:
        config["observation_names"].refuse("has a phase, and not its period. Give --set gait_period=SECONDS.")
    return {"frequency": 1 / period.number(0.01, 100), "still_below": STILL_COMMAND}
