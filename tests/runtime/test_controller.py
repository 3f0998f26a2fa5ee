import json
import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest

from commands import run
from safemind.common.shipped import policy_path
from safemind.runtime import BundleError, Controller, QPStatus, RobotState


@pytest.fixture(scope="module")
def loaded():
    return Controller.load("a1")


@pytest.fixture
def controller(loaded):
    loaded.reset()
    return loaded


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(policy_path("a1") / "bundle", tmp_path / "bundle")


def standing(controller):
    return RobotState([0, 0, 0.3], [1, 0, 0, 0], [0] * 3, [0] * 3, controller.default_joint_pos, [0] * 12, [True] * 4)


def test_the_runtime_imports_nothing_from_the_extras():
    program = (
        "import sys; from safemind.runtime import Controller; Controller.load('anymal_c', compiled=False);"
        "import safemind_cli.main;"
        "print(*{name.split('.')[0] for name in sys.modules})"
    )
    imported = set(run(sys.executable, "-c", program).stdout.split())
    assert "onnxruntime" in imported and not imported & {
        "torch",
        "mujoco",
        "warp",
        "isaaclab",
        "rsl_rl",
        "onnx",
        "scipy",
    }


def test_reset_repeats_the_run(controller):
    first = [controller.step(standing(controller), (0.5, 0, 0)).targets for _ in range(30)]
    controller.reset()
    second = [controller.step(standing(controller), (0.5, 0, 0)).targets for _ in range(30)]
    assert np.array_equal(first, second) and np.ptp(first, axis=0).max() > 0.05


@pytest.mark.parametrize("fault", ["state", "command", "contact"])
def test_nan_gives_damping_and_a_status_and_then_passes(controller, fault):
    state = standing(controller)
    bad = {"state": replace(state, base_ang_vel=[np.nan, 0, 0]), "contact": replace(state, foot_contact=[np.nan] * 4)}
    result = controller.step(bad.get(fault, state), (np.nan if fault == "command" else 0, 0, 0))
    assert result.status == QPStatus.INVALID_INPUT
    np.testing.assert_allclose(result.targets, state.joint_pos, atol=1e-6)
    assert [controller.step(state, (0, 0, 0)).status for _ in range(4)][-1] <= QPStatus.RELAXED


def test_a_wrong_shape_names_the_field(controller):
    with pytest.raises(ValueError, match="joint_vel must be 12 numbers"):
        controller.step(replace(standing(controller), joint_vel=[0] * 11), (0, 0, 0))


def edit(folder, **changes):
    path = folder / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda f: (f / "filter.onnx").write_bytes((f / "filter.onnx").read_bytes()[:-9]), "truncated or altered"),
        (lambda f: (f / "filter.onnx").unlink(), "lacks"),
        (lambda f: (f / "manifest.json").write_text("{"), "damaged"),
        (lambda f: (f / "manifest.json").write_text("[]"), "damaged"),
        (lambda f: (f / "manifest.json").unlink(), "no safety filter"),
        (lambda f: edit(f, format_version=4), "Upgrade"),
        (lambda f: edit(f, robot="anymal_c"), "altered after the export: robot"),
        (lambda f: edit(f, filter=None), "altered after the export: filter"),
    ],
)
def test_a_damaged_bundle_is_refused(folder, damage, message):
    damage(folder)
    with pytest.raises(BundleError, match=message):
        Controller.load(folder)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_manifest_saved_on_windows_reads_the_same(folder, controller, encoding):
    path = folder / "manifest.json"
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    assert Controller.load(folder).joint_names == controller.joint_names
