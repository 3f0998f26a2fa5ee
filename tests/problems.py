"""Seeded random QPs, and DAQP as their oracle."""

import daqp
import numpy as np
import torch

BACKENDS = ["warp", "torch", "qpth"]


def random_problems(batch, m, n=12, seed=0, feasible=True, dtype=torch.float64):
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(batch, *shape, generator=generator, dtype=torch.float64)

    root = normal(n, n)
    H = root @ root.mT / n + 0.3 * torch.eye(n)
    A, inside = normal(m, n), normal(n)
    b = (A @ inside[..., None])[..., 0] - normal(m).abs() if feasible else 2 + normal(m)
    tensors = H, 2 * normal(n), A, b, inside - 0.1 - normal(n).abs(), inside + 0.1 + normal(n).abs()
    return [tensor.to(dtype) for tensor in tensors]


def daqp_solutions(H, u_ref, A, b, lower, upper):
    solutions = []
    for problem in zip(*(tensor.double().numpy() for tensor in (H, u_ref, A, b, lower, upper)), strict=True):
        h, u0, a, rhs, low, high = problem
        bounds = np.r_[high, np.full(len(rhs), 1e30)], np.r_[low, rhs]
        u, _, flag, _ = daqp.solve(h, -h @ u0, a, *bounds, primal_tol=1e-10)
        assert flag == 1
        solutions.append(u)
    return torch.tensor(np.array(solutions))
