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
from safemind.control.compiled import CompiledShield
from safemind.control.shield import TorchShield
from safemind.control.weights import ready_parts
from safemind.model import State
from safemind.qp import solve_qp
from safemind.runtime.bundle import Bundle
from safemind.settings import NO_CEILING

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


def ready_shield(bundle: Bundle) -> TorchShield:
    """The one that training for this bundle's robot starts from."""
    return TorchShield(*ready_parts(bundle.robot, bundle.uses_terrain)[:2])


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
    shield, settings = ready_shield(bundle), torch.from_numpy(bundle.settings.vector())
    walk, enforced = record_walk(bundle, _TICKS), shield.filter.every_barrier
    plain, run = CompiledShield(shield, fuse=False), CompiledShield(copy.deepcopy(shield).to(device))
    states, targets = torch.tensor(walk.states), torch.tensor(walk.targets)
    goals = pad(torch.tensor(walk.commands).float(), (0, 1), value=NO_CEILING)
    memory, gaps, seconds = shield.initial_memory(states.shape[1]), [], []
    chosen, shared = (
        torch.arange(robots) % len(memory),
        [row.repeat(robots, 1).to(device) for row in (settings, enforced)],
    )
    for state, goal, wanted in zip(states, goals, targets, strict=True):
        expected = plain(State.unpack(state), goal, wanted, memory, settings[None], enforced)
        packed, *rest = (part[chosen].to(device) for part in (state, goal, wanted, memory))
        start = time.perf_counter()
        actual = run(State.unpack(packed), *rest, *shared).filtered.targets.cpu()
        seconds.append(time.perf_counter() - start)
        gaps.append((actual - expected.filtered.targets[chosen]).abs().max())
        memory = expected.memory
    return {"Filtered targets [rad]": float(torch.stack(gaps).max())}, Timing.of(seconds[1:])
