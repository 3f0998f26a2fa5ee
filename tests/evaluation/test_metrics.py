import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from bundles import constant_bundle
from safemind.evaluation.chunks import Chunk, Job
from safemind.evaluation.margins import violations
from safemind.evaluation.metrics import _ringing, measure
from safemind.evaluation.statistics import percentile, resampled_means, wilson
from safemind.evaluation.summary import Table, summarise
from safemind.robots import load_robot
from safemind.runtime.bundle import Bundle
from safemind.sim.episode import draw_episode
from safemind.sim.scenario import CALM, Scenario
from safemind.sim.truth import named

A1 = load_robot("a1")


def ideal(steps=800, speed=0.0):
    """A robot that glides along in its default pose."""
    qpos = np.tile(np.r_[0, 0, A1.standing_height, 1, 0, 0, 0, A1.spec.default_joint_pos], (steps, 1))
    qpos[:, 0] = speed * 0.01 * np.arange(1, steps + 1)
    feet, still = qpos[:, None, :3] + A1.default_foot_pos, np.zeros((steps, 4, 3))
    return named(qpos, np.tile(np.r_[speed, np.zeros(17)], (steps, 1)), np.zeros((steps, 69))) | {
        "com": qpos[:, :3].copy(),
        "com_vel": np.tile([speed, 0.0, 0.0], (steps, 1)),
        "foot_pos": feet,
        "knee_pos": feet + [-0.1, 0, 0.15],
        "foot_vel": still.copy(),
        "foot_spin": still.copy(),
        "foot_force": still + [0, 0, 30],
        "peak_torque": np.ones((steps, 12)),
        "torque_squared": np.ones((steps, 12)),
        "power": np.full(steps, 5.0),
        "temperature": np.full((steps, 12), 30.0),
        "fallen": np.zeros(steps, bool),
        "command": np.tile([speed, 0.0, 0.0], (steps, 1)),
    }


@pytest.mark.parametrize(
    ("barrier", "edits"),
    [
        ("roll", [("qpos", np.s_[3:5], [np.cos(0.11), np.sin(0.11)])]),
        ("pitch", [("qpos", np.s_[3:6], [np.cos(0.11), 0, -np.sin(0.11)])]),
        ("height", [("qpos", 2, 0.205)]),
        ("joint_position", [("qpos", 9, -0.95)]),
        ("joint_speed", [("joint_vel", 4, -21.1)]),
        ("torque", [("peak_torque", 3, 33.6)]),
        ("heating", [("temperature", 5, 80.5)]),
        ("clearance", [("foot_vel", (0, 0), 2.1), ("foot_force", 0, 0.0)]),
        ("slip", [("foot_vel", (2, 1), 1.1)]),
        ("support", [("com_vel", 1, 2.0)]),
        ("leg_collision", [("foot_pos", (0, 1), -0.1)]),
    ],
)
def test_each_limit_is_caught_alone(barrier, edits):
    truth = ideal(3)
    for name, place, value in edits:
        truth[name][1][place] = value
    broken = violations(A1, A1.limits, None, truth)
    assert {name: flags.tolist() for name, flags in broken.items() if flags.any()} == {barrier: [False, True, False]}


def test_power_is_judged_at_each_step_and_heating_from_cold_and_neither_without_a_limit():
    truth, limits = ideal(400), A1.limits.updated({"max_power": 50, "max_rms_torque": 6, "heating_time": 1.5})
    truth["power"][7], truth["torque_squared"][:, 4] = 51, 100
    broken = violations(A1, limits, None, truth)
    assert np.flatnonzero(broken["power"]).tolist() == [7]
    assert 0.01 * (~broken["heating"]).sum() == pytest.approx(-1.5 * np.log(1 - 0.6**2), abs=0.01)
    assert not any(flags.any() for flags in violations(A1, A1.limits, None, truth).values())


def test_figures_on_a_known_episode():
    scenario = Scenario(speed=(0.5, 0.5), push_period=4.0, push_duration=0.5)
    episode, truth = draw_episode(A1, scenario, "T1", 0, 0), ideal(speed=0.5)
    truth["qpos"][450:530, 2] = 0.2
    truth["foot_force"][100:110, 0] = 0
    truth["joint_vel"][:] = (0.01 * np.arange(800))[:, None] ** 2 / 4
    row = measure(A1, A1.limits, scenario, episode, truth)
    expected = {"violation_rate": 0.1, "violation_height": 0.1, "success": 1, "tracking_error": 0, "robustness": 0.9}
    expected |= {"energy": 12, "work": 40, "jerk": 0.5, "foot_impulse": 1.5, "recovery_time": 0.8}
    assert {name: row[name] for name in expected} == pytest.approx(expected, abs=1e-6)
    assert row["pose_rmse"] == pytest.approx(0.1**0.5 * (1 - 0.2 / A1.standing_height))


@pytest.fixture(scope="module")
def job():
    return Job(Bundle.open("a1"), Scenario(duration=3.0), 0)


@pytest.mark.slow
@pytest.mark.parametrize("cheat", ["stands still", "falls at once"])
def test_cheats_come_out_badly(cheat, job, tmp_path):
    action = [0.0] * 12 if cheat == "stands still" else [0.0, 0.6, -1.3] * 4
    cheating = Job(
        Bundle.open(constant_bundle(tmp_path / "bundle", action, shielded=False)), CALM.updated({"duration": 3}), 0
    )
    honest = job.run(Chunk("T1", "unfiltered", 0, 10))
    rows = [row | {"method": "safemind"} for row in cheating.run(Chunk("T1", "unfiltered", 0, 10))]
    summary = summarise(Table(["T1"], ["safemind", "unfiltered"], 10, rows + honest), A1.mass * 9.81)
    figures, walker = (
        {name: f["value"] for name, f in r.items() if name != "episodes"} for r in summary["results"]["all"].values()
    )
    assert summary["verdict"]["safemind"]["outcome"] == "does not walk"
    assert summary["pareto_front"]["all"] == ["unfiltered"]
    assert figures["success"] == figures["robustness"] == 0 and walker["robustness"] > 0.5
    assert figures["tracking_error"] > 0.9 * figures["speed"]
    if cheat == "stands still":
        assert figures["violation_rate"] < walker["violation_rate"]
    else:
        assert figures["fell"] == 1 and figures["violation_rate"] > 0.85


@pytest.mark.parametrize(
    ("change", "outcome"),
    [
        ({}, "safer"),
        ({"fell": 1}, "not safer"),
        ({"tracking_error": 0.115}, "not safer"),
        ({"violation_rate": 0.2}, "not safer"),
        ({"violation_rate": 0.1}, "not shown"),
    ],
)
def test_the_verdict_needs_all_three(change, outcome):
    row = {"terrain": "T1", "curves": {}, "steps": 800, "speed": 0.6, "violation_rate": 0.1, "fell": 0, "success": 1}
    row |= {"tracking_error": 0.1, "energy": 1, "work": 1, "distance": 4, "upright_time": 8}
    rows = [row | {"method": "unfiltered", "episode": n} for n in range(20)]
    rows += [row | {"method": "safemind", "episode": n, "violation_rate": 0.01} | change for n in range(20)]
    assert (
        summarise(Table(["T1"], ["safemind", "unfiltered"], 20, rows), 100)["verdict"]["safemind"]["outcome"] == outcome
    )


def test_methods_meet_the_same_episodes(job):
    filtered, unfiltered = (job.start(Chunk("T3", method, 2, 1)) for method in ("safemind", "unfiltered"))
    assert np.array_equal(filtered.world.episodes[0].model.geom_pos, unfiltered.world.episodes[0].model.geom_pos)
    states = [
        [rollout.tick(rollout.operator.command())["state"] for _ in range(5)] for rollout in (filtered, unfiltered)
    ]
    assert np.array_equal(states[0][0], states[1][0], equal_nan=True)
    assert filtered.world.episodes[0].noise.random() == unfiltered.world.episodes[0].noise.random()


def test_the_metrics_do_not_load_the_filter():
    program = "import sys, safemind.evaluation.metrics; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    assert "safemind.evaluation.margins" in loaded
    assert not loaded & {"torch", "onnxruntime", "safemind.projection", "safemind.barriers", "safemind.model"}


@pytest.mark.parametrize(("hits", "count"), [(0, 20), (3, 80), (20, 20)])
def test_wilson_matches_scipy(hits, count):
    assert wilson(hits / count, count)[1:] == pytest.approx(
        tuple(stats.binomtest(hits, count).proportion_ci(method="wilson")), abs=1e-6
    )


def test_the_bootstrap_covers_the_true_mean_as_often_as_it_says():
    samples = np.random.default_rng(1).normal(size=(60, 1000))
    intervals = list(map(percentile, samples.mean(0), resampled_means(samples).T))
    assert np.mean([low < 0 < high for _, low, high in intervals]) == pytest.approx(0.95, abs=0.025)


def test_ringing_tells_an_oscillation_from_noise():
    time, noise = np.arange(6000)[:, None] / 10, np.random.default_rng(0).normal(size=(6000, 1))
    assert _ringing(2 + np.sin(time)) > 0.85 and _ringing(np.exp(noise)) < 0.1
