"""Other solvers, each called as its own manual has it, on  min ½ uᵀHu + fᵀu  s.t.  G u ≤ h."""

import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

Run = Callable[[], Any]
"""Solves the batch, with the gradients to all four inputs if the solver has any, and returns u."""
Peer = Callable[[list[Tensor], float], Run]
"""From H, f, G and h, and a tolerance."""


def standard_form(H: Tensor, u_ref: Tensor, A: Tensor, b: Tensor) -> list[Tensor]:
    return [H, -(H @ u_ref[..., None])[..., 0], -A, -b]


def both_ways(solver: Callable[..., Tensor], problem: list[Tensor]) -> Run:
    leaves = [tensor.detach().requires_grad_() for tensor in problem]

    def run() -> Tensor:
        u = solver(*leaves)
        torch.autograd.grad(u.square().sum(), leaves)
        if u.is_cuda:
            torch.cuda.synchronize()
        return u.detach()

    return run


def qpth_layer(tolerance: float) -> Callable[..., Tensor]:
    from qpth.qp import QPFunction

    layer = QPFunction(eps=tolerance, verbose=-1, check_Q_spd=False)
    return lambda H, f, G, h: layer(H, f, G, h, H.new_empty(0), H.new_empty(0))


def _qpax(problem: list[Tensor], tolerance: float) -> Run:
    import jax
    import qpax

    jax.config.update("jax_enable_x64", True)
    arrays, inputs = [jax.numpy.asarray(tensor.cpu().numpy()) for tensor in problem], problem[1].shape[1]

    def loss(H: Any, f: Any, G: Any, h: Any) -> tuple[Any, Any]:
        u = qpax.solve_qp_primal(H, f, jax.numpy.zeros((0, inputs)), jax.numpy.zeros(0), G, h, solver_tol=tolerance)
        return (u**2).sum(), u

    gradients = jax.jit(jax.vmap(jax.grad(loss, (0, 1, 2, 3), has_aux=True)))
    return lambda: jax.block_until_ready(gradients(*arrays))[1]


def _proxsuite(problem: list[Tensor], tolerance: float) -> Run:
    from proxsuite.torch.qplayer import QPFunction

    layer = QPFunction(eps=tolerance, eps_backward=1e-4, omp_parallel=False)

    def solver(H: Tensor, f: Tensor, G: Tensor, h: Tensor) -> Tensor:
        return layer(H, f, H.new_empty(0), H.new_empty(0), G, torch.full_like(h, -1e20), h)[0]

    return both_ways(solver, [tensor.cpu() for tensor in problem])


def _cvxpylayers(problem: list[Tensor], tolerance: float) -> Run:
    import cvxpy
    from cvxpylayers.torch import CvxpyLayer

    (root, f, G, h), u = (cvxpy.Parameter(t.shape[1:]) for t in problem), cvxpy.Variable(problem[1].shape[1])
    program = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(root @ u) / 2 + f @ u), [G @ u <= h])
    layer = CvxpyLayer(program, [root, f, G, h], [u])

    def solver(H: Tensor, *rest: Tensor) -> Tensor:
        return layer(torch.linalg.cholesky(H).mT, *rest, solver_args={"eps": tolerance})[0]

    return both_ways(solver, [tensor.cpu() for tensor in problem])


def daqp_loop(problem: list[Tensor], tolerance: float) -> Run:
    """Forward only."""
    import daqp

    rows = [tuple(row) for row in zip(*(np.ascontiguousarray(t.cpu()) for t in problem), strict=True)]
    lower, sense = np.full(problem[3].shape[1], -1e30), np.zeros(problem[3].shape[1], np.int32)
    return lambda: np.array([daqp.solve(*row, lower, sense, primal_tol=tolerance)[0] for row in rows])


PEERS: dict[str, Peer] = {
    "qpth": lambda problem, tolerance: both_ways(qpth_layer(tolerance), problem),
    "qpax": _qpax,
    "proxsuite": _proxsuite,
    "cvxpylayers": _cvxpylayers,
    "daqp": daqp_loop,
}


def installed(name: str) -> bool:
    return importlib.util.find_spec(name) is not None
