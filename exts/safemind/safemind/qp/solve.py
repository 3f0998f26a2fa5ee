"""The entry point: checks shapes, fills defaults and picks a back end."""

import importlib
import importlib.util
import math

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from safemind.common.errors import UserError, choose
from safemind.qp.arguments import as_tensors, check
from safemind.qp.refinement import refined
from safemind.qp.types import Problem, QPSolution

_BACKENDS = {"warp": "warp_backend", "torch": "torch_backend", "qpth": "qpth_backend"}
_AUTO = "warp_backend" if importlib.util.find_spec("warp") else "torch_backend"


def solve_qp(
    H: Tensor | ArrayLike,
    u_ref: Tensor | ArrayLike,
    A: Tensor | ArrayLike,
    b: Tensor | ArrayLike,
    lower: Tensor | ArrayLike | None = None,
    upper: Tensor | ArrayLike | None = None,
    backend: str = "auto",
    *,
    softness: Tensor | ArrayLike | None = None,
    warm_start: Tensor | ArrayLike | None = None,
    max_iterations: int | None = None,
    refine: bool = True,
) -> QPSolution:
    """Solve  min ½ (u − u_ref)ᵀ H (u − u_ref)  s.t.  A u ≥ b,  lower ≤ u ≤ upper,  for each problem of a batch.

    The bounds always hold. Constraints that cannot all hold share the shortfall in the least-squares sense, each at
    unit length in the metric of H, so scaling one changes nothing. Gradients reach every tensor through the KKT
    conditions. A bad problem is flagged and does not affect the others. Arrays and lists serve as tensors, and the
    bounds and the softness may be one number, or one vector for the whole batch.

    Args:
        H: (B, n, n), positive definite. Its symmetric part is used.
        u_ref: (B, n).
        A: (B, m, n). There may be no constraints.
        b: (B, m). Minus infinity switches a constraint off.
        lower: (B, n), may be infinite.
        upper: (B, n), may be infinite.
        backend: "warp" (compiled, CPU and CUDA), "torch" (exports to ONNX), "qpth" (the reference), or "auto".
        softness: (B, m). A constraint with softness c > 0 is traded against the cost, at a price of slack² / 2c.
        warm_start: The `active` field of an earlier solution. It changes the work, not the result.
        max_iterations: Changes of the active set allowed for each problem.
        refine: Give ill-conditioned problems a second, exact solve, and equalities that hold with no force their
            gradient. Looking for them waits for a GPU. A traced graph does neither.
    """
    tracing = torch.jit.is_tracing()
    given = {"A": A, "H": H, "u_ref": u_ref, "b": b} | ({} if warm_start is None else {"warm_start": warm_start})
    given["lower"] = -math.inf if lower is None else lower
    given["upper"] = math.inf if upper is None else upper
    given["softness"] = 0.0 if softness is None else softness
    tensors = as_tensors(given)
    if not tracing:
        check(tensors)
    problem = Problem(*(tensors[name] for name in Problem._fields))
    if max_iterations is None:
        max_iterations = 10 * (int(problem.A.shape[1]) + int(problem.A.shape[2]))

    automatic = "torch_backend" if tracing or problem.A.device.type not in ("cpu", "cuda") else _AUTO
    module = choose("QP backend", backend, {"auto": automatic, **_BACKENDS})
    try:
        solver = importlib.import_module(f"safemind.qp.{module}")
    except ModuleNotFoundError as error:
        raise UserError(f"The {backend} back end needs the package {error.name}, which is not installed.") from error
    refine = refine and not tracing
    solution, conditioning = solver.solve(problem, tensors.get("warm_start"), max_iterations, refine)
    return refined(problem, solution, conditioning(), max_iterations) if refine else solution
