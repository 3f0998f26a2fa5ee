"""Ill-conditioned costs, equalities, higher derivatives, and arguments that are not tensors."""

import daqp
import mpmath
import numpy as np
import pytest
import torch

from problems import BACKENDS, random_problems
from safemind.qp import QPStatus, solve_qp

every_backend = pytest.mark.parametrize("backend", BACKENDS)
our_backends = pytest.mark.parametrize("backend", ["warp", "torch"])


def batch(*values, dtype=torch.float64):
    return [torch.tensor(value, dtype=dtype)[None] for value in values]


@every_backend
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("as_bound", [False, True])
def test_a_heavy_weight_on_a_slack_variable_breaks_no_hard_row(backend, dtype, as_bound):
    for weight in 10.0 ** np.arange(3, 11):
        H, u_ref, A, b = batch([[1, 0], [0, weight]], [0, 0], [[1, 1], [-1, 0]], [1, -0.5], dtype=dtype)
        upper = batch([0.5, np.inf], dtype=dtype)[0] if as_bound else None
        rows = 1 if as_bound else 2
        solution = solve_qp(H, u_ref, A[:, :rows], b[:, :rows], upper=upper, backend=backend)
        assert solution.status == QPStatus.OPTIMAL and not solution.slack.any()
        assert solution.u[0].tolist() == pytest.approx([0.5, 0.5], abs=2e-6)


@every_backend
@pytest.mark.parametrize("angle", [1e-3, 1e-4, 1e-5])
def test_rows_that_all_but_oppose_each_other_still_hold(backend, angle):
    solution = solve_qp(*batch([[1, 0], [0, 1]], [0, 0], [[1, angle], [-1, 0]], [1, -0.5]), backend=backend)
    assert solution.status == QPStatus.OPTIMAL
    assert solution.u[0].tolist() == pytest.approx([0.5, 0.5 / angle], rel=1e-6)


def ill_conditioned(count, rows, inputs, condition, seed):
    """Eigenvalues that are spread out, or with a few large or a few small; along the axes or not; of any size."""
    _, *rest = random_problems(count, rows, inputs, seed)
    draw, costs = np.random.default_rng(seed), []
    for index in range(count):
        powers = [draw.random(inputs), draw.random(inputs) < 0.2, draw.random(inputs) < 0.8][index % 3].astype(float)
        powers[:2] = 0, 1
        axes = np.linalg.qr(draw.normal(size=(inputs, inputs)))[0] if index % 2 else np.eye(inputs)
        H = axes * condition ** (draw.permutation(powers) - draw.random()) @ axes.T
        costs.append((H + H.T) / 2)
    return [torch.tensor(np.array(costs)), *rest]


def daqp_solution(H, u_ref, A, b, lower, upper):
    """At its default tolerances, DAQP too takes such problems for infeasible."""
    H = H / np.linalg.eigvalsh(H)[0]
    limits = np.r_[upper - u_ref, np.full(len(b), 1e30)], np.r_[lower - u_ref, b - A @ u_ref]
    tolerances = {"primal_tol": 1e-10, "sing_tol": 1e-15, "zero_tol": 1e-16, "dual_tol": 1e-15, "eps_prox": 0}
    step, _, flag, _ = daqp.solve(H, np.zeros(len(H)), A, *limits, **tolerances)
    return u_ref + step if flag == 1 else np.full_like(u_ref, np.nan)


@mpmath.workdps(60)
def proven_solution(H, u_ref, A, b, lower, upper, active):
    """The solution on an active set, which must meet the KKT conditions to 60 digits. It settles any dispute."""
    n, rows, sign = len(H), np.r_[A, np.eye(len(H))], active[active != 0]
    normals = rows[active != 0] * sign[:, None]
    bounds = np.where(active < 0, np.r_[b, upper], np.r_[b, lower])[active != 0] * sign
    kkt = mpmath.matrix(np.block([[H, -normals.T], [normals, np.zeros((len(sign), len(sign)))]]))
    right = mpmath.matrix([*(mpmath.matrix(H) * mpmath.matrix(u_ref)), *bounds])
    u, multipliers = np.split(np.array(list(mpmath.lu_solve(kkt, right)), float), [n])
    assert (multipliers >= 0).all() and (rows @ u > np.r_[b, lower] - 1e-12).all() and (u < upper + 1e-12).all()
    return u


@every_backend
@pytest.mark.parametrize("condition", [1e2, 1e4, 1e6, 1e8, 1e10])
@pytest.mark.parametrize(("rows", "inputs"), [(5, 3), pytest.param(20, 12, marks=pytest.mark.slow)])
def test_agrees_with_daqp_however_the_cost_is_conditioned(backend, condition, rows, inputs):
    problems = ill_conditioned(12 if backend == "qpth" else 120, rows, inputs, condition, seed=100)
    solution = solve_qp(*problems, backend=backend)
    assert (solution.status == QPStatus.OPTIMAL).all()
    assert ((problems[2] @ solution.u[..., None])[..., 0] - problems[3]).min() > -1e-5
    each = list(zip(*(part.numpy() for part in problems), strict=True))
    agrees = np.abs(solution.u.numpy() - [daqp_solution(*problem) for problem in each]).max(1) < 1e-4
    assert agrees.mean() > 0.9
    for index in np.flatnonzero(~agrees):
        exact = proven_solution(*each[index], solution.active[index].numpy())
        assert solution.u[index].numpy() == pytest.approx(exact, abs=1e-4)


@every_backend
def test_gradients_are_right_under_a_heavy_weight(backend):
    """Both rows bind, so u = A⁻¹ b, whatever the cost."""
    H, u_ref, A, b = leaves = [
        part.requires_grad_() for part in batch([[1, 0], [0, 1e9]], [0, 0], [[1, 1], [-1, 0]], [1, -0.5])
    ]
    ours = torch.autograd.grad(solve_qp(*leaves, backend=backend).u.square().sum(), leaves)
    truth = torch.autograd.grad(torch.linalg.solve(A, b).square().sum(), leaves, materialize_grads=True)
    torch.testing.assert_close(ours, truth, atol=1e-5, rtol=0)


@our_backends
def test_contradictory_rows_are_still_flagged_under_a_heavy_weight(backend):
    problem = batch([[1, 0], [0, 1e8]], [0, 0], [[1, 0], [-1, 0], [0, 1]], [1, 0, 1])
    solution = solve_qp(*problem, backend=backend)
    assert solution.status == QPStatus.RELAXED
    assert solution.u[0].tolist() == pytest.approx([0.5, 1], abs=1e-4)


@our_backends
def test_repeated_rows_and_equalities_hold_under_an_ill_conditioned_cost(backend):
    H, u_ref, A, b, lower, upper = problems = ill_conditioned(60, 10, 3, 1e10, seed=101)
    plain = solve_qp(*problems, backend).u
    total = plain.sum(1, keepdim=True)
    rows = torch.cat([A, 3 * A, torch.ones_like(A[:, :1]), torch.full_like(A[:, :1], -3)], 1)
    solution = solve_qp(H, u_ref, rows, torch.cat([b, 3 * b, total, -3 * total], 1), lower, upper, backend)
    assert (solution.status == QPStatus.OPTIMAL).all() and (solution.u - plain).abs().max() < 1e-4


def test_qpth_calls_no_point_optimal_that_is_only_feasible():
    solution = solve_qp(*batch([[1, 0], [0, 1]], [0, 0], [[1, 1]], [1]), backend="qpth")
    assert solution.u[0].tolist() == pytest.approx([0.5, 0.5])


@our_backends
def test_second_derivatives_match_finite_differences(backend):
    leaves = [part.requires_grad_() for part in random_problems(2, 4, 3, seed=3)]
    assert solve_qp(*leaves, backend).active.any(1).all()
    assert torch.autograd.gradgradcheck(lambda *parts: solve_qp(*parts, backend).u, leaves, atol=1e-5, fast_mode=True)


@every_backend
def test_jvp_and_hessian_are_right(backend):
    H, u_ref, A, b = batch([[1, 0], [0, 1]], [0, 0], [[1, 1]], [1])
    projection = torch.tensor([[0.5, -0.5], [-0.5, 0.5]]).double()

    def solved(reference):
        return solve_qp(H, reference[None], A, b, backend=backend).u[0]

    torch.testing.assert_close(torch.autograd.functional.jvp(solved, u_ref[0], H[0, 0])[1], projection[0])
    hessian = torch.autograd.functional.hessian(lambda reference: solved(reference).square().sum() / 2, u_ref[0])
    torch.testing.assert_close(hessian, projection)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@every_backend
def test_forward_mode_is_right_or_refused(backend):
    H, u_ref, A, b = batch([[1, 0], [0, 1]], [0.5, 0.5], [[1, 1], [-1, -1]], [1, -1])

    def tangent():
        return torch.func.jvp(lambda at: solve_qp(H, at, A, b, backend=backend).u, (u_ref,), (H[:, 0],))[1]

    if backend == "torch":
        assert tangent()[0].tolist() == pytest.approx([0.5, -0.5])
    else:
        with pytest.raises(RuntimeError):
            tangent()


@every_backend
@pytest.mark.parametrize("offset", [0.0, 0.3, -0.3])
@pytest.mark.parametrize("scales", [(1, -1), (-2, 0.5), (1, -1, 1, -1)])
def test_an_equality_as_opposed_rows_has_its_gradient_with_the_reference_on_it(backend, offset, scales):
    H, u_ref, total, scales = batch([[1, 0], [0, 1]], [0.25 + offset, 0.75], 1.0, scales)
    leaves = total.requires_grad_(), u_ref.requires_grad_()
    u = solve_qp(H, u_ref, scales[..., None].repeat(1, 1, 2), scales * total, backend=backend).u
    by_total, by_reference = torch.autograd.grad(u[0, 0], leaves)
    assert [*by_total.tolist(), *by_reference[0].tolist()] == pytest.approx([0.5, 0.5, -0.5], abs=1e-4)


@every_backend
@pytest.mark.parametrize("as_row", [False, True])
def test_a_pinned_input_follows_its_pin_with_the_reference_on_it(backend, as_row):
    H, u_ref, A, pin = batch([[2, 1], [1, 2]], [0.5, 0], [[1, 0]], [0.5])
    far = torch.full_like(pin.requires_grad_(), 9.0)
    b, lower = (pin, None) if as_row else (-far, torch.cat([pin, -far], 1))
    u = solve_qp(H, u_ref, A, b, lower, torch.cat([pin, far], 1), backend).u
    assert [torch.autograd.grad(entry, pin, retain_graph=True)[0].item() for entry in u[0]] == pytest.approx([1, -0.5])


@every_backend
def test_bounds_may_be_numbers_and_anything_may_be_an_array(backend):
    H, u_ref, A, b, *_ = problem = random_problems(4, 3)
    wanted = solve_qp(H, u_ref, A, b, torch.full_like(u_ref, -2), torch.full_like(u_ref, 2.5), backend)
    arrays = [part.numpy() for part in problem[:4]]
    for given in (
        (H, u_ref, A, b, -2, 2.5),
        (*arrays, np.float32(-2), np.full(12, 2.5)),
        (H, u_ref.tolist(), A, arrays[3][::-1].copy()[::-1], torch.tensor(-2), [2.5] * 12),
    ):
        torch.testing.assert_close(solve_qp(*given, backend, softness=0.0), wanted, atol=0, rtol=0)
    assert solve_qp([[[1]]], [[0]], [[[1]]], [[2]], backend=backend).u.item() == pytest.approx(2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lower": "low"}, "lower must hold real numbers"),
        ({"H": None}, "H must hold real numbers"),
        ({"b": [[1.0], [1.0, 2.0]]}, "b must hold real numbers"),
        ({"u_ref": np.zeros((2, 12), complex)}, "u_ref must hold real numbers"),
        ({"upper": np.ones(5)}, r"upper must have shape \(2, 12\)"),
        ({"A": np.ones((4, 12))}, r"A must have shape \(batch, rows, inputs\)"),
    ],
)
def test_what_cannot_be_a_tensor_is_refused_by_name(change, message):
    arguments = dict(zip(["H", "u_ref", "A", "b"], random_problems(2, 4), strict=False))
    with pytest.raises(ValueError, match=message):
        solve_qp(**arguments | change)
