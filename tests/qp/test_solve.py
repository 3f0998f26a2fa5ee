import math

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear

from problems import BACKENDS, daqp_solutions, random_problems
from safemind.qp import QPStatus, solve_qp

every_backend = pytest.mark.parametrize("backend", BACKENDS)
our_backends = pytest.mark.parametrize("backend", ["warp", "torch"])


def gradients(inputs, backend, **options):
    leaves = [tensor.clone().requires_grad_() for tensor in inputs]
    solution = solve_qp(*leaves, backend=backend, **options)
    weights = torch.linspace(-1, 2, solution.u.shape[1]).to(solution.u)
    return solution, torch.autograd.grad((solution.u * weights).sum() + solution.slack.sum(), leaves)


@every_backend
@pytest.mark.parametrize("rows", [1, 8, 32])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_agrees_with_daqp(backend, rows, dtype):
    problems = random_problems(32 if backend == "qpth" else 400, rows, dtype=dtype)
    solution = solve_qp(*problems, backend=backend)
    assert (solution.status == QPStatus.OPTIMAL).all()
    assert (solution.slack == 0).all()
    assert (solution.u - daqp_solutions(*problems)).abs().max() < 1e-4
    assert (solution.u >= problems[4]).all() and (solution.u <= problems[5]).all()


@our_backends
def test_infeasible_rows_share_the_shortfall_as_bounded_least_squares_would(backend):
    H, u_ref, A, b, lower, upper = random_problems(64, 32, feasible=False)
    solution = solve_qp(H, u_ref, A, b, lower, upper, backend)
    assert (solution.status == QPStatus.RELAXED).all()
    lengths = (A @ H.inverse() * A).sum(2).sqrt()
    for i in range(8):
        # Surplus variables turn the one-sided shortfall into an ordinary bounded least-squares problem.
        matrix = np.hstack([A[i] / lengths[i, :, None], -np.eye(32)])
        bounds = np.r_[lower[i], np.zeros(32)], np.r_[upper[i], np.full(32, np.inf)]
        best = lsq_linear(matrix, b[i] / lengths[i], bounds, method="bvls").cost
        assert (solution.slack[i] / lengths[i]).square().sum() / 2 == pytest.approx(best, rel=1e-5)


@our_backends
def test_soft_rows_agree_with_daqp_on_explicit_slacks(backend):
    H, u_ref, A, b, lower, upper = random_problems(16, 8, feasible=False)
    softness = torch.linspace(0.1, 3, 8, dtype=H.dtype).expand(16, 8)
    free = torch.full_like(b, 1e30)
    explicit = daqp_solutions(
        torch.stack([torch.block_diag(h, torch.diag(1 / softness[0])) for h in H]),
        torch.cat([u_ref, 0 * b], 1),
        torch.cat([A, torch.eye(8).expand(16, 8, 8)], 2),
        b,
        torch.cat([lower, -free], 1),
        torch.cat([upper, free], 1),
    )
    solution = solve_qp(H, u_ref, A, b, lower, upper, backend, softness=softness)
    torch.testing.assert_close(torch.cat([solution.u, solution.slack], 1), explicit, atol=1e-5, rtol=0)


@our_backends
@pytest.mark.parametrize("case", ["feasible", "infeasible", "soft"])
def test_gradients_match_finite_differences(backend, case):
    inputs = random_problems(16, 20, seed=1, feasible=case == "feasible")
    if case == "soft":
        inputs.append(torch.full_like(inputs[3], 0.5))
    # The last-resort weight leaves rounding noise near 1e-6, so infeasible problems need a long step.
    step, tolerance = (2e-3, 2e-2) if case == "infeasible" else (1e-6, 1e-4)
    torch.manual_seed(0)
    weights = torch.randn(16, 32).double()

    def objective(tensors):
        solution = solve_qp(*tensors[:6], backend, softness=tensors[6] if case == "soft" else None)
        return (torch.cat([solution.u, solution.slack], 1) * weights).sum(1), solution.active

    leaves = [tensor.clone().requires_grad_() for tensor in inputs]
    for index, gradient in enumerate(torch.autograd.grad(objective(leaves)[0].sum(), leaves)):
        direction = torch.randn_like(gradient) / 2
        (plus, set_plus), (minus, set_minus) = (
            objective([*inputs[:index], inputs[index] + side * step * direction, *inputs[index + 1 :]])
            for side in (1, -1)
        )
        smooth = (set_plus == set_minus).all(1)
        assert smooth.sum() >= 8
        numeric, implicit = (plus - minus) / (2 * step), (gradient * direction).flatten(1).sum(1)
        torch.testing.assert_close(implicit[smooth], numeric[smooth], atol=tolerance, rtol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "feasible"), [("torch", True), ("torch", False), ("qpth", True)])
def test_back_ends_give_the_same_gradients(backend, feasible):
    problems = random_problems(8, 24, seed=2, feasible=feasible)
    for ours, theirs in zip(gradients(problems, "warp")[1], gradients(problems, backend)[1], strict=True):
        torch.testing.assert_close(ours, theirs, atol=2e-3, rtol=2e-3)


@our_backends
def test_any_warm_start_gives_the_same_solution(backend):
    problems = random_problems(64, 32)
    cold = solve_qp(*problems, backend)
    for guess in (cold.active, cold.active.roll(1, 0), torch.ones_like(cold.active), -torch.ones_like(cold.active)):
        torch.testing.assert_close(solve_qp(*problems, backend, warm_start=guess).u, cold.u, atol=1e-6, rtol=0)


@pytest.mark.slow
def test_sharing_a_batch_among_threads_changes_nothing(monkeypatch):
    problems = random_problems(802, 16)
    warm_start = solve_qp(*problems).active.roll(1, 0)
    results = []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        results.append(gradients(problems, "warp", warm_start=warm_start))
    torch.testing.assert_close(*results, atol=0, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(("inputs", "rows"), [(3, 5), (12, 40), (12, 70)])
def test_the_lanes_and_the_general_method_agree_and_no_problem_depends_on_its_neighbours(inputs, rows):
    """With no iterations allowed the lanes give up, and past 64 rows they do not start."""
    problems = random_problems(61, rows, inputs)
    problems[2] = problems[2].mT.contiguous().mT
    softness = torch.zeros_like(problems[3]).index_fill(0, torch.arange(0, 61, 3), 0.2)
    solution, grads = gradients(problems, "warp", softness=softness)
    general = solve_qp(*problems, softness=softness, warm_start=solution.active, max_iterations=0)
    torch.testing.assert_close(solution, general, atol=1e-9, rtol=0)
    torch.testing.assert_close(grads, gradients(problems, "torch", softness=softness)[1], atol=1e-5, rtol=1e-5)
    shifted, shifted_grads = gradients([tensor[3:] for tensor in problems], "warp", softness=softness[3:])
    assert all(map(torch.equal, (shifted.u, *shifted_grads), (tensor[3:] for tensor in (solution.u, *grads))))


@pytest.mark.slow
def test_a_right_warm_start_needs_no_iterations():
    problems = random_problems(64, 32)
    active = solve_qp(*problems).active
    assert (solve_qp(*problems, warm_start=active, max_iterations=0).status == QPStatus.OPTIMAL).all()


@our_backends
def test_running_out_of_iterations_is_flagged_and_stays_in_bounds(backend):
    problems = random_problems(16, 32)
    solution = solve_qp(*problems, backend, max_iterations=2)
    assert (solution.status == QPStatus.MAX_ITERATIONS).all()
    assert (solution.u >= problems[4]).all() and (solution.u <= problems[5]).all()


@our_backends
def test_repeated_rows_and_pinned_inputs(backend):
    H, u_ref, A, b, lower, upper = random_problems(64, 8)
    expected = daqp_solutions(H, u_ref, A, b, lower, upper)
    lower[:, :2] = upper[:, :2] = expected[:, :2]
    solution = solve_qp(H, u_ref, A.repeat(1, 4, 1), b.repeat(1, 4), lower, upper, backend)
    assert (solution.status == QPStatus.OPTIMAL).all()
    assert (solution.u - expected).abs().max() < 1e-4


@every_backend
@pytest.mark.parametrize("poisoned", range(6))
def test_nan_in_one_problem_leaves_the_others_alone(backend, poisoned):
    problems = random_problems(64, 8)
    clean, clean_gradients = gradients(problems, backend)
    problems[poisoned][5].view(-1)[1] = math.nan
    solution, dirty_gradients = gradients(problems, backend)
    others = torch.arange(64) != 5
    assert solution.status.tolist() == [QPStatus.INVALID_INPUT if i == 5 else QPStatus.OPTIMAL for i in range(64)]
    assert solution.u.isfinite().all() and solution.slack.isfinite().all()
    assert not (solution.u < problems[4]).any() and not (solution.u > problems[5]).any()
    tolerance = {"atol": 1e-4 if backend == "qpth" else 1e-12, "rtol": 0}
    torch.testing.assert_close(solution.u[others], clean.u[others], **tolerance)
    for dirty, reference in zip(dirty_gradients, clean_gradients, strict=True):
        assert (dirty[5] == 0).all()
        torch.testing.assert_close(dirty[others], reference[others], **tolerance)


@every_backend
def test_indefinite_cost_crossed_bounds_and_infinities_are_invalid(backend):
    H, u_ref, A, b, lower, upper = problems = random_problems(6, 4)
    H[0], lower[1], b[2, 0], u_ref[3, 0], A[4, 0, 0] = -H[0], upper[1] + 1, math.inf, math.inf, -math.inf
    solution, grads = gradients(problems, backend)
    assert solution.status.tolist() == [QPStatus.INVALID_INPUT] * 5 + [QPStatus.OPTIMAL]
    assert all(tensor.isfinite().all() for tensor in (solution.u, *grads))


@every_backend
def test_zero_rows_are_flagged_only_when_impossible(backend):
    H, u_ref, A, *_ = random_problems(3, 1)
    solution, grads = gradients([H, u_ref, 0 * A, torch.tensor([[-1.0], [0.0], [1.0]]).double()], backend)
    assert solution.status.tolist() == [QPStatus.OPTIMAL, QPStatus.OPTIMAL, QPStatus.RELAXED]
    torch.testing.assert_close(solution.u, u_ref)
    assert solution.slack.flatten().tolist() == [0, 0, 1]
    assert all(gradient.isfinite().all() for gradient in grads)


@every_backend
def test_contradictory_rows_give_a_flagged_compromise(backend):
    H, u_ref, A, b, *_ = random_problems(4, 2)
    A[2], b[2] = 0, 1
    A[2, :, 0] = torch.tensor([-1, 1])
    solution = solve_qp(H, u_ref, A, b, backend=backend)
    # qpth stalls short of the exact compromise, and says so.
    flag, tolerance = (QPStatus.MAX_ITERATIONS, 0.1) if backend == "qpth" else (QPStatus.RELAXED, 1e-4)
    assert solution.status.tolist() == [0, 0, flag, 0]
    assert solution.u[2, 0].abs() < tolerance
    torch.testing.assert_close(solution.slack[2], torch.ones(2).double(), atol=tolerance, rtol=0)


@every_backend
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_row_scale_does_not_matter(backend, dtype):
    H, u_ref, A, b, lower, upper = random_problems(32, 13, dtype=dtype)
    scale = torch.logspace(-6, 6, 13, dtype=dtype)
    scaled = solve_qp(H, u_ref, A * scale[:, None], b * scale, lower, upper, backend)
    assert (scaled.status == QPStatus.OPTIMAL).all()
    assert (scaled.u - daqp_solutions(H, u_ref, A, b, lower, upper)).abs().max() < 1e-4


@every_backend
@pytest.mark.parametrize("rows", [0, 3])
def test_infinite_bounds_and_no_rows_give_the_reference(backend, rows):
    H, u_ref, A, b, lower, upper = random_problems(4, rows)
    solution, grads = gradients([H, u_ref, A, b - math.inf, lower - math.inf, upper + math.inf], backend)
    assert (solution.status == QPStatus.OPTIMAL).all()
    torch.testing.assert_close(solution.u, u_ref)
    assert all(gradient.isfinite().all() for gradient in grads)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"b": torch.zeros(2, 5).double()}, r"b must have shape \(2, 4\)"),
        ({"u_ref": torch.zeros(2, 12)}, "u_ref is torch.float32"),
        ({"A": torch.zeros(2, 2000, 12)}, "1024 rows"),
        ({"backend": "osqp"}, "auto, warp, torch, qpth"),
    ],
)
def test_errors_name_the_cause(change, message):
    arguments = dict(zip(["H", "u_ref", "A", "b"], random_problems(2, 4), strict=False))
    with pytest.raises(ValueError, match=message):
        solve_qp(**arguments | change)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_agrees_with_the_cpu():
    problems = random_problems(256, 32)
    on_cpu, on_gpu = gradients(problems, "warp"), gradients([tensor.cuda() for tensor in problems], "warp")
    torch.testing.assert_close(
        (on_gpu[0].u, on_gpu[1]), (on_cpu[0].u, on_cpu[1]), check_device=False, atol=1e-5, rtol=1e-5
    )
