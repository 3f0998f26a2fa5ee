"""The tasks that a shield learns from, and the PPO that learns them."""

from dataclasses import replace

import pytest
import torch
from torch import nn

from safemind.control.weights import read_parts, ready_parts
from safemind.robots import load_robot
from safemind.runtime import Shield
from safemind.runtime.bundle import Bundle
from safemind_agents.batch.ppo import PPO, Gaussian, PPOCfg
from safemind_agents.batch.walk import Conditions, Walk
from safemind_agents.shield_training.handovers import mirrors
from safemind_agents.shield_training.population import Stacked
from safemind_agents.shield_training.surrogates import Failing, OwnPolicy
from safemind_agents.shield_training.switching import SwitchTask
from safemind_cli.main import main

A1 = load_robot("a1")
FLAT = Conditions(("T1",), flat_share=1.0, friction=(0.6, 1.0), tight_share=0.0)


def walk_on(count, conditions=FLAT):
    torch.manual_seed(0)
    return Walk(A1, ready_parts("a1").backup, torch.tensor([[60.0], [2.0]]).expand(count, 2, 12), 1.0, conditions)


@torch.no_grad()
def test_a_fork_goes_the_way_of_its_original_through_a_push():
    walk = walk_on(2)
    for step in range(30):
        targets = walk.backup.targets(walk.backup.network(walk.backup_input()), walk.now.kp)
        walk.step(targets[[0, 0 if step > 15 else 1]])
        if step == 12:
            walk.push(torch.tensor([[True], [False]]))
        if step == 15:
            assert (walk.motion.base_pos[1] - walk.motion.base_pos[0]).abs().max() > 0.05
            walk.fork(torch.tensor([0, 0]))
        walk.sense()
    torch.testing.assert_close(walk.motion.base_pos[1], walk.motion.base_pos[0], atol=1e-3, rtol=0)


@torch.no_grad()
def test_the_mirrors_fit_what_the_backup_policy_and_its_critic_see():
    walk, (sensed, known, joints) = walk_on(4), mirrors(A1)
    seen, network = walk.backup_input(), walk.backup.network
    assert len(known.order) == seen.shape[1] + walk.hidden().shape[1]
    mirrored = network(seen[:, sensed.order] * sensed.sign)
    torch.testing.assert_close(mirrored, network(seen)[:, joints.order] * joints.sign, atol=1e-4, rtol=0)


@pytest.mark.slow
@torch.no_grad()
def test_the_ready_switch_earns_more_than_never_or_always_taking_over():
    def earned(decide):
        walk = walk_on(256, replace(FLAT, hardest_push=6.0))
        policy = Failing(OwnPolicy(Bundle.open("a1"), walk, slice(None)), walk, slice(None))
        task = SwitchTask(walk, policy, torch.zeros(256, 0))
        return sum(task.step(decide(walk.backup.switch.network(task.observe()[0])))[0].mean() for _ in range(300))

    assert earned(lambda logit: logit) > 0.7 * max(earned(torch.zeros_like), earned(torch.ones_like))


def test_each_member_of_a_population_learns_a_task_of_its_own():
    class Aim:
        statistics, goals = {}, torch.tensor([-1.0, 2.0]).repeat_interleave(32)[:, None]

        def renew(self):
            pass

        def observe(self):
            return torch.ones(64, 2), torch.ones(64, 2)

        def step(self, action):
            return -(action - self.goals).abs(), self.goals < 9, self.goals > 9

    torch.manual_seed(0)
    actor, cfg = Gaussian(Stacked(2, 2, 8, 1), torch.ones(2, 1)), PPOCfg(steps=4, batches=2, fastest=0.03)
    ppo = PPO(Aim(), actor, nn.Sequential(nn.Linear(2, 1)), cfg, lambda: None)
    for _ in range(60):
        ppo.iterate(1.0, holds_actor=False)
    assert (actor.network(torch.ones(64, 2)) - Aim.goals).abs().max() < 0.25


@pytest.mark.slow
def test_a_shield_is_fitted_to_a_policy_and_its_gains(tmp_path):
    words = ["--policy", "a1", "--output", str(tmp_path), "--iterations", "6", "--num_envs", "8"]
    assert main(["fit-shield", "go2", *words]) == 2
    assert main(["fit-shield", "a1", *words]) == 0
    fitted, ready = (
        torch.load(tmp_path / "shield.pt", weights_only=True)["stepper"],
        ready_parts("a1").backup.state_dict(),
    )
    assert all(
        0 < (fitted[name] - ready[name]).abs().max() < 0.2 for name in ("network.0.weight", "switch.network.0.weight")
    )
    assert Shield.load(tmp_path, kp=60, kd=2, recovery=True).robot == "a1"
    with pytest.raises(ValueError, match="was trained for kp"):
        Shield.load(tmp_path, kp=25, kd=0.8, recovery=True)


@pytest.mark.slow
def test_the_switch_can_be_fitted_alone(tmp_path):
    words = ["fit-shield", "a1", "--switch-only", "--output", str(tmp_path), "--iterations", "3", "--num_envs", "8"]
    assert main(words) == 2 and main([*words, "--policy", "a1"]) == 0
    fitted, ready = read_parts(tmp_path).backup, ready_parts("a1").backup
    torch.testing.assert_close(fitted.network.state_dict(), ready.network.state_dict(), rtol=0, atol=0)
    assert not torch.equal(fitted.switch.network[0].weight, ready.switch.network[0].weight)
