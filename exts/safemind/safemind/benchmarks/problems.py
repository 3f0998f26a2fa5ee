"""What the benchmarks run on: random problems, and what the filter meets while walking."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from safemind.common.state import BODY_SIZE
from safemind.control.weights import ready_parts
from safemind.evaluation.chunks import Chunk, Job
from safemind.model import State
from safemind.qp import QPSolution
from safemind.runtime.bundle import Bundle
from safemind.sim.scenario import Scenario

_ROBOTS, _SETTLING = 16, 60
_SCENARIO = Scenario(push_force=(0.0, 0.0), push_per_kg=(1.5, 4.0), push_period=0.7)
_ROOM = 1e-3


class Walk(NamedTuple):
    """Each is (ticks, robots, ...)."""

    states: np.ndarray
    commands: np.ndarray
    targets: np.ndarray


def random_problems(batch: int, rows: int, inputs: int = 12, seed: int = 0, feasible: bool = True) -> list[Tensor]:
    """H, u_ref, A, b, lower and upper, in float64. The reference lies well outside, so many rows bind."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape: int) -> Tensor:
        return torch.randn(batch, *shape, generator=generator, dtype=torch.float64)

    root = normal(inputs, inputs)
    H = root @ root.mT / inputs + 0.3 * torch.eye(inputs)
    A, inside = normal(rows, inputs), normal(inputs)
    b = (A @ inside[..., None])[..., 0] - normal(rows).abs() if feasible else 2 + normal(rows)
    return [H, 2 * normal(inputs), A, b, inside - 0.1 - normal(inputs).abs(), inside + 0.1 + normal(inputs).abs()]


def record_walk(bundle: Bundle, ticks: int, robots: int = _ROBOTS, terrain: str = "T2") -> Walk:
    """Under frequent pushes."""
    scenario = replace(_SCENARIO, duration=ticks / _SCENARIO.rate_hz + 1)
    rollout, rows = Job(bundle, scenario, 0).start(Chunk(terrain, "safemind", 0, robots)), []
    for _ in range(ticks):
        command = rollout.operator.command()
        result = rollout.tick(command)
        rows.append((result["state"], command, result["wanted"]))
    return Walk(*map(np.array, zip(*rows, strict=True)))


@torch.no_grad()
def record_problems(bundle: Bundle, batch: int) -> list[Tensor]:
    """The filter's H, u_ref, A and b, with the rows that are nearest to binding first, each of unit length.

    The peers have no soft rows, so each row is moved back to where the filter's own solution left it.
    """
    walk, recorded = record_walk(bundle, _SETTLING + -(-batch // _ROBOTS)), []
    safety_filter, settings = ready_parts(bundle.robot).filter, torch.from_numpy(bundle.settings.vector())
    solve, memory = safety_filter.corrector.solve, safety_filter.initial_memory(_ROBOTS)

    def noted(H: Tensor, A: Tensor, b: Tensor, *rest: Tensor) -> QPSolution:
        solution = solve(H, A, b, *rest)
        recorded.append((H, A, torch.minimum(b, (A @ solution.u[..., None])[..., 0] - _ROOM * A.norm(dim=2))))
        return solution

    safety_filter.corrector.solve = noted  # type: ignore[method-assign,assignment]
    for state, targets in zip(torch.from_numpy(walk.states), torch.from_numpy(walk.targets), strict=True):
        memory = safety_filter(State.unpack(state[:, :BODY_SIZE]), targets, memory, settings).memory
    H, A, b = (torch.cat(part)[-batch:].double() for part in zip(*recorded, strict=True))
    length = A.norm(dim=2)
    A, b = A / length.clamp(min=1e-6)[..., None], torch.where(length > 1e-6, b / length, -10.0).clamp(min=-10)
    b, order = b.sort(descending=True)
    return [(H + H.mT) / 2, torch.zeros_like(H[:, 0]), A.take_along_dim(order[..., None], 1), b]
