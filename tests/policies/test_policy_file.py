import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

from safemind.robots import robot_spec
from safemind.runtime.foreign import open_policy

JOINTS = list(robot_spec("a1").joint_names[::-1])
TEXT = f"""robot = "A1"
kp = 25
kd = 0.6
joints = {JOINTS}
default_pose = {np.linspace(0, 1.1, 12).round(1).tolist()}
action_scale = 0.5
history = 2
observations = [{{source = "joint_pos", scale = 2, clip = [-0.3, 9]}}, "last_action"]
"""


def write(folder, text=TEXT, encoding="utf-8", outputs=12):
    """The action is the older frame's joints plus a tenth of the newer one's last action."""
    weights = np.vstack([np.eye(12), np.zeros((24, 12)), 0.1 * np.eye(12)])[:, :outputs].astype(np.float32)
    ports = [
        helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, size]) for name, size in (("x", 48), ("y", outputs))
    ]
    node, stored = helper.make_node("MatMul", ["x", "w"], ["y"]), numpy_helper.from_array(weights, "w")
    graph = helper.make_graph([node], "policy", ports[:1], ports[1:], [stored])
    onnx.save(helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)]), folder / "mine.onnx")
    (folder / "mine.toml").write_bytes(text.encode(encoding))
    return folder / "mine.onnx"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "encoding"),
    [(TEXT, "utf-8"), (TEXT.replace("\n", "\r\n").replace("kp", "KP").replace("_joint", "_JOINT"), "utf-16")],
)
def test_order_scale_clip_and_history_are_as_the_file_says(tmp_path, text, encoding):
    bundle, pose = open_policy(write(tmp_path, text, encoding)), np.linspace(0, 1.1, 12)[::-1]
    first, second = np.random.default_rng(0).normal(size=(2, 3, 38)).astype(np.float32)
    act, command = bundle.policy(), np.zeros((3, 3), np.float32)
    targets, memory = act(first, command, np.zeros((3, 37), np.float32))
    seen = 2 * (first[:, 10:22] - pose).clip(min=-0.3)
    np.testing.assert_allclose(targets, pose + 0.5 * seen, atol=1e-5)
    np.testing.assert_allclose(act(second, command, memory)[0], pose + 0.5 * 1.1 * seen, atol=1e-5)
    assert bundle.settings.kp == (25.0,) * 12


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("history = 2", "history = 3", "takes 48 observations, and its policy file describes 72"),
        ("history", "histroy", "Unknown setting 'histroy'"),
        ("kp = 25\n", "", "kp is missing"),
        ('"last_action"', '"lidar"', "Unknown observation 'lidar'"),
        ("RR_calf", "RL_calf", "each of these once"),
        ("kd = 0.6", "kd = 0.6\nformat_version = 2", "format 2"),
        ("kd = 0.6", 'kd = 0.6\nonnx = "mine.toml"', "cannot be loaded"),
        ("kd = 0.6", 'kd = 0.6\nonnx = "gone.onnx"', "no ONNX file"),
    ],
)
def test_a_wrong_file_is_named(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        open_policy(write(tmp_path, TEXT.replace(old, new)).with_suffix(".toml"))


def test_a_wrong_network_and_a_missing_file_are_named(tmp_path):
    with pytest.raises(ValueError, match="gives 11 actions"):
        open_policy(write(tmp_path, outputs=11))
    (tmp_path / "mine.toml").unlink()
    with pytest.raises(ValueError, match="needs a policy file, mine.toml"):
        open_policy(tmp_path / "mine.onnx")
