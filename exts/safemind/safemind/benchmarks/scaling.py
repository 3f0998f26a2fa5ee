"""How the filter's time and memory grow with the number of environments."""

import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch.profiler import ProfilerActivity, profile

from safemind.benchmarks.device_check import ready_shield
from safemind.benchmarks.problems import record_walk
from safemind.benchmarks.timing import Timing
from safemind.common.files import atomic_file
from safemind.control.controller import TorchController
from safemind.model import State
from safemind.runtime.bundle import Bundle

_WARM_UP, _STARTS = 5, 8


class Size(NamedTuple):
    environments: int
    tick: Timing
    peak_bytes: int


@torch.no_grad()
def scaling(bundle: Bundle, counts: Sequence[int], device: str, ticks: int) -> Iterator[Size]:
    """The shield alone, as training runs it, on recorded walking. Memory is the peak of all its tensors."""
    shield, length = ready_shield(bundle).to(device), _WARM_UP + ticks
    walk = record_walk(bundle, _STARTS * length)
    # Stretches of the recording stand side by side, as further robots.
    states, targets = (torch.cat(torch.tensor(p, device=device).split(length), 1) for p in (walk.states, walk.targets))
    for count in counts:
        chosen, seconds = torch.arange(count, device=device) % states.shape[1], []
        controller = TorchController(shield, bundle.settings, count)
        with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as allocations:
            controller.filter_targets(State.unpack(states[0, chosen]), targets[0, chosen])
        for state, wanted in zip(states[1:], targets[1:], strict=True):
            inputs, start = (State.unpack(state[chosen]), wanted[chosen]), time.perf_counter()
            if controller.filter_targets(*inputs).memory.is_cuda:
                torch.cuda.synchronize()
            seconds.append(time.perf_counter() - start)
        yield Size(count, Timing.of(seconds[_WARM_UP - 1 :]), controller.memory.nbytes + _peak(allocations))


def _peak(allocations: profile) -> int:
    assert allocations.profiler and allocations.profiler.kineto_results
    events: list[Any] = [event for event in allocations.profiler.kineto_results.events() if event.name() == "[memory]"]
    changes = torch.tensor([event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())])
    return int(changes.cumsum(0).max())


def plot(sizes: Sequence[Size], path: Path) -> None:
    from matplotlib.figure import Figure

    figure, counts = Figure((8, 3.2), layout="constrained"), [size.environments for size in sizes]
    curves = {
        "One tick [ms]": [1e3 * size.tick.median for size in sizes],
        "Peak memory [MB]": [size.peak_bytes / 1e6 for size in sizes],
    }
    for axes, (label, values) in zip(figure.subplots(1, 2), curves.items(), strict=True):
        axes.loglog(counts, [values[-1] * count / counts[-1] for count in counts], "--", color="0.6", label="linear")
        axes.loglog(counts, values, "o-", label="measured")
        axes.set(xlabel="Environments", ylabel=label)
        axes.set_xticks(counts, [f"{count:,}" for count in counts])
        axes.minorticks_off()
        axes.legend(frameon=False)
    with atomic_file(path) as scratch:
        figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=100)
