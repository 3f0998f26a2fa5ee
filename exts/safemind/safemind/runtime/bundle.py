"""Opens a bundle, and refuses one that is damaged or too new."""

import hashlib
import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime

from safemind.common.errors import BundleError, UserError
from safemind.common.files import read_text
from safemind.common.shipped import policy_path, shipped_policies, shipped_shields
from safemind.shield.settings import Settings

FORMAT = "safemind-bundle"
FORMAT_VERSION = 1
MANIFEST, POLICY_FILE, FILTER_FILE = "manifest.json", "policy.onnx", "filter.onnx"
ENCODER_FILE, COMMAND_FILE = "encoder.onnx", "command.onnx"
GRAPHS = {POLICY_FILE: "policy", FILTER_FILE: "filter", ENCODER_FILE: "semantics", COMMAND_FILE: "semantics"}
"""Each graph, and the part of the manifest without which there is none."""
MAX_GRAPH_BYTES = 1 << 28
_FLOAT32_ONLY_FUSIONS = ["MatmulTransposeFusion", "MatMulScaleFusion"]
"""onnxruntime 1.23, the last for Python 3.10, applies these to float64 too and then has no kernel for the result."""
POLICY_OUTPUTS = ["unshielded_targets", "next_memory"]
FILTER_OUTPUTS = {
    "safe_targets": "targets",
    "next_memory": "memory",
    **{name: name for name in ("status", "margins", "binding", "slack", "alpha", "kappa", "variance")},
    **{name: name for name in ("scored", "exceeded", "recovering")},
}
"""The filter graph's outputs, and the fields of `FilterOutput` and `GuardOutput` that they hold."""
_GAIN_TOLERANCE = 1.3
"""How far, as a factor, gains may lie outside those that the stepper was trained with."""
Act = Callable[[np.ndarray, np.ndarray, np.ndarray], Sequence[np.ndarray]]
"""From the state, the command and the memory to the targets and the next memory."""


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
            if manifest["format_version"] != FORMAT_VERSION:
                raise BundleError(
                    f"{directory} has format {manifest['format_version']}, and this SafeMind reads {FORMAT_VERSION}. "
                    "Upgrade SafeMind."
                )
            names = [name for name, part in GRAPHS.items() if manifest.get(part)]
            graphs = {name: read_graph(directory / name, manifest["sha256"][name]) for name in names}
            bundle = Bundle(
                manifest, graphs, Settings.from_dict(manifest["settings"]), baselines=directory.parent / "baselines"
            )
            bundle._check_manifest(directory)
        except BundleError:
            raise
        except (UserError, ValueError, LookupError, TypeError, RecursionError) as error:
            raise BundleError(f"{directory / MANIFEST} is damaged: {type(error).__name__}: {error}") from error
        return bundle

    @staticmethod
    def open_shield(name: str | Path) -> "Bundle":
        """A robot's ready shield, or any bundle."""
        ready = shipped_shields()
        if isinstance(name, str) and name.strip().casefold() in ready:
            return Bundle.open(ready[name.strip().casefold()])
        if not Path(name).expanduser().exists():
            raise BundleError(f"There is no shield or bundle at {name}. The ready shields are: {', '.join(ready)}.")
        return Bundle.open(Path(name))

    def policy(self) -> Act:
        if not self.manifest["policy"]:
            raise BundleError("This bundle is a shield with no policy. Put it around yours with Shield.load.")
        from safemind.compile.native.session import Uncompilable

        try:
            session = self.fast_session(POLICY_FILE)
        except Uncompilable:
            session = self.session(POLICY_FILE)
        return lambda state, command, memory: session.run(
            POLICY_OUTPUTS, {"state": state, "command": command, "memory": memory}
        )

    def settings_for(
        self,
        kp: Sequence[float] | None = None,
        kd: Sequence[float] | None = None,
        limits: Mapping[str, float] | None = None,
        recovery: bool | None = None,
        **others: Any,
    ) -> Settings:
        """Its settings with a user's changes. None changes nothing."""
        changes = {"kp": kp, "kd": kd, "recovery": recovery, **others}
        settings = self.settings.with_limits(limits)
        settings = replace(settings, **{name: value for name, value in changes.items() if value is not None})
        trained = self.manifest["filter"] and self.manifest["filter"]["recovery"]
        if recovery and not trained:
            raise UserError("This bundle has no stepper, so recovery cannot be switched on.")
        if recovery is None and trained and settings.recovery:
            gains = settings.fields()
            for name, values in (("kp", gains["kp"]), ("kd_over_kp", gains["kd"] / gains["kp"])):
                low, high = trained[name]
                if values.min() < low / _GAIN_TOLERANCE or values.max() > high * _GAIN_TOLERANCE:
                    warnings.warn(
                        f"Recovery is off: the stepper was trained with {name} from {low:.3g} to {high:.3g}. Without "
                        "it the shield may not reduce falls. Set recovery to true to use it all the same.",
                        stacklevel=3,
                    )
                    return replace(settings, recovery=False)
        return settings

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
        """One thread: a control loop wants steady latency, and evaluation has a process for each core.

        A session for one `batch` size alone runs faster.
        """
        if (name, batch) in self._sessions:
            return self._sessions[name, batch]
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 3
        if batch:
            options.add_free_dimension_override_by_name("batch", batch)
        try:
            self._sessions[name, batch] = onnxruntime.InferenceSession(
                self.graphs[name], options, ["CPUExecutionProvider"], disabled_optimizers=_FLOAT32_ONLY_FUSIONS
            )
        except Exception as error:  # onnxruntime's errors share no narrower class
            raise BundleError(f"The {Path(name).stem}'s ONNX file cannot be loaded: {error}") from error
        return self._sessions[name, batch]

    def _check_manifest(self, directory: Path) -> None:
        """The checksums cover the graphs, and each graph holds a copy of the manifest."""
        original = json.loads(self.session([*self.graphs][0]).get_modelmeta().custom_metadata_map["safemind"])
        changed = [key for key, value in original.items() if self.manifest.get(key) != value]
        if changed:
            raise BundleError(f"{directory / MANIFEST} was altered after the export: {', '.join(changed)}.")


def read_graph(path: Path, sha256: str | None = None) -> bytes:
    if not path.is_file():
        raise BundleError(f"The bundle lacks {path}." if sha256 else f"There is no ONNX file at {path}.")
    if path.stat().st_size > MAX_GRAPH_BYTES:
        raise BundleError(f"{path} is larger than the limit of {MAX_GRAPH_BYTES:,} bytes.")
    data = path.read_bytes()
    if sha256 is not None and hashlib.sha256(data).hexdigest() != sha256:
        raise BundleError(f"{path} is truncated or altered: its checksum is not the manifest's.")
    return data


def _why_not_a_bundle(path: Path) -> str:
    if not path.exists():
        return f"There is no bundle or run folder at {path}. The shipped policies are: {', '.join(shipped_policies())}."
    hint = "Make one with: safemind export CHECKPOINT --output DIR"
    if path.suffix.lower() == ".onnx":
        return f"{path} needs a policy file, {path.stem}.toml, that says how it is wired. See docs/shield.md."
    if (path / POLICY_FILE).is_file():
        return f"{path} is a bare policy with no {MANIFEST}, so it has no safety filter and is not a bundle. {hint}"
    return f"{path} is not a bundle: it has no {MANIFEST}. {hint}"
