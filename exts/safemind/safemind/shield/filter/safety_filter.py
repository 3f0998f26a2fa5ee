"""One tick: targets → torque → QP → targets.

    min ½ δᵀ (R + GᵀQG) δ   s.t.   barrier rows (soft),   |δ| ≤ 1 and the torque range (hard)

δ is the torque correction as a share of the largest one allowed. All state is in `memory`, which starts as zeros.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from safemind.barriers import Context
from safemind.common.layout import Layout
from safemind.common.linalg import Constants, all_finite, matvec, norm
from safemind.common.tracing import outside_kernel
from safemind.dynamics import RigidBodyModel, State, contact_dynamics, track_ground
from safemind.qp import QPSolution, QPStatus, solve_qp
from safemind.robots import load_robot
from safemind.shield.filter import condition
from safemind.shield.filter.barrier_set import BarrierSet
from safemind.shield.filter.config import FilterCfg
from safemind.shield.filter.features import FEATURES, HISTORY, RISK_CONTEXT, Features
from safemind.shield.filter.hindsight import Promise, hindsight_sizes, look_back, remember, unexplained_power
from safemind.shield.risk import AdapterState, MetaAdapter, Prior
from safemind.shield.risk.meta import Surprises
from safemind.shield.settings import Settings
from safemind.shield.uncertainty import Estimate, ResidualModel
from safemind.shield.uncertainty.sensor_level import JITTER_MEMORY, track_jitter
from safemind.terrains.scan import SCAN_POINTS

SLACK_TOLERANCE = 0.1
"""Soft rows always give a little. The status is RELAXED once one gives more than this, in units of h."""
_TARGET_TIMES = {"recent_targets": 0.008, "earlier_targets": 0.025}
_BLINDNESS = 0.25
"""With no terrain heights at all, a filter that takes them widens every sigma by this share."""
_IDLE = 1e3
"""Taken off a row's bound, it leaves the row slack whatever the correction."""
_PLAUSIBLE = 1e3
"""No sensed quantity is this large, in SI units."""


class Trace(NamedTuple):
    """What training needs to know about a tick."""

    h: Tensor
    """Like the next two, for each state row."""
    rate: Tensor
    mode: Tensor
    ahead: condition.Forecast
    correction: Tensor
    """δ"""
    features: Tensor
    """The residual model's input for the targets that were sent."""
    acceleration: Tensor
    """The nominal model's, for those targets."""
    height: Tensor
    """Of the base over the ground, (B,)."""
    up: Tensor
    """Like the next two, in the base frame."""
    feet: Tensor
    leg_jacobian: Tensor
    """Of each foot against its own leg's joints, (B, 4, 3, 3)."""
    met: Surprises
    """For the window that ends on this tick, if one does."""


class FilterOutput(NamedTuple):
    targets: Tensor
    status: Tensor
    margins: Tensor
    """Each barrier's smallest h, in the order of `SafetyFilter.barriers.names`."""
    binding: Tensor
    """1 for each barrier that shaped the result."""
    slack: Tensor
    """The largest shortfall of any row, (B,)."""
    alpha: Tensor
    """For the state barriers, which come first."""
    kappa: Tensor
    variance: Tensor
    """Total epistemic and aleatoric variance, in units of the typical model error, (B, 2)."""
    scored: Tensor
    """For each state barrier, how many of its rows were held to their bound of one window ago."""
    exceeded: Tensor
    """How many of those moved worse than it."""
    memory: Tensor
    trace: Trace


class SafetyFilter(Constants):
    def __init__(self, cfg: FilterCfg, backend: str = "auto") -> None:
        super().__init__()
        robot = load_robot(cfg.robot)
        self.model, self.barriers = RigidBodyModel(robot), BarrierSet(robot, cfg.barriers, cfg.terrain)
        self.cfg, self.backend = replace(cfg, barriers=self.barriers.names), backend
        self.features = Features(robot)
        self.residual = ResidualModel(FEATURES, self.features.acceleration_scale, cfg.members, cfg.hidden, HISTORY)
        self.adapter = MetaAdapter([barrier.alpha for barrier in self.barriers.on_state], RISK_CONTEXT, cfg.adapter)
        self.cost = nn.Parameter(torch.zeros(3))
        """Learned logarithms of Q's weights on the base's translation, its rotation and the joints."""
        self.cost_blocks = self.constant(np.repeat(np.eye(3), [3, 3, 12], axis=1))
        self.is_torque = self.constant([name == "torque" for name in self.barriers.names])
        self.is_translation = self.constant(np.arange(18) < 3)
        self.eye = self.constant(np.eye(12))
        self.resting = self.constant(State.resting(robot.spec.default_joint_pos).packed()[0].tolist())
        """A harmless packed state, without terrain heights."""

        self.settings_layout = Layout({name: len(value) for name, value in Settings.of(robot.spec).fields().items()})
        qp_rows = (1 if cfg.composite else self.barriers.state_rows) + self.barriers.input_rows
        thetas = 2 * self.adapter.count
        self.memory_layout = Layout(
            {"started": 1, "footholds": 12, "slope": 2, "active_set": qp_rows + 12}
            | dict.fromkeys(_TARGET_TIMES, 12)
            | dict(zip(AdapterState._fields, (thetas, thetas, thetas, 1, 1), strict=True))
            | hindsight_sizes(self.barriers.state_rows)
            | JITTER_MEMORY
        )

    def initial_memory(self, batch: int) -> Tensor:
        return self.eye.new_zeros(batch, self.memory_layout.size)

    def example_state(self, batch: int) -> Tensor:
        """Packed, for tracing."""
        return pad(self.resting, (0, SCAN_POINTS * self.cfg.terrain)).repeat(batch, 1)

    def window(self, dt: Tensor) -> Tensor:
        """The look-ahead, as a whole number of ticks [s]."""
        return (self.cfg.window / dt - 0.01).ceil() * dt

    def context(self, state: State, memory: dict[str, Tensor], settings: dict[str, Tensor]) -> Context:
        """The nominal model at `state`."""
        motion = self.model(state)
        past = memory["footholds"].reshape(-1, 4, 3), memory["slope"], memory["started"]
        ground = track_ground(state, motion, self.model.foot_radius, *past, settings["dt"])
        dynamics = contact_dynamics(self.model, motion, state.foot_contact, ground.normal)
        return Context(state, motion, ground, dynamics, settings)

    def forward(
        self, state: State, targets: Tensor, memory: Tensor, settings: Tensor, enforced: Tensor | None = None
    ) -> FilterOutput:
        """Filter (B, 12) joint targets. `settings` is `Settings.vector()`.

        Barriers with a 0 in `enforced`, (B, barriers), are watched but make no correction. The torque bounds stay.

        Where an input is not finite or not plausible, the status is INVALID_INPUT, the targets are the joints' own
        positions, so that the drives only damp, and the memory restarts.
        """
        sensed, heights = state._replace(terrain_heights=None).packed(), None
        if self.cfg.terrain:
            heights = (
                sensed.new_full((1, SCAN_POINTS), torch.nan) if state.terrain_heights is None else state.terrain_heights
            )
            heights = torch.where(heights.abs() + torch.zeros_like(sensed[:, :1]) < _PLAUSIBLE, heights, torch.nan)
        fallback = torch.where(state.joint_pos.abs() < _PLAUSIBLE, state.joint_pos, self.features.default_joint_pos)
        sane = all_finite(torch.cat([sensed, targets, memory], dim=1)) & (sensed.abs().amax(1) < _PLAUSIBLE)
        sane = (sane & (norm(state.base_quat_wxyz) > 0.5))[:, None]
        output = self._tick(
            State.unpack(torch.where(sane, sensed, self.resting))._replace(terrain_heights=heights),
            torch.where(sane, targets, self.features.default_joint_pos),
            self.memory_layout.split(torch.where(sane, memory, 0.0)),
            self.settings_layout.split(settings),
            torch.ones_like(self.is_torque) if enforced is None else enforced,
        )
        good = sane & (output.status != int(QPStatus.INVALID_INPUT))[:, None]
        return output._replace(
            targets=torch.where(good, output.targets, fallback),
            status=torch.where(good[:, 0], output.status, int(QPStatus.INVALID_INPUT)),
            memory=torch.where(good, output.memory, 0.0),
        )

    def _learned(self, features: Tensor, risk_context: Tensor, risk: Tensor) -> tuple[Estimate, Prior, Tensor]:
        # The residual model learns from its likelihood alone: the QP's losses would teach it to understate the risk.
        with torch.no_grad():
            estimate = self.residual(features)
        return estimate, self.adapter.prior(risk_context, risk), self.cost.tanh() + torch.zeros_like(features[:, :1])

    def solve(
        self, H: Tensor, A: Tensor, b: Tensor, lower: Tensor, upper: Tensor, softness: Tensor, active: Tensor
    ) -> QPSolution:
        options = {"softness": softness, "warm_start": active, "refine": False}
        return solve_qp(H, torch.zeros_like(lower), A, b, lower, upper, self.backend, **options, max_iterations=100)

    def _tick(
        self, state: State, targets: Tensor, past: dict[str, Tensor], settings: dict[str, Tensor], enforced: Tensor
    ) -> FilterOutput:
        kp, dt, barriers = settings["kp"], settings["dt"], self.barriers
        window = self.window(dt)
        context = self.context(state, past, settings)
        rows, feet = barriers.state(context), context.motion.feet

        # Clamping the targets, not the torque, passes an acceptable target on bit for bit.
        idle = state.joint_pos + settings["kd"] * state.joint_vel / kp
        low, high = barriers.torque_range(context)
        wanted = torch.minimum(torch.maximum(targets, idle + low / kp), idle + high / kp)
        torque = kp * (wanted - idle)
        past = past | {name: torch.where(past["started"] > 0, past[name], wanted.detach()) for name in _TARGET_TIMES}

        features, acceleration = self.features(context, past, wanted, torque)
        risk_context, risk = self.features.risk_context(past), settings["risk"] + torch.zeros_like(torque[:, :1])
        estimate, prior, log_cost = outside_kernel(self._learned, features, risk_context, risk)
        estimate = estimate.scaled((self.cfg.window / window).sqrt())._replace(
            mean=estimate.mean * settings["residual"]
        )
        prior = prior._replace(
            theta=torch.where(settings["learned_gains"] > 0, prior.theta, self.adapter.nominal(risk))
        )
        aleatoric = estimate.aleatoric
        # Over the window, a wrong velocity moves the base as far as this much wrong acceleration would.
        doubt = (2 * settings["lin_vel_std"] / window).square() * self.is_translation
        mismatch = unexplained_power(past) * self.features.acceleration_unit.square()
        estimate = estimate._replace(aleatoric=aleatoric + doubt, mismatch=mismatch)
        if state.terrain_heights is not None:
            unknown = (state.terrain_heights != state.terrain_heights).to(dt.dtype).mean(1, keepdim=True)
            estimate = estimate.scaled(1 + _BLINDNESS * unknown)
        adapted = AdapterState(*(past[name] for name in AdapterState._fields))
        alpha, kappa = self.adapter.gains(prior, adapted.smoothed * settings["adaptation"], settings["max_kappa"])
        kappa = torch.where(settings["fixed_kappa"] > 0, settings["fixed_kappa"], kappa)
        # kappa answers to the risk level alone, so the losses through the QP must not move it.
        row_alpha, row_kappa = barriers.per_row(alpha), barriers.per_row(kappa.detach())

        reach = settings["max_correction"] * settings["max_torque"]
        gain = context.dynamics.gain * reach
        ahead = condition.forecast(rows, acceleration, gain, estimate, window * settings["ito"])
        state_softness, input_softness = barriers.softness.split([barriers.state_rows, barriers.input_rows])
        state_on, input_on = (enforced @ barriers.rows_of).split([barriers.state_rows, barriers.input_rows], dim=-1)
        kept = rows._replace(mode=rows.mode * state_on)
        if self.cfg.composite:
            rule, share = condition.composite(kept, ahead, estimate, row_alpha, row_kappa, window, self.cfg.sharpness)
            state_softness = state_softness.amin(0, keepdim=True)
        else:
            rule, share = condition.per_barrier(kept, ahead, row_alpha, row_kappa, window), kept.mode.abs()
        inputs = [barrier(context, torque) for barrier in barriers.on_input]
        b = torch.cat([rule.b, *(row.bound for row in inputs if row.bound is not None)], dim=1)
        b = b - _IDLE * (1 - pad(input_on, (int(rule.b.shape[1]), 0), value=1.0))
        weights = (
            (log_cost * settings["learned_gains"]).exp() @ self.cost_blocks / (4 * self.features.acceleration_unit)
        )
        weighted_gain = weights[..., None] * gain
        solution = outside_kernel(
            self.solve,
            self.eye + weighted_gain.transpose(1, 2) @ weighted_gain,
            torch.cat([rule.A, *(row.gain * reach for row in inputs if row.gain is not None)], dim=1),
            b,
            ((low - torque) / reach).clamp(-1, 0),
            ((high - torque) / reach).clamp(0, 1),
            torch.cat([state_softness, input_softness]) + torch.zeros_like(b),
            past["active_set"],
        )
        extra = solution.u * reach
        sent = wanted + extra / kp

        with torch.no_grad():
            on_state, on_input, _ = solution.active.split([int(rule.b.shape[1]), barriers.input_rows, 12], dim=1)
            on_state = on_state * share
            sent_features, sent_acceleration = self.features(context, past, sent, torque + extra)
            promise = Promise(
                velocity=state.velocity(),
                acceleration=sent_acceleration,
                expected_residual=estimate.mean,
                aleatoric=aleatoric,
                moved=rows.moved(),
                mode=rows.mode,
                motion=ahead.mean + matvec(ahead.gain, solution.u),
                sigma=ahead.sigma,
                kappa=row_kappa,
                loosening=on_state * (rows.h + rows.rate / row_alpha).clamp(-1, 1),
            )
            review = look_back(past, promise, self.features.acceleration_unit, window, dt)
            gradients = (
                self.adapter.alpha_gradient(review.loosening, rows.h) * review.scored,
                risk * review.scored - review.exceeded,
            )
            gradient = torch.cat([barriers.mean_per_barrier(part) for part in gradients], dim=1)
            memory = (
                remember(past, promise, review, dt)
                | track_jitter(past, state, dt)
                | self.adapter.advance(prior, adapted, gradient, settings["max_kappa"], dt)._asdict()
                | {name: sent + (past[name] - sent) * (-dt / time).exp() for name, time in _TARGET_TIMES.items()}
                | {"started": torch.ones_like(past["started"]), "active_set": solution.active}
                | {"footholds": context.ground.footholds_w.flatten(1), "slope": context.ground.slope_w}
            )
            binding = torch.cat([on_state, on_input], dim=1) @ barriers.rows_of.transpose(0, 1)
            clipped = (wanted != targets).to(binding.dtype).amax(1, keepdim=True)
            slack = solution.slack.amax(1)
            slight = (solution.status == int(QPStatus.RELAXED)) & (slack < SLACK_TOLERANCE)
            spreads = torch.stack([estimate.epistemic(), estimate.aleatoric], dim=1)
        return FilterOutput(
            targets=sent,
            status=torch.where(slight, int(QPStatus.OPTIMAL), solution.status),
            margins=barriers.margins(rows, inputs),
            binding=(binding + clipped * self.is_torque).clamp(max=1),
            slack=slack,
            alpha=alpha,
            kappa=kappa,
            variance=(spreads / self.features.acceleration_unit.square()).mean(2),
            scored=review.scored @ barriers.state_rows_of.transpose(0, 1),
            exceeded=review.exceeded @ barriers.state_rows_of.transpose(0, 1),
            memory=self.memory_layout.join(memory),
            trace=Trace(
                rows.h,
                rows.rate,
                rows.mode,
                ahead,
                solution.u,
                sent_features,
                sent_acceleration,
                context.ground.height,
                context.motion.up,
                feet.position,
                torch.stack([feet.jacobian[:, leg, :, 6 + 3 * leg : 9 + 3 * leg] for leg in range(4)], dim=1),
                Surprises(risk_context, review.surprise, review.scored),
            ),
        )
