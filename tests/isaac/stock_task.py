"""`safemind train` with local files in place of the assets that Isaac Lab's stock tasks download, and nothing else."""

import sys
from pathlib import Path

import torch
from isaaclab.envs.mdp import height_scan
from isaaclab.managers import SceneEntityCfg
from isaaclab.utils.math import quat_apply_inverse, yaw_quat

from bundles import observed
from safemind.robots import load_robot
from safemind.robots.usd import ground_plane_usd, robot_usd
from safemind_agents.exporting import wired_policy
from safemind_agents.runner import SafeMindRunner
from safemind_cli.main import main
from safemind_tasks.task import Task

KP, KD = 70.0, 1.5


class Actuator(torch.nn.Module):
    """A PD law behind the interface of ANYbotics' actuator network."""

    def __init__(self):
        super().__init__()
        self.lstm = torch.nn.LSTM(2, 8, 2, batch_first=True)
        self.register_buffer("gains", torch.tensor([KP, -KD]))

    def forward(self, inputs: torch.Tensor, memory: tuple[torch.Tensor, torch.Tensor]):
        return inputs[:, 0] @ self.gains, self.lstm(inputs, memory)[1]


def with_local_assets(task, robot, folder):
    scene = task.env_cfg.scene
    scene.robot.spawn.usd_path = str(robot_usd(load_robot(robot)))
    scene.sky_light.spawn.texture_file = scene.terrain.visual_material = None
    task.env_cfg.commands.base_velocity.debug_vis = False  # its arrows are remote too
    for actuator in scene.robot.actuators.values():
        if hasattr(actuator, "network_file"):
            actuator.network_file = str(folder / "drive.pt")
            torch.jit.script(Actuator()).save(actuator.network_file)
    return task


def train_and_compare_the_scan(runner, iterations, train=SafeMindRunner.train):
    """The export's points are where the rays land, and from their heights it observes what the task does."""
    finished, env = train(runner, iterations), runner.env.unwrapped
    if "height_scanner" in env.scene.sensors:
        policy, base = wired_policy(runner.alg.save()), env.scene["robot"].data.root_link_pose_w.torch
        hits = env.scene["height_scanner"].data.ray_hits_w.torch - base[:, None, :3]
        level = quat_apply_inverse(yaw_quat(base[:, None, 3:]).expand(-1, hits.shape[1], -1), hits)
        assert (level[..., :2] - torch.tensor(policy.wiring.scan_points)).abs().max() < 2e-3
        state = runner.alg.term.sensors.read()._replace(terrain_heights=hits[..., 2]).packed()
        ours = observed(runner.alg.policy_spec, state, torch.zeros(len(state), 3))[:, 48:]
        theirs = height_scan(env, SceneEntityCfg("height_scanner")).clamp(-1, 1)
        torch.testing.assert_close(ours, theirs, atol=2e-3, rtol=0)
        print("The scans agree.")
    return finished


if __name__ == "__main__":
    import isaaclab.sim

    robot, resolve, plane = sys.argv[sys.argv.index("--robot") + 1], Task.resolve, isaaclab.sim.GroundPlaneCfg
    isaaclab.sim.GroundPlaneCfg = lambda **given: plane(**given | {"usd_path": str(ground_plane_usd()), "color": None})
    Task.resolve = lambda *given: with_local_assets(resolve(*given), robot, Path.cwd())
    SafeMindRunner.train = train_and_compare_the_scan
    sys.exit(main(sys.argv[1:]))
