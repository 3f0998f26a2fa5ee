"""Whether the shield that training runs is right on a device, and how fast: a report to send us."""

import copy
import platform
import time
from collections.abc import Iterator

import torch
import warp as wp
from torch import Tensor
from torch.nn.functional import pad

from safemind import __version__
from safemind.benchmarks.problems import random_problems, record_walk
from safemind.benchmarks.timing import Timing
from safemind.dynamics import State
from safemind.qp import solve_qp
from safemind.runtime.bundle import Bundle
from safemind.semantics.zones import NO_CEILING
from safemind.shield.fast_guard import FastGuard
from safemind.shield.filter import FilterCfg, SafetyFilter
from safemind.shield.guard import Guard
from safemind.shield.weights import ready_parts, start_from_ready_shield

_TOLERANCE = 2e-3
_TICKS, _PROBLEMS = 20, 256


def device_report(bundle: Bundle, device: str, robots: int) -> Iterator[tuple[str, bool]]:
    """Lines, and whether each is good. The kernels on `device` are compared with plain torch on the CPU."""
    name = torch.cuda.get_device_name(device) if device != "cpu" else platform.machine()
    versions = f"SafeMind {__version__}, torch {torch.__version__} for CUDA {torch.version.cuda}, Warp {wp.__version__}"
    yield f"{device}: {name}. {versions}.", True
    gaps, tick = _shield_gap(bundle, device, robots)
    for part, gap in (_qp_gaps(device) | gaps).items():
        yield f"{part}: off by {gap:.1e}, {'good' if gap <= _TOLERANCE else 'WRONG'}", gap <= _TOLERANCE
    yield f"One tick of {robots} robots: {tick}", True


def ready_guard(bundle: Bundle) -> tuple[Guard, Tensor]:
    """The shield that training for this bundle's robot starts from, and the bundle's settings."""
    safety_filter = SafetyFilter(FilterCfg(bundle.robot, terrain=bundle.uses_terrain))
    start_from_ready_shield(safety_filter)
    return Guard(safety_filter, ready_parts(bundle.robot).stepper), torch.from_numpy(bundle.settings.vector())


def _qp_gaps(device: str) -> dict[str, float]:
    def solved(place: str, backend: str) -> list[Tensor]:
        H, u_ref, A, b = (part.detach().to(place).requires_grad_() for part in problem)
        u = solve_qp(H, u_ref, A, b, backend=backend).u
        return [part.detach().cpu() for part in (u, *torch.autograd.grad(u.square().sum(), u_ref))]

    problem = [part.double() for part in random_problems(_PROBLEMS, 16)[:4]]
    pairs = zip(("QP solution", "QP gradient"), solved(device, "warp"), solved("cpu", "torch"), strict=True)
    return {name: float((ours - theirs).abs().max() / theirs.abs().max()) for name, ours, theirs in pairs}


@torch.no_grad()
def _shield_gap(bundle: Bundle, device: str, robots: int) -> tuple[dict[str, float], Timing]:
    plain, settings = ready_guard(bundle)
    walk, enforced = record_walk(bundle, _TICKS), plain.filter.every_barrier
    run = FastGuard(copy.deepcopy(plain).to(device), settings.to(device))
    states, targets = torch.tensor(walk.states), torch.tensor(walk.targets)
    goals = pad(torch.tensor(walk.commands).float(), (0, 1), value=NO_CEILING)
    memory, gaps, seconds = plain.initial_memory(states.shape[1]), [], []
    chosen, shared = (
        torch.arange(robots) % len(memory),
        [row.repeat(robots, 1).to(device) for row in (settings, enforced)],
    )
    for state, goal, wanted in zip(states, goals, targets, strict=True):
        expected = plain(State.unpack(state), goal, wanted, memory, settings, enforced)
        packed, *rest = (part[chosen].to(device) for part in (state, goal, wanted, memory))
        start = time.perf_counter()
        actual = run(State.unpack(packed), *rest, *shared).filtered.targets.cpu()
        seconds.append(time.perf_counter() - start)
        gaps.append((actual - expected.filtered.targets[chosen]).abs().max())
        memory = expected.memory
    return {"Filtered targets [rad]": float(torch.stack(gaps).max())}, Timing.of(seconds[1:])
