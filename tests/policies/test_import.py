"""Each format, on configs that are written here."""

import codecs
import shutil

import numpy as np
import pytest

from networks import Spied, imported, refusal, write_linear
from observations import (
    COMMAND_SCALE,
    UNITREE_POSE,
    assert_wired,
    frame_by_frame,
    last,
    moments,
    term_by_term,
)
from run_folders import GYM, LAB, POSE, RISING, SDK, deploy_yaml, dump, mjlab, unitree_term
from safemind.common.errors import BundleError
from safemind.policies.policy_file import read_policy_file
from safemind.runtime.foreign import open_policy


def test_unitrees_gains_are_in_the_sdks_order_and_all_else_in_the_simulators(tmp_path):
    driven = list(range(12))[::-1]
    observations = {
        "velocity_commands": unitree_term(3, command_name="base_velocity"),
        "joint_pos_rel": unitree_term(12),
        "joint_pos": unitree_term(2, asset_cfg={"joint_ids": [5, 1]}),
        "gait_phase": unitree_term(2, period=0.5),
        "scale_first": True,
        "joint_vel_rel": unitree_term(12, 0.5, clip=[-1, 1]),
        "last_action": unitree_term(12),
    }
    offset = np.add(POSE[::-1], 0.1)
    source = deploy_yaml(tmp_path, observations, 43, joint_ids=driven, offset=offset.tolist())
    policy = Spied(imported(source, tmp_path, "--robot", "go2"))

    def terms(s):
        angles, phase = (s.q + offset)[::-1], 2 * np.pi * s.t / 0.5
        command, clock = s.c.clip([0, -1, -1], [0.2, 1, 1]), [np.sin(phase), np.cos(phase)]
        return [command, angles - POSE, angles[[5, 1]], clock, (0.5 * s.dq[::-1]).clip(-1, 1), s.a]

    assert_wired(policy, LAB[::-1], offset, 0.25, terms)
    assert dict(zip(policy.wiring.joints, policy.wiring.kp, strict=True)) == dict(zip(SDK, RISING, strict=True))


def test_unitrees_groups_are_inputs_and_a_gym_history_is_frame_by_frame(tmp_path):
    now = {"base_ang_vel": unitree_term(3), "joint_pos_rel": unitree_term(12)}
    past = {"use_gym_history": True, "base_ang_vel": unitree_term(3, 1, 2), "joint_pos_rel": unitree_term(12, 1, 2)}
    source = deploy_yaml(tmp_path, {"past": past, "obs": now}, {"past": [1, 30], "obs": [1, 15]})
    policy = Spied(imported(source, tmp_path, "--robot", "go2"))
    assert_wired(policy, LAB, POSE, 0.25, lambda s: [s.w, s.q], lambda frames: frame_by_frame(last(frames, 2)))
    np.testing.assert_array_equal(policy.fed["obs"], policy.fed["past"][15:])


def controllers(joints):
    return [name.replace("_joint", "_controller") for name in joints]


def rl_sar(folder, key, frames=1, base=None, **changes):
    """A change to None leaves the key out."""
    write_linear(folder / "policy" / "model.onnx", 21 * frames)
    values = {
        "model_name": "model.pt",
        "num_observations": 21,
        "observations": ["commands", "ang_vel", "gravity_vec", "dof_pos"],
        "clip_obs": 100.0,
        "clip_actions_lower": [-100] * 12,
        "clip_actions_upper": [100] * 12,
        "rl_kp": RISING,
        "rl_kd": [0.5] * 12,
        "num_of_dofs": 12,
        "action_scale": 0.25,
        **{"lin_vel_scale": 2.0, "ang_vel_scale": 0.25, "dof_pos_scale": 1.0, "commands_scale": [2.0, 2.0, 0.25]},
        "default_dof_pos": POSE,
    } | changes
    values = {name: value for name, value in values.items() if value is not None}
    if base:
        dump(folder / "base.yaml", {"a1": {"dt": 0.005, "decimation": 4, **base}})
    return dump(folder / "policy" / "config.yaml", {key: values} if key else values)


def rl_sar_terms(s):
    return [COMMAND_SCALE * s.c, 0.25 * s.w, s.g, s.q]


OLDER = {"rows": 4, "cols": 3, "dt": 0.005, "decimation": 4, "joint_controller_names": controllers(GYM)}
TO_SDK = [SDK.index(joint) for joint in GYM]
NEWEST = {"base": {"joint_names": SDK}, "joint_mapping": TO_SDK}
MIDDLE = {"base": {"joint_controller_names": controllers(SDK)}, "joint_controller_names": controllers(GYM)}
MIDDLE |= {"framework": "isaacsim", "state_mapping": TO_SDK, "command_mapping": TO_SDK}


@pytest.mark.parametrize(
    ("key", "settings", "stack"),
    [
        ("a1_isaacgym", OLDER | {"observations_history": [2, 1, 0]}, lambda f: frame_by_frame(f[::-1])),
        ("a1_isaacgym", OLDER | {"observations_history": [0, 1, 2]}, frame_by_frame),
        ("a1/mine", MIDDLE | {"observations_history": [2, 1, 0]}, frame_by_frame),
        ("a1/mine", NEWEST | {"observations_history": [0, 1, 2]}, lambda f: frame_by_frame(f[::-1])),
        ("a1/mine", NEWEST | {"observations_history": [0, 0, 2]}, lambda f: frame_by_frame([f[2], f[2], f[0]])),
        (
            "a1/mine",
            NEWEST | {"observations_history": [2, 1, 0], "observations_history_priority": "term"},
            term_by_term,
        ),
    ],
)
def test_each_generation_of_rl_sar_counts_its_history_and_its_joints_in_its_own_way(tmp_path, key, settings, stack):
    policy = Spied(imported(rl_sar(tmp_path, key, 3, **settings), tmp_path))
    assert_wired(policy, GYM, POSE, 0.25, rl_sar_terms, lambda frames: stack(last(frames, 3, zeros=True)))
    assert (policy.wiring.robot, list(policy.wiring.kp), policy.wiring.rate_hz) == ("a1", RISING, 50)


def test_an_older_rl_sar_config_for_isaac_sim_lists_by_leg_what_the_network_takes_by_kind(tmp_path):
    hips = {"hip_scale_reduction": 0.5, "hip_scale_reduction_indices": [0, 1, 2, 3]}
    policy = Spied(imported(rl_sar(tmp_path, "go2_isaacsim", framework="isaacsim", **OLDER, **hips), tmp_path))
    pose = [POSE[GYM.index(joint)] for joint in LAB]
    assert_wired(policy, LAB, pose, [0.125] * 4 + [0.25] * 8, rl_sar_terms)
    assert dict(zip(policy.wiring.joints, policy.wiring.kp, strict=True)) == dict(zip(GYM, RISING, strict=True))


def test_quadruped_ros2_control_keeps_the_rest_with_its_controllers(tmp_path):
    source = rl_sar(tmp_path, "", default_dof_pos=None, decimation=5)
    rest = {"update_rate": 500, "robot_pkg": "go2_description", "joints": SDK, "stand_pos": POSE}
    dump(tmp_path / "robot_control.yaml", {"rl_quadruped_controller": {"ros__parameters": rest}})
    policy = Spied(imported(source, tmp_path))
    assert_wired(policy, SDK, POSE, 0.25, rl_sar_terms)
    assert (policy.wiring.robot, policy.wiring.rate_hz) == ("go2", 100)


def test_a_network_of_another_name_is_taken_only_with_a_word(tmp_path, capsys):
    source = rl_sar(tmp_path / "source", "a1/mine", **NEWEST, model_name="other.pt")
    imported(source, tmp_path)
    assert "Assumed: model.onnx is the network that model_name calls other.pt" in capsys.readouterr().out
    (source.parent / "model.onnx").unlink()
    assert "model_name is 'other.pt', and no ONNX or TorchScript" in refusal(capsys, source, tmp_path)


def test_other_tools_files_of_the_same_names_are_passed_over(tmp_path):
    dump(tmp_path / "env.yaml", {"name": "robots", "dependencies": ["python"]})
    dump(tmp_path / "deploy.yaml", {"kind": "Deployment"})
    network = write_linear(tmp_path / "policy.onnx", 48)
    assert read_policy_file(imported(network, tmp_path, "--robot", "go1", "--like", "playground")).kp[0] == 35


def test_mjlabs_newer_metadata_has_scales_clips_and_histories(tmp_path):
    source = mjlab(
        tmp_path / "policy.onnx",
        30,
        observation_terms_scale="0.250,0.050,2.000;2.000;0.250",
        observation_terms_clip="-inf;inf,-1.000;inf,-inf;inf",
        observation_terms_history_length="0.000,2.000,0.000",
        observation_terms_flatten_history_dim="1.000,1.000,1.000",
    )
    assert_wired(
        Spied(imported(source, tmp_path, "--robot", "go1")),
        *(SDK, POSE, 0.25),
        lambda s: [0.25 * s.w, 0.05 * s.dq.clip(min=-1), COMMAND_SCALE * s.c],
        lambda frames: np.concatenate([frames[-1][0], *(frame[1] for frame in last(frames, 2)), frames[-1][2]]),
    )


def test_mjlabs_phase_needs_its_period(tmp_path, capsys):
    source = mjlab(tmp_path / "policy.onnx", 5, observation_names="command,phase")
    assert "--set gait_period=" in refusal(capsys, source, tmp_path, "--robot", "go2")
    clock = read_policy_file(imported(source, tmp_path, "--robot", "go2", "--set", "gait_period=0.5")).terms[1]
    assert (clock.frequency, clock.still_below) == (2, 0.1)


@pytest.mark.slow
def test_a_network_that_is_opened_directly_takes_its_robot_from_its_path_and_says_so(tmp_path):
    with pytest.warns(UserWarning, match="robot is a1, as the file's path suggests"):
        assert open_policy(mjlab(tmp_path / "a1_velocity" / "policy.onnx")).robot == "a1"
    with pytest.raises(BundleError, match="safemind import.*Give --robot, one of: a1, go1, go2"):
        open_policy(mjlab(tmp_path / "velocity" / "policy.onnx"))


@pytest.mark.parametrize(("framework", "first_points"), [("legged_gym", (-0.8, -0.4)), ("isaac_lab", (-0.7, -0.5))])
def test_a_frameworks_defaults_follow_the_networks_width(tmp_path, capsys, framework, first_points):
    options = ["--robot", "go2", "--like", framework, "--set", "joints=newton"]
    rough = read_policy_file(imported(write_linear(tmp_path / "rough.onnx", 235), tmp_path, *options))
    assert rough.scan_points[1] == pytest.approx(first_points) and rough.scan_points[-1] == pytest.approx((0.8, 0.5))
    assert rough.in_robot_order(rough.default_pose) == tuple(UNITREE_POSE)
    imported(write_linear(tmp_path / "blind.onnx", 90), tmp_path, *options, "--set", "history=2")
    assert "base_lin_vel is left out" in capsys.readouterr().out
    assert "--set history=N" in refusal(capsys, tmp_path / "blind.onnx", tmp_path, *options)


def test_the_result_stands_alone_and_replaces_no_other_network(tmp_path):
    source = tmp_path / "source" / "policy.onnx"
    write_linear(source, 48, save_as_external_data=True, location="policy.onnx.data")
    other = write_linear(tmp_path / "imported" / "mine.onnx", 7).read_bytes()
    output = imported(
        source.parent, tmp_path, "--robot", "go1", "--like", "playground", "--set", "limits={max_tilt=0.1}"
    )
    shutil.rmtree(source.parent)
    policy = Spied(output)
    assert np.isfinite(policy.step(next(moments("go1", SDK, POSE))[0], (0, 0, 0))).all()
    assert (output.parent / "mine.onnx").read_bytes() == other and policy.wiring.limits == {"max_tilt": 0.1}


@pytest.mark.parametrize(("mark", "encoding"), [(codecs.BOM_UTF8, "utf-8"), (codecs.BOM_UTF16_LE, "utf-16-le")])
@pytest.mark.parametrize("make", [deploy_yaml, lambda folder: rl_sar(folder, "go2_isaacgym", **OLDER)])
def test_a_config_from_windows_reads_the_same(tmp_path, make, mark, encoding):
    config = make(tmp_path / "source")
    expected = imported(config, tmp_path, "--robot", "go2").read_text()
    text = "# réglé à la main\n" + config.read_text().replace("0.005", "5e-3")
    config.write_bytes(mark + text.replace("\n", "\r\n").encode(encoding))
    assert imported(config, tmp_path, "--robot", "go2").read_text() == expected


ALIASES = "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "joint_ids_map: [3, 0,",
            "joint_ids_map: [3, 3,",
            "joint_ids_map must be a list that has each of 0 to 11 once",
        ),
        ("joint_ids_map: [3, 0,", "joint_ids_map: [[3, 0,", "damaged at line 1, in or after joint_ids_map"),
        ("stiffness: [20.0, ", "stiffness: [", "stiffness must have 12 entries, and it has 11"),
        ("stiffness: [20.0", "stiffness: [.nan", "stiffness must be one number or a list of 12"),
        ("damping: [0.5", "damping: [-0.5", "damping must be"),
        ("default_joint_pos: [-0.5", "default_joint_pos: [-29", "default_joint_pos must be"),
        ("step_dt: 0.02", "step_dt: 0", "step_dt must be a number from"),
        ("step_dt: 0.02", "step_dt: 0.02\nstep_dt: 0.01", "step_dt is given twice"),
        ("step_dt: 0.02\n", "", "step_dt is missing"),
        ("step_dt: 0.02", "step_dt: !!python/object/apply:math.sqrt [0.0004]", "step_dt must be a number"),
        ("step_dt: 0.02", "step_dt: 0.02\n" + ALIASES, "a14 holds more than the limit of 50,000 values"),
        ("step_dt: 0.02", "step_dt: &loop [*loop]", "contains itself"),
        ("step_dt: 0.02", "step_dt: 0.02\n#" + "x" * 2**20, "deploy.yaml is larger than the limit of 1,048,576 bytes"),
        pytest.param(
            "damping: [", "damping: [" + "1," * 60_000, "damping: it passes the limit", marks=pytest.mark.slow
        ),
        ("step_dt: 0.02", "step_dt: !!bool perhaps", "perhaps"),
        ("JointPositionAction", "JointEffortAction", "actions must hold one JointPositionAction"),
        ("base_ang_vel", "depth_image", "observations.depth_image is an observation that SafeMind cannot"),
        ("scale: [0.2, ", "scale: [", "observations.base_ang_vel.scale must have 3 entries"),
        ("history_length: 1", "history_length: 1000000", "base_ang_vel.history_length must be a whole number"),
        ("history_length: 1", "history_length: 2", "takes 15 observations, and the terms and history_length"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_deploy_yaml_is_refused_by_its_key(tmp_path, capsys, old, new, message):
    config = deploy_yaml(tmp_path)
    assert old in config.read_text()
    config.write_text(config.read_text().replace(old, new))
    assert message in refusal(capsys, config, tmp_path, "--robot", "go2")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"num_observations": 45}, "a1/mine.num_observations is 45, and a1/mine.observations lists 21"),
        ({"observations_history": [0, 1]}, "takes 21 observations, and observations and observations_history"),
        ({"observations_history": [0, 5000]}, "observations_history[1] must be a whole number from 0 to 99"),
        ({"observations_history": [0], "observations_history_priority": "x"}, "priority must be one of time, term"),
        ({"observations": ["lidar"]}, "lidar, in a1/mine.observations,"),
        ({"joint_mapping": [0] * 12}, "joint_mapping must be a list that has each of 0 to 11 once"),
        ({"num_of_dofs": 16}, "num_of_dofs must be 12"),
        ({"wheel_indices": [3]}, "wheel_indices must be empty"),
        ({"rl_kp": None}, "rl_kp is missing"),
        ({"default_dof_pos": None}, "default_dof_pos is missing"),
        ({"clip_actions_lower": [200] * 12}, "clip_actions_lower must be below clip_actions_upper"),
        ({"base": {"joint_names": ["wheel", *SDK[1:]]}}, "base.yaml: a1.joint_names must name each"),
    ],
)
def test_a_bad_rl_sar_config_is_refused_by_its_key(tmp_path, capsys, changes, message):
    assert message in refusal(capsys, rl_sar(tmp_path, "a1/mine", **NEWEST | changes), tmp_path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"default_joint_pos": "0.1,0.2"}, "default_joint_pos must have 12 entries"),
        ({"joint_stiffness": ",".join(["1.000"] * 12)}, "joint_stiffness is a motor's gain"),
        ({"observation_terms_scale": "1.000"}, "observation_terms_scale has 1 entries, and observation_names has 3"),
        ({"observation_names": "command"}, "takes 18 observations, and observation_names"),
    ],
)
def test_bad_metadata_is_refused_by_its_key(tmp_path, capsys, changes, message):
    assert message in refusal(capsys, mjlab(tmp_path / "policy.onnx", **changes), tmp_path, "--robot", "go2")


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"policy.onnx": b"\x08\x07 cut short"}, "policy.onnx cannot be loaded"),
        ({"policy.onnx": b"version https://git-lfs.github.com/spec/v1\n"}, "git lfs pull"),
        ({"model_100.pt": b"a checkpoint"}, "export it with its framework's play script"),
        ({"one.onnx": b"", "two.onnx": b""}, "several networks"),
    ],
)
def test_a_folder_without_one_sound_network_is_refused(tmp_path, capsys, files, message):
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    assert message in refusal(capsys, tmp_path, tmp_path, "--robot", "a1", "--like", "legged_gym")
