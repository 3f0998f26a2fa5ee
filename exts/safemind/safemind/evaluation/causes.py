"""Puts each fall down to one of the paper's four classes, by what came just before it."""

from collections.abc import Mapping, Sequence

import numpy as np

from safemind.sim.scenario import Scenario
from safemind.sim.world import RECORD_STEP

_BEFORE = 0.5
"""How far back from the start of the last upset a cause is looked for [s]."""


def fall_causes(
    scenario: Scenario, fallen: np.ndarray, upset: np.ndarray, broken: Mapping[str, np.ndarray], changes: Sequence[int]
) -> dict[str, int]:
    """1 for the first that applies: a blackout, a lost foothold or a slip, a change of terrain, or none of those."""
    onset = int(np.flatnonzero(~upset).max(initial=0))
    first, last = max(0, onset - round(_BEFORE / RECORD_STEP)), onset + 1
    dark = scenario.event_time / RECORD_STEP, (scenario.event_time + scenario.blackout) / RECORD_STEP
    applies = {
        "perception": scenario.blackout and dark[0] < last and dark[1] > first,
        "foothold": (broken["foothold"] | broken["slip"])[first:last].any(),
        "transition": any(first <= step < last for step in changes),
        "authority": True,
    }
    cause = next(name for name, found in applies.items() if found)
    return {f"cause_{name}": int(fallen[-1] and name == cause) for name in applies}
