"""Importing again, runs whose files disagree, and networks that are not plain float32 functions."""

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

from foreign import import_published
from networks import imported, refusal, write_linear
from observations import part_by_part
from run_folders import LAB, POSE, SDK, deploy_yaml, dump, mjlab
from safemind.policies.network import open_session, read_network
from safemind.policies.policy_file import read_policy_file
from safemind.runtime.foreign import open_policy
from safemind_cli.main import main

LIKE = ("--robot", "go2", "--like", "legged_gym")


def env_yaml(folder, scale=0.25, group=None, scanner=None, clip=None, gyro_scale=0.2, step=0.005):
    """By default it agrees with `deploy_yaml`."""
    terms = {"w": {"func": "mdp:base_ang_vel", "scale": gyro_scale}, "q": {"func": "mdp:joint_pos_rel"}}
    pattern = {"func": "patterns:grid_pattern", "size": [0.1, 0.1], "resolution": 0.1}
    if scanner:
        terms["scan"] = {"func": "mdp:height_scan", "params": {"sensor_cfg": {"name": "scanner"}}}
    legs = {"joint_names_expr": [".*"], "stiffness": dict(zip(SDK, range(20, 32), strict=True)), "damping": 0.5}
    robot = {"init_state": {"joint_pos": dict(zip(LAB, POSE, strict=True))}, "actuators": {"legs": legs}}
    action = {"class_type": "mdp:JointPositionAction", "joint_names": [".*"], "scale": scale, "clip": clip}
    values = {
        **{"sim": {"dt": step}, "decimation": 4, "actions": {"joint_pos": action}},
        "scene": {"robot": robot, "scanner": {"pattern_cfg": pattern} | (scanner or {})},
        "observations": {"policy": terms | (group or {})},
    }
    return dump(folder / "params" / "env.yaml", values)


def test_importing_again_keeps_the_users_edits_and_takes_the_runs_changes(tmp_path, capsys):
    path = imported(deploy_yaml(tmp_path), tmp_path, "--robot", "go2")
    edited = path.read_text().replace("kd = 0.5", "kd = 0.7  # the hips ring")
    path.write_text(f"{edited}\n[limits]\nmax_tilt = 0.1\n")
    for _ in range(2):
        wiring = read_policy_file(imported(deploy_yaml(tmp_path, scale=[0.4] * 12), tmp_path, "--robot", "go2"))
        assert (wiring.limits, wiring.kd[0], wiring.action_scale[0]) == ({"max_tilt": 0.1}, 0.7, 0.4)
    said = capsys.readouterr().out
    assert "Kept your edits to: kd, limits" in said and "Changed: action_scale, which was 0.25" in said
    assert path.read_text().count("the hips ring") == 1
    again = imported(deploy_yaml(tmp_path), tmp_path, "--robot", "go2", "--set", "kd=0.6")
    assert read_policy_file(again).kd[0] == 0.6


@pytest.mark.slow
def test_the_network_that_is_named_is_the_one_that_runs(tmp_path):
    path = imported(write_linear(tmp_path / "old.onnx", 48), tmp_path, *LIKE)
    old, new = path.with_suffix(".onnx").read_bytes(), write_linear(tmp_path / "new.onnx", 48, metadata={"run": "2"})
    imported(new, tmp_path, *LIKE)
    assert open_policy(path).graphs["policy.onnx"] == new.read_bytes()
    with pytest.warns(UserWarning, match="though that is for mine-"):
        assert open_policy(path.with_suffix(".onnx")).graphs["policy.onnx"] == old


@pytest.mark.parametrize(
    ("change", "key"),
    [({"scale": 0.5}, "action_scale"), ({"step": 0.0025}, "rate_hz"), ({"gyro_scale": 1.0}, "observations")],
)
def test_files_of_one_run_that_disagree_are_named(tmp_path, capsys, change, key):
    source = deploy_yaml(tmp_path)
    env_yaml(tmp_path)
    imported(source, tmp_path, "--robot", "go2")
    assert "could not be compared" not in capsys.readouterr().out
    env_yaml(tmp_path, **change)
    assert f"disagree on {key}" in refusal(capsys, source, tmp_path, "--robot", "go2")


def test_the_user_settles_a_disagreement_with_the_networks_metadata(tmp_path, capsys):
    source = deploy_yaml(tmp_path, scale=[0.5] * 12)
    pose = ",".join(str(POSE[LAB.index(joint)]) for joint in SDK)
    changes = {"default_joint_pos": pose, "joint_damping": ",".join(["0.5"] * 12), "observation_names": "own_term"}
    mjlab(tmp_path / "exported" / "policy.onnx", 15, joint_names=",".join(SDK), **changes)
    assert "disagree on action_scale" in refusal(capsys, source, tmp_path, "--robot", "go2")
    options = "--robot", "go2", "--set", "action_scale=0.25", "--set", f"joints={','.join(LAB)}"
    assert read_policy_file(imported(source, tmp_path, *options)).action_scale[0] == 0.25


def test_what_only_one_file_says_is_applied(tmp_path):
    source = deploy_yaml(tmp_path)
    env_yaml(tmp_path, clip={".*": [-2, 1]})
    dump(tmp_path / "params" / "agent.yaml", {"clip_actions": 3.0})
    wiring = read_policy_file(imported(source, tmp_path, "--robot", "go2"))
    assert (wiring.action_range[1][0], wiring.target_range[0][0]) == (3, -2)


@pytest.mark.parametrize(("order", "by_term"), [("term", True), ("time", False)])
def test_a_history_by_time_is_frame_by_frame_and_an_unknown_setting_is_named(tmp_path, capsys, order, by_term):
    write_linear(tmp_path / "exported" / "policy.onnx", 45)
    source = env_yaml(tmp_path, group={"history_length": 3, "history_order": order, "history_stride": 2})
    assert read_policy_file(imported(source, tmp_path, "--robot", "go2")).inputs[0].by_term == by_term
    assert "observations.policy.history_stride, which is 2" in capsys.readouterr().out


@pytest.mark.parametrize("scanner", [{"ray_alignment": "base"}, {"ray_alignment": "world"}, {"attach_yaw_only": False}])
def test_a_scan_that_is_not_level_is_refused(tmp_path, capsys, scanner):
    write_linear(tmp_path / "exported" / "policy.onnx", 19)
    assert next(iter(scanner)) in refusal(capsys, env_yaml(tmp_path, scanner=scanner), tmp_path, "--robot", "go2")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_isaac_labs_order_of_joints_is_found_by_walking_or_asked_for(tmp_path, capsys):
    wiring = read_policy_file(import_published("anymal_c", tmp_path))
    assert list(wiring.joints) == part_by_part("LF LH RF RH", ("HAA", "HFE", "KFE"))
    said = refusal(capsys, write_linear(tmp_path / "p.onnx", 48), tmp_path, "--robot", "go2", "--like", "isaac_lab")
    assert "--set joints=physx or --set joints=newton" in said


def edited_network(path, edit):
    model = onnx.load(write_linear(path, 48))
    edit(model.graph)
    onnx.save(model, path)
    return path


def actions_of(path):
    return open_session(read_network(path), "It").run(None, {"obs": np.ones((1, 48), np.float32)})[0]


@pytest.mark.parametrize("dtype", [np.float16, np.float64])
def test_a_network_of_another_precision_is_cast(tmp_path, dtype):
    def cast(graph):
        for weights in graph.initializer:
            weights.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(weights).astype(dtype), weights.name))
        for port in (*graph.input, *graph.output):
            port.type.tensor_type.elem_type = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))

    wiring = read_policy_file(imported(edited_network(tmp_path / "cast.onnx", cast), tmp_path, *LIKE))
    np.testing.assert_allclose(
        actions_of(wiring.onnx), actions_of(write_linear(tmp_path / "plain.onnx", 48)), atol=1e-3
    )


def with_noise(operator, inputs, **attributes):
    def edit(graph):
        graph.node[-1].output[0] = "mean"
        graph.node.append(helper.make_node(operator, inputs, ["noise"], **attributes))
        graph.node.append(helper.make_node("Add", ["mean", "noise"], ["actions"]))

    return edit


@pytest.mark.parametrize(
    ("edit", "mean"),
    [(with_noise("RandomNormalLike", ["mean"]), 0), (with_noise("RandomUniform", [], shape=[1, 12], high=3.0), 1.5)],
)
def test_a_network_that_samples_gives_its_mean(tmp_path, edit, mean):
    with pytest.warns(UserWarning, match="draws random numbers"):
        actions = actions_of(edited_network(tmp_path / "noisy.onnx", edit))
    np.testing.assert_allclose(actions, actions_of(write_linear(tmp_path / "plain.onnx", 48)) + mean, atol=1e-6)


def test_one_that_has_no_mean_is_refused(tmp_path, capsys):
    path = edited_network(tmp_path / "coin.onnx", with_noise("Bernoulli", ["mean"], dtype=TensorProto.FLOAT))
    assert "draws random numbers, in a Bernoulli" in refusal(capsys, path, tmp_path, *LIKE)


@pytest.mark.slow
@pytest.mark.parametrize(
    "agent", [{"empirical_normalization": True}, {"algorithm": {}, "actor": {"obs_normalization": True}}]
)
def test_a_missing_normaliser_is_named_by_import_and_by_check(tmp_path, capsys, agent):
    def normalise(graph):
        graph.initializer.append(numpy_helper.from_array(np.ones(48, np.float32), "mean"))
        graph.node[0].input[0] = "centred"
        graph.node.insert(0, helper.make_node("Sub", ["obs", "mean"], ["centred"]))

    dump(tmp_path / "run" / "agent.yaml", agent)
    imported(edited_network(tmp_path / "run" / "policy.onnx", normalise), tmp_path, *LIKE)
    assert "normaliser" not in capsys.readouterr().out.replace(str(tmp_path), "")
    path = imported(write_linear(tmp_path / "run" / "policy.onnx", 48), tmp_path, *LIKE)
    assert "has no normaliser" in capsys.readouterr().out
    if "actor" in agent:
        assert main(["check", str(path)]) == 1 and "has no normaliser" in capsys.readouterr().out
