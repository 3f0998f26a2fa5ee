import os

import pytest
import torch

from safemind.robots import load_robot
from safemind_agents import parallel
from safemind_agents.mirrored_ppo import MirroredPPO
from safemind_agents.parallel import on_every_core
from safemind_agents.pretraining.muon import use_muon
from safemind_agents.pretraining.task import RoughWalk
from safemind_agents.pretraining.vec_sim import VecSim


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setattr(parallel, "available_cores", lambda: 3)
    monkeypatch.setattr(parallel, "_LEAST_ROBOTS", 4)


@pytest.mark.slow
def test_the_processes_share_out_the_robots_and_the_leader_learns_from_them_all():
    robot = load_robot("a1")

    def train(share):
        torch.manual_seed(share.seed(0))
        task = RoughWalk(VecSim(robot, share.robots, share.seed(0), 0.0, first=share.first_robot))
        model = {"hidden_dims": [16, 16], "obs_normalization": True}
        use_muon(ppo := MirroredPPO(task, {"actor": ["policy"], "critic": ["critic"]}, 4, 0.4, model, share))
        ppo.iterate(lambda: torch.randn(share.robots, 12))
        learned = ppo.actor.mlp[0].weight.clone()
        ppo.iterate()
        weights = ppo.actor.mlp[0].weight.detach() if share.rank else learned.detach()
        samples = int(ppo.actor.obs_normalizer.count)
        return share.gather((os.getpid(), task.sim.families.tolist(), task.now.position[0, 0].item(), weights, samples))

    processes, families, places, weights, samples = zip(*on_every_core(train, 16), strict=True)
    assert len(set(processes)) == len(set(places)) == 3
    assert sum(families, []) == VecSim(robot, 16, 0, 0.0).families.tolist()
    assert all(torch.equal(weights[0], own) for own in weights[1:])
    assert samples[0] == 2 * 4 * 16


@pytest.mark.parametrize(("failing", "error"), [(0, RuntimeError), (2, EOFError)])
def test_a_failure_in_any_process_ends_them_all(failing, error):
    processes = []

    def work(share):
        processes.extend(share.gather(os.getpid()))
        if share.rank == failing:
            raise RuntimeError("It broke.")
        share.gather(None)
        share.broadcast(None)

    with pytest.raises(error):
        on_every_core(work, 12)
    assert len(processes) == 3 and not any(os.path.exists(f"/proc/{process}") for process in processes[1:])
