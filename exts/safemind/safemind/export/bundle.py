"""Writes a bundle. docs/formats.md describes it."""

import hashlib
import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch
from torch.nn.functional import pad

from safemind import __version__
from safemind.command_filter.footprint import Footprint
from safemind.common.errors import BundleError
from safemind.common.files import atomic_directory
from safemind.common.state import BODY_SIZE, STATE_LAYOUT
from safemind.control.shield import TorchShield
from safemind.control.weights import ShieldParts
from safemind.export.graphs import FilterGraph, semantic_graphs, to_onnx
from safemind.export.policy import WiredPolicy
from safemind.export.verify import verify_bundle, verify_semantics
from safemind.robots import load_robot
from safemind.robots.body import body_of
from safemind.runtime.bundle import (
    FILTER_FILE,
    FILTER_OUTPUTS,
    FORMAT,
    FORMAT_VERSION,
    GRAPHS,
    MANIFEST,
    POLICY_FILE,
    POLICY_OUTPUTS,
    policy_inputs,
)
from safemind.settings import Settings
from safemind.terrains.scan import scan_points


def write_bundle(
    directory: Path,
    policy: WiredPolicy | None,
    parts: ShieldParts,
    settings: Settings,
    training: dict[str, Any] | None = None,
    shielded: bool = True,
) -> Path:
    """Export, check against torch, and only then replace `directory`. `training` says where the policy came from.

    With `shielded` false, the policy was trained without a filter and the bundle holds none. With no `policy`, the
    bundle is a shield.
    """
    safety_filter, backup, encoder = parts
    ours = {MANIFEST, *GRAPHS}
    if directory.exists() and (not directory.is_dir() or {file.name for file in directory.iterdir()} - ours):
        raise BundleError(f"{directory} exists and holds something other than a bundle. Choose another output folder.")
    robot, terrain = load_robot(safety_filter.cfg.robot), safety_filter.cfg.terrain
    shield, pose = TorchShield(safety_filter, backup), robot.spec.default_joint_pos
    settings = replace(settings, motors=robot.motors).for_barriers(safety_filter.barriers.own_limits)
    filter_points = scan_points(robot).round(6).tolist() if terrain else None
    points = (policy and [*map(list, policy.wiring.scan_points)]) or filter_points
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "safemind_version": __version__,
        "robot": robot.spec.name,
        "joint_names": robot.spec.joint_names,
        "foot_names": robot.spec.foot_names,
        "default_joint_pos": policy.wiring.in_robot_order(policy.wiring.default_pose) if policy else pose,
        "body": body_of(robot),
        "state": _layout(points),
        "terrain_points": points,
        "settings": asdict(settings),
        "policy": policy.manifest if policy else None,
        "filter": None,
        "semantics": {"footprint": Footprint.of(robot)._asdict()} if shielded else None,
        "training": training or {},
    }
    state, files = safety_filter.example_state(2), {}
    if shielded:
        manifest["filter"] = asdict(safety_filter.cfg) | {
            "adapted_barriers": [barrier.name for barrier in safety_filter.barriers.on_state],
            "joint_barriers": safety_filter.barriers.on_joints,
            "recovery": backup.trained_gains if backup else None,
            "state": _layout(filter_points),
            "takes_torque": True,
            "memory": shield.memory_layout.sizes,
            "filter_memory": safety_filter.memory_layout.sizes,
            "settings": {name: len(values) for name, values in settings.fields().items()},
        }
    if policy:
        seen = pad(state[:, :BODY_SIZE], (0, len(points or ())))
        inputs = {"state": seen} | {name: torch.ones(2, size) for name, size in policy_inputs(policy.manifest).items()}
        files[POLICY_FILE] = to_onnx(policy, inputs, POLICY_OUTPUTS, manifest)
    if shielded:
        inputs = {
            "state": state,
            "goal": torch.zeros(2, 4),
            "targets": torch.zeros(2, 12),
            "memory": shield.initial_memory(2),
            "settings": torch.from_numpy(settings.vector()),
            "enforced": torch.from_numpy(settings.enforced(safety_filter.barriers.names)),
            "torque": torch.zeros(2, 12),
            "temperature": torch.zeros(2, 12),
        }
        files[FILTER_FILE] = to_onnx(FilterGraph(shield), inputs, list(FILTER_OUTPUTS), manifest)
        files |= semantic_graphs(encoder)
    manifest["sha256"] = {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
    with atomic_directory(directory) as scratch:
        for name, data in (files | {MANIFEST: json.dumps(manifest, indent=1).encode()}).items():
            (scratch / name).write_bytes(data)
        verify_bundle(scratch, policy, shield if shielded else None)
        if shielded:
            verify_semantics(scratch, encoder)
    return directory


def _layout(terrain_points: list | None) -> dict[str, int]:
    return STATE_LAYOUT | ({"terrain_heights": len(terrain_points)} if terrain_points else {})
