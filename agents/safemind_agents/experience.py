"""One rollout of the filter's ticks, each paired with what followed a window later."""

import math
from collections import defaultdict, deque
from typing import NamedTuple

import torch
from torch import Tensor

from safemind.control.controller import Tick
from safemind.model.prediction_error import PERIOD, whole_ticks
from safemind.projection import SafetyFilter
from safemind.projection.learning import Outcome, Replay, ResidualBatch
from safemind.projection.meta import NormalisedResiduals
from safemind.settings import keeps_a_limit

_SHOWN = ("targets", "margins", "slack", "binding", "alpha", "kappa")


class ReplayBatch(NamedTuple):
    """Flat samples. Replays are the first tick of each policy step, in the order of rsl_rl's storage."""

    residuals: ResidualBatch
    replays: Replay
    outcomes: Outcome
    settings: Tensor
    recovering: Tensor
    """Those two are for each replay. The second is 1 where the targets were the backup policy's."""


class ResidualLog:
    """Those of the latest windows. In any `lag` ticks on end, each robot has at most one window that ends."""

    def __init__(self, lag: int, windows: int) -> None:
        self._lag, self._pending = lag, list[NormalisedResiduals]()
        self._windows: deque[NormalisedResiduals] = deque(maxlen=windows)

    def add(self, residuals: NormalisedResiduals) -> None:
        self._pending.append(residuals)
        if len(self._pending) == self._lag:
            context, normalised, scored = map(torch.stack, zip(*self._pending, strict=True))
            self._windows.append(NormalisedResiduals(context[0], normalised.sum(0), scored.sum(0)))
            self._pending.clear()

    def latest(self) -> NormalisedResiduals | None:
        return NormalisedResiduals(*map(torch.stack, zip(*self._windows, strict=True))) if self._windows else None


class Experience:
    """Receives ticks during a rollout."""

    def __init__(self, safety_filter: SafetyFilter, dt: float, remembered: float = 3.0) -> None:
        """Normalised residuals are kept for `remembered` seconds."""
        self._filter, self._dt = safety_filter, dt
        self._lag = round(float(whole_ticks(PERIOD, torch.tensor(dt))) / dt)
        self.normalised_residuals = ResidualLog(self._lag, round(remembered / (self._lag * dt)))
        self.windows_per_period = math.ceil(safety_filter.cfg.adapter.period / (self._lag * dt) - 0.01)
        self._ticks: dict[str, list[Tensor]] = defaultdict(list)
        self._steps: list[tuple[Tensor, ...]] = []
        self._shown: dict[str, list[Tensor]] = defaultdict(list)

    def add(self, tick: Tick) -> None:
        output, given, recovering = tick.output.filtered, tick.output.given, tick.output.recovering
        trace = output.trace
        for name, value in {
            "started": self._filter.memory_layout.unpack(tick.memory).started[:, 0].clone(),
            "features": trace.features,
            "acceleration": trace.acceleration,
            "velocity": tick.state.velocity(),
            "window": trace.window,
            "h": trace.h,
            "rate": trace.rate,
            "mode": trace.mode,
        }.items():
            self._ticks[name].append(value)
        self.normalised_residuals.add(trace.residuals)
        if tick.phase == 0:
            replay = Replay(
                tick.state.packed(), given.targets, tick.memory.clone(), trace.correction, given.enforced, given.upset
            )
            self._steps.append((*replay, tick.settings.clone(), recovering))
        shown = {"wanted": given.targets, "recovering": recovering} | {name: getattr(output, name) for name in _SHOWN}
        for name, value in shown.items():
            self._shown[name].append(value)

    def _statistics(self) -> dict[str, float]:
        shown = {name: torch.cat(values) for name, values in self._shown.items()}
        violated, change = shown["margins"] < 0, shown["targets"] - shown["wanted"]
        limits = [keeps_a_limit(name) for name in self._filter.barriers.names]
        overall = {
            "violations": violated[:, limits].any(1),
            "interventions": change.abs().amax(1) > 0.01,
            "correction_rad": change.norm(dim=1),
            "slack": shown["slack"],
            "stepper": shown["recovering"],
        }
        statistics = {f"Safety/{tag}": float(values.float().mean()) for tag, values in overall.items()}
        each = {"Violations": violated, "Binding": shown["binding"], "Alpha": shown["alpha"], "Kappa": shown["kappa"]}
        for tag, values in each.items():
            means = zip(self._filter.barriers.names, values.float().mean(0).tolist(), strict=False)
            statistics |= {f"{tag}/{name}": mean for name, mean in means}
        return statistics

    def finish(self) -> tuple[ReplayBatch, dict[str, float]]:
        """The rollout's samples and its mean statistics, by TensorBoard tag. Starts a new rollout."""
        ticks = {name: torch.stack(values) for name, values in self._ticks.items()}
        count, lag = len(ticks["started"]), self._lag
        restarts, robots = (1 - ticks["started"]).cumsum(0), torch.arange(ticks["started"].shape[1])
        now = torch.arange(count, device=restarts.device)[:, None]

        def after(lags: Tensor | int) -> tuple[Tensor, Tensor]:
            """The tick so many later, and 1 where it lies in the same rollout and episode."""
            later = (now + lags).clamp(max=count - 1)
            return later, ((now + lags < count) & (restarts[later, robots] == restarts)).float()

        ends, measured = after((ticks["window"][..., 0] / self._dt).round().long())
        residual = (ticks["velocity"][ends, robots] - ticks["velocity"]) / ticks["window"] - ticks["acceleration"]
        later, whole = after(lag)
        later = later[:, 0]
        first = slice(None, None, count // len(self._steps))
        scored = (
            whole[first, :, None] * (ticks["mode"][later[first]] == ticks["mode"][first]) * ticks["mode"][first].abs()
        )
        *replays, settings, recovering = (torch.cat(part) for part in zip(*self._steps, strict=True))
        replay_batch = ReplayBatch(
            ResidualBatch(*(part.flatten(0, 1) for part in (ticks["features"], residual.nan_to_num(), measured))),
            Replay(*replays),
            Outcome(*(part.flatten(0, 1) for part in (ticks["h"][later[first]], ticks["rate"][later[first]], scored))),
            settings,
            recovering,
        )
        statistics = self._statistics()
        self._ticks.clear()
        self._steps.clear()
        self._shown.clear()
        return replay_batch, statistics
