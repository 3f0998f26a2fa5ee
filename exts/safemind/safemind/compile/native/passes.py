"""Makes a program do less, without changing any of its results."""

import re
from collections import defaultdict
from collections.abc import Sequence

from safemind.compile.native.program import (
    COPY,
    Array,
    Assign,
    Block,
    Formula,
    Product,
    Statement,
    Term,
    View,
    flattened,
    views_in,
    with_views,
)

_LARGEST_FORMULA = 24
"""In views. More than that do not fit a processor's registers."""
_CHEAP = (COPY, "{0}+{1}", "{0}-{1}", "{0}*{1}", "fabs{f}({0})")
_LIBRARY_CALL = re.compile(r"\b(?!inline_|sqrt|fabs|floor|ceil)\w+\{f\}\(")
"""One that keeps a compiler from using vectors in its loop."""

Readers = dict[Array, list[Statement]]


def optimised(statements: list[Statement]) -> list[Statement]:
    statements = _pruned(statements, set())
    return _fused(statements, _readers(statements))


def _readers(statements: Sequence[Statement]) -> Readers:
    readers = defaultdict(list)
    for statement in flattened(statements):
        for array in dict.fromkeys(view.array for view in statement.reads):
            readers[array].append(statement)
    return readers


def _pruned(statements: list[Statement], needed: set[Array]) -> list[Statement]:
    """Without what no output depends on."""
    kept: list[Statement] = []
    for statement in reversed(statements):
        if isinstance(statement, Block):
            statement.body = _pruned(statement.body, needed)
        elif isinstance(statement, Assign | Product):
            array = statement.target.array
            if not (array in needed or array.is_port or array.is_carried):
                continue
        needed.update(view.array for view in statement.reads)
        kept.append(statement)
    return kept[::-1]


def _outlives(array: Array) -> bool:
    return array.is_port or array.is_carried


def _fused(statements: list[Statement], readers: Readers) -> list[Statement]:
    """An array whose elements are each read once is not stored, but computed where it is read."""
    neighbours, kept = set(statements), []
    for statement in statements:
        if isinstance(statement, Block):
            statement.body = _fused(statement.body, readers)
        if isinstance(statement, Assign) and _is_whole_formula(statement):
            users = readers[statement.target.array]
            hosts = [user for user in users if isinstance(user, Assign) and user in neighbours]
            if hosts == users and _moved_into(statement, hosts):
                continue
        kept.append(statement)
    return kept


def _is_whole_formula(statement: Assign) -> bool:
    array = statement.target.array
    return not statement.fold and not _outlives(array) and statement.target.places.size == array.size


def _moved_into(definition: Assign, hosts: list[Assign]) -> bool:
    """Whether it was worth it, and so was done."""
    array = definition.target.array
    uses = {(host, view.key): view.places.size for host in hosts for view in host.reads if view.array is array}
    if sum(uses.values()) > array.size:
        return False

    def computed(use: View) -> Term:
        if use.array is not array:
            return use
        return with_views(definition.value, lambda view: view.at(view.places.ravel()[use.places]))

    values = [with_views(host.value, computed) for host in hosts]
    if not all(_suits(definition, host, value) for host, value in zip(hosts, values, strict=True)):
        return False
    for host, value in zip(hosts, values, strict=True):
        host.value = value
    return True


def _suits(definition: Assign, host: Assign, value: Term) -> bool:
    views, target = list(views_in(value)), host.target
    if len(views) > _LARGEST_FORMULA:
        return False
    if target.array.is_carried and any(view.array.is_carried and view.key != target.key for view in views):
        return False
    if target.places.size == 1:
        return True
    if host.fold and not _is_one_step(value):  # a fold takes one element at a time, where a plain loop takes a vector
        return False
    is_copy = not isinstance(definition.value, Formula) or not (isinstance(host.value, Formula) or host.fold)
    if not is_copy and _calls_library(value):
        return False
    sources = {view.array for view in definition.reads}
    return all(view.strides() is not None for view in views if view.array in sources)


def _is_one_step(term: Term) -> bool:
    return not isinstance(term, Formula) or (
        term.form in _CHEAP and not any(isinstance(o, Formula) for o in term.operands)
    )


def _calls_library(term: Term) -> bool:
    if not isinstance(term, Formula):
        return False
    return bool(_LIBRARY_CALL.search(term.form)) or any(map(_calls_library, term.operands))
