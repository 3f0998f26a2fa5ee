"""Someone else's ONNX policy, wired to the robot as a policy file says, with the ready shield around it."""

import hashlib
import warnings
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from safemind.common.errors import BundleError, UserError
from safemind.common.state import STATE_LAYOUT
from safemind.policies.network import Network, open_session, read_network
from safemind.policies.policy_file import PolicyFile, read_policy_file
from safemind.policies.wired import Wired
from safemind.robots.limits import in_order
from safemind.runtime.bundle import MANIFEST, POLICY_FILE, Act, Bundle


@dataclass(frozen=True)
class ForeignBundle(Bundle):
    """It behaves as a bundle does, though it exists only in memory."""

    wiring: PolicyFile | None = None

    def policy(self) -> Act:
        assert self.wiring is not None
        return Wired(self.wiring, Network(self.session(POLICY_FILE), self.wiring)).act

    def rewired(self, wiring: PolicyFile) -> "ForeignBundle":
        """The same network with another wiring, to be run without its filter."""
        kp, kd = wiring.in_robot_order(wiring.kp), wiring.in_robot_order(wiring.kd)
        manifest = self.manifest | {"policy": _described(wiring, self.session(POLICY_FILE))}
        return replace(self, manifest=manifest, settings=replace(self.settings, kp=kp, kd=kd), wiring=wiring)


def open_policy(policy: str | Path) -> Bundle:
    """A bundle, a run folder, a shipped policy's name, a policy file, or an ONNX file.

    That must have a policy file beside it, or describe itself as `safemind import` would need.
    """
    path = Path(policy).expanduser()
    named = path if path.suffix.lower() == ".onnx" else None
    if named and path.parent.is_dir():
        beside = (file for file in path.parent.iterdir() if file.name.lower() == f"{path.stem}.toml".lower())
        path = next(beside, path)
    if path.suffix.lower() == ".toml":
        wiring = read_policy_file(path)
        if named and named.is_file() and not (wiring.onnx.is_file() and named.samefile(wiring.onnx)):
            warnings.warn(f"{named} runs, wired as {path} says, though that is for {wiring.onnx.name}.", stacklevel=2)
            wiring = replace(wiring, onnx=named)
        graph = read_network(wiring.onnx)
    elif path.suffix.lower() == ".onnx" and path.is_file() and not (path.parent / MANIFEST).exists():
        wiring, graph = _self_described(path)
    else:
        return Bundle.open(policy)
    return with_shield(wiring, graph)


def _self_described(path: Path) -> tuple[PolicyFile, bytes]:
    from safemind.policies.importers.describe import describe

    read_network(path)  # refuses TorchScript under this name, which only `safemind import` may run
    try:
        description = describe(path, trusts_path=True)
    except UserError as error:
        raise BundleError(
            f"{path} needs a policy file, {path.stem}.toml, which `safemind import` writes. {error}"
        ) from error
    if description.assumptions:
        warnings.warn(f"Assumed for {path}: {' '.join(description.assumptions)}", stacklevel=3)
    return description.wiring, description.graph


def _described(wiring: PolicyFile, session: Any) -> dict[str, Any]:
    return {"rate_hz": wiring.rate_hz} | Wired(wiring, Network(session, wiring)).ports


def with_shield(wiring: PolicyFile, graph: bytes) -> ForeignBundle:
    session = open_session(graph, str(wiring.onnx))
    policy, shield = _described(wiring, session), Bundle.open_shield(wiring.shield or wiring.robot)
    if shield.robot != wiring.robot or shield.manifest["policy"]:
        raise BundleError(f"{wiring.shield} is not a shield for {wiring.robot}. Give an output of fit-shield.")
    shield = shield.knowing(wiring.limits, wiring.barriers)
    kp, kd, points = wiring.in_robot_order(wiring.kp), wiring.in_robot_order(wiring.kd), wiring.scan_points
    others = {"risk": wiring.risk, "barriers": wiring.barriers, "hard_limits": wiring.hard_limits}
    settings = shield.settings_for(kp, kd, None, wiring.recovery, detours=wiring.detours, **others)
    settings = settings.with_stored_limits(in_order(wiring.limits, np.argsort(wiring.order).tolist()))
    described = repr(replace(wiring, onnx=Path(), shield=None)).encode()
    manifest = shield.manifest | {
        "default_joint_pos": list(wiring.in_robot_order(wiring.default_pose)),
        "state": STATE_LAYOUT | ({"terrain_heights": len(points)} if points else {}),
        "terrain_points": [list(point) for point in points] or None,
        "settings": shield.manifest["settings"] | asdict(settings),
        "policy": policy,
        "sha256": shield.manifest["sha256"] | {POLICY_FILE: hashlib.sha256(graph + described).hexdigest()},
    }
    graphs = shield.graphs | {POLICY_FILE: graph}
    return ForeignBundle(
        manifest, graphs, settings, wiring=wiring, weights=shield.weights, _sessions={(POLICY_FILE, None): session}
    )
