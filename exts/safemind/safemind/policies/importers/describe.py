"""From a published policy to a checked description of it, and from that to files."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from safemind.common.errors import UserError
from safemind.common.files import atomic_file, write_text
from safemind.policies.importers import isaac_lab, mjlab, presets, rl_sar, unitree
from safemind.policies.importers.draft import Draft, robot_named_in
from safemind.policies.importers.published import Published, find_published
from safemind.policies.network import Network, fixed_size, is_torchscript, open_session, read_network
from safemind.policies.policy_file import FORMAT_VERSION, PolicyFile, parse_policy_file
from safemind.policies.toml_writer import to_toml
from safemind.shield.settings import Settings

TORCHSCRIPT_WARNING = "TorchScript is a program, and importing it runs it. Import it only from a source that you trust."
_REQUIRED = ("joints", "default_pose", "kp", "kd", "action_scale", "observations")
_FIRST = ("robot", "rate_hz", "joints", "default_pose", "kp", "kd", "action_scale")
"""The order of a written file's first settings."""
_BY_JOINT = ("default_pose", "kp", "kd", "action_scale")
_TELLING_FOLDERS = 3
"""How many of the folders above a network may suggest its robot."""
_DIGEST_LENGTH = 8


@dataclass(frozen=True)
class Description:
    wiring: PolicyFile
    graph: bytes
    settings: dict[str, Any]
    """As a policy file holds them, but for `onnx`."""
    origins: list[str]
    assumptions: list[str]


def describe(
    source: Path,
    like: str | None = None,
    given: Mapping[str, Any] | None = None,
    *,
    trusts_path: bool = False,
    warn: Callable[[str], None] = print,
) -> Description:
    """`given` holds settings of a policy file, which override all else; `like` names a framework that fills gaps.

    With `trusts_path`, the names of the network's folders may settle the robot. `warn` is told before TorchScript runs.
    """
    draft = Draft({key.strip().casefold().replace("-", "_"): value for key, value in (given or {}).items()})
    published = find_published(source, draft.given.get("robot"))
    path = published.network
    if trusts_path:
        names = [path.stem, *(folder.name for folder in path.absolute().parents[:_TELLING_FOLDERS])]
        draft.likely_robot = next(filter(None, map(robot_named_in, names)), None)
    network = _open(path, warn)
    _read(published, network.metadata, draft, has_defaults=bool(like))
    if like:
        presets.fill(like, draft, network.takes)
    elif not draft.origins and draft.lacks_observations:
        raise UserError(
            f"Nothing in or beside {path} says how it is wired. If it was trained with a framework's defaults, import "
            f"it with --robot NAME and --like {' or '.join(presets.FRAMEWORKS)}. Otherwise see docs/policies.md."
        )
    settings = _completed(draft)
    try:
        wiring = replace(parse_policy_file(settings, path), onnx=path)
        Settings(wiring.kp, wiring.kd, draft.spec.limits).with_limits(wiring.limits)
        graph = network.to_onnx(wiring.inputs)
        Network(open_session(graph, str(path)), wiring, f"{draft.sized_by} come to")
    except UserError as error:
        raise UserError(f"As described by {' and '.join(draft.origins) or '--set'}: {error}") from error
    return Description(wiring, graph, settings, draft.origins, draft.assumptions)


class _Onnx:
    def __init__(self, path: Path) -> None:
        self._graph = read_network(path)
        session = open_session(self._graph, str(path))
        self.metadata: dict[str, str] = session.get_modelmeta().custom_metadata_map
        self._size = next(map(fixed_size, session.get_inputs()), None)

    def takes(self, size: int) -> bool:
        return self._size in (size, None)

    def to_onnx(self, inputs: object) -> bytes:
        return self._graph


def _open(path: Path, warn: Callable[[str], None]) -> Any:
    """An `_Onnx` or a `TorchScript`."""
    if is_torchscript(path):
        warn(f"{path}: {TORCHSCRIPT_WARNING}")
        from safemind.policies.importers.torchscript import TorchScript

        return TorchScript(path)
    if path.suffix.lower() != ".onnx":
        raise UserError(
            f"{path} is not ONNX, TorchScript or YAML. If it is a training checkpoint, export it with its framework's "
            "play script."
        )
    return _Onnx(path)


def _read(published: Published, metadata: Mapping[str, str], draft: Draft, has_defaults: bool) -> None:
    """A config that was written for deployment says more than metadata, and mjlab's env.yaml is not Isaac Lab's."""
    if published.deploy:
        draft.choose_robot(None if mjlab.matches(metadata) else isaac_lab.robot_asset(published.environment))
        unitree.read(published.deploy, draft, from_mjlab=mjlab.matches(metadata))
    elif published.rl_sar:
        rl_sar.read(published.rl_sar, published.network, draft)
    elif mjlab.matches(metadata):
        mjlab.read(metadata, published.network, draft)
    else:
        environment, descriptors = published.environment, published.descriptors
        is_direct_task = bool(environment) and not environment["observations"]
        if is_direct_task and not has_defaults:
            environment["observations"].refuse("is missing, as for a direct task. Try --robot NAME --like isaac_lab.")
        if (environment or descriptors) and not is_direct_task:
            isaac_lab.read(environment, descriptors, published.agent, draft)


def _completed(draft: Draft) -> dict[str, Any]:
    """With what the user gave. Three numbers stand for each leg's, and four names for the legs."""
    draft.assume("rate_hz", 50, "50, as for most policies")
    given = draft.given | {"robot": draft.spec.name, "joints": draft.given_joints() or draft.settings.get("joints")}
    settings = {
        key: value for key, value in (dict.fromkeys(_FIRST) | draft.settings | given).items() if value is not None
    }
    if "max_action" in draft.given:
        settings.pop("action_range", None)
    missing = [key for key in _REQUIRED if key not in settings and not (key == "observations" and "inputs" in settings)]
    if missing:
        told_by = f" in {' or '.join(draft.origins)}" if draft.origins else ""
        raise UserError(
            f"Nothing{told_by} gives {' or '.join(missing)}. Give {' '.join(f'--set {key}=...' for key in missing)}, "
            f"or take a framework's defaults with --like {' or '.join(presets.FRAMEWORKS)}."
        )
    for key in _BY_JOINT:
        if isinstance(settings[key], list) and len(settings[key]) == 3:
            kinds = [draft.spec.joint_names.index(joint) % 3 for joint in settings["joints"]]
            settings[key] = [settings[key][kind] for kind in kinds]
    return settings


def write_policy(description: Description, output: Path) -> Path:
    """Write the policy file and, beside it, the network, whose path is returned. No other network is replaced."""
    network = output.with_suffix(".onnx")
    if network.exists() and not _holds(network, description.graph):
        digest = hashlib.sha256(description.graph).hexdigest()[:_DIGEST_LENGTH]
        network = output.with_name(f"{output.stem}-{digest}.onnx")
    if not _holds(network, description.graph):
        with atomic_file(network) as scratch:
            scratch.write_bytes(description.graph)
    comments = [f"From {' and '.join(description.origins)}."] * bool(description.origins)
    comments += [f"Assumed: {text}" for text in description.assumptions]
    settings = {key: value for key, value in description.settings.items() if key != "onnx"}
    write_text(output, to_toml({"format_version": FORMAT_VERSION, "onnx": network.name, **settings}, comments))
    return network


def _holds(path: Path, data: bytes) -> bool:
    return path.is_file() and path.stat().st_size == len(data) and path.read_bytes() == data
