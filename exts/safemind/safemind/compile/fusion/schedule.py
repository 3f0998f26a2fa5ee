"""The order in which a kernel computes its values. The fewer are alive at once, the fewer are spilled to memory."""

from collections import defaultdict
from collections.abc import Callable, Iterable


def schedule(roots: Iterable[int], operands_of: Callable[[int], Iterable[int]]) -> list[int]:
    """The roots and all that they need, each once and after its operands.

    Depth first, so that a value is computed just before its first use. Out of turn comes any value that is ready and
    costs no register: nothing reads it, or it is the last to read one of its operands.
    """
    roots = sorted(roots)
    operands: dict[int, list[int]] = {}
    readers: defaultdict[int, set[int]] = defaultdict(set)
    pending = list(roots)
    while pending:
        if (value := pending.pop()) not in operands:
            operands[value] = list(dict.fromkeys(operands_of(value)))
            pending += operands[value]
            for operand in operands[value]:
                readers[operand].add(value)
    done: dict[int, None] = {}

    def free(value: int) -> bool:
        ready = all(operand in done for operand in operands[value])
        return ready and (not readers[value] or any(len(readers[operand]) == 1 for operand in operands[value]))

    pending = roots[::-1]
    while pending:
        value = pending[-1]
        if missing := [operand for operand in operands[value] if operand not in done]:
            pending += missing
        elif pending.pop() not in done:
            done[value] = None
            for operand in operands[value]:
                readers[operand].remove(value)
            last = [reader for operand in operands[value] if len(readers[operand]) == 1 for reader in readers[operand]]
            pending += filter(free, [*sorted(readers[value]), *last])
    return list(done)
