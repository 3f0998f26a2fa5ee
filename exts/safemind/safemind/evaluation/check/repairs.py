"""The usual mistakes in a policy file, each as the change that would undo it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from safemind.policies.importers.draft import by_kind, by_leg, collapsed, leg_names
from safemind.policies.importers.presets import usual_actuators
from safemind.policies.policy_file import BY_JOINT, PolicyFile
from safemind.policies.terms import Input, Term
from safemind.policies.toml_writer import toml_value
from safemind.robots import robot_spec

_LEG_ORDERS = ((0, 1, 2, 3), (1, 0, 3, 2), (0, 2, 1, 3), (1, 3, 0, 2), (2, 3, 0, 1), (1, 0, 2, 3), (0, 1, 3, 2))
"""Of front left, front right, hind left, hind right: the four that are in use, then front for hind, then one pair."""
_ACTION_SCALES = (0.1, 0.25, 0.5, 1.0)
_ACTION_FACTORS = (0.25, 0.5, 2, 4)
_SCALE_SETS: tuple[dict[str, Any], ...] = (
    {"base_lin_vel": 1, "base_ang_vel": 1, "command": 1, "joint_vel": 1},
    {"base_lin_vel": 2, "base_ang_vel": 0.25, "command": (2, 2, 0.25), "joint_vel": 0.05},
    {"base_lin_vel": 2, "base_ang_vel": 0.25, "command": 1, "joint_vel": 0.05},
    {"base_lin_vel": 1, "base_ang_vel": 0.2, "command": 1, "joint_vel": 0.05},
)
"""Those of Isaac Lab, mjlab and Playground; of legged_gym; of robot_lab; and of unitree_rl_lab."""
_NEVER_SCALED = ("projected_gravity", "joint_pos", "last_action")


class Repair(NamedTuple):
    mistake: str
    change: str
    """To the policy file, in words or as its settings."""
    wiring: PolicyFile

    @property
    def is_tuning(self) -> bool:
        return self.mistake in ("gains", "rate")


def repairs(wiring: PolicyFile) -> list[Repair]:
    """No two give the same wiring, and none gives `wiring` itself."""
    kinds = (
        _joint_orders,
        _histories,
        _action_scales,
        _observation_scales,
        _observation_orders,
        _poses,
        _gains,
        _rates,
    )
    found: dict[str, Repair | None] = {repr(wiring): None}
    for kind in kinds:
        for repair in kind(wiring):
            found.setdefault(repr(repair.wiring), repair)
    return [repair for repair in found.values() if repair]


def _settings(wiring: PolicyFile, *names: str) -> str:
    values = {name: getattr(wiring, name) for name in names}
    shown = {name: collapsed(v) if name in ("action_scale", "kp", "kd") else v for name, v in values.items()}
    return "\n".join(f"{name} = {toml_value(value)}" for name, value in shown.items())


def _changed(mistake: str, wiring: PolicyFile, **changes: Any) -> Repair:
    repaired = replace(wiring, **changes)
    return Repair(mistake, _settings(repaired, *(n for n in changes if changes[n] != getattr(wiring, n))), repaired)


def _joint_orders(wiring: PolicyFile) -> Iterator[Repair]:
    """The pose and the gains were given either for the right names, or in the right places."""
    spec = robot_spec(wiring.robot)
    for legs in _LEG_ORDERS:
        names = by_leg(spec, [leg_names(spec)[leg] for leg in legs])
        for joints in (tuple(names), tuple(by_kind(names))):
            moved = {key: tuple(getattr(wiring, key)[wiring.joints.index(j)] for j in joints) for key in BY_JOINT}
            yield _changed("joint order", wiring, joints=joints, **moved)
            yield _changed("joint order", wiring, joints=joints)


def _with_inputs(wiring: PolicyFile, change: Callable[[Input], Input]) -> PolicyFile:
    return replace(wiring, inputs=tuple(map(change, wiring.inputs)))


def _with_terms(wiring: PolicyFile, change: Callable[[Term], Term]) -> PolicyFile:
    return _with_inputs(wiring, lambda each: replace(each, terms=tuple(map(change, each.terms))))


def _histories(wiring: PolicyFile) -> Iterator[Repair]:
    stacked = next((each for each in wiring.inputs if each.depth), None)
    if stacked is None:
        return

    def regrouped(each: Input) -> Input:
        can_regroup = each.depth and len({term.ages for term in each.terms}) == 1
        return replace(each, by_term=not each.by_term) if can_regroup else each

    ages = max((term.ages for term in stacked.terms), key=len)
    order = f'history_order = "{"oldest_first" if ages[0] < ages[-1] else "newest_first"}"'
    order = order if len(ages) == max(ages) + 1 else f"history = {list(ages[::-1])}"
    layout = f'history_layout = "{"frames" if stacked.by_term else "terms"}"'
    backwards = _with_terms(wiring, lambda term: replace(term, ages=term.ages[::-1]))
    yield Repair("history order", order, backwards)
    yield Repair("history order", layout, _with_inputs(wiring, regrouped))
    yield Repair("history order", f"{order}\n{layout}", _with_inputs(backwards, regrouped))


def _action_scales(wiring: PolicyFile) -> Iterator[Repair]:
    scales, is_hip = wiring.action_scale, [index % 3 == 0 for index in wiring.order]
    options = [tuple(factor * scale for scale in scales) for factor in _ACTION_FACTORS]
    options += [(scale,) * 12 for scale in _ACTION_SCALES]
    options += [tuple(scale / 2 if hip else scale for hip in is_hip) for scale in (0.25, max(scales))]
    for option in options:
        yield _changed("action scale", wiring, action_scale=option)


def _observation_scales(wiring: PolicyFile) -> Iterator[Repair]:
    singles = [{source: scale} for scales in _SCALE_SETS for source, scale in scales.items()]
    for scales in (*singles, *({source: 1} for source in _NEVER_SCALED), *_SCALE_SETS):
        repaired = _with_terms(wiring, lambda term: _rescaled(term, scales))  # noqa: B023
        changed = {new.source: new.scale for new, old in zip(repaired.terms, wiring.terms, strict=True) if new != old}
        lines = [f"scale = {toml_value(collapsed(scale))} for {source}" for source, scale in changed.items()]
        yield Repair("observation scales", "\n".join(lines), repaired)


def _rescaled(term: Term, scales: Mapping[str, Any]) -> Term:
    scale = scales.get(term.source)
    if scale is None:
        return term
    return replace(term, scale=tuple(float(scale[at] if isinstance(scale, tuple) else scale) for at in term.pick))


def _observation_orders(wiring: PolicyFile) -> Iterator[Repair]:
    """The command at each of its usual places, and each two neighbours of one size exchanged."""
    sources = [term.source for term in wiring.inputs[0].terms]
    if len(set(sources)) < len(sources):
        return
    others, sizes = [s for s in sources if s != "command"], {term.source: term.size for term in wiring.terms}
    places = [0, *(others.index(s) + 1 for s in ("projected_gravity", "last_action") if s in others)]
    orders = [[*others[:place], "command", *others[place:]] for place in places if "command" in sources]
    for at, (one, other) in enumerate(zip(sources, sources[1:], strict=False)):
        if sizes[one] == sizes[other]:
            orders.append([*sources[:at], other, one, *sources[at + 2 :]])
    for order in orders:
        repaired = _with_inputs(wiring, lambda each: _reordered(each, order))  # noqa: B023
        yield Repair("observation order", f"observations in the order {', '.join(order)}", repaired)


def _reordered(each: Input, order: Sequence[str]) -> Input:
    terms = {term.source: term for term in each.terms}
    has_these = sorted(term.source for term in each.terms) == sorted(order)
    return replace(each, terms=tuple(terms[source] for source in order)) if has_these else each


def _poses(wiring: PolicyFile) -> Iterator[Repair]:
    poses = [tuple(actuators.pose[index] for index in wiring.order) for actuators in usual_actuators(wiring.robot)]
    poses += [tuple(robot_spec(wiring.robot).default_joint_pos[index] for index in wiring.order)]
    angles = zip(wiring.order, wiring.default_pose, strict=True)
    poses += [tuple(0.0 - angle if index % 3 == 0 else angle for index, angle in angles)]
    for pose in poses:
        yield _changed("default pose", wiring, default_pose=pose)


def _gains(wiring: PolicyFile) -> Iterator[Repair]:
    for actuators in usual_actuators(wiring.robot):
        yield _changed("gains", wiring, kp=(float(actuators.kp),) * 12, kd=(float(actuators.kd),) * 12)


def _rates(wiring: PolicyFile) -> Iterator[Repair]:
    yield _changed("rate", wiring, rate_hz=100 if wiring.rate_hz == 50 else 50)
