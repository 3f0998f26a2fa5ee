"""The QP layer beside its peers."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from safemind.benchmarks.peers import PEERS, Run, both_ways, standard_form
from safemind.benchmarks.timing import Timing, take_turns
from safemind.qp import solve_qp

ACCURACY = 1e-4
"""What `solve_qp` promises. Each peer gets the loosest tolerance at which it meets this too."""
_TOLERANCES = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10, 1e-12)
TRIAL = 128
"""That tolerance is found on this many problems, and a peer that is far behind there goes no further."""
_FAR_BEHIND = 1.5
_FORWARD_ONLY, _ALWAYS = "daqp", ("qpth", "daqp")


class Comparison(NamedTuple):
    peer: str
    problems: int
    theirs: Timing
    ours: Timing
    differences: np.ndarray
    """Between the two solutions of each problem."""

    @property
    def forward_only(self) -> bool:
        return self.peer == _FORWARD_ONLY


def compare(problem: list[Tensor], peers: Sequence[str], repeats: int) -> Iterator[Comparison]:
    """`problem` is H, u_ref, A and b."""
    trial = [tensor[:TRIAL].contiguous() for tensor in problem]
    tolerances = {name: loosest_tolerance(name, trial) for name in peers}
    rivals = [_timed(name, trial, tolerances[name], 1) for name in peers if name not in _ALWAYS]
    best = min((rival.theirs.median for rival in rivals), default=0.0)
    behind = {rival.peer: rival for rival in rivals if rival.theirs.median > _FAR_BEHIND * best}
    for name in peers:
        yield behind.get(name) or _timed(name, problem, tolerances[name], repeats)


def loosest_tolerance(name: str, problem: list[Tensor]) -> float:
    truth, form = _forward(problem)(), standard_form(*problem)
    return next((t for t in _TOLERANCES if _gap(PEERS[name](form, t)(), truth).max() < ACCURACY), _TOLERANCES[-1])


def _timed(name: str, problem: list[Tensor], tolerance: float, repeats: int) -> Comparison:
    theirs = PEERS[name](standard_form(*problem), tolerance)
    ours = _forward(problem) if name == _FORWARD_ONLY else both_ways(lambda *parts: solve_qp(*parts).u, problem)
    solutions: dict[str, Any] = {}
    timings = take_turns([lambda: solutions.update(theirs=theirs()), lambda: solutions.update(ours=ours())], repeats)
    return Comparison(name, len(problem[0]), timings[0], timings[1], _gap(**solutions))


def _forward(problem: list[Tensor]) -> Run:
    def run() -> Tensor:
        u = solve_qp(*problem).u  # type: ignore[arg-type]
        if u.is_cuda:
            torch.cuda.synchronize()
        return u

    return run


def _gap(theirs: Any, ours: Tensor) -> np.ndarray:
    return np.abs(np.asarray(theirs.cpu() if isinstance(theirs, Tensor) else theirs) - ours.cpu().numpy()).max(1)
