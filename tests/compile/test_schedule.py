import numpy as np
import pytest

from safemind.compile.fusion.schedule import schedule


def most_alive(order, operands):
    last_read = {operand: turn for turn, value in enumerate(order) for operand in operands[value]}
    return max(sum(last_read.get(value, 0) > turn for value in order[: turn + 1]) for turn in range(len(order)))


@pytest.mark.parametrize("seed", range(20))
def test_just_what_the_roots_need_comes_once_and_after_its_operands(seed):
    rng = np.random.default_rng(seed)
    operands = [rng.integers(value, size=rng.integers(4)).tolist() if value else [] for value in range(80)]
    roots = rng.choice(80, 6, replace=False).tolist()
    needed = set(roots)
    for value in reversed(range(80)):
        needed.update(operands[value] if value in needed else ())
    order = schedule(roots, operands.__getitem__)
    assert sorted(order) == sorted(needed)
    assert all(order.index(operand) < order.index(value) for value in order for operand in operands[value])


def test_two_sums_over_the_same_inputs_advance_together():
    inputs, first, second = range(50), range(50, 100), range(100, 150)
    operands = [[] for _ in inputs] + [[k, total[k - 1]] if k else [k] for total in (first, second) for k in inputs]
    assert most_alive(range(150), operands) >= 50
    assert most_alive(schedule([first[-1], second[-1]], operands.__getitem__), operands) <= 3
