"""Names for what an episode walks over: one terrain, "T2+T5+T9" for a chain, or "chain" for a random one."""

from collections.abc import Iterable

import numpy as np

from safemind.common.errors import UserError, choose
from safemind.terrains import FAMILIES, SETS
from safemind.terrains.families import ALL_FAMILIES

RANDOM_CHAIN = "chain"
_LONGEST_CHAIN = 5
_NAMES = {key: key for key in ALL_FAMILIES} | {family.name: key for key, family in ALL_FAMILIES.items()}


def parse_routes(names: Iterable[str]) -> list[str]:
    """Canonical names, without repeats. A set's name, or "all", stands for its terrains."""
    groups = {"all": tuple(FAMILIES), **SETS, "ood": SETS["out-of-distribution"], RANDOM_CHAIN: (RANDOM_CHAIN,)}
    routes: list[str] = []
    for name in filter(str.strip, names):
        parts = name.split("+")
        if len(parts) > _LONGEST_CHAIN:
            raise UserError(f"A chain has at most {_LONGEST_CHAIN} terrains, and {name!r} has {len(parts)}.")
        if len(parts) > 1:
            routes.append("+".join(choose("terrain", part, _NAMES) for part in parts))
        else:
            routes += choose("terrain", name, {alias: (key,) for alias, key in _NAMES.items()} | groups)
    if not routes:
        raise UserError("The list of terrains is empty.")
    return list(dict.fromkeys(routes))


def families_of(route: str, random: np.random.Generator) -> list[str]:
    if route == RANDOM_CHAIN:
        return random.choice(list(FAMILIES)[:-1], random.integers(3, _LONGEST_CHAIN + 1), replace=False).tolist()
    return route.split("+")


def route_set(route: str) -> str:
    rest = "other" if route in ALL_FAMILIES else "chains"
    return next((name for name, members in SETS.items() if route in members), rest)


def route_label(route: str) -> str:
    return f"{route} {FAMILIES[route].name}" if route in FAMILIES else route
