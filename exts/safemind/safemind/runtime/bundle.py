"""Opens a bundle, and refuses one that is damaged or too new."""

import hashlib
import json
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

from safemind.common.errors import BundleError, UserError
from safemind.common.extensions import own_folders
from safemind.common.files import read_text
from safemind.common.shipped import is_packaged, policy_path, shipped_policies, shipped_shields
from safemind.common.state import span
from safemind.migrations import current_manifest, keeps_its_targets
from safemind.policies.network import check_size, is_torchscript, open_session
from safemind.robots import is_built_in, robot_specs
from safemind.robots.limits import OPTIONAL_LIMITS, LimitChanges, Limits
from safemind.runtime.own_shield import own_shield
from safemind.runtime.trained_gains import TrainedGains
from safemind.settings import BUILT_IN_BARRIERS, Settings, as_names, default_power
from safemind.walking.observed_limits import INPUT_SIZE

FORMAT = "safemind-bundle"
FORMAT_VERSION = 3
"""A bundle of an earlier format goes on running its own graphs."""
MANIFEST, POLICY_FILE, FILTER_FILE = "manifest.json", "policy.onnx", "filter.onnx"
ENCODER_FILE, COMMAND_FILE = "encoder.onnx", "command.onnx"
GRAPHS = {POLICY_FILE: "policy", FILTER_FILE: "filter", ENCODER_FILE: "semantics", COMMAND_FILE: "semantics"}
"""Each graph, and the part of the manifest without which there is none."""
POLICY_OUTPUTS = ["unshielded_targets", "next_memory"]
FILTER_OUTPUTS = {
    "safe_targets": "targets",
    "next_memory": "memory",
    **{name: name for name in ("status", "margins", "binding", "slack", "alpha", "kappa", "variance")},
    **{name: name for name in ("scored", "exceeded", "recovering", "joint_margins")},
}
"""The filter graph's outputs, and the fields of `FilterOutput` and `ShieldOutput` that they hold."""
Act = Callable[..., Sequence[np.ndarray]]
"""From the state, the command, the memory and any other inputs to the targets and the next memory."""


def policy_inputs(described: dict[str, Any]) -> dict[str, int]:
    """The sizes of those that follow the state, from the manifest's `policy`."""
    supplied = {f"supplied_{name}": size for name, size in described.get("supplied", {}).items()}
    limits = {"limits": INPUT_SIZE} if described.get("limits") else {}
    return {"command": 3, "memory": sum(described["memory"].values())} | supplied | limits


def find_bundle(policy: str | Path) -> Path | None:
    """The folder of a bundle, given itself, its run folder or a shipped policy's name."""
    root = policy_path(policy)
    return next((path for path in (root, root / "bundle") if (path / MANIFEST).is_file()), None)


@dataclass(frozen=True)
class Bundle:
    manifest: dict[str, Any]
    graphs: dict[str, bytes]
    settings: Settings
    compiled: bool = False
    """Whether the policy and the two QPs run as compiled C, rather than in onnxruntime."""
    baselines: Path | None = None
    """Where the baselines that were trained beside it would be."""
    weights: Path | None = None
    """Likewise, the shield's file or the checkpoint that it was exported from."""
    _sessions: dict[Any, Any] = field(default_factory=dict, repr=False, compare=False)

    @staticmethod
    def open(policy: str | Path) -> "Bundle":
        directory = find_bundle(policy)
        if directory is None:
            raise BundleError(_why_not_a_bundle(Path(policy)))
        try:
            manifest = json.loads(read_text(directory / MANIFEST))
            if manifest["format"] != FORMAT:
                raise BundleError(f"{directory / MANIFEST} does not describe a SafeMind bundle.")
            if manifest["format_version"] not in range(1, FORMAT_VERSION + 1):
                raise BundleError(
                    f"{directory} has format {manifest['format_version']}, and this SafeMind reads up to "
                    f"{FORMAT_VERSION}. Upgrade SafeMind."
                )
            names = [name for name, part in GRAPHS.items() if manifest.get(part)]
            graphs = {name: _read_graph(directory / name, manifest["sha256"][name]) for name in names}
            settings = replace(Settings.from_dict(manifest["settings"]), spare_stops=False)
            weights = directory.parent / _weights_name(manifest["training"])
            bundle = Bundle(manifest, graphs, settings, baselines=directory.parent / "baselines", weights=weights)
            bundle._check_manifest(directory)
        except BundleError:
            raise
        except (UserError, ValueError, LookupError, TypeError, RecursionError) as error:
            raise BundleError(f"{directory / MANIFEST} is damaged: {type(error).__name__}: {error}") from error
        bundle = replace(bundle, manifest=current_manifest(manifest))
        return bundle if keeps_its_targets(manifest) else bundle.protected()

    @staticmethod
    def open_shield(name: str | Path) -> "Bundle":
        """A robot's ready shield, or any bundle. A robot that has no trained shield gets a nominal one."""
        names = {known.casefold(): known for known in (*robot_specs(), *shipped_shields())}
        if isinstance(name, str) and name.strip().casefold() in names:
            bundle = _ready_shield(names[name.strip().casefold()])
        elif Path(name).expanduser().exists():
            bundle = Bundle.open(Path(name))
        else:
            ready = ", ".join(names.values())
            raise BundleError(f"There is no shield or bundle at {name}. The ready shields are: {ready}.")
        if bundle.is_nominal:
            warnings.warn(
                f"{bundle.robot} has no trained shield. This one works on the nominal model and has no backup "
                "policy: it enforces limits, but does not catch a fall. "
                f"Train one with: safemind fit-shield {bundle.robot}",
                stacklevel=3,
            )
        return bundle

    def protected(self) -> "Bundle":
        """It spares the joints' stops, and keeps under the runner's power trip unless it has its own limit on power."""
        settings, section = replace(self.settings, spare_stops=True), self.manifest["filter"]
        if section and "max_power" in section["settings"] and settings.limits.max_power is None:
            settings = settings.with_limits({"max_power": default_power(self.manifest["body"]["mass"])})
        return replace(self, settings=settings)

    def knowing(self, *names: Iterable[str] | None) -> "Bundle":
        """If it lacks a barrier or a limit of these names, its filter is exported again with the user's barriers."""
        section, settings = self.manifest["filter"], self.settings
        given = {str(name).strip().casefold() for each in names for name in as_names(each or ())}
        known = {*BUILT_IN_BARRIERS, *settings.kept_by, *map(str.casefold, section["barriers"] if section else given)}
        if given <= known or not own_folders("barriers"):
            return self
        weights = (
            self.weights if self.weights and self.weights.is_file() and self.manifest["format_version"] > 1 else None
        )
        if not weights and "nominal" not in self.manifest["training"]:
            warnings.warn(f"{self.weights} is missing or old, so the filter gets the ready shield's.", stacklevel=3)
        shield = own_shield(self.robot, Bundle.open, weights, section["terrain"])
        kept = ("policy", "training", "state", "terrain_points", "default_joint_pos")
        manifest = shield.manifest | {name: self.manifest[name] for name in kept}
        manifest["sha256"] = self.manifest["sha256"] | shield.manifest["sha256"]
        barriers = section["barriers"] if settings.barriers is None else settings.barriers
        settings = replace(settings, barriers=barriers, motors=shield.settings.motors, spare_stops=True)
        settings = settings.for_barriers(shield.settings.own_limits)
        return replace(self, manifest=manifest, graphs=self.graphs | shield.graphs, settings=settings, _sessions={})

    def policy(self) -> Act:
        if not self.manifest["policy"]:
            raise BundleError("This bundle is a shield with no policy. Put it around yours with Shield.load.")
        from safemind.compile.native.session import Uncompilable

        try:
            session = self.fast_session(POLICY_FILE)
        except Uncompilable:
            session = self.session(POLICY_FILE)
        names = "state", *policy_inputs(self.manifest["policy"])
        return lambda *values: session.run(POLICY_OUTPUTS, dict(zip(names, values, strict=True)))

    @property
    def supplied(self) -> dict[str, int]:
        """The sizes of the policy's observations that only its caller can give, by name."""
        return (self.manifest["policy"] or {}).get("supplied", {})

    def settings_for(
        self,
        kp: Sequence[float] | None = None,
        kd: Sequence[float] | None = None,
        limits: LimitChanges | None = None,
        recovery: bool | None = None,
        **others: Any,
    ) -> Settings:
        """Its settings with a user's changes. None changes nothing.

        The learned parts never act with gains unlike those of their training. `recovery=True` is then refused.
        """
        changes = {"kp": kp, "kd": kd, "recovery": recovery, **others}
        settings = replace(self.settings, **{name: value for name, value in changes.items() if value is not None})
        settings = settings.with_limits(limits)
        self._check_taken(settings)
        trained = self.manifest["filter"] and self.manifest["filter"]["recovery"]
        if recovery and not trained:
            raise UserError("This bundle has no backup policy, so recovery cannot be switched on.")
        if not (reason := TrainedGains.of(trained).objection(settings)):
            return settings
        if recovery:
            raise UserError(f"Recovery cannot be switched on, as the backup policy {reason}.")
        if settings.recovery:
            warnings.warn(
                f"Recovery is off, as the backup policy {reason}. Limits are enforced, but a fall is not caught.",
                stacklevel=3,
            )
        # A bundle's own policy trained the residual model further, so that model knows the bundle's own gains.
        without = dict.fromkeys([*settings.without, *["residual"] * (kp is not None or kd is not None)])
        return replace(settings, recovery=False, without=tuple(without))

    def settings_vector(self, settings: Settings) -> np.ndarray:
        """The filter graph's `settings` input."""
        self._check_taken(settings)
        values, sizes = self.manifest["settings"] | settings.fields(), self.manifest["filter"]["settings"]
        return np.concatenate([np.ravel(values[name])[:size] for name, size in sizes.items()], dtype=np.float32)

    def memory_columns(self, settings: Settings) -> dict[str, slice]:
        """Of each part of the filter graph's memory. `leg_offsets` is left out where it is not added to the targets."""
        layouts = self.manifest["filter"]["memory"], self.manifest["filter"]["filter_memory"]
        unused = {"leg_offsets"} if "footing" in settings.without else set()
        return {name: span(layout, name) for layout in layouts for name in layout.keys() - unused}

    def _check_taken(self, settings: Settings) -> None:
        if not self.manifest["filter"] or self.manifest["format_version"] == FORMAT_VERSION:
            return
        limits, taken = vars(settings.limits), self.manifest["filter"]["settings"]
        asked = {name: limits[name] for name in OPTIONAL_LIMITS} | {"delay": settings.delay}
        unknown = [name for name, value in asked.items() if value is not None and name not in taken]
        unknown += [f"{name} for each joint" for name, value in limits.items() if isinstance(value, tuple)]
        unknown += ["max_temperature"] * (settings.limits.max_temperature != Limits.max_temperature)
        if unknown:
            raise UserError(
                f"This bundle's filter is of format {self.manifest['format_version']}, and knows no "
                f"{' or '.join(unknown)}. Export its checkpoint again, or put a ready shield around the policy."
            )

    def compiling(self, wanted: bool | None) -> "Bundle":
        """With `wanted` None it is compiled if it can be, and otherwise says why not."""
        if wanted is not None:
            return replace(self, compiled=wanted)
        from safemind.compile.native.session import has_compiler
        from safemind.runtime.runners import checks_session

        bundle, obstacle = replace(self, compiled=True), "There is no C compiler. Install gcc, or set CC."
        try:
            if has_compiler():
                for name in self.graphs.keys() & {FILTER_FILE, COMMAND_FILE}:
                    bundle.fast_session(name)
                checks_session(True, 1)
                return bundle
        except (UserError, OSError) as error:
            obstacle = str(error)
        warnings.warn(f"The filter will run in onnxruntime, which may be too slow for 200 Hz. {obstacle}", stacklevel=3)
        return replace(self, compiled=False)

    @property
    def own_barriers(self) -> list[str]:
        """Those of its filter that a user wrote."""
        return [name for name in (self.manifest["filter"] or {}).get("barriers", ()) if name not in BUILT_IN_BARRIERS]

    @property
    def is_nominal(self) -> bool:
        """Whether it is a shield in which nothing about the robot was learned."""
        return bool(self.manifest["training"].get("nominal"))

    @property
    def robot(self) -> str:
        return self.manifest["robot"]

    @property
    def uses_terrain(self) -> bool:
        return "terrain_heights" in self.manifest["state"]

    def __getstate__(self) -> dict[str, Any]:
        """Sessions cannot travel to a worker, which makes its own."""
        return vars(self) | {"_sessions": {}}

    def fast_session(self, name: str, batch: int | None = None) -> Any:
        """Compiled, if the bundle is."""
        if not self.compiled:
            return self.session(name, batch)
        if f"compiled {name}" not in self._sessions:
            from safemind.compile.native.session import NativeSession

            self._sessions[f"compiled {name}"] = NativeSession(self.graphs[name])
        return self._sessions[f"compiled {name}"]

    def session(self, name: str, batch: int | None = None) -> onnxruntime.InferenceSession:
        """A session for one `batch` size alone runs faster."""
        if (name, batch) not in self._sessions:
            self._sessions[name, batch] = open_session(self.graphs[name], f"The {Path(name).stem}'s ONNX file", batch)
        return self._sessions[name, batch]

    def _check_manifest(self, directory: Path) -> None:
        """The checksums cover the graphs, and each graph holds a copy of the manifest."""
        name, graph = next(iter(self.graphs.items()))
        described = open_session(graph, f"The {Path(name).stem}'s ONNX file", to_run=False).get_modelmeta()
        original = json.loads(described.custom_metadata_map["safemind"])
        changed = [key for key, value in original.items() if self.manifest.get(key) != value]
        if changed:
            raise BundleError(f"{directory / MANIFEST} was altered after the export: {', '.join(changed)}.")


def _ready_shield(name: str) -> Bundle:
    """A user's robot that replaces a built-in one must not get the model and the limits of that."""
    folder, spec = shipped_shields().get(name), robot_specs().get(name)
    if folder and find_bundle(folder) and (spec is None or is_built_in(spec) or not is_packaged(folder)):
        return Bundle.open(folder)
    return own_shield(name, Bundle.open, None, False)


def _weights_name(training: dict[str, Any]) -> str:
    return f"model_{training['iterations'] - 1}.pt" if training.get("task") else "shield.pt"


def _read_graph(path: Path, sha256: str) -> bytes:
    if not path.is_file():
        raise BundleError(f"The bundle lacks {path}.")
    check_size(path)
    data = path.read_bytes()
    if hashlib.sha256(data).hexdigest() != sha256:
        raise BundleError(f"{path} is truncated or altered: its checksum is not the manifest's.")
    return data


def _why_not_a_bundle(path: Path) -> str:
    if not path.exists():
        return f"There is no bundle or run folder at {path}. The shipped policies are: {', '.join(shipped_policies())}."
    imported = f"safemind import {path} --output FILE.toml"
    if is_torchscript(path):
        return f"{path} is TorchScript. If you trust its source, convert it with: {imported}"
    hint = f"Make one with: safemind export CHECKPOINT --output DIR. For a policy trained elsewhere: {imported}"
    if path.suffix.lower() == ".onnx":
        return f"{path} needs a policy file, {path.stem}.toml, that says how it is wired. See docs/policies.md."
    if (path / POLICY_FILE).is_file():
        return f"{path} is a bare policy with no {MANIFEST}, so it has no safety filter and is not a bundle. {hint}"
    return f"{path} is not a bundle: it has no {MANIFEST}. {hint}"
