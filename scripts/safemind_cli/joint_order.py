"""Finds an imported policy's order of joints by walking it in each."""

import importlib.util
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from safemind.policies.importers.describe import Description
    from safemind.policies.importers.presets import OrderUnknown

_COMMANDS = {"forwards": (0.6, 0.0, 0.0), "turning": (0.3, 0.0, 0.7)}
_DURATION = 3.0
"""[s]"""


def by_walking(question: "OrderUnknown", describe: "Callable[[list[str]], Description]") -> "Description":
    """The description with the only order in which it walks. Failing that, the question goes to the user."""
    if importlib.util.find_spec("mujoco") is None:
        raise question
    from safemind.evaluation.check.diagnosis import Performance
    from safemind.evaluation.check.walking import try_walking
    from safemind.runtime.foreign import with_shield

    described = {name: describe(joints) for name, joints in question.orders.items()}
    bundles = [with_shield(each.wiring, each.graph) for each in described.values()]
    walks = dict(zip(described, try_walking(bundles, _COMMANDS, _DURATION), strict=True))
    walking = [name for name in described if Performance(walks[name]).is_walking]
    if len(walking) != 1:
        question.args = (f"{question} It walks in {len(walking) or 'none'} of them.",)
        raise question
    described[walking[0]].assumptions.append(f"joints are in the order {walking[0]}, the only one in which it walks.")
    return described[walking[0]]
