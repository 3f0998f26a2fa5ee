"""The entry point: checks shapes, fills defaults and picks a back end."""

import importlib
import importlib.util
import math

import torch
from torch import Tensor

from safemind.common.errors import UserError, choose
from safemind.qp.types import Problem, QPSolution

MAX_INPUTS = 64
MAX_ROWS = 1024

_BACKENDS = {"warp": "warp_backend", "torch": "torch_backend", "qpth": "qpth_backend"}
_AUTO = "warp_backend" if importlib.util.find_spec("warp") else "torch_backend"


def solve_qp(
    H: Tensor,
    u_ref: Tensor,
    A: Tensor,
    b: Tensor,
    lower: Tensor | None = None,
    upper: Tensor | None = None,
    backend: str = "auto",
    *,
    softness: Tensor | None = None,
    warm_start: Tensor | None = None,
    max_iterations: int | None = None,
) -> QPSolution:
    """Solve  min ½ (u − u_ref)ᵀ H (u − u_ref)  s.t.  A u ≥ b,  lower ≤ u ≤ upper,  for each problem of a batch.

    The bounds always hold. Rows that cannot all hold share the shortfall in the least-squares sense, each at unit
    length in the metric of H, so scaling a row changes nothing. Gradients reach every tensor through the KKT
    conditions. A bad problem is flagged and does not affect the others.

    Args:
        H: (B, n, n), positive definite. Its symmetric part is used.
        u_ref: (B, n).
        A: (B, m, n). There may be no rows.
        b: (B, m). Minus infinity switches a row off.
        lower: (B, n), may be infinite.
        upper: (B, n), may be infinite.
        backend: "warp" (compiled, CPU and CUDA), "torch" (exports to ONNX), "qpth" (the reference), or "auto".
        softness: (B, m). A row with softness c > 0 is traded against the cost, at a price of slack² / 2c.
        warm_start: The `active` field of an earlier solution. It changes the work, not the result.
        max_iterations: Changes of the active set allowed for each problem.
    """
    tracing = torch.jit.is_tracing()
    automatic = "torch_backend" if tracing or H.device.type not in ("cpu", "cuda") else _AUTO
    module = choose("QP backend", backend, {"auto": automatic, **_BACKENDS})
    if not tracing:
        optional = {"lower": lower, "upper": upper, "softness": softness, "warm_start": warm_start}
        _check({"H": H, "u_ref": u_ref, "A": A, "b": b} | {k: v for k, v in optional.items() if v is not None})
    problem = Problem(
        H,
        u_ref,
        A,
        b,
        _filled(u_ref, -math.inf) if lower is None else lower,
        _filled(u_ref, math.inf) if upper is None else upper,
        _filled(b, 0.0) if softness is None else softness,
    )
    if max_iterations is None:
        max_iterations = 10 * (int(A.shape[1]) + int(A.shape[2]))
    try:
        solver = importlib.import_module(f"safemind.qp.{module}")
    except ModuleNotFoundError as error:
        raise UserError(f"The {backend} back end needs the package {error.name}, which is not installed.") from error
    return solver.solve(problem, warm_start, max_iterations)


def _filled(like: Tensor, value: float) -> Tensor:
    return like.new_full((), value).expand_as(like)


def _check(tensors: dict[str, Tensor]) -> None:
    A = tensors["A"]
    if A.ndim != 3:
        raise UserError(f"A must have shape (batch, rows, inputs), not {tuple(A.shape)}.")
    batch, m, n = A.shape
    if not 1 <= n <= MAX_INPUTS or m > MAX_ROWS:
        raise UserError(f"A has {n} inputs and {m} rows. The limits are 1 to {MAX_INPUTS} inputs and {MAX_ROWS} rows.")
    if A.dtype not in (torch.float32, torch.float64):
        raise UserError(f"A must be float32 or float64, not {A.dtype}.")
    shapes = {"H": (n, n), "A": (m, n), "b": (m,), "softness": (m,), "warm_start": (m + n,)}
    for name, tensor in tensors.items():
        shape = (batch, *shapes.get(name, (n,)))
        if tensor.shape != shape:
            raise UserError(f"{name} must have shape {shape} to match A, not {tuple(tensor.shape)}.")
        if tensor.device != A.device or (tensor.dtype != A.dtype and name != "warm_start"):
            raise UserError(f"{name} is {tensor.dtype} on {tensor.device}, but A is {A.dtype} on {A.device}.")
