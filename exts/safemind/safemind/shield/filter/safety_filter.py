"""One tick: look ahead, weigh the model's error, bound the targets, solve for the rows, and look back.

`condition` states the rows and `correction` the QP. All state is in `memory`, which starts as zeros.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from safemind.barriers import Context
from safemind.barriers.torque import sensed_range
from safemind.common.layout import Layout
from safemind.common.linalg import Constants, all_finite, between, matvec, norm
from safemind.common.status import QPStatus
from safemind.common.tracing import outside_kernel
from safemind.dynamics import RigidBodyModel, State
from safemind.robots import load_robot
from safemind.shield.filter import condition, hindsight
from safemind.shield.filter.barrier_set import BarrierSet, Rows
from safemind.shield.filter.config import FilterCfg
from safemind.shield.filter.correction import Correction, Corrector
from safemind.shield.filter.drives import Drives
from safemind.shield.filter.features import FEATURES, HISTORY, RISK_CONTEXT, Features
from safemind.shield.filter.outlook import Outlook, expected_arrival, look_ahead
from safemind.shield.filter.output import FilterOutput, Trace
from safemind.shield.filter.relief import Relief
from safemind.shield.risk import AdapterState, MetaAdapter, Prior
from safemind.shield.risk.adapter import nominal_kappa
from safemind.shield.risk.meta import Surprises
from safemind.shield.settings import Settings, guards_a_limit
from safemind.shield.uncertainty import Estimate, ResidualModel
from safemind.shield.uncertainty.sensor_level import JITTER_MEMORY, track_jitter
from safemind.terrains.scan import SCAN_POINTS

_BLINDNESS = 0.25
"""With no terrain heights at all, a filter that takes them widens every sigma by this share."""
_PLAUSIBLE = 1e3
"""No sensed quantity is this large, in SI units."""
_LARGEST_DEMAND = 3.0
"""Targets that ask for more than this many times the robot's torque are cut down before anything is predicted."""

Memory = dict[str, Tensor]


class Belief(NamedTuple):
    """What the learned parts add to the outlook."""

    features: Tensor
    risk_context: Tensor
    estimate: Estimate
    sensor_variance: Tensor
    """The aleatoric variance, without the state estimator's."""
    prior: Prior
    alpha: Tensor
    kappa: Tensor
    cost: Tensor
    """Q's weights, (B, 2)."""


class SafetyFilter(Constants):
    def __init__(self, cfg: FilterCfg, backend: str = "auto") -> None:
        super().__init__()
        robot = load_robot(cfg.robot)
        self.model, self.barriers = RigidBodyModel(robot), BarrierSet(robot, cfg.barriers, cfg.terrain)
        self.cfg = replace(cfg, barriers=self.barriers.names)
        self.features, self.drives, self.relief = Features(robot), Drives(), Relief(robot, self.barriers)
        self.corrector = Corrector(robot, self.barriers, self.cfg, self.features.acceleration_scale, backend)
        self.largest_demand = _LARGEST_DEMAND * robot.spec.limits.max_torque
        self.residual = ResidualModel(FEATURES, self.features.acceleration_scale, cfg.members, cfg.hidden, HISTORY)
        self.adapter = MetaAdapter([barrier.alpha for barrier in self.barriers.on_state], RISK_CONTEXT, cfg.adapter)
        self.cost = nn.Parameter(torch.zeros(2))
        """Learned logarithms of Q's weights on the base's translation and its rotation."""
        self.every_barrier = self.constant([1] * len(self.barriers.names))
        self.rated_torque = self.constant(robot.effort_limits)
        self.guards_a_limit = self.constant([guards_a_limit(barrier.name) for barrier in self.barriers.on_state])
        self.is_translation = self.constant(np.arange(18) < 3)
        self.resting = self.constant(State.resting(robot.spec.default_joint_pos).packed()[0].tolist())
        """A harmless packed state, without terrain heights."""

        self.settings_layout = Layout({name: len(value) for name, value in Settings.of(robot.spec).fields().items()})
        qp_rows = (1 if cfg.composite else self.barriers.state_rows) + self.barriers.input_rows
        thetas = 2 * self.adapter.count
        self.memory_layout = Layout(
            {"started": 1, "footholds": 12, "slope": 2, "active_set": qp_rows + 12}
            | Drives.MEMORY
            | Relief.MEMORY
            | dict(zip(AdapterState._fields, (thetas, thetas, thetas, 1, 1), strict=True))
            | hindsight.hindsight_sizes(self.barriers.state_rows)
            | JITTER_MEMORY
        )
        sizes = self.memory_layout.sizes
        self.lasting = self.constant(np.repeat([name in Drives.LASTING for name in sizes], list(sizes.values())))

    def initial_memory(self, batch: int) -> Tensor:
        return self.resting.new_zeros(batch, self.memory_layout.size)

    def example_state(self, batch: int) -> Tensor:
        """Packed, for tracing."""
        return pad(self.resting, (0, SCAN_POINTS * self.cfg.terrain)).repeat(batch, 1)

    def forward(
        self,
        state: State,
        targets: Tensor,
        memory: Tensor,
        settings: Tensor,
        enforced: Tensor | None = None,
        upset: Tensor | None = None,
        gain_scales: tuple[Tensor, Tensor] | None = None,
    ) -> FilterOutput:
        """Filter (B, 12) joint targets. `settings` is `Settings.vector()`.

        Barriers with a 0 in `enforced`, (B, barriers), are watched but make no correction. The torque's bounds stay.

        Where `upset`, (B, 1), is 1, the margins under the limits on torque and heat give way to balance.

        `gain_scales` are the true kp and kd over those of the settings, each (B, 12).

        Where an input is not finite or not plausible, the status is INVALID_INPUT, the targets are the joints' own
        positions, so that the drives only damp, and all the memory restarts but the delay and the motors' heat.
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
        upset = torch.zeros_like(targets[:, :1]) if upset is None else upset
        lasting = torch.where((self.lasting > 0) & (memory.abs() < torch.inf), memory, 0.0)
        values = self.settings_layout.split(settings)
        values |= {"told_kp": values["kp"], "told_kd": values["kd"]}
        values["joint_max_torque"] = torch.minimum(values["max_torque"], self.rated_torque)
        if gain_scales:
            values |= {"kp": values["kp"] * gain_scales[0], "kd": values["kd"] * gain_scales[1]}
        output = self._tick(
            State.unpack(torch.where(sane, sensed, self.resting))._replace(terrain_heights=heights),
            torch.where(sane, targets, self.features.default_joint_pos),
            self.memory_layout.split(torch.where(sane, memory, lasting)),
            values,
            self.every_barrier if enforced is None else enforced,
            upset,
        )
        good = sane & (output.status != int(QPStatus.INVALID_INPUT))[:, None]
        return output._replace(
            targets=torch.where(good, output.targets, fallback),
            status=torch.where(good[:, 0], output.status, int(QPStatus.INVALID_INPUT)),
            memory=torch.where(good, output.memory, lasting),
        )

    def _tick(
        self, state: State, targets: Tensor, past: Memory, settings: dict[str, Tensor], enforced: Tensor, upset: Tensor
    ) -> FilterOutput:
        reach = self.largest_demand / settings["kp"]
        targets = between(targets, state.joint_pos - reach, state.joint_pos + reach) + past["posture_offsets"]
        past = past | self.drives.started(past, between(targets, *sensed_range(state, settings)))

        outlook = look_ahead(self.model, self.drives, state, targets, past, settings)
        belief = self._believe(outlook, past)
        # kappa answers to the risk level alone, so the losses through the QP must not move it.
        kappa, context = belief.kappa.detach(), outlook.context

        arrival = expected_arrival(outlook, belief.estimate, self._input_kappa(kappa, enforced, settings), past, upset)
        bounded = self.barriers.bounds(context, arrival, targets, enforced)
        inputs = [barrier(context, arrival, bounded.targets) for barrier in self.barriers.on_input]

        rows = self.barriers.state(context)
        ahead = condition.forecast(rows, outlook, belief.estimate, self.barriers.per_row(belief.alpha))
        correction = self.corrector(
            outlook, bounded, rows, ahead, inputs, belief.estimate, kappa, belief.cost, enforced, past["active_set"]
        )

        with torch.no_grad():
            memory = self.drives(context, past, outlook.delay, correction.targets)
            memory |= self.relief(context, past, correction.shortfall, bounded.strain)
            promise = self._promise(outlook, belief, rows, ahead, correction)
            review = hindsight.look_back(past, promise, self.features.acceleration_unit, settings["dt"])
            memory |= hindsight.remember(past, promise, review, settings["dt"])
            memory |= self._adapt(belief.prior, rows, review, past, settings)
            memory |= track_jitter(past, state, settings["dt"])
            memory |= {"footholds": context.ground.footholds_w.flatten(1), "slope": context.ground.slope_w}
            memory |= {"started": torch.ones_like(past["started"]), "active_set": correction.solution.active}
            spreads = torch.stack([belief.estimate.epistemic(), belief.estimate.aleatoric], dim=1)
        return FilterOutput(
            targets=correction.targets,
            status=correction.status,
            margins=self.barriers.margins(rows, inputs),
            binding=(correction.binding + bounded.binding + self.relief.acting(past)).clamp(max=1),
            slack=correction.solution.slack.amax(1),
            alpha=belief.alpha,
            kappa=belief.kappa,
            variance=(spreads / self.features.acceleration_unit.square()).mean(2),
            scored=review.scored @ self.barriers.state_rows_of.transpose(0, 1),
            exceeded=review.exceeded @ self.barriers.state_rows_of.transpose(0, 1),
            memory=self.memory_layout.join(memory),
            trace=Trace(
                h=rows.h,
                rate=rows.rate,
                mode=rows.mode,
                sigma=promise.sigma,
                gain=ahead.psi.gain * (self.corrector.torque_unit / settings["kp"]).unsqueeze(-2),
                correction=correction.solution.u,
                window=outlook.window,
                features=belief.features,
                acceleration=promise.acceleration,
                height=context.ground.height,
                up=context.motion.up,
                normal=context.ground.normal,
                feet=context.motion.feet.position,
                inverse_leg_jacobians=outlook.inverse_leg_jacobians,
                sole_velocity=matvec(context.dynamics.sole_jacobian, state.velocity()[:, None]),
                needed_force=self._needed_force(context, past),
                met=Surprises(belief.risk_context, review.surprise, review.scored),
            ),
        )

    @staticmethod
    def _needed_force(context: Context, past: Memory) -> Tensor:
        change = (context.state.velocity() - past["last_velocity"]) * past["started"]
        return matvec(context.motion.mass_matrix, change / context.limits["dt"]) + context.motion.bias

    def _input_kappa(self, kappa: Tensor, enforced: Tensor, settings: dict[str, Tensor]) -> Tensor:
        """For the bounds on the targets: the mean over the enforced limits' barriers, or with none the nominal one."""
        on = enforced[..., : self.adapter.count] * self.guards_a_limit + torch.zeros_like(kappa)
        count, nominal = on.sum(1, keepdim=True), torch.minimum(nominal_kappa(settings["risk"]), settings["max_kappa"])
        nominal = torch.where(settings["fixed_kappa"] > 0, settings["fixed_kappa"], nominal)
        return torch.where(count > 0, (kappa * on).sum(1, keepdim=True) / count.clamp(min=1e-3), nominal)

    def _believe(self, outlook: Outlook, past: Memory) -> Belief:
        settings, heights, window = outlook.context.limits, outlook.context.state.terrain_heights, outlook.window
        features, risk_context = self.features(outlook, past), self.features.risk_context(past)
        risk = settings["risk"] + torch.zeros_like(window)
        learned, prior, log_cost = outside_kernel(self._learned, features, risk_context, risk)

        # Over the window, a wrong velocity moves the base as far as this much wrong acceleration would.
        estimator_variance = (settings["lin_vel_std"] / window).square() * self.is_translation
        estimate = learned._replace(
            mean=learned.mean * settings["residual"],
            aleatoric=learned.aleatoric + estimator_variance,
            mismatch=hindsight.unexplained_power(past) * self.features.acceleration_unit.square(),
        )
        if heights is not None:
            estimate = estimate.scaled(1 + _BLINDNESS * (heights != heights).to(window.dtype).mean(1, keepdim=True))

        theta = torch.where(settings["learned_gains"] > 0, prior.theta, self.adapter.nominal(risk))
        prior, cost = prior._replace(theta=theta), (log_cost * settings["learned_gains"]).exp()
        alpha, kappa = self.adapter.gains(prior, past["smoothed"] * settings["adaptation"], settings["max_kappa"])
        kappa = torch.where(settings["fixed_kappa"] > 0, settings["fixed_kappa"], kappa)
        return Belief(features, risk_context, estimate, learned.aleatoric, prior, alpha, kappa, cost)

    def _learned(self, features: Tensor, risk_context: Tensor, risk: Tensor) -> tuple[Estimate, Prior, Tensor]:
        # The residual model learns from its likelihood alone: the QP's losses would teach it to understate the risk.
        with torch.no_grad():
            estimate = self.residual(features)
        return estimate, self.adapter.prior(risk_context, risk), self.cost.tanh() + torch.zeros_like(features[:, :1])

    def _promise(
        self, outlook: Outlook, belief: Belief, rows: Rows, ahead: condition.Forecast, correction: Correction
    ) -> hindsight.Promise:
        """How each row should move over the window, under the targets that are sent."""
        window, estimate, kappa = outlook.window, belief.estimate, self.barriers.per_row(belief.kappa)
        acceleration = outlook.acceleration(correction.targets - outlook.targets)
        move, _ = condition.moved_by(rows, (acceleration + estimate.mean) * window, window)
        ito = matvec(rows.curvature, estimate.diagonal()) * (window / 2)
        return hindsight.Promise(
            velocity=outlook.context.state.velocity(),
            acceleration=acceleration,
            expected_residual=estimate.mean,
            aleatoric=belief.sensor_variance,
            moved=rows.moved(),
            mode=rows.mode,
            motion=move / window + ito * outlook.context.limits["ito"],
            sigma=ahead.sigma / ahead.reach,
            kappa=condition.margin(rows, ahead, kappa) / ahead.sigma,
            loosening=correction.active * (rows.h + rows.rate / self.barriers.per_row(belief.alpha)).clamp(-1, 1),
            window=window,
        )

    def _adapt(
        self, prior: Prior, rows: Rows, review: hindsight.Review, past: Memory, settings: dict[str, Tensor]
    ) -> Memory:
        gradients = (
            self.adapter.alpha_gradient(review.loosening, rows.h) * review.scored,
            settings["risk"] * review.scored - review.exceeded,
        )
        gradient = torch.cat([self.barriers.mean_per_barrier(part) for part in gradients], dim=1)
        state = AdapterState(*(past[name] for name in AdapterState._fields))
        return self.adapter.advance(prior, state, gradient, settings["max_kappa"], settings["dt"])._asdict()
