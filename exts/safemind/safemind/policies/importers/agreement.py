"""Holds what one file of a run says against what the others say."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from safemind.common.errors import UserError
from safemind.policies.importers.draft import Draft, collapsed
from safemind.policies.policy_file import BY_JOINT, PolicyFile, parse_policy_file
from safemind.policies.terms import INPUT_KEYS
from safemind.policies.toml_writer import toml_value

_UNKNOWN = {"kp": 1, "kd": 1, "observations": ["command"]}
"""Stand-ins for what a file does not give."""
_TOLERANCE = 6e-3
"""Absolute and relative. unitree_rl_lab writes three significant figures, and mjlab three decimals."""


def cross_check(draft: Draft, name: str, read: Callable[[Draft], None]) -> None:
    """`read` fills a second draft from the file `name`. What only it says is taken, and a contradiction is refused."""
    try:
        other = _read(draft, name, read)
        base = {key: value for key, value in draft.settings.items() if key not in (*INPUT_KEYS, "inputs")}
        ours, theirs = _wiring(draft.settings, draft), _wiring(base | other.settings, draft)
    except UserError as error:
        draft.assumptions.append(f"{name} agrees. It could not be compared: {error}")
        return
    # A default that the second reader had to assume contradicts nothing.
    stated = [key for key in other.settings if not any(text.startswith(key) for text in other.assumptions)]
    figures = _figures(ours)
    for key, values in _figures(theirs).items():
        own = figures[key]
        keys = {key, "inputs"} if key == "observations" else {key}
        if keys.isdisjoint(stated) or not keys.isdisjoint(draft.given):
            continue
        if keys.isdisjoint(draft.settings):
            draft.settings[key] = collapsed([values[index] for index in ours.order]) if np.ndim(values) else values
        elif not _agree(own, values):
            first, second = (toml_value(collapsed(v) if isinstance(v, list | tuple) else v) for v in (own, values))
            raise UserError(
                f"The run's files disagree on {key}: {first:.300} by {draft.origins[0]}, and {second:.300} by {name}. "
                f"Choose with --set {key}=..."
            )
    if draft.settings.get("target_range") is None and other.settings.get("target_range"):
        ranges = dict(zip(theirs.joints, zip(*theirs.target_range, strict=True), strict=True))
        draft.settings["target_range"] = collapsed([list(ranges[joint]) for joint in ours.joints])
    if "joints" in stated and "joints" not in draft.given and ours.joints != theirs.joints:
        raise UserError(f"{draft.origins[0]} and {name} disagree on the joints' order. Choose with --set joints=...")
    draft.origins.append(name)


def _read(draft: Draft, name: str, read: Callable[[Draft], None]) -> Draft:
    """Observations that cannot be read, as a task's own terms cannot, do not keep the rest from being compared."""
    try:
        read(other := Draft({"robot": draft.spec.name}))
    except UserError as error:
        read(other := Draft({"robot": draft.spec.name} | _UNKNOWN))
        draft.assumptions.append(f"{name} agrees in what could not be compared: {error}")
    return other


def _wiring(settings: dict[str, Any], draft: Draft) -> PolicyFile:
    given = {key: value for key, value in settings.items() if value is not None}
    return parse_policy_file({"robot": draft.spec.name} | _UNKNOWN | given, Path("policy.toml"))


def _figures(wiring: PolicyFile) -> dict[str, Any]:
    """Those for each joint are in the robot's order, so they do not depend on an order that was assumed."""
    by_joint = {key: wiring.in_robot_order(getattr(wiring, key)) for key in BY_JOINT}
    terms = [
        f"{term.source} × {toml_value(collapsed([float(f'{scale:.3g}') for scale in term.scale]))}"
        + (f" over {len(term.ages)} frames, by {'term' if each.by_term else 'frame'}" if len(term.ages) > 1 else "")
        for each in wiring.inputs
        for term in each.terms
    ]
    return {"rate_hz": wiring.rate_hz, **by_joint, "observations": ", ".join(terms)}


def _agree(one: Any, other: Any) -> bool:
    return one == other if isinstance(one, str) else np.allclose(one, other, _TOLERANCE, _TOLERANCE / 10)
