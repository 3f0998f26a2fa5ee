"""A policy with the right inputs, in a shield with wrong ones. `python tests/misinformed.py` runs more of each."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from foreign import import_published
from misinformed import NO_SLIP, SLIPS, Slip, doubts_in, walk
from released import heedless_a1
from safemind.evaluation.chunks import Chunk, Job
from safemind.runtime.bundle import Bundle
from safemind.runtime.foreign import open_policy
from safemind.sim.scenario import CALM, PRESETS, Scenario

pytestmark = pytest.mark.slow
SHORT = replace(CALM, duration=2.5)


@functools.cache
def shipped(robot):
    return replace(Bundle.open(robot), compiled=True)


@pytest.mark.parametrize("name", SLIPS)
def test_a_slip_is_named_and_the_robot_stays_up_or_is_refused(name):
    walked = walk(shipped("a1"), SHORT, SLIPS[name], robots=1)
    assert all(walked.said(SLIPS[name].words))
    assert walked.was_refused if "Isaac" in name else not walked.fell.any()


@pytest.mark.parametrize("name", ["gyro in deg/s", "w last", "the SDK's order", "calls at 50 Hz", "stiffer gains"])
def test_it_does_not_act_on_what_it_doubts(name):
    (results,) = walk(shipped("a1"), replace(PRESETS["push"], duration=3.0), SLIPS[name], robots=1).results
    doubted = [result for result in results if "only the limits on torque" in result.reason]
    assert len(doubted) > 0.8 * len(results)
    assert not any(result.recovering or result.barriers["roll"] > -np.inf for result in doubted)


@pytest.mark.parametrize("name", ["velocity spikes", "gyro spikes"])
def test_a_lone_sample_changes_nothing(name):
    clean, spiked = (walk(shipped("a1"), SHORT, slip, robots=1).results[0] for slip in (NO_SLIP, SLIPS[name]))
    assert not any(result.recovering for result in spiked)
    assert np.abs(spiked[200].targets - clean[200].targets).max() < 0.01 and "skipped" in spiked[200].reason


def test_a_policy_that_fails_is_still_caught_on_leg_odometry():
    limp = replace(CALM, duration=4.5, policy_fault="limp", event_time=2.0)
    assert walk(shipped("a1"), limp, None, robots=1).fell.all()
    assert not walk(shipped("a1"), limp, SLIPS["drifting velocity"], robots=1).fell.any()


def test_a_policy_that_gives_only_nan_is_caught():
    slip = Slip("", targets=lambda targets, time: targets * (np.nan if time > 0.999 else 1))
    walked = walk(shipped("a1"), SHORT, slip, robots=1)
    assert not walked.fell.any() and all(each.recovering and each.policy_failing for each in walked.results[0][201:])


def test_one_nan_from_the_policy_ends_no_takeover():
    limp = replace(CALM, duration=3.0, policy_fault="limp", event_time=1.0)
    recovering = [result.recovering for result in walk(shipped("a1"), limp, NO_SLIP, robots=1).results[0]]
    end = recovering.index(False, start := recovering.index(True))
    slip = Slip("", targets=lambda targets, time: targets * (np.nan if round(200 * time) == start + 5 else 1))
    walked = walk(shipped("a1"), limp, slip, robots=1)
    assert "not finite" in walked.results[0][start + 5].reason and not walked.fell.any()
    assert end > start + 20 and all(result.recovering for result in walked.results[0][start:end])


@pytest.mark.parametrize("robot", ["a1", "anymal_c"])
@pytest.mark.parametrize(("scenario", "route"), [(PRESETS["push"], "T1"), (Scenario(), "T4+T8")])
def test_a_healthy_robot_raises_no_doubt(robot, scenario, route):
    assert not doubts_in(walk(shipped(robot), replace(scenario, duration=5.0), NO_SLIP, robots=2, route=route))


@pytest.mark.parametrize("reports_torque", [False, True])
def test_the_torque_limit_holds_on_stronger_actuators_and_a_breach_is_reported(reports_torque):
    def stronger(rollout):
        rollout.world.actuators.set_gains(*(1.2 * rollout.settings.fields()[name] for name in ("kp", "kd")))
        rollout.loop.reports_torque = reports_torque

    walked = walk(heedless_a1(), replace(CALM, duration=4.0, limits={"max_torque": 12}), NO_SLIP, 1, prepare=stronger)
    peaks = np.abs(walked.torques[:-1, 0]).max(1)
    margins = np.array([result.barriers["torque"] for result in walked.results[0][1:]])
    assert peaks[200:].max() > 11 and (peaks[200:] > 12).mean() < 0.05 and (margins[peaks < 10] < 0).mean() < 0.02
    # With no reports, it takes a moment of standing to see the gains.
    seen = slice(0 if reports_torque else 60, None)
    assert (margins[seen][peaks[seen] > 13] < 0).all() and (margins < 0).any()


ICE = Scenario(duration=3.5, event_time=1.5, friction_collapse=2.0, push_per_kg=(1.0, 2.0))


def test_four_feet_that_slide_on_ice_are_not_taken_for_stuck_contacts(tmp_path):
    import_published("anymal_c", tmp_path)
    bundle = open_policy(tmp_path / "imported/mine.toml").compiling(True)
    rollout = Job(bundle, ICE, 1).start(Chunk("T1", "safemind", 0, 6))
    reasons = []
    for _ in range(700):
        if rollout.policy.is_due:
            command = rollout.operator.command()
        result = rollout.tick(command)
        reasons += [rollout.loop.reason(result, robot) for robot in np.flatnonzero(~rollout.world.fallen)]
    assert any("backup policy" in reason for reason in reasons) and not any("foot_contact" in r for r in reasons)
