"""Seeded random QPs, and DAQP as their oracle."""

import daqp
import numpy as np
import torch

from safemind.benchmarks import problems as benchmark

BACKENDS = ["warp", "torch", "qpth"]


def random_problems(batch, m, n=12, seed=0, feasible=True, dtype=torch.float64):
    return [tensor.to(dtype) for tensor in benchmark.random_problems(batch, m, n, seed, feasible)]


def daqp_solutions(H, u_ref, A, b, lower, upper):
    solutions = []
    for problem in zip(*(tensor.double().numpy() for tensor in (H, u_ref, A, b, lower, upper)), strict=True):
        h, u0, a, rhs, low, high = problem
        bounds = np.r_[high, np.full(len(rhs), 1e30)], np.r_[low, rhs]
        u, _, flag, _ = daqp.solve(h, -h @ u0, a, *bounds, primal_tol=1e-10)
        assert flag == 1
        solutions.append(u)
    return torch.tensor(np.array(solutions))
