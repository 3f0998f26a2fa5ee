from dataclasses import replace

import numpy as np
import pytest

from released import heedless_a1
from safemind.evaluation.chunks import Chunk, Job
from safemind.evaluation.clamps import Clamps, ClampTuning
from safemind.robots import load_robot
from safemind.settings import Settings
from safemind.sim.scenario import PRESETS

A1, TUNING = load_robot("a1"), ClampTuning()
POSE, STILL = np.array([A1.spec.default_joint_pos]), np.zeros((1, 12))


def clamps(**limits):
    return Clamps(A1, Settings.of(A1).with_limits(limits), TUNING)


def torques(guard, speed, ticks):
    """With the joints held, and targets that are far off."""
    return np.array([A1.spec.kp * (guard(POSE - 1, POSE, speed) - POSE) - A1.spec.kd * speed for _ in range(ticks)])


def test_a_gentle_target_passes_and_one_that_is_not_finite_is_held():
    guard = clamps()
    np.testing.assert_allclose(guard(POSE + 0.01, POSE, STILL + 1), POSE + 0.01, atol=1e-6)
    np.testing.assert_allclose(guard(POSE * np.nan, POSE, STILL), POSE + 0.01, atol=1e-6)


def test_a_jump_becomes_a_ramp_that_ends_inside_the_range():
    guard, sent = clamps(max_joint_speed=10, joint_margin=0.2), [POSE]
    for _ in range(150):
        sent.append(guard(POSE + 10, sent[-1], STILL))
    assert np.diff(sent, axis=0).max() * 200 == pytest.approx(10 * TUNING.joint_speed, rel=1e-3)
    np.testing.assert_allclose(sent[-1][0], A1.joint_ranges[:, 1] - 0.2 * TUNING.joint_margin, atol=1e-5)


def test_the_torque_is_capped_by_its_own_limit_by_power_and_once_hot_by_heating():
    assert -torques(clamps(max_torque=10), STILL + 2, 20).min() == pytest.approx(10 * TUNING.torque, rel=1e-4)
    assert -4 * torques(clamps(max_power=50), STILL - 4, 20).min() == pytest.approx(50 * TUNING.joint_power, rel=1e-4)
    warming = -torques(clamps(max_rms_torque=6), STILL, 100)
    assert warming.max() == pytest.approx(33.5 * TUNING.torque, rel=1e-4)
    np.testing.assert_allclose(warming[-1], 6 * TUNING.hot_torque, rtol=1e-4)


@pytest.mark.slow
def test_on_the_walking_robot_they_hold_a_tight_speed_limit():
    scenario = replace(PRESETS["tight-limits"], duration=2.0).tightened("joint_speed", 7.0)
    job = Job(heedless_a1(), scenario, 0)
    (clamped,), (bare,) = (job.run(Chunk("T1", method, 0, 1)) for method in ("clamps", "unfiltered"))
    assert clamped["success"] and clamped["violation_rate"] < 0.02 and bare["violation_rate"] > 0.15
