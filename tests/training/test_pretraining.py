from dataclasses import replace

import numpy as np
import pytest
import torch

from released import SECOND, STORED
from safemind.common.shipped import policy_path
from safemind.evaluation.margins import pose_over_ground
from safemind.robots import load_robot
from safemind.terrains import build_course
from safemind.terrains.blocks import length_unit
from safemind.walking import rewards
from safemind.walking.observed_limits import limits_input
from safemind_agents import checkpoint
from safemind_agents.exporting import wired_policy
from safemind_agents.muon import MOMENTUM, WEIGHT_DECAY, muon_step
from safemind_agents.pretraining.run import Student
from safemind_agents.pretraining.shielded import ShieldedWalk
from safemind_agents.pretraining.task import RoughWalk
from safemind_cli.main import main

ROBOT = load_robot("a1")


def student_of(task, folder=None):
    student = Student(ROBOT, task)
    student.load(checkpoint.read(folder or policy_path("a1")))
    return student


@torch.no_grad()
def walk(student, steps):
    figures = []
    for _ in range(steps):
        student.step(student.policy.network(student.observe()[0]))
        figures.append(student.statistics | {"joint speed": student.task.walk.motion.joint_vel.abs().amax(1).mean()})
    return {name: float(np.mean([each[name] for each in figures[steps // 2 :]])) for name in figures[0]}


@pytest.fixture(scope="module")
def student():
    torch.manual_seed(0)
    return student_of(RoughWalk(ROBOT, 32))


@pytest.mark.slow
def test_the_shipped_policy_walks_in_it_and_its_pose_is_the_judges(student):
    assert walk(student, 100)["tracking"] < 0.25
    course = build_course(ROBOT, ["T7"], 4.8 * length_unit(ROBOT), 1.0, np.random.default_rng(0))
    now, motion = student.task.snapshot(), student.task.walk.motion
    now.floor_at = lambda points: torch.from_numpy(course.maps.at(course.maps.floor, points.numpy()))
    now.position = torch.tensor([[1.8, 0.0, 1.0]]).repeat(32, 1)
    pose = pose_over_ground(ROBOT, course, torch.cat([now.position, motion.base_quat_wxyz], dim=1).numpy())
    np.testing.assert_allclose(now.tilt, np.c_[-pose.pitch, pose.roll], atol=0.04)
    np.testing.assert_allclose(now.height * np.cos(np.radians(20)), pose.height, atol=0.01)


@pytest.mark.slow
def test_a_peak_between_two_of_the_policys_steps_counts_against_the_robots_own_limit(student):
    def breach(torque):
        now = student.task.snapshot()
        now.limits = torch.tensor(limits_input(student.task._settings[0].with_limits({"max_torque": 20}))).expand(
            32, -1
        )
        now.torques = torch.zeros_like(now.torques)
        now.torques[:, 2, 5] = torque
        return rewards.breach(now).median()

    assert breach(18) == 0 < breach(20) < breach(21) < breach(-25) == 1


@pytest.mark.slow
@torch.no_grad()
def test_a_releases_policy_is_widened_and_acts_as_it_did(student):
    saved, widened = checkpoint.read(STORED / "rough" / "pretrained.pt"), Student(ROBOT, student.task)
    widened.load(saved)
    raw = student.task.observe()[0]
    before = wired_policy(saved).network([torch.cat([raw[:, :50], raw[:, 77:]], dim=1)], None)[0]
    after = widened.policy.network(widened.observe()[0])
    torch.testing.assert_close(after, torch.nn.functional.pad(before, (0, 1)), atol=1e-4, rtol=0)


@pytest.mark.parametrize("shape", [(12, 40), (40, 12)])
def test_muon_steps_as_torchs_does(shape):
    torch.manual_seed(0)
    start = torch.randn(shape)
    ours, theirs, momentum = start.clone(), start.clone(), torch.zeros(shape)
    muon = torch.optim.Muon([theirs], 0.1, WEIGHT_DECAY, MOMENTUM, adjust_lr_fn="match_rms_adamw")
    for gradient in torch.randn(5, *shape):
        ours.grad, theirs.grad = gradient.clone(), gradient.clone()
        muon_step(ours, momentum, 0.1)
        muon.step()
    assert (ours - theirs).norm() < 0.03 * (theirs - start).norm()  # torch rounds to bfloat16


@pytest.mark.slow
def test_it_resumes_and_refuses_another_robots_folder(tmp_path, capsys):
    words = ["--output", str(tmp_path), "--num_envs", "4", "--iterations"]
    for iterations in ("1", "2"):
        assert main(["pretrain", "a1", *words, iterations]) == 0
    assert checkpoint.read(tmp_path)["safemind"]["pretraining"] == {"iterations": 2, "steps": 96, "seed": 0}
    assert main(["pretrain", "anymal_c", *words, "3"]) == 2 and "not for anymal_c" in capsys.readouterr().err


@pytest.mark.slow
def test_the_last_iterations_are_counted_as_shielded(tmp_path, capsys):
    words = ["pretrain", "a1", "--output", str(tmp_path), "--num_envs", "4", "--iterations", "3", "--shielded"]
    assert main([*words, "4"]) == 2 and "a part of the 3 iterations" in capsys.readouterr().err
    assert main([*words, "2"]) == 0
    record = checkpoint.read(tmp_path)["safemind"]["pretraining"]
    assert (record["steps"], record["shielded_steps"]) == (144, 96)


@pytest.mark.slow
def test_under_the_shield_a_brisk_policy_walks_and_a_tight_limit_binds():
    torch.manual_seed(0)
    student = student_of(task := ShieldedWalk(ROBOT, 8), SECOND / "rough")

    def under(max_joint_speed):
        settings = replace(task._settings[0], recovery=False).with_limits({"max_joint_speed": max_joint_speed})
        task._vectors[:] = torch.from_numpy(settings.vector())
        task._enforced[:] = torch.from_numpy(settings.enforced(task._controller.shield.filter.barriers.names))
        return walk(student, 60)

    free, bound = under(18.0), under(3.0)
    assert free["tracking"] < 0.25 and bound["correction"] > 0.1 + free["correction"]
    assert bound["joint speed"] < 0.8 * free["joint speed"]
