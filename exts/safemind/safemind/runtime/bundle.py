"""Opens a bundle, and refuses one that is damaged or too new."""

import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import onnxruntime

from safemind.errors import BundleError, UserError
from safemind.files import read_text
from safemind.settings import Settings
from safemind.shipped import policy_path, shipped_policies

FORMAT = "safemind-bundle"
FORMAT_VERSION = 1
MANIFEST, POLICY_FILE, FILTER_FILE = "manifest.json", "policy.onnx", "filter.onnx"
MAX_GRAPH_BYTES = 1 << 28
_FLOAT32_ONLY_FUSIONS = ["MatmulTransposeFusion", "MatMulScaleFusion"]
"""onnxruntime 1.23, the last for Python 3.10, applies these to float64 too and then has no kernel for the result."""
FILTER_OUTPUTS = {
    "safe_targets": "targets",
    "next_memory": "memory",
    **{name: name for name in ("status", "margins", "binding", "slack", "alpha", "kappa", "variance")},
}
"""The filter graph's outputs, and the fields of `FilterOutput` that they hold."""


def find_bundle(policy: str | Path) -> Path | None:
    """The folder of a bundle, given itself, its run folder or a shipped policy's name."""
    root = policy_path(policy)
    return next((path for path in (root, root / "bundle") if (path / MANIFEST).is_file()), None)


@dataclass(frozen=True)
class Bundle:
    manifest: dict[str, Any]
    graphs: dict[str, bytes]
    settings: Settings
    _sessions: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)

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
            names = [POLICY_FILE, FILTER_FILE] if manifest["filter"] else [POLICY_FILE]
            graphs = {name: _read_graph(directory / name, manifest["sha256"][name]) for name in names}
            bundle = Bundle(manifest, graphs, Settings.from_dict(manifest["settings"]))
            bundle._check_manifest(directory)
        except BundleError:
            raise
        except (UserError, ValueError, KeyError, TypeError, RecursionError) as error:
            raise BundleError(f"{directory / MANIFEST} is damaged: {type(error).__name__}: {error}") from error
        return bundle

    @property
    def robot(self) -> str:
        return self.manifest["robot"]

    @property
    def uses_terrain(self) -> bool:
        return "terrain_heights" in self.manifest["state"]

    def __getstate__(self) -> dict[str, Any]:
        """Sessions cannot travel to a worker, which makes its own."""
        return vars(self) | {"_sessions": {}}

    def session(self, name: str) -> onnxruntime.InferenceSession:
        """One thread: a control loop wants steady latency, and evaluation has a process for each core."""
        if name in self._sessions:
            return self._sessions[name]
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 3
        self._sessions[name] = onnxruntime.InferenceSession(
            self.graphs[name], options, ["CPUExecutionProvider"], disabled_optimizers=_FLOAT32_ONLY_FUSIONS
        )
        return self._sessions[name]

    def _check_manifest(self, directory: Path) -> None:
        """The checksums cover the graphs, and the policy's graph holds a copy of the manifest."""
        original = json.loads(self.session(POLICY_FILE).get_modelmeta().custom_metadata_map["safemind"])
        changed = [key for key, value in original.items() if self.manifest.get(key) != value]
        if changed:
            raise BundleError(f"{directory / MANIFEST} was altered after the export: {', '.join(changed)}.")


def _read_graph(path: Path, sha256: str) -> bytes:
    if not path.is_file():
        raise BundleError(f"The bundle lacks {path}.")
    if path.stat().st_size > MAX_GRAPH_BYTES:
        raise BundleError(f"{path} is larger than the limit of {MAX_GRAPH_BYTES:,} bytes.")
    data = path.read_bytes()
    if hashlib.sha256(data).hexdigest() != sha256:
        raise BundleError(f"{path} is truncated or altered: its checksum is not the manifest's.")
    return data


def _why_not_a_bundle(path: Path) -> str:
    if not path.exists():
        return f"There is no bundle or run folder at {path}. The shipped policies are: {', '.join(shipped_policies())}."
    hint = "Make one with: safemind export CHECKPOINT --output DIR"
    if path.suffix.lower() == ".onnx" or (path / POLICY_FILE).is_file():
        return f"{path} is a bare policy with no {MANIFEST}, so it has no safety filter and is not a bundle. {hint}"
    return f"{path} is not a bundle: it has no {MANIFEST}. {hint}"
