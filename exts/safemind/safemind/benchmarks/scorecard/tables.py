"""The manual's tables, as Markdown, from the stored episodes."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

from safemind.benchmarks.scorecard.plan import (
    ABLATIONS,
    ERRANDS,
    GRIP,
    JOINTLY,
    PAIR,
    POLICIES,
    PUBLIC,
    REFLEXES,
    RISKS,
    SCALED,
    SHIPPED,
)
from safemind.benchmarks.scorecard.scores import Scores
from safemind.benchmarks.studies import SOLID
from safemind.common.markdown import table
from safemind.sim.routes import route_set
from safemind.sim.scenario import TIGHT_LIMITS

_TIGHT = ("no-recovery", "clamps", "unfiltered")
_FEWER = 5
"""A tight limit holds if it is broken this many times less than unfiltered."""
_TRACKING_ALLOWED = 0.04
"""[m/s]"""


def _percent(scores: Scores, figure: str, methods: Sequence[str]) -> str:
    return " / ".join(f"{100 * scores.where(method=method).mean(figure):.1f}" for method in methods)


def _falls(scores: Scores, methods: Sequence[str]) -> str:
    falls = " / ".join(str(scores.where(method=method).count("fell")) for method in methods)
    return f"{falls} of {len(scores.where(method=methods[0]))}"


def _tracking(scores: Scores, methods: Sequence[str]) -> str:
    return " / ".join(f"{scores.where(method=method).mean('tracking_error'):.3f}" for method in methods)


def _outcomes(first: str, groups: Iterable[tuple[str, Scores]], methods: Sequence[str], backup: bool = True) -> str:
    """A row for each group. The backup policy's share is that of the first method."""
    header = [first, "Violations [%]", "Falls", "Tracking error [m/s]", "Backup policy [%]"]
    rows = (
        [
            label,
            _percent(own, "violation_rate", methods),
            _falls(own, methods),
            _tracking(own, methods),
            _percent(own, "recovery_rate", methods[:1]) if backup else "",
        ]
        for label, own in groups
    )
    width = len(header) - (not backup)
    return table(header[:width], (row[:width] for row in rows))


def _by_policy(scores: Scores, study: str) -> list[tuple[str, Scores]]:
    own = scores.where(study=study)
    return [(POLICIES[name], own.where(policy=name)) for name in own.names("policy")]


def policies(study: str, methods: Sequence[str], scores: Scores) -> str:
    public = "All public", scores.where(study=study, policy=PUBLIC)
    return _outcomes("Policy", [*_by_policy(scores, study), public], methods, backup=methods[0] == "safemind")


def tight_limits(scores: Scores) -> str:
    rows, held, beats_clamps = [], [], []
    for label, own in _by_policy(scores, "tight-limits"):
        cells = []
        for limit in TIGHT_LIMITS:
            shield, clamps, alone = (own.where(terrain=limit, method=method) for method in _TIGHT)
            rate, clamped, unfiltered = (100 * method.mean("violation_rate") for method in (shield, clamps, alone))
            held.append(_FEWER * rate <= unfiltered)
            beats_clamps.append(rate <= clamped)
            cell = (f"{rate:.1f}" if held[-1] else f"**{rate:.1f}**") + f" / {clamped:.1f}"
            cell += " †" * (shield.count("fell") > alone.count("fell"))
            cell += " ‡" * (shield.mean("tracking_error") > alone.mean("tracking_error") + _TRACKING_ALLOWED)
            cells.append(cell)
        rows.append([label, *cells])
    marks = table(["Policy", *(f"`{limit}`" for limit in TIGHT_LIMITS)], rows)
    return (
        f"{marks}\n\nThe shield is five times under unfiltered in {sum(held)} of these {len(held)}, and no worse than "
        f"the clamps in {sum(beats_clamps)}."
    )


def tight_joystick(scores: Scores) -> str:
    own = scores.where(study="tight-joystick")
    groups = [*((f"`{limit}`", own.where(terrain=limit)) for limit in TIGHT_LIMITS), ("All", own)]
    return _outcomes("Limit", groups, SCALED)


def calm(scores: Scores) -> str:
    methods = ("no-recovery", "unfiltered")
    header = ["Policy", "Ticks corrected [%]", "`RELAXED` [%]", "Violations [%]", "Falls", "Tracking error [m/s]"]
    rows = (
        [
            label,
            *(_percent(own, figure, methods[:1]) for figure in ("intervention_rate", "slack_rate")),
            _percent(own, "violation_rate", methods),
            _falls(own, methods),
            _tracking(own, methods),
        ]
        for label, own in _by_policy(scores, "calm")
    )
    return table(header, rows)


def risk(scores: Scores) -> str:
    return _outcomes("Policy", _by_policy(scores, "risk"), RISKS)


def without_holes(scores: Scores) -> str:
    groups = _by_policy(scores.where(terrain=SOLID), "terrains")
    return _outcomes("Policy", groups, REFLEXES)


def first_run(study: str, first: str, methods: Sequence[str], scores: Scores) -> str:
    own = scores.where(study=study)
    return _outcomes(
        first, [*((name, own.where(terrain=name)) for name in own.names("terrain")), ("All", own)], methods
    )


def blind_terrains(scores: Scores) -> str:
    own = scores.where(study="blind")
    return _outcomes("Terrain", ((name, own.where(terrain=name)) for name in own.names("terrain")), PAIR)


def ablations(scores: Scores) -> str:
    def cells(own: Scores, method: str) -> list[str]:
        share = "0.0" if method == "unfiltered" else _percent(own, "recovery_rate", [method])
        return [_percent(own, "violation_rate", [method]), _falls(own, [method]), share]

    studies = [scores.where(study=f"{study}-ablations") for study in ("push", "policy-fault")]
    header = ["Method", "`push`: violations [%]", "Falls", "Backup policy [%]"]
    header += ["`policy-fault`: violations [%]", "Falls", "Backup policy [%]"]
    return table(header, ([f"`{name}`", *(cell for own in studies for cell in cells(own, name))] for name in ABLATIONS))


def missions(scores: Scores) -> str:
    def row(mission: str) -> list[str]:
        own = scores.where(study=mission)
        shield = own.where(method="safemind")
        goals = f"{shield.count('success')} of {len(shield)}"
        return [f"`{mission}`", _percent(own, "compliance", PAIR), goals, _falls(own, PAIR), _tracking(own, PAIR)]

    return table(["Mission", "Compliance [%]", "Goals", "Falls", "Tracking error [m/s]"], map(row, ERRANDS))


def card(policy: str, scores: Scores) -> str:
    own = scores.where(study="terrains", policy=policy)
    terrains = own.names("terrain")
    sets = {name: [t for t in terrains if route_set(t) == name] for name in map(route_set, terrains)}
    return _outcomes("Terrains", ((name, own.where(terrain=members)) for name, members in sets.items()), PAIR)


def headline(scores: Scores) -> str:
    public = scores.where(policy=PUBLIC)
    rows = [
        ("Limits too tight for the policy, a joystick", "QP and governor", public.where(study="tight-joystick"), PAIR),
        ("The policy goes wrong for 2 s", "Backup policy", public.where(study="policy-fault"), PAIR),
        ("Hard pushes", "Backup policy", public.where(study="push"), PAIR),
        ("Twelve terrains, blind", "Backup policy", public.where(study="blind"), PAIR),
        ("Kerbs, blind", "Both", public.where(study="kerbs"), PAIR),
        ("A joystick on flat ground", "Both", public.where(study="joystick"), PAIR),
    ]
    header = ["Shield / policy alone", "Steps in violation [%]", "Falls", "Tracking error [m/s]", "Backup policy [%]"]
    return table(
        [*header, "Earned by"],
        (
            [
                label,
                _percent(own, "violation_rate", methods),
                _falls(own, methods),
                _tracking(own, methods),
                _percent(own, "recovery_rate", methods[:1]),
                part,
            ]
            for label, part, own, methods in rows
        ),
    )


TABLES: dict[str, Callable[[Scores], str]] = {
    "headline": headline,
    "tight-limits": tight_limits,
    "tight-limits-together": partial(policies, "tight-limits", _TIGHT),
    "tight-joystick": tight_joystick,
    "calm": calm,
    "risk": risk,
    **{study: partial(policies, study, PAIR) for study in ("policy-fault", "push", "joystick", "kerbs", "blind")},
    "tight-joystick-policies": partial(policies, "tight-joystick", PAIR),
    "blind-terrains": blind_terrains,
    "ablations": ablations,
    "without-holes": without_holes,
    "first-run": partial(first_run, "first-run", "Terrain", GRIP),
    "jointly": partial(first_run, "jointly", "Limit", JOINTLY),
    "missions": missions,
    **{f"card-{policy}": partial(card, policy) for policy in SHIPPED},
}
