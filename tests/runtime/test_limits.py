"""Limits that are set at run time hold, by the judge's account of the true state."""

from dataclasses import replace

import numpy as np
import pytest

from released import heedless_a1
from safemind.common.state import span
from safemind.evaluation.chunks import Chunk, Job
from safemind.evaluation.tight_limits import tight_scenarios
from safemind.robots import load_robot
from safemind.runtime import Controller, Shield
from safemind.runtime.bundle import Bundle
from safemind.sim.scenario import CALM, PRESETS, TIGHT_LIMITS, Scenario
from safemind.twin.lockstep import Lockstep
from safemind.walking.observed_limits import limits_input
from standing import standing

pytestmark = pytest.mark.slow
SEED = 11


@pytest.fixture(scope="module")
def bundle():
    return replace(Bundle.open("anymal_c"), compiled=True)


@pytest.fixture(scope="module")
def tight(bundle):
    return tight_scenarios(bundle, replace(PRESETS["tight-limits"], duration=5.0), SEED)


def means(bundle, scenario, method, episodes=6):
    rows = Job(bundle, scenario, SEED).run(Chunk("T1", method, 0, episodes))
    return {name: np.mean([row[name] for row in rows]) for name in rows[0] if isinstance(rows[0][name], int | float)}


@pytest.mark.parametrize("limit", TIGHT_LIMITS)
def test_a_tight_limit_is_broken_five_times_less_by_the_same_walk(bundle, tight, limit):
    shielded, bare = (means(bundle, tight[limit], method) for method in ("no-recovery", "unfiltered"))
    assert shielded["violation_rate"] < bare["violation_rate"] / 5 and shielded["fell"] == 0
    assert shielded["tracking_error"] < bare["tracking_error"] + (
        0.12 if limit in ("joint_speed", "torque", "power", "heating") else 0.04
    )


def test_without_the_stochastic_margin_a_tight_limit_breaks_twice_as_often(bundle, tight):
    shielded = replace(bundle, settings=replace(bundle.settings, recovery=False))
    rates = [means(shielded, tight["tilt"], method)["violation_rate"] for method in ("safemind", "kappa-zero")]
    assert 2 * rates[0] < rates[1]


def test_a_calm_walk_within_the_limits_is_left_alone(bundle):
    figures = means(bundle, replace(PRESETS["no-push"], duration=5.0, limits={}), "safemind")
    assert figures["intervention_rate"] < 0.03 and figures["slack_rate"] < 0.01


def test_a_policy_that_walks_two_centimetres_too_low_is_lifted_with_no_takeover():
    bundle = heedless_a1()
    scenario = CALM.updated({"limits": {"min_height": 0.315}, "judged": "height"})  # it walks at 0.294
    shielded, bare = (means(bundle, scenario, method, 2) for method in ("safemind", "unfiltered"))
    assert bare["violation_rate"] > 0.95 and shielded["late_violation_rate"] < 0.02 and shielded["recovery_rate"] == 0


@pytest.mark.parametrize(("name", "value"), [("joint_speed", 6.0), ("power", 60.0), ("height", 0.305)])
def test_a_policy_that_observes_a_limit_breaks_it_less_with_no_filter(name, value):
    bundle = replace(Bundle.open("a1"), compiled=True)
    job = Job(bundle, replace(CALM, duration=4.0).tightened(name, value), SEED)
    told = job.run(Chunk("T1", "unfiltered", 0, 3))

    class Untold(Job):
        def start(self, chunk):
            rollout = super().start(chunk)
            rollout.policy.limits[:] = limits_input(bundle.settings)
            return rollout

    untold = Untold(bundle, job.scenario, SEED).run(Chunk("T1", "unfiltered", 0, 3))
    assert 2 * sum(row["violation_rate"] for row in told) < sum(row["violation_rate"] for row in untold)
    assert all(row["success"] for row in told)


def test_a_policy_that_observes_its_limits_is_not_tripped_by_a_lift():
    limits = {"max_torque": 12.2, "max_joint_speed": 7.85, "max_power": 80.5}
    bundle, scenario = replace(Bundle.open("a1"), compiled=True), Scenario(limits=limits)
    assert means(bundle, scenario, "no-recovery", 10)["fell"] <= 0.1


@pytest.mark.parametrize(("rate_hz", "tolerance"), [(100, 0.0051), (200, 0.0026), (250, 0.008)])
def test_the_delay_is_found_within_a_second(bundle, rate_hz, tolerance):
    """Targets are remembered 5 ms apart, so a tick that is no multiple of that blurs them."""
    for delay in (0.005, 0.015, 0.025):
        rollout = Job(bundle, CALM.updated({"delay": delay, "rate_hz": rate_hz}), SEED).start(
            Chunk("T1", "safemind", 0, 1)
        )
        for _ in range(rate_hz):
            rollout.tick(rollout.operator.command())
        misfit = rollout.loop.filter.memory[0, span(bundle.manifest["filter"]["filter_memory"], "misfit")]
        assert np.linspace(0, 0.035, len(misfit))[misfit.argmin()] == pytest.approx(delay, abs=tolerance)


def test_a_delay_that_is_told_is_used():
    def corrected(delay):
        shield = Shield.load("a1", kp=60, kd=2, limits={"max_joint_speed": 5}, delay=delay)
        state = standing(shield, foot_contact=[False] * 4, joint_vel=[4.0] * 12)
        return shield.filter_targets(state, shield.default_joint_pos + 0.5).targets

    assert np.abs(corrected(0.0) - corrected(0.03)).max() > 0.01
    with pytest.raises(ValueError, match="delay must be a number from 0 to 0.035"):
        Shield.load("a1", kp=60, kd=2, delay=20)


def test_a_hot_motor_is_derated_smoothly_then_slows_the_command_and_stays_hot_after_a_fault():
    shield = Shield.load("a1", kp=60, kd=2, limits={"max_rms_torque": 6.0}, delay=0.0)
    state = standing(shield, foot_contact=[False] * 4)
    results = [shield.filter_targets(state, state.joint_pos + 0.3) for _ in range(300)]
    torques = np.array([60 * (result.targets - state.joint_pos)[2] for result in results])
    assert torques[0] == pytest.approx(18, abs=0.2) and torques[-1] < 9 and np.abs(np.diff(torques)).max() < 0.5
    assert "cannot hold heating" in results[-1].reason and "slowing the command" in results[-1].reason
    assert shield.filter_command(state, (1.0, 0, 0))[0] < 0.9
    shield.filter_targets(state, [np.nan] * 12)
    assert shield.filter_targets(state, state.joint_pos).barriers["heating"] < 0


def test_the_reason_is_empty_until_the_shield_acts():
    shield = Shield.load("a1", kp=60, kd=2)
    state = standing(shield)
    assert shield.filter_targets(state, shield.default_joint_pos + [0, 0, 0.08] * 4).reason == ""
    assert "correcting for torque" in shield.filter_targets(state, shield.default_joint_pos + [0, 0, 0.8] * 4).reason


def test_a_named_limit_is_enforced_whatever_the_callers_barriers_say():
    def reason(**options):
        shield = Shield.load("a1", limits={"max_joint_speed": 3}, **{"kp": 60, "kd": 2} | options)
        return shield.filter_targets(standing(shield, joint_vel=[4.0] * 12), shield.default_joint_pos).reason

    assert "cannot hold joint_speed" in reason() and "cannot hold joint_speed" in reason(barriers=["roll"])
    shield = Shield.load("a1", kp=60, kd=2, limits={"max_power": 100}, barriers=["joint_speed"])
    state = standing(shield, joint_vel=[3.0] * 12)
    assert "power" in shield.filter_targets(state, shield.default_joint_pos + 0.5).reason


@pytest.mark.slow
def test_with_the_limit_lifted_no_joint_is_asked_for_more_than_its_rating():
    shield = Shield.load("go2", kp=60, kd=2, limits={"max_torque": 1e6})
    asked = 60 * (
        shield.filter_targets(standing(shield), shield.default_joint_pos + 0.7).targets - shield.default_joint_pos
    )
    assert (asked <= load_robot("go2").effort_limits + 1e-3).all() and asked.max() > 30


def test_loading_compiles_where_it_can(monkeypatch, tmp_path):
    def is_compiled():
        controller = Controller.load("a1")
        controller.step(standing(controller), (0, 0, 0))
        return "qp" in controller.seconds

    assert is_compiled()
    monkeypatch.setenv("CC", str(tmp_path / "no-compiler"))
    with pytest.warns(UserWarning, match="no C compiler"):
        assert not is_compiled()


@pytest.mark.slow
def test_a_body_that_rises_to_spare_the_motors_is_not_said_to_be_corrected_for_height():
    bundle = Bundle.open("go2").compiling(True)
    pair = Lockstep(replace(bundle, settings=bundle.settings_for(limits={"max_torque": 9})), CALM)
    pair.stand_up()
    shield = pair.supervisor.controller.shield
    ticks = [(pair.step(np.array([0.5, 0, 0])).result, shield.joint_offsets.any()) for _ in range(300)]
    reasons = [result.reason for result, is_raised in ticks if is_raised and result.barriers["height"] > 1]
    assert sum("torque" in reason for reason in reasons) > 50 and not any("height" in reason for reason in reasons)
