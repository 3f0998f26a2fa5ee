"""The A1 Rough task under the joint algorithm, starting from the shipped policy."""

import copy
import json
import math
import os
import threading
from dataclasses import asdict, replace
from itertools import islice
from pathlib import Path

import pytest
import torch

from bundles import observed
from safemind.common.shipped import policy_path
from safemind.control.training_settings import usual_peaks
from safemind.policies.policy_file import parse_policy_file
from safemind.robots import load_robot
from safemind.settings import Parameters
from safemind.walking import recipe
from safemind_agents import checkpoint
from safemind_agents.exporting import wired_policy
from safemind_agents.guards import DivergedError
from safemind_agents.pretraining.task import policy_description
from safemind_agents.runner import SafeMindRunner
from safemind_cli.isaac_playback import IsaacPlayer
from safemind_tasks.baselines import train_as
from safemind_tasks.task import Task

TASK = "SafeMind-Velocity-Rough-UnitreeA1"


@pytest.fixture(scope="module")
def opened():
    task = Task.resolve(TASK, "cpu", ["env.scene.num_envs=32", "env.seed=0", "agent.save_interval=1"])
    with task.open() as env:
        yield task, env


def new_runner(opened, folder):
    task, env = opened
    with torch.inference_mode():
        env.reset()
    return SafeMindRunner(env, task.runner_cfg(), str(folder), "cpu")


@pytest.fixture
def runner(opened, tmp_path):
    runner = new_runner(opened, tmp_path)
    runner.load(str(policy_path("a1")))
    return runner


def test_the_world_is_randomized_and_the_filter_is_not_told(runner):
    asset, term = runner.env.unwrapped.scene["robot"], runner.alg.term
    share = asset.data.body_mass.torch[:, 0] / 6.001
    assert 0.8 <= share.min() < 0.87 and 1.13 < share.max() <= 1.2
    assert asset.actuators["legs"].stiffness.std() > 2 and term.settings.kp == [60.0] * 12
    assert set(term._delay.lag.tolist()) == {1, 2, 3, 4, 5}
    assert (term.sensors.read().joint_vel - term.sensors.read().joint_vel).std() > 0.1


@torch.inference_mode()
def test_beside_the_physics_each_checked_target_still_reaches_its_actuators_after_its_delay(runner, monkeypatch):
    term, asset, checked, sent, threads = runner.alg.term, runner.env.unwrapped.scene["robot"], [], [], []

    def observe(tick):
        checked.append(tick.output.filtered.targets.clone())
        threads.append(threading.current_thread() is threading.main_thread())

    def send(target, joint_ids, send=asset.set_joint_position_target_index):
        sent.append(target[:, term._order])
        send(target=target, joint_ids=joint_ids)

    monkeypatch.setattr(asset, "set_joint_position_target_index", send)
    monkeypatch.setattr(term.controller, "observer", observe)
    runner.env.unwrapped.reset()
    for step in range(3):
        assert not runner.env.step(0.3 * torch.randn(32, 13))[2].any() and len(checked) == 4 * (step + 1)
    for tick, targets in enumerate(sent):
        assert torch.equal(targets, torch.stack(checked)[(tick - term._delay.lag).clamp(min=0), torch.arange(32)])
    assert threads == [True] + [len(os.sched_getaffinity(0)) == 1] * 11

    term.controller.observer = lambda tick: 1 / (tick.phase - 3)
    monkeypatch.setattr(term, "_ticks", 4)  # so that the broken step is made whole for the next test
    with pytest.raises(ZeroDivisionError):
        runner.env.step(torch.zeros(32, 13))


def test_a_walking_policy_meets_drawn_limits_and_the_backup_and_a_new_one_does_not(runner):
    term, env = runner.alg.term, runner.env.unwrapped

    def settings_after_a_step():
        with torch.inference_mode():
            runner.env.step(torch.zeros(32, 13))
        return Parameters.unpack(term.controller.settings.clone())._asdict()

    drawn = settings_after_a_step()
    assert len(drawn["risk"].unique()) == 16 and 0 < drawn["recovery"].sum() < 32
    assert any(len(drawn[name].unique()) > 1 for name in usual_peaks(load_robot("a1")))
    env.common_step_counter = 0
    term.drawn.begin(term.settings)
    first = settings_after_a_step()
    assert first["risk"].unique().tolist() == pytest.approx([0.05]) and not first["recovery"].any()


def test_the_export_acts_as_the_actor_does_and_pushes_are_in_range(runner):
    env, forces = runner.env.unwrapped, []
    policy, actor = wired_policy(runner.alg.save()), runner.get_inference_policy()
    obs = runner.env.get_observations()
    with torch.inference_mode():
        for _ in range(130):
            obs = runner.env.step(actor(obs))[0]
            forces.append(env.scene["robot"].permanent_wrench_composer.out_force_b.torch[:, 0].norm(dim=1))
        runner.alg.term.sensors._scale.zero_()
        (frequency,) = {term.frequency for term in policy.wiring.terms if term.frequency}
        cycles = frequency * env.action_manager.get_term("cadence").clock_time[:, None]
        sensors = runner.alg.term.sensors
        state = sensors.read()._replace(terrain_heights=sensors.scanner.true_heights())
        state = state._replace(joint_pos=state.joint_pos - runner.alg.term.controller.joint_offsets)
        command = env.command_manager.get_command("base_velocity")
        unprivileged = torch.cat([obs["critic"][:, :77], obs["critic"][:, 86:]], dim=1)
        past = {
            "last_action": runner.alg.term.raw_actions,
            "cycles": cycles,
            "heat": runner.alg.term.loads.estimated_heat,
        }
        given = observed(runner.alg.policy_spec, state.packed(), command, runner.alg.term.drawn.limits, **past)
        torch.testing.assert_close(given, unprivileged, atol=1e-4, rtol=0)
        torch.testing.assert_close(policy.network([obs["policy"]], None)[0], actor(obs))
    pushes = torch.cat(forces)
    assert pushes.any() and pushes[pushes > 0].min() >= 0.4 * 13.7 and pushes.max() <= 4.5 * 13.8


def test_the_shipped_policy_walks(opened, runner):
    player = IsaacPlayer(*opened, policy_path("a1"))
    frames = list(islice(player.frames(), 100))
    steps, error, _, falls = player._totals.tolist()
    assert error / steps < 0.25 and falls <= 1 and frames[-1].margins


def test_the_logged_violations_leave_out_the_barrier_that_has_no_limit(runner, monkeypatch):
    monkeypatch.setattr(runner.alg.term.drawn, "advance", lambda step: None)
    runner.alg.term.drawn.begin(runner.alg.term.settings)
    runner.train(1)
    logged = runner.alg.statistics
    each = {tag: share for tag, share in logged.items() if tag.startswith("Violations/")}
    landing = each.pop("Violations/landing")
    assert max(each.values()) - 1e-6 <= logged["Safety/violations"] <= sum(each.values()) + 1e-6, each
    assert sum(each.values()) < landing


@torch.inference_mode()
def test_a_broken_limit_costs_a_share_of_all_that_would_follow(runner, monkeypatch):
    term, algorithm = runner.alg.term, runner.alg
    monkeypatch.setattr(term.drawn, "advance", lambda step: None)
    term.drawn.begin(term.settings)
    term.drawn.limits[::2, :12] = 1.0  # the policy's limit on torque, which no gait can keep
    for _ in range(5):
        obs = runner.env.step(algorithm.act(runner.env.get_observations()))[0]
    algorithm.transition.values.fill_(5.0)
    algorithm.process_env_step(obs, torch.ones(32), torch.zeros(32), {})
    lost = (1 - algorithm.storage.rewards[0, :, 0]) / (5 * algorithm.gamma)
    term.drawn.begin(term.settings)
    assert lost[::2] == pytest.approx(recipe.ENDING, abs=1e-6) and lost[1::2].median() == 0


def test_an_action_of_a_million_stays_bounded(runner):
    with torch.inference_mode():
        for sign in (1, -1, 1):
            obs, reward, *_ = runner.env.step(torch.full((32, 13), sign * 1e6))
            assert runner.env.unwrapped.scene["robot"].actuators.applied_effort.torch.abs().max() <= 33.5
            assert obs["policy"].abs().max() < 100 and reward.abs().max() < 10


def test_resume_restores_everything(opened, runner, tmp_path):
    runner.train(2)
    saved = checkpoint.read(tmp_path)
    fresh = new_runner(opened, tmp_path / "second")
    for parameter in fresh.alg.term.filter.parameters():
        parameter.data.zero_()
    fresh.env.unwrapped.common_step_counter = 0
    fresh.load(str(tmp_path))
    restored = fresh.alg.save()
    assert (
        saved["safemind"]["risk_state"]["offset"].any() and restored["safemind"]["steps"] == saved["safemind"]["steps"]
    )
    for key in ("actor_state_dict", "critic_state_dict"):
        torch.testing.assert_close(restored[key], saved[key], atol=0, rtol=0)
    for key in ("filter_state_dict", "risk_state"):
        torch.testing.assert_close(restored["safemind"][key], saved["safemind"][key], atol=0, rtol=0)
    torch.testing.assert_close(
        restored["safemind"]["filter_optimizer_state_dict"]["state"],
        saved["safemind"]["filter_optimizer_state_dict"]["state"],
    )
    assert fresh.alg.learning_rate == runner.alg.learning_rate != 1e-3
    assert fresh.alg.safety.optimizer.param_groups[0]["lr"] == opened[0].agent_cfg.algorithm.filter_learning_rate
    assert fresh.current_learning_iteration == saved["iter"] + 1
    fresh.train(3)
    assert fresh.alg.storage.rewards.mean() > 0.7 * runner.alg.storage.rewards.mean() > 0


def test_an_infinite_reward_is_named_and_the_checkpoint_survives(runner, tmp_path, monkeypatch):
    runner.train(1)
    before = {path: path.read_bytes() for path in tmp_path.glob("*.pt")}
    cfg = runner.env.unwrapped.reward_manager.get_term_cfg("bounce")
    monkeypatch.setattr(cfg, "func", lambda env, **_: torch.full((32,), math.inf))
    with pytest.raises(DivergedError, match="reward term 'bounce'"):
        runner.train(1)
    assert before and {path: path.read_bytes() for path in tmp_path.glob("*.pt")} == before


@pytest.mark.parametrize("part", ["critic", "meta_adapter"])
def test_a_nan_gradient_is_named_before_it_reaches_a_weight(runner, part):
    parameter = next(runner.alg.critic.parameters()) if part == "critic" else runner.alg.safety.parts[part][0]
    handle = parameter.register_hook(lambda gradient: gradient * math.nan)
    with pytest.raises(DivergedError, match=f"gradient of the {part}"):
        runner.train(1)
    handle.remove()
    assert parameter.isfinite().all()


def test_the_pretraining_wires_its_policy_as_the_task_does(runner):
    def rounded(description):
        wiring = parse_policy_file(description, Path("policy"))
        return json.loads(json.dumps(asdict(wiring), default=str), parse_float=lambda text: round(float(text), 5))

    assert rounded(policy_description(load_robot("a1"))) == rounded(runner.alg.term.describe_policy(["policy"]))


@pytest.mark.parametrize(
    ("method", "learns"),
    [
        ("rl-cbf", []),
        ("barriernet", ["alpha_network", "cost"]),
        ("ensemble-cbf", ["residual"]),
        ("distributional", []),
        ("added-afterwards", []),
    ],
)
def test_a_baseline_starts_from_the_common_policy_and_trains_only_its_own_parts(
    opened, tmp_path, monkeypatch, request, method, learns
):
    task, env = copy.deepcopy(opened[0]), opened[1]
    train_as(method, task.env_cfg, task.agent_cfg)
    runner, action = new_runner((task, env), tmp_path), task.env_cfg.actions.joint_pos
    term = runner.alg.term
    settings = replace(term.settings, max_kappa=action.max_kappa, without=action.without, recovery=action.recovery)
    request.addfinalizer(lambda: term.drawn.begin(term.settings))
    term.drawn.begin(settings)
    monkeypatch.setattr(term, "enabled", action.enabled)
    runner.load(str(policy_path("a1") / "pretrained.pt"))
    before, actor = copy.deepcopy(term.filter.state_dict()), runner.alg.actor.mlp[0].weight.clone()
    runner.train(1)
    moved = [name for name, value in term.filter.state_dict().items() if not torch.equal(value, before[name])]
    assert sorted({name.removeprefix("adapter.").split(".")[0] for name in moved}) == learns
    assert not torch.equal(runner.alg.actor.mlp[0].weight, actor)
    assert checkpoint.read(tmp_path)["safemind"]["method"] == method
    if method == "distributional":
        quantiles = runner.alg.critic.quantiles(env.get_observations()).mean(0)
        assert quantiles[-1] > quantiles[0]
    elif method == "added-afterwards":
        assert not action.enabled and action.recovery and action.max_kappa > 0 and not action.without
    else:
        assert not term.output.kappa.any()
