import json
import os
from dataclasses import replace

import numpy as np
import onnx
import pytest
import torch

from bundles import constant_bundle
from released import SECOND
from safemind.common.shipped import policy_path
from safemind.common.tracing import skippable
from safemind.control.controller import TorchController
from safemind.control.shield import TorchShield
from safemind.evaluation.chunks import Chunk, Job
from safemind.export import verify
from safemind.export.graphs import to_onnx
from safemind.model import State
from safemind.policies.network import open_session
from safemind.robots import load_robot
from safemind.runtime import BundleError, Controller
from safemind.runtime.bundle import Bundle
from safemind.sim.scenario import CALM, Scenario
from safemind.sim.sensors import TorqueSensors
from safemind_agents import checkpoint
from safemind_agents.exporting import export_checkpoint, load_modules
from states import ROBOTS


@pytest.mark.slow
@pytest.mark.parametrize("name", ROBOTS)
@torch.no_grad()
def test_onnx_matches_torch_over_a_thousand_ticks_with_active_constraints(name, monkeypatch):
    """Each side carries its own memory all the way, so adaptation must agree too."""
    monkeypatch.setattr(TorqueSensors, "read", lambda self: np.full((1, 12), np.nan, np.float32))
    policy, parts = load_modules(checkpoint.read(policy_path(name)), policy_path(name))
    shield = TorchShield(parts.filter, parts.backup)
    bundle, mass = Bundle.open(name), load_robot(name).mass
    bundle = replace(
        bundle, settings=replace(bundle.settings, limits=bundle.settings.limits.updated({"max_tilt": 0.05}))
    )
    rollout = Job(bundle, Scenario(push_force=(2 * mass, 3 * mass), push_period=1.0, sensing="ideal"), 0).start(
        Chunk("T1", "safemind", 0, 1)
    )
    controller = TorchController(shield, bundle.settings, 1, compiled=False)
    policy_memory = torch.tensor(rollout.policy.memory)
    limits = [torch.tensor(rollout.policy.limits)] * policy.wiring.observes_limits
    gaps, corrected, kappas = [], 0, []
    for tick in range(1000):
        command = rollout.operator.command()
        result = rollout.tick(command)
        state = State.unpack(torch.tensor(result["state"]))
        if tick % 4 == 0:
            shown = state._replace(joint_pos=state.joint_pos - controller.joint_offsets).packed()
            allowed = controller.filter_command(torch.tensor(command))
            wanted, policy_memory = policy(shown, allowed, policy_memory, *limits)
        output = controller.filter_targets(state, wanted).filtered
        gaps.append(np.abs(output.targets.numpy() - result["targets"]).max())
        corrected += np.abs(result["targets"] - result["wanted"]).max() > 0.005
        kappas.append(result["kappa"])
    assert not rollout.world.fallen[0] and corrected > 100 and np.ptp(kappas, axis=0).max() > 0.2
    assert max(gaps) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ROBOTS)
def test_the_shipped_bundle_walks_in_mujoco(name):
    rows = Job(Bundle.open(name).compiling(True), replace(CALM, speed=(0.4, 1.0)), 1).run(Chunk("T1", "safemind", 0, 3))
    assert [row["success"] for row in rows] == [1, 1, 1]
    assert max(row["tracking_error"] for row in rows) < 0.2


@pytest.mark.slow
def test_the_export_includes_the_normaliser(tmp_path):
    saved = checkpoint.read(SECOND / "rough")
    actor = saved["actor_state_dict"]
    actor["obs_normalizer._mean"].fill_(5.0)
    actor["obs_normalizer._std"].fill_(20.0)
    torch.save(saved, tmp_path / "model_0.pt")
    bundle = Bundle.open(export_checkpoint(tmp_path, tmp_path / "bundle"))
    pose = np.array(bundle.manifest["default_joint_pos"])
    state = np.r_[1, np.zeros(9), pose, np.zeros(12), np.ones(4), np.full(187, np.nan)].astype(np.float32)[None]
    inputs = {"state": state, "command": np.zeros((1, 3), np.float32), "memory": np.zeros((1, 14), np.float32)}
    values = torch.zeros(238)
    values[8], values[49] = -1, 1  # gravity, and the clock's cosine
    values = (values - 5) / 20.01
    for layer in (0, 2, 4):
        values = (
            actor[f"mlp.{layer}.weight"] @ (torch.nn.functional.elu(values) if layer else values)
            + actor[f"mlp.{layer}.bias"]
        )
    expected = pose + load_robot("a1").spec.action_scale * values.numpy()
    np.testing.assert_allclose(bundle.session("policy.onnx").run(None, inputs)[0][0], expected, atol=1e-5)


@pytest.mark.parametrize("name", ROBOTS)
def test_the_bundle_alone_says_how_to_run_it_in_standard_operators(name):
    folder, spec = policy_path(name) / "bundle", load_robot(name).spec
    manifest = json.loads((folder / "manifest.json").read_text())
    policy, settings = manifest["policy"], manifest["settings"]
    assert manifest["joint_names"] == policy["joints"] == list(spec.joint_names)
    assert policy["action_scale"] == pytest.approx([spec.action_scale] * 12)
    assert policy["default_pose"] == pytest.approx(spec.default_joint_pos)
    assert (settings["kp"], settings["kd"]) == ([spec.kp] * 12, [spec.kd] * 12)
    assert (policy["rate_hz"], settings["rate_hz"]) == (50, 200)
    for file in ("policy.onnx", "filter.onnx"):
        model = onnx.load(folder / file)
        assert [opset.domain for opset in model.opset_import] == [""]
        assert json.loads(model.metadata_props[0].value)["settings"] == settings
    branches = [item.g for node in model.graph.node if node.op_type == "If" for item in node.attribute]
    assert any(node.op_type == "Loop" for branch in branches for node in branch.node), "the QP is not skipped when idle"
    assert {node.domain for graph in (model.graph, *branches) for node in graph.node} == {""}


def test_a_branch_holds_only_the_work_that_nothing_else_needs_and_runs_if_any_robot_needs_it():
    class Clipped(torch.nn.Module):
        def forward(self, values):
            shared = values.exp()
            excess, flags = skippable(values > 1, [(values - 1).relu().sqrt() * shared, (values > 1).long()])
            return shared + excess, flags

    graph = to_onnx(Clipped(), {"values": torch.zeros(2, 3)}, ["result", "flags"], {})
    nodes = onnx.load_from_string(graph).graph.node
    assert {"Exp", "If"} <= {node.op_type for node in nodes} and "Sqrt" not in {node.op_type for node in nodes}
    for values in (torch.rand(5, 3), torch.tensor([[0.0, 0, 0], [0, 3, 0]])):
        results = open_session(graph, "The graph").run(None, {"values": values.numpy()})
        for actual, expected in zip(results, Clipped()(values), strict=True):
            torch.testing.assert_close(torch.from_numpy(actual), expected)


@pytest.mark.slow
def test_the_composite_filter_with_terrain_exports(tmp_path):
    controller = Controller.load(constant_bundle(tmp_path / "bundle", [0.0] * 12, composite=True, terrain=True))
    assert controller.terrain_points.shape == (187, 2)


@pytest.mark.slow
def test_a_failed_check_keeps_the_old_bundle_and_other_files_are_never_replaced(tmp_path, monkeypatch):
    folder = constant_bundle(tmp_path / "bundle", [0.0] * 12, shielded=False)
    before = (folder / "policy.onnx").read_bytes()
    monkeypatch.setattr(verify, "TOLERANCE", -1.0)
    with pytest.raises(BundleError, match="differ from torch"):
        constant_bundle(folder, [0.1] * 12, shielded=False)
    assert (folder / "policy.onnx").read_bytes() == before and os.listdir(tmp_path) == ["bundle"]
    with pytest.raises(BundleError, match="something other than a bundle"):
        constant_bundle(tmp_path, [0.0] * 12)
    with pytest.raises(BundleError, match="without the safety filter"):
        Controller.load(folder)


def test_a_checkpoint_cannot_run_code(tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"safemind": Payload()}, tmp_path / "model_0.pt")
    with pytest.raises(ValueError, match="pickled code"):
        checkpoint.read(tmp_path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("saved", "message"), [({"iter": 1}, "holds no filter"), ({"safemind": {"format_version": 4}}, "format 4")]
)
def test_foreign_and_newer_checkpoints_are_named(tmp_path, saved, message):
    torch.save(saved, tmp_path / "model_0.pt")
    with pytest.raises(ValueError, match=message):
        checkpoint.read(tmp_path)
