"""A straight-line program of scalar operations, which simplifies as it grows."""

from typing import NamedTuple

FUNCTIONS = ("sqrt", "sin", "cos", "tan", "atan", "exp", "log", "tanh", "ceil", "floor")
FORMS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "maximum": "({0} > {1} || {0} != {0}) ? {0} : {1}",
    "minimum": "({0} < {1} || {0} != {0}) ? {0} : {1}",
    **{
        name: f"{{0}} {sign} {{1}} ? {{T}}(1) : {{T}}(0)"
        for name, sign in {"eq": "==", "ne": "!=", "lt": "<", "le": "<="}.items()
    },
    "where": "{0} != 0 ? {1} : {2}",
    "sign": "{0} > 0 ? {T}(1) : {0} < 0 ? {T}(-1) : {T}(0)",
    "abs": "{0} < 0 ? -{0} : {0}",
    "cast": "CAST({T}, {0})",
    **{name: f"EACH({name}, {{0}})" for name in FUNCTIONS},
}
"""C++ for each operation, whose result has the type T. Truth values and indices are held as floats."""


class Node(NamedTuple):
    operation: str
    """One of `FORMS`, "constant" or "input"."""
    operands: tuple[int, ...]
    double: bool
    value: float = 0.0
    """A constant's value, or an input's column."""
    stage: int = 0
    """The first kernel that can compute it."""


class Program:
    """Nodes are known by their index, and equal nodes are stored once."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[Node, int] = {}
        self._results: dict[tuple, int] = {}

    def add(self, node: Node) -> int:
        if node not in self._known:
            self._known[node] = len(self.nodes)
            self.nodes.append(node)
        return self._known[node]

    def constant(self, value: float, double: bool = False) -> int:
        return self.add(Node("constant", (), double, float(value)))

    def cast(self, index: int, double: bool) -> int:
        node = self.nodes[index]
        if node.operation == "constant":
            return self.constant(node.value, double)
        return index if node.double == double else self.add(Node("cast", (index,), double, stage=node.stage))

    def apply(self, operation: str, *operands: int) -> int:
        """In double precision if any operand is."""
        key = (operation, *operands)
        if key not in self._results:
            self._results[key] = self._simplified(operation, operands)
        return self._results[key]

    def _simplified(self, operation: str, operands: tuple[int, ...]) -> int:
        nodes = [self.nodes[index] for index in operands]
        double = any(node.double for node in nodes)
        if double:
            operands = tuple(self.cast(index, True) for index in operands)
        known = [node.value if node.operation == "constant" else None for node in nodes]
        if operation in ("add", "mul"):
            neutral = 0 if operation == "add" else 1
            if known[0] is not None and known[1] is not None:
                return self.constant(known[0] + known[1] if operation == "add" else known[0] * known[1], double)
            if neutral in known:
                return operands[1 - known.index(neutral)]
            if 0 in known:
                return operands[known.index(0)]
            operands = tuple(sorted(operands))
        elif (operation, known[-1]) in (("sub", 0), ("div", 1)) or (operation, known[0]) == ("div", 0):
            return operands[0]
        elif operation == "where" and (known[0] is not None or operands[1] == operands[2]):
            return operands[1 if known[0] else 2]
        return self.add(Node(operation, operands, double, stage=max(node.stage for node in nodes)))
