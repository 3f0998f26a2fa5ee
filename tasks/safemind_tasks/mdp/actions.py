"""The action term that runs the shield at every physics step."""

import os
from functools import partial
from typing import Any

import numpy as np
import torch
from isaaclab.envs.mdp.actions.joint_actions import JointPositionAction
from torch import Tensor

from safemind.control.controller import TorchController
from safemind.control.shield import TorchShield
from safemind.control.weights import ready_parts
from safemind.model import State
from safemind.projection import FilterCfg, FilterOutput, SafetyFilter
from safemind.robots import load_robot
from safemind.settings import Settings
from safemind.walking import rewards
from safemind.walking.snapshot import Snapshot
from safemind_tasks.mdp.actions_cfg import ShieldedJointPositionActionCfg
from safemind_tasks.mdp.beside_physics import BesidePhysics
from safemind_tasks.mdp.delay import TargetDelay
from safemind_tasks.mdp.drawn_settings import DrawnSettings
from safemind_tasks.mdp.gains import nominal_gains
from safemind_tasks.mdp.motor_loads import MotorLoads
from safemind_tasks.mdp.policy_interface import describe_policy
from safemind_tasks.mdp.sensing import Sensors, origin_velocity, positions


class ShieldedJointPositionAction(JointPositionAction):
    """Joint position targets, filtered and then delayed. It implements `safemind.control.port.ShieldTerm`."""

    cfg: ShieldedJointPositionActionCfg

    def __init__(self, cfg: ShieldedJointPositionActionCfg, env: Any) -> None:
        super().__init__(cfg, env)
        robot = load_robot(cfg.robot)
        spec = robot.spec
        self.robot_name = spec.name
        self._order = torch.tensor(positions("actions", spec.joint_names, self._joint_names), device=self.device)
        self.sensors = Sensors(cfg, env, robot)
        barriers = None if cfg.barriers is None else tuple(cfg.barriers)
        structure = FilterCfg(spec.name, barriers, terrain=cfg.terrain_scan is not None, composite=cfg.composite)
        self.filter = SafetyFilter(structure.for_adaptive_gait() if cfg.adaptive_gait else structure).to(self.device)
        kp, kd = nominal_gains(cfg, self._asset.cfg, spec.joint_names, env.physics_dt)
        settings = Settings(
            kp=kp,
            kd=kd,
            limits=robot.limits,
            motors=robot.motors,
            hard_limits=cfg.hard_limits,
            rate_hz=1 / env.physics_dt,
            risk=cfg.risk,
            max_kappa=cfg.max_kappa,
            barriers=self.filter.barriers.by_default if barriers is None else None,
            without=tuple(cfg.without),
            recovery=cfg.recovery,
            takeover_advantage=cfg.takeover_advantage,
            avoid_edges=cfg.avoid_edges,
            grip=cfg.grip,
            own_limits=self.filter.barriers.own_limits,
        )
        self.settings = settings.with_limits(cfg.limits)
        self.named_limits = {name: np.asarray(value).tolist() for name, value in (cfg.limits or {}).items()}
        ready, self.enabled = ready_parts(spec.name), cfg.enabled
        if cfg.pretrained:
            self.filter.adopt(ready.filter.to(self.device))
        shield = TorchShield(self.filter, None if cfg.randomized_from is None else ready.backup).to(self.device)
        self.controller = TorchController(shield, self.settings, self.num_envs, cfg.enabled and cfg.compiled)
        self.drawn = DrawnSettings(self.controller, self.settings, cfg.randomized_from, cfg.enabled)
        self.loads = MotorLoads(env, self._asset, self.sensors.joints)
        self._gains = [self.drawn.limits.new_tensor(self.settings.fields()[name]) for name in ("kp", "kd")]
        self.output: FilterOutput | None = None
        """The latest tick's."""
        self.snapshot: Snapshot | None = None
        """The true state after this step, once a reward or a termination has asked for it."""
        self.previous_actions = torch.zeros_like(self._raw_actions)
        self.correction = torch.zeros(self.num_envs, device=self.device)
        """The mean over this step's ticks of the length of the QP's change to the action."""
        self.shortfall = torch.zeros(self.num_envs, device=self.device)
        """The same mean of how far the barriers were into, and past, the last part of their range."""
        self.backup_share = torch.zeros(self.num_envs, device=self.device)
        self.joints = list(self._joint_names)
        self.scales = (self._scale + torch.zeros_like(self._raw_actions))[0]
        self.offsets = (self._offset + torch.zeros_like(self._raw_actions))[0]
        """Those three are in the action's order."""
        self._delay = TargetDelay(self._raw_actions, *(round(time / env.physics_dt) for time in cfg.delay_range))
        has_spare_core = self.device == "cpu" and len(os.sched_getaffinity(0)) > 1
        self._beside = BesidePhysics(env.scene) if has_spare_core and self.controller.compiled.fused else None

        # Newton can run a whole step's physics in one call, which would leave the filter at the policy's rate.
        if env._physics_handles_decimation:
            env.sim.physics_manager.set_decimation(1)
            env._physics_handles_decimation = False
        self._ticks = env.cfg.decimation

    @property
    def wanted(self) -> Tensor:
        return self.processed_actions[:, self._order]

    def _command(self) -> Tensor | None:
        commands, name = self._env.command_manager, self.cfg.command_name
        return commands.get_command(name) if name in commands.active_terms else None

    def target_change(self, action_change: Tensor) -> Tensor:
        return (action_change[:, :12] * self.scales)[:, self._order]

    def tracking_error(self) -> Tensor | None:
        if (command := self._command()) is None:
            return None
        return (command[:, :2] - origin_velocity(self._asset)[:, :2]).norm(dim=1)

    def describe_policy(self, groups: list[str], clip_actions: float | None = None) -> dict[str, Any]:
        return describe_policy(self._env, self, groups, clip_actions)

    def process_actions(self, actions: Tensor) -> None:
        decimation = self._env.cfg.decimation
        if self._ticks != decimation:
            raise RuntimeError(f"The filter ran {self._ticks} times in a step of {decimation} physics steps.")
        self._ticks, self.snapshot = 0, None
        for mean in (self.correction, self.shortfall, self.backup_share):
            mean.zero_()
        self.drawn.advance(self._env.common_step_counter)
        command = self._command()
        self.controller.filter_command(command if command is not None and command.shape[1] == 3 else None)
        held = self.offsets[self._order] + self.target_change(self._raw_actions) + self.controller.joint_offsets
        self.loads.warm(held, self._gains, self.drawn.limits)
        self.previous_actions.copy_(self._raw_actions)
        super().process_actions(actions.nan_to_num().clamp(-self.cfg.max_action, self.cfg.max_action))

    @torch.no_grad()
    def apply_actions(self) -> None:
        if self._beside:
            self._beside.finish()
        self.loads.record(self._ticks)
        if not self.enabled:
            arriving = self._delay(self.processed_actions)
        elif self._beside and (foreseen := self._delay.foreseen()) is not None:
            arriving = foreseen
            self._beside.start(partial(self._send_shielded, self.sensors.read()))
        else:
            arriving = self._send_shielded(self.sensors.read())
        self._ticks += 1
        self._asset.set_joint_position_target_index(target=arriving, joint_ids=self._joint_ids)

    def _send_shielded(self, state: State) -> Tensor:
        """Returns the targets that reach the actuators now. It may run beside the physics, so reads none of it."""
        wanted, controller = self.wanted, self.controller
        shifted = wanted + controller.joint_offsets
        # Until physics has stepped once, the contact sensor still reports the previous episode.
        state.foot_contact.mul_(controller.filter_memory.started)
        output = controller.filter_targets(state, wanted)
        self.output, share = output.filtered, 1 / self._env.cfg.decimation
        change = (self.output.targets - shifted) / self.scales[self._order]
        self.correction.add_(change.norm(dim=1) * (1 - output.recovering), alpha=share)
        self.shortfall.add_(rewards.shortfall(self.output.margins), alpha=share)
        self.backup_share.add_(output.recovering, alpha=share)
        return self._delay(self.processed_actions.index_copy(1, self._order, self.output.targets))

    def reset(self, env_ids: Tensor | slice | None = None) -> None:
        super().reset(env_ids)
        ids = slice(None) if env_ids is None else env_ids
        self.controller.reset(ids)
        self._delay.reset(ids)
        self.sensors.reset(ids)
        self.loads.reset(ids)
