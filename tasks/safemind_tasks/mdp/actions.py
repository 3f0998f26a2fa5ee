"""The action term that runs the shield at every physics step."""

import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from isaaclab.envs.mdp.actions.joint_actions import JointPositionAction
from torch import Tensor

from safemind.dynamics import State
from safemind.robots import load_robot
from safemind.semantics.zones import NO_CEILING
from safemind.shield.fast_guard import FastGuard
from safemind.shield.filter import FilterCfg, FilterOutput, SafetyFilter
from safemind.shield.guard import Guard
from safemind.shield.port import Tick
from safemind.shield.settings import Settings
from safemind.shield.training_settings import for_own_policy
from safemind.shield.weights import ready_parts, start_from_ready_shield
from safemind.walking import rewards
from safemind.walking.snapshot import Snapshot
from safemind_tasks.mdp.actions_cfg import ShieldedJointPositionActionCfg
from safemind_tasks.mdp.beside_physics import BesidePhysics
from safemind_tasks.mdp.delay import TargetDelay
from safemind_tasks.mdp.drawn_settings import DrawnSettings
from safemind_tasks.mdp.gains import nominal_gains
from safemind_tasks.mdp.policy_interface import Wiring, describe_policy
from safemind_tasks.mdp.sensing import Sensors, origin_velocity, positions


class ShieldedJointPositionAction(JointPositionAction):
    """Joint position targets, filtered and then delayed. It implements `safemind.shield.port.ShieldTerm`."""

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
        self.filter = SafetyFilter(structure).to(self.device)
        kp, kd = nominal_gains(cfg, self._asset.cfg, spec.joint_names, env.physics_dt)
        settings = Settings(
            kp=kp,
            kd=kd,
            limits=spec.limits,
            rate_hz=1 / env.physics_dt,
            risk=cfg.risk,
            max_kappa=cfg.max_kappa,
            barriers=self.filter.barriers.by_default if barriers is None else None,
            without=tuple(cfg.without),
            recovery=cfg.recovery,
            avoid_edges=cfg.avoid_edges,
            grip=cfg.grip,
        )
        self.settings = for_own_policy(settings, robot).with_limits(cfg.limits)
        self.drawn = DrawnSettings(
            self.settings, robot, self.filter.barriers.names, self.num_envs, self.device, cfg.randomized_from
        )
        if cfg.pretrained:
            start_from_ready_shield(self.filter)
        self.enabled = cfg.enabled
        stepper = None if cfg.randomized_from is None else ready_parts(spec.name).stepper
        self._guard = Guard(self.filter, stepper).to(self.device)
        self._shield = FastGuard(self._guard, self.drawn.vectors[0], cfg.enabled and cfg.compiled)
        if not self._shield.fused:
            self.drawn.cohorts = 1
        self._guard_memory = self._guard.initial_memory(self.num_envs)
        self.memory = self._guard.memory_layout.split(self._guard_memory)["filter"]
        self._goal = torch.tensor([*[math.nan] * 3, NO_CEILING], device=self.device).repeat(self.num_envs, 1)
        self.observer: Callable[[Tick], None] | None = None
        self.output: FilterOutput | None = None
        """The latest tick's."""
        self.snapshot: Snapshot | None = None
        """The true state after this step, once a reward or a termination has asked for it."""
        self.previous_actions = torch.zeros_like(self._raw_actions)
        self.correction = torch.zeros(self.num_envs, device=self.device)
        """The mean over this step's ticks of the length of the QP's change to the action."""
        self.shortfall = torch.zeros(self.num_envs, device=self.device)
        """The same mean of how far the barriers were into, and past, the last part of their range."""
        self._scales = (self._scale + torch.zeros_like(self._raw_actions))[0]
        self._offsets = (self._offset + torch.zeros_like(self._raw_actions))[0]
        self._delay = TargetDelay(self._raw_actions, *(round(time / env.physics_dt) for time in cfg.delay_range))
        has_spare_core = self.device == "cpu" and len(os.sched_getaffinity(0)) > 1
        self._beside = BesidePhysics(env.scene) if has_spare_core and self._shield.fused else None

        # Newton can run a whole step's physics in one call, which would leave the filter at the policy's rate.
        if env._physics_handles_decimation:
            env.sim.physics_manager.set_decimation(1)
            env._physics_handles_decimation = False
        self._ticks = env.cfg.decimation

    @property
    def wanted(self) -> Tensor:
        return self.processed_actions[:, self._order]

    @property
    def joint_offsets(self) -> Tensor:
        """What the shield will add to the next targets, in the filter's joint order."""
        return self._guard.joint_offsets(self._guard_memory, "footing" not in self.settings.without) * self.enabled

    @property
    def pace(self) -> Tensor:
        """The share of the command that the policy should be given, (N, 1)."""
        return 1 - self.filter.memory_layout.split(self.memory)["slowing"] * self.enabled

    def _command(self) -> Tensor | None:
        commands, name = self._env.command_manager, self.cfg.command_name
        return commands.get_command(name) if name in commands.active_terms else None

    def target_change(self, action_change: Tensor) -> Tensor:
        return (action_change * self._scales)[:, self._order]

    def tracking_error(self) -> Tensor | None:
        if (command := self._command()) is None:
            return None
        return (command[:, :2] - origin_velocity(self._asset)[:, :2]).norm(dim=1)

    def describe_policy(self, groups: list[str], clip_actions: float | None = None) -> dict[str, Any]:
        clip = None if self.cfg.clip is None else self._clip[0]
        wiring = Wiring(
            self._joint_names, self._scales, self._offsets, clip, min(self.cfg.max_action, clip_actions or math.inf)
        )
        return describe_policy(self._env, self, groups, wiring)

    def process_actions(self, actions: Tensor) -> None:
        decimation = self._env.cfg.decimation
        if self._ticks != decimation:
            raise RuntimeError(f"The filter ran {self._ticks} times in a step of {decimation} physics steps.")
        self._ticks, self.snapshot = 0, None
        self.correction.zero_()
        self.shortfall.zero_()
        self.drawn.advance(self._env.common_step_counter)
        if (command := self._command()) is not None and command.shape[1] == 3:
            self._goal[:, :3] = command * self.pace
        self.previous_actions.copy_(self._raw_actions)
        super().process_actions(actions.nan_to_num().clamp(-self.cfg.max_action, self.cfg.max_action))

    @torch.no_grad()
    def apply_actions(self) -> None:
        if self._beside:
            self._beside.finish()
        if not self.enabled:
            arriving = self._delay(self.processed_actions)
        elif self._beside and (foreseen := self._delay.foreseen()) is not None:
            arriving = foreseen
            self._beside.start(partial(self._send_shielded, self.sensors.read(), self._ticks))
        else:
            arriving = self._send_shielded(self.sensors.read(), self._ticks)
        self._ticks += 1
        self._asset.set_joint_position_target_index(target=arriving, joint_ids=self._joint_ids)

    def _send_shielded(self, state: State, phase: int) -> Tensor:
        """Returns the targets that reach the drives now. It may run beside the physics, and so reads nothing of it."""
        wanted, drawn = self.wanted, self.drawn
        shifted = wanted + self.joint_offsets
        # Until physics has stepped once, the contact sensor still reports the previous episode.
        state.foot_contact.mul_(self.filter.memory_layout.split(self.memory)["started"])
        guarded = self._shield(state, self._goal, wanted, self._guard_memory, drawn.vectors, drawn.enforced)
        if self.observer is not None:
            self.observer(Tick(phase, state, self.memory, drawn.vectors, guarded))
        self._guard_memory.copy_(guarded.memory)
        self.output, share = guarded.filtered, 1 / self._env.cfg.decimation
        change = (self.output.targets - shifted) / self._scales[self._order]
        self.correction.add_(change.norm(dim=1) * (1 - guarded.recovering), alpha=share)
        self.shortfall.add_(rewards.shortfall(self.output.margins), alpha=share)
        return self._delay(self.processed_actions.index_copy(1, self._order, self.output.targets))

    def reset(self, env_ids: Tensor | slice | None = None) -> None:
        super().reset(env_ids)
        ids = slice(None) if env_ids is None else env_ids
        self._guard_memory[ids] = 0.0
        self._delay.reset(ids)
        self.sensors.reset(ids)
