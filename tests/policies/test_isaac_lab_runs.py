"""Run folders as Isaac Lab itself writes them."""

import sys

import pytest

from commands import run
from networks import imported, refusal, write_linear
from observations import ANYMAL_PARTS, UNITREE_POSE, leg_by_leg, part_by_part
from safemind.policies.policy_file import read_policy_file

pytestmark = [pytest.mark.isaac, pytest.mark.slow]
STOCK = {
    "go2": ("Isaac-Velocity-Rough-UnitreeGo2", "newton_mjwarp"),
    "anymal_c": ("IsaacContrib-Velocity-Flat-AnymalC", "ovphysx"),
}
DUMP = """
import sys
from isaaclab.utils.io import dump_yaml
from safemind_tasks.task import Task
for folder, name, engine in zip(*[iter(sys.argv[1:])] * 3):
    dump_yaml(f"{folder}/params/env.yaml", Task.resolve(name, "cpu", [f"physics={engine}"]).env_cfg)
"""


@pytest.fixture(scope="module")
def stock(tmp_path_factory):
    root = tmp_path_factory.mktemp("stock")
    run(sys.executable, "-c", DUMP, *(word for robot, task in STOCK.items() for word in (root / robot, *task)))
    for robot, size in (("go2", 235), ("anymal_c", 48)):
        write_linear(root / robot / "exported" / "policy.onnx", size)
    return root


def test_the_stock_rough_task_needs_nothing_more(stock, tmp_path):
    wiring = read_policy_file(imported(stock / "go2", tmp_path))
    assert (wiring.robot, list(wiring.joints), wiring.kp[0]) == ("go2", leg_by_leg("FL FR RL RR"), 25)
    assert list(wiring.default_pose) == UNITREE_POSE and wiring.scan_points[1] == pytest.approx((-0.7, -0.5))
    assert (wiring.terms[-1].offset[0], wiring.terms[-1].low[0], wiring.action_scale[0]) == (0.5, -1, 0.25)


def test_an_actuator_network_leaves_the_gains_to_be_asked_for(stock, tmp_path, capsys):
    assert "--set kp=... --set kd=..." in refusal(capsys, stock / "anymal_c", tmp_path)
    wiring = read_policy_file(imported(stock / "anymal_c", tmp_path, "--like", "isaac_lab"))
    assert list(wiring.joints) == part_by_part("LF LH RF RH", ANYMAL_PARTS)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (":JointPositionAction", ":JointEffortAction", "actions.joint_pos.class_type is not JointPositionAction"),
        (":base_lin_vel", ":imu_lin_acc", "imu_lin_acc, in observations.policy.base_lin_vel.func,"),
        (".*_calf_joint: -1.5", ".*_joint: -1.5", "init_state.joint_pos gives FL_hip_joint twice"),
        (".*_calf_joint: -1.5", "(.*)*x: -1.5", "init_state.joint_pos has a pattern that is too involved"),
        ("\ndecimation: 4", "\ndecimation: 0", "decimation must be a whole number"),
    ],
)
def test_a_bad_env_yaml_is_refused_by_its_key(stock, tmp_path, capsys, old, new, message):
    (tmp_path / "env.yaml").write_text((stock / "go2" / "params" / "env.yaml").read_text().replace(old, new))
    write_linear(tmp_path / "policy.onnx", 235)
    assert message in refusal(capsys, tmp_path, tmp_path)
