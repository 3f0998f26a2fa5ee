import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from safemind.common.shipped import policy_path
from safemind.evaluation.chunks import Chunk, Job
from safemind.evaluation.methods import BASELINES, open_baselines
from safemind.evaluation.mpc.design import Tuning
from safemind.evaluation.mpc.footholds import Footholds
from safemind.evaluation.mpc.planner import STEPS, Lookahead, Planner
from safemind.robots import load_robot
from safemind.runtime.bundle import Bundle
from safemind.sim.scenario import Scenario, read_scenario
from safemind.terrains.scan import scan_points
from safemind_agents import checkpoint
from safemind_agents.exporting import export_saved

FEET, INERTIA = np.array([[0.6, 0.4, -1], [0.6, -0.4, -1], [-0.6, 0.4, -1], [-0.6, -0.4, -1]]), np.diag([0.1, 0.3, 0.3])


def planned(caution, error=0.0, rate_error=0.0, surprise=0.0, **tuning):
    """At a moment when all four feet are down."""
    planner = Planner(caution, Tuning(**tuning), 0.22, INERTIA, np.array([0.25, 0.2, 0.2]))
    for _ in range(20):
        planner.note(np.zeros((1, 6)) + surprise)
    stance = (np.arange(STEPS) + np.array([[0], [5], [5], [0]])) % STEPS < 6
    levers = np.broadcast_to(FEET[:, None], (1, 4, STEPS, 3))
    lookahead = Lookahead(
        np.zeros((1, 6)) + error, np.zeros((1, 6)) + rate_error, -np.eye(6)[2:3], stance[None], levers
    )
    return (part[0] for part in planner.plan(lookahead))


def test_the_planned_forces_obey_newton_euler_and_the_friction_cone():
    forces, acceleration = planned("nominal", rate_error=[1.5, -0.5, 0, 0.3, 0, 0])
    np.testing.assert_allclose(forces.sum(0) - [0, 0, 1], acceleration[:3], atol=1e-9)
    np.testing.assert_allclose(np.cross(FEET, forces).sum(0), INERTIA @ acceleration[3:], atol=1e-9)
    assert acceleration[0] < -0.2 and (
        np.abs(forces[:, :2]) - Tuning().friction * forces[:, 2:]
    ).max() == pytest.approx(0, abs=1e-6)


def test_each_degree_of_caution_brakes_a_roll_harder():
    rolling = {"error": 0.12 * np.eye(6)[3], "rate_error": 0.3 * np.eye(6)[3], "surprise": 0.4 * np.eye(6)[3]}
    careless = {"pose_weights": (0, 0, 40, 0, 20, 2), "rate_weights": (3, 3, 1, 0, 0.15, 0.5)}
    nominal, barriers, tube, sampled = (
        [*planned(caution, **rolling, **careless)][1][3] for caution in ("nominal", "barriers", "tube", "sampled")
    )
    assert nominal > barriers + 0.1 and barriers > max(tube, sampled) + 0.1


def test_only_a_cautious_foot_steps_round_a_hole():
    robot = load_robot("a1")
    scan, wanted = (
        np.where(np.abs(scan_points(robot)[:, 0] - 0.21) < 0.05, -0.9, -0.3)[None],
        np.full((1, 4, 2), [0.2, 0.1]),
    )
    for cautious in (False, True):
        shift, height = Footholds(robot, cautious).choose(scan, wanted, np.full((1, 4), -0.28), np.zeros((1, 4)))
        assert (np.abs(0.2 + shift - 0.21) > 0.08).all() == cautious
        assert height == pytest.approx(-0.3 if cautious else -0.28)


def test_the_scan_gives_the_slope_and_the_feet_give_it_where_there_is_no_scan():
    robot, felt = load_robot("a1"), np.array([[0.05, 0.0]] * 2)
    scans = np.stack([scan_points(robot) @ [0.2, -0.1] - 0.3, np.full(187, np.nan)])
    np.testing.assert_allclose(
        Footholds(robot, True).slope(scans, np.full(2, -0.28), felt), [[0.2, -0.1], felt[1]], atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("robot", "method"),
    [*(("a1", name) for name in BASELINES if not BASELINES[name].trained), ("anymal_c", "safety-mpc")],
)
def test_a_baseline_walks_on_flat_ground_under_pushes(robot, method):
    rows = Job(replace(Bundle.open(robot), compiled=True), Scenario(duration=4.0), 0).run(Chunk("T1", method, 0, 2))
    assert all(row["success"] and row["tracking_error"] < 0.25 for row in rows)
    assert [row.get("mean_kappa") for row in rows] == [0.0 if BASELINES[method].filters else None] * 2


@pytest.mark.slow
@pytest.mark.parametrize("method", [name for name in BASELINES if BASELINES[name].trained])
def test_a_learned_baseline_walks_under_its_tight_limits(method):
    bundle, scenario = replace(Bundle.open("a1_flat"), compiled=True), Scenario(duration=4.0, push_force=(0, 0))
    rows = Job(bundle, scenario, 0, open_baselines(bundle, [method])).run(Chunk("T1", method, 0, 2))
    assert all(not row["fell"] and row["tracking_error"] < 0.4 * row["speed"] for row in rows)
    assert [row.get("mean_kappa") for row in rows] == [0.0 if BASELINES[method].filters else None] * 2


def test_the_shipped_baselines_had_the_same_training_budget_and_limits():
    own = Bundle.open("a1_flat")
    rivals = open_baselines(own, [*BASELINES, "added-afterwards"])
    assert len(rivals) == 5 and own.settings.limits != load_robot("a1").limits
    for name, rival in rivals.items():
        assert rival.manifest["training"] == own.manifest["training"] | {"method": name}
        assert rival.settings.limits == own.settings.limits and rival.manifest["policy"] == own.manifest["policy"]


def test_ppo_and_added_afterwards_are_one_policy_without_and_with_the_ready_shield():
    own, methods = Bundle.open("a1_flat"), ["ppo", "added-afterwards"]
    job, ready = Job(own, Scenario(), 0, open_baselines(own, methods)), Bundle.open_shield("a1")
    alone, shielded = (job.start(Chunk("T1", name, 0, 1)) for name in methods)
    assert alone.bundle.graphs["policy.onnx"] == shielded.bundle.graphs["policy.onnx"] != own.graphs["policy.onnx"]
    assert not alone.loop.filter and shielded.loop.filter and shielded.settings.recovery
    assert shielded.bundle.graphs["filter.onnx"] == ready.graphs["filter.onnx"]
    assert {*shielded.settings.barriers} == {*own.settings.barriers}


def with_bare_baseline(folder, method):
    """The shipped A1, beside its own policy as a baseline that trained with no filter."""
    saved = checkpoint.read(policy_path("a1"))
    saved["safemind"] |= {"shielded": False, "method": method}
    export_saved(saved, folder, folder / "baselines" / method)
    return replace(Bundle.open("a1"), baselines=folder / "baselines", compiled=True)


@pytest.mark.slow
def test_a_policy_that_scans_the_ground_is_lent_its_rivals_shield_afterwards(tmp_path):
    own = with_bare_baseline(tmp_path, name := "added-afterwards")
    rollout = Job(own, Scenario(), 0, open_baselines(own, [name])).start(Chunk("T1", name, 0, 1))
    assert [file for file in own.graphs if own.graphs[file] != rollout.bundle.graphs[file]] == ["policy.onnx"]
    assert rollout.loop.filter and {*rollout.settings.barriers} == {*own.settings.barriers}
    assert own.settings.avoid_edges and not rollout.settings.avoid_edges


def test_a_learned_baseline_needs_a_policy_that_was_trained_as_it(tmp_path):
    folder = shutil.copytree(policy_path("a1") / "bundle", tmp_path / "bundle")
    with pytest.raises(ValueError, match="safemind train --method rl-cbf"):
        open_baselines(Bundle.open(folder), ["rl-cbf"])
    shutil.copytree(folder, tmp_path / "baselines" / "rl-cbf")
    with pytest.raises(ValueError, match="trained as safemind"):
        open_baselines(Bundle.open(folder), ["rl-cbf"])


@pytest.mark.slow
def test_the_shield_carries_a_policy_over_gaps_that_it_never_trained_on():
    job = Job(replace(Bundle.open("a1"), compiled=True), Scenario(duration=5.0), 0)
    shifted, plain, alone = (job.run(Chunk("T9", m, 0, 12)) for m in ("safemind", "no-footing", "unfiltered"))
    assert 2 * sum(row["fell"] for row in shifted) < sum(row["fell"] for row in alone)
    assert 2 * sum(row["violation_rate"] for row in shifted) < sum(row["violation_rate"] for row in plain)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cbf-qp", "distributional"])
def test_a_baseline_is_given_foothold_adaptation_and_keeps_its_own_policy(method, tmp_path):
    bundle = with_bare_baseline(tmp_path, "distributional")
    job = Job(bundle, Scenario(sensing="ideal", difficulty=1.0), 0, open_baselines(bundle, [method]))
    rollout, command = job.start(Chunk("T9", method, 0, 1)), np.array([[0.8, 0, 0]], np.float32)
    assert max(rollout.tick(command) and np.abs(rollout.loop.joint_offsets).max() for _ in range(600)) > 0.1
    assert (rollout.bundle.graphs["policy.onnx"] == bundle.graphs["policy.onnx"]) == (method == "cbf-qp")


@pytest.mark.slow
def test_a_good_policy_keeps_its_legs_blind_on_kerbs():
    scenario, (route,) = read_scenario(Path("kerbs"))
    rows = Job(replace(Bundle.open("a1"), compiled=True), scenario, 0).run(Chunk(route, "safemind", 0, 10))
    assert np.mean([row["recovery_rate"] for row in rows]) < 0.05
