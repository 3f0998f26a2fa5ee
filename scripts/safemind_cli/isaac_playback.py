"""Playing a checkpoint in Isaac Lab."""

from collections.abc import Iterator, Sequence
from itertools import compress
from pathlib import Path

import numpy as np
import torch
from isaaclab_rl.rsl_rl import RslRlVecEnvWrapper

from safemind.control.port import find_shield_term
from safemind.play.controls import Controls
from safemind.play.frames import Frame
from safemind.play.referee import Referee
from safemind.play.zones import Zone
from safemind.robots import load_robot
from safemind.settings import keeps_a_limit
from safemind_agents.runner import SafeMindRunner
from safemind_tasks.courses import CourseGrid
from safemind_tasks.mdp.sensing import positions
from safemind_tasks.task import Task


class IsaacPlayer:
    """Implements `safemind.play.frames.Player`. It shows the first robot, and scores each robot's first episode."""

    def __init__(self, task: Task, env: RslRlVecEnvWrapper, checkpoint: Path) -> None:
        runner = SafeMindRunner(env, task.runner_cfg(), None, env.device)
        runner.load(str(checkpoint))
        self._env, self._policy, self._term = env, runner.get_inference_policy(), find_shield_term(env.unwrapped)
        self.robot, terrain = load_robot(self._term.robot_name), env.unwrapped.scene.terrain
        self.course = None
        if isinstance(terrain, CourseGrid):
            self.course = terrain.courses[int(terrain.terrain_levels[0])][int(terrain.terrain_types[0])]
        self.step_time = env.unwrapped.step_dt
        self.zones: Sequence[Zone] = ()
        self.controls: Controls | None = None
        self.referee: Referee | None = None
        self.command: np.ndarray | None = None
        self._running = torch.ones(env.num_envs, dtype=torch.bool, device=env.device)
        self._totals = torch.zeros(4, device=env.device)

    def frames(self) -> Iterator[Frame]:
        env, term = self._env.unwrapped, self._term
        asset, obs = env.scene["robot"], self._env.get_observations()
        joints = positions("joints", self.robot.spec.joint_names, asset.joint_names)
        while True:
            with torch.inference_mode():
                command = env.command_manager.get_command("base_velocity")
                if self.command is not None:
                    command[:] = torch.tensor(self.command)
                    obs.update(env.observation_manager.compute())
                error = term.tracking_error()
                assert error is not None
                obs, _, dones, _ = self._env.step(self._policy(obs))
                output = term.output
                limits = [keeps_a_limit(name) for name in term.filter.barriers.names]
                violated = (output.margins[:, limits] < 0).any(1) if output else torch.zeros_like(error)
                scores = torch.stack([torch.ones_like(error), error, violated, env.reset_terminated], dim=1)
                self._totals += scores[self._running].sum(0)
                self._running &= dones == 0
            base = asset.data.root_link_pos_w.torch[0] - env.scene.env_origins[0]
            qpos = torch.cat(
                [base, asset.data.root_link_quat_w.torch[0].roll(1), asset.data.joint_pos.torch[0, joints]]
            )
            frame = Frame(qpos.cpu().numpy(), command[0].cpu().numpy().copy(), bool(env.reset_terminated[0]))
            if output:
                frame.margins = dict(zip(term.filter.barriers.names, output.margins[0].tolist(), strict=True))
                frame.correction = (output.targets - term.wanted)[0].cpu().numpy()
                frame.correcting = list(compress(term.filter.barriers.names, output.binding[0].tolist()))
                frame.kappa = float(output.kappa[0].mean())
            yield frame

    def score(self) -> str:
        steps, error, violations, falls = self._totals.tolist()
        sensed = f", sensed violations {violations / steps:.2%}" if self._term.enabled else ""
        return f"Tracking error {error / steps:.3f} m/s, falls {falls:.0f} of {self._env.num_envs}{sensed}"
