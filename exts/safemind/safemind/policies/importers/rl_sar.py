"""The configs of rl_sar, in each of their generations, and of quadruped_ros2_control, which took up an early one.

The older ones have `rows` and `cols`. They give `observations_history` back to front, and with `framework: isaacsim`
they list by leg what the network takes by kind of joint. The newer ones map the policy's joints to the robot's.
"""

from pathlib import Path
from typing import Any

from safemind.common.errors import UserError
from safemind.policies.importers.config import Config, read_config
from safemind.policies.importers.draft import (
    MAX_ANGLE,
    MAX_GAIN,
    Draft,
    by_kind,
    collapsed,
    finite_ranges,
    refuse_term,
    robot_named_in,
    sdk_joints,
    term,
)
from safemind.policies.terms import LONGEST_HISTORY, SIZES

_SOURCES = {
    "lin_vel": ("base_lin_vel", "lin_vel_scale"),
    **dict.fromkeys(("ang_vel", "ang_vel_body", "ang_vel_world"), ("base_ang_vel", "ang_vel_scale")),
    "gravity_vec": ("projected_gravity", ""),
    "commands": ("command", "commands_scale"),
    "dof_pos": ("joint_pos", "dof_pos_scale"),
    "dof_vel": ("joint_vel", "dof_vel_scale"),
    "actions": ("last_action", ""),
}
"""Each term's source, and the key of its scale. `ang_vel_world` is turned into the base's frame before it is used."""
_CLOCKS = {"phase": (0.25, 0.125, 0.0625)}
"""The frequencies of a term's sine and cosine pairs [Hz]."""
_EARLIEST_TERMS = ["ang_vel", "gravity_vec", "commands", "dof_pos", "dof_vel", "actions"]
"""What was built in before configs listed `observations`, as was the length of the history."""
_EARLIEST_HISTORY = 6
_NEWER_KEYS = ("joint_mapping", "state_mapping", "observations_history_priority")
_MARKS = ("model_name", "rl_kp", "num_observations")


def sections(config: Config) -> list[Config]:
    """The policies that a file describes: itself, or each table that is named for a robot."""
    if not isinstance(config.value, dict):
        return []
    return [each for each in (config, *config.entries().values()) if any(each.has(mark) for mark in _MARKS)]


def choose_section(config: Config, robot: Any) -> Config:
    """The earliest configs hold several robots."""
    found = sections(config)
    fitting = [each for each in found if robot_named_in(each.key) == str(robot).casefold()]
    if len(found) > 1 and len(fitting) != 1:
        keys = ", ".join(each.key for each in found)
        raise UserError(f"{config.file} describes several policies: {keys}. Give --robot, or keep only one of them.")
    return found[0] if len(found) == 1 else fitting[0]


def is_model(section: Config, network: Path) -> bool:
    """In any format, since a conversion to ONNX leaves `model_name` as it was."""
    return Path(section["model_name"].text()).stem.lower() == network.stem.lower()


def read(own: Config, network: Path, draft: Draft) -> None:
    if not is_model(own, network):
        draft.assumptions.append(f"{network.name} is the network that model_name calls {own['model_name'].value}.")
    base, controller = _base(own.file), _ros2_controller(own.file)
    draft.origins.append("rl_sar's " + " and ".join(each.file.name for each in (own, base, controller) if each))
    draft.choose_robot(Config(own.key, own.file, own.key) if own.key else controller["robot_pkg"])
    if base and own.key and base.key.casefold() != own.key.partition("/")[0].casefold():
        base.refuse(f"is not the robot of {own.key} in {own.file.name}.")
    if own["num_of_dofs"] and own["num_of_dofs"].value != 12:
        own["num_of_dofs"].refuse(f"must be 12, for four legs of three joints, not {own['num_of_dofs'].value!r:.20}.")
    if own["wheel_indices"].value:
        own["wheel_indices"].refuse("must be empty: SafeMind drives no wheels.")
    is_older = own.has("rows") or not ("/" in own.key or any(map(own.has, _NEWER_KEYS)))
    framework = own["framework"].choice(("isaacgym", "isaacsim")) if own["framework"] else None
    in_policy_order = by_kind if framework == "isaacsim" and own.has("rows") else list

    _read_joints(own, base, controller, draft)
    lows, highs = (own[f"clip_actions_{end}"] for end in ("lower", "upper"))
    lists: dict[str, Any] = {
        "kp": own["rl_kp"].numbers(12, 1e-3, MAX_GAIN),
        "kd": own["rl_kd"].numbers(12, 0, MAX_GAIN),
        "action_scale": own["action_scale"].numbers(12),
    }
    if lows or highs:
        lists["action_range"] = list(zip(lows.numbers(12), highs.numbers(12), strict=True))
        if any(low >= high for low, high in lists["action_range"]):
            lows.refuse("must be below clip_actions_upper.")
    lists |= {key: draft.settings[key] for key in ("joints", "default_pose") if key in draft.settings}
    lists = {key: in_policy_order(values) for key, values in lists.items()}
    for joint in own["hip_scale_reduction_indices"].indices(12) if own["hip_scale_reduction_indices"] else ():
        lists["action_scale"][joint] *= own["hip_scale_reduction"].number(0, 10)
    draft.settings |= lists | {key: collapsed(lists[key]) for key in ("kp", "kd", "action_scale")}
    if "action_range" in lists:
        draft.settings["action_range"] = finite_ranges(lists["action_range"])
    elif own["clip_actions"]:
        draft.settings["max_action"] = own["clip_actions"].number(1e-3)
    _read_rate(own, base, controller, draft)
    draft.settings["max_observation"] = own["clip_obs"].number(1e-3) if own["clip_obs"] else None
    if draft.lacks_observations:
        draft.sized_by = "observations and observations_history"
        draft.settings |= _history(own, is_older) | {"observations": _observations(own, draft, is_older)}


def _base(file: Path) -> Config:
    """What the policies of one robot share, in a folder above them."""
    for folder in file.absolute().parents[:3]:
        if (folder / "base.yaml").is_file():
            tables = list(read_config(folder / "base.yaml").entries().values())
            if len(tables) == 1 and isinstance(tables[0].value, dict):
                return tables[0]
    return Config(None, file)


def _ros2_controller(file: Path) -> Config:
    """quadruped_ros2_control keeps the joints, the pose and the rate with its controllers."""
    path = file.absolute().parent.parent / "robot_control.yaml"
    return read_config(path)["rl_quadruped_controller"]["ros__parameters"] if path.is_file() else Config(None, file)


def _read_joints(own: Config, base: Config, controller: Config, draft: Draft) -> None:
    """With a `joint_mapping`, the names are in the robot's order. Without one, they are in the policy's."""
    names = own["joint_names"] or own["joint_controller_names"] or controller["joints"]
    mapping, robot_names = own["joint_mapping"], base["joint_names"] or base["joint_controller_names"]
    if not mapping and not names:
        mapping = own["state_mapping"] or base["joint_mapping"]
    if own["state_mapping"] and own["command_mapping"].value not in (None, own["state_mapping"].value) and not names:
        own["command_mapping"].refuse("differs from state_mapping, and no names say which is the policy's order.")
    if mapping and (names or robot_names):
        joints = draft.joints_in(names or robot_names)
        draft.settings["joints"] = [joints[index] for index in mapping.permutation()]
    elif mapping:
        joints = [sdk_joints(draft.spec)[index] for index in mapping.permutation()]
        draft.assume(
            "joints", joints, f"{mapping.key} applied to Unitree's order of motors, as no base.yaml names them"
        )
    elif names:
        draft.settings["joints"] = draft.joints_in(names)
    if pose := own["default_dof_pos"] or controller["stand_pos"]:
        draft.settings["default_pose"] = pose.numbers(12, -MAX_ANGLE, MAX_ANGLE)
    elif own.key and not draft.knows("default_pose"):
        own["default_dof_pos"].refuse("is missing. Put it back, or give it with --set default_pose=[...].")


def _read_rate(own: Config, base: Config, controller: Config, draft: Draft) -> None:
    step, decimation = own["dt"] or base["dt"], own["decimation"] or base["decimation"]
    if decimation and (step or controller["update_rate"]):
        rate = 1 / step.number(1e-4, 1) if step else controller["update_rate"].number(1, 1e4)
        draft.settings["rate_hz"] = round(rate / decimation.whole(1, 1000), 6)
    else:
        rate = 200 / (decimation.whole(1, 1000) if decimation else 4)
        draft.assume("rate_hz", rate, f"{rate:g}, from rl_sar's usual dt of 0.005 s")


def _history(own: Config, is_older: bool) -> dict[str, Any]:
    """rl_sar's buffer starts full of zeros."""
    ages = own["observations_history"].indices(LONGEST_HISTORY) if own["observations_history"] else []
    if not ages and own["use_history"].flag():
        ages = list(range(_EARLIEST_HISTORY))
    if not ages:
        return {}
    ages, priority = ages[::-1] if is_older else ages, own["observations_history_priority"]
    settings: dict[str, Any] = {"history": ages}
    if ages in (list(range(len(ages))), list(reversed(range(len(ages))))):
        settings = {"history": len(ages), "history_order": "oldest_first" if ages[0] else "newest_first"}
    by_term = bool(priority) and priority.choice(("time", "term")) == "term"
    return settings | {"history_layout": "terms" if by_term else "frames", "history_start": "zeros"}


def _observations(own: Config, draft: Draft, is_older: bool) -> list[Any]:
    listed, count = own["observations"], own["num_observations"]
    if not listed and is_older and count.value in (45, 48):
        listed = Config(["lin_vel"] * (count.value == 48) + _EARLIEST_TERMS, own.file, listed.key)
        draft.assumptions.append(f"observations are {', '.join(listed.value)}, as early rl_sar had them built in.")
    entries, size = [], 0
    for name in listed.texts():
        if name in _CLOCKS:
            entries += [term("gait_clock", frequency=frequency) for frequency in _CLOCKS[name]]
            size += 2 * len(_CLOCKS[name])
            continue
        if name not in _SOURCES:
            refuse_term(Config(name, own.file, f"{name:.40}, in {listed.key},"), [*_SOURCES, *_CLOCKS])
        source, scale_key = _SOURCES[name]
        scale = own[scale_key].numbers(SIZES[source]) if scale_key else None
        if source == "command" and is_older:
            scale = _older_command_scale(own, draft)
        entries.append(term(source, scale=scale))
        size += SIZES[source]
    frames = len(own["observations_history"].items()) if own["observations_history"] else 1
    if count and count.whole(1, 1 << 20) not in (size, size * frames):
        count.refuse(f"is {count.value}, and {listed.key} lists {size}.")
    return entries


def _older_command_scale(own: Config, draft: Draft) -> list[float]:
    """The older programs ignored `commands_scale`, so where it differs from what they used, either may be right."""
    listed = own["commands_scale"].numbers(3)
    used = [own["lin_vel_scale"].number()] * 2 + [own["ang_vel_scale"].number()]
    if listed != used:
        draft.assumptions.append(
            f"The command's scale is commands_scale, {listed}, although older rl_sar programs used {used} in its place."
        )
    return listed
