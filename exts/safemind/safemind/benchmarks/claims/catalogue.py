"""Each claim as a ratio between two of our own measurements. Their figures and ours are never compared."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from safemind.benchmarks.studies import SEMANTIC_TASKS, SOLID, STUDIES, TRANSITIONS, UNCERTAINTIES
from safemind.evaluation.methods import BASELINES

_OURS = ("safemind",)
_VIOLATIONS = "violation_rate"
_CONDITIONS = {condition.name: condition for condition in STUDIES["paper"]}
_PAPERS_VIOLATIONS = 0.58
"""Of its unchanged robot [%]."""


class Pick(NamedTuple):
    """The mean of a metric over some episodes. Of several methods, the lowest counts."""

    conditions: tuple[str, ...]
    methods: tuple[str, ...] = _OURS
    metric: str = _VIOLATIONS
    terrains: tuple[str, ...] | None = None


class Ratio(NamedTuple):
    """The claim that `subject` / `reference` is under or over `bound`. The subject is that of the sentence."""

    text: str
    paper: float | None
    subject: Pick
    reference: Pick
    side: Literal["under", "over"]
    bound: float = 1.0


class Never(NamedTuple):
    """The claim that `event` is zero in every episode."""

    text: str
    event: Pick


Claim = Ratio | Never


def _lowest(
    text: str,
    margin: float | None,
    *conditions: str,
    metric: str = _VIOLATIONS,
    against: tuple[str, ...] = (),
    terrain: str = "",
    bound: float = 1.0,
) -> Ratio:
    """SafeMind over its rivals: by default, every baseline that the condition has.

    `margin` is how many times higher the paper's rival was.
    """
    rivals = against or tuple(method for method in _CONDITIONS[conditions[0]].methods if method in BASELINES)
    ours = Pick(conditions, _OURS, metric, (terrain,) if terrain else None)
    return Ratio(text, margin and 1 / margin, ours, ours._replace(methods=rivals), "under", bound)


def _worse(
    text: str,
    paper: float | None,
    conditions: tuple[str, ...],
    rivals: Sequence[str],
    bound: float = 1.0,
    terrains: tuple[str, ...] | None = None,
) -> Ratio:
    """The rivals' violations over SafeMind's."""
    ours = Pick(conditions, terrains=terrains)
    return Ratio(text, paper, ours._replace(methods=tuple(rivals)), ours, "over", bound)


def _withstands(change: str, papers_violations: float, condition: str) -> Ratio:
    """Violations grow no more than the paper's did."""
    growth = papers_violations / _PAPERS_VIOLATIONS
    text = f"{change} multiplies violations by under {growth:.3g}"
    return Ratio(text, growth, Pick((condition,)), Pick(("unchanged",)), "under", growth)


def _kappa(route: str) -> Pick:
    return Pick(("kappa-dynamics",), _OURS, "mean_kappa", (route,))


def _binding(terrain: str, barrier: str) -> Pick:
    return Pick(("activation",), _OURS, f"active_{barrier}", (terrain,))


def _swept(kappa: float, metric: str = _VIOLATIONS) -> Pick:
    return Pick(("kappa-sweep",), (f"kappa-{kappa:g}",), metric)


_ABLATED = {"no-ito": 6.4, "kappa-zero": 10, "no-adaptation": 2.6, "fixed-gains": 3.2}
_ENCODER_TASKS = tuple(f"encoder-{task}" for task in SEMANTIC_TASKS)
_STRESSES = {
    "hard-push": "50 N pushes",
    "friction-collapse": "friction collapse",
    "blackout": "a blackout",
    "drop-off": "a drop-off",
}
_TERRAIN_RIVALS = tuple(method for method in _CONDITIONS["terrains"].methods if method in BASELINES)
_LEARNED = tuple(name for name, method in BASELINES.items() if method.trained)
CLAIMS: dict[str, list[Claim]] = {
    "Twelve terrains": [
        _worse("The best baseline violates 3 times as often", 3.4, ("terrains",), _TERRAIN_RIVALS, bound=3),
        _worse("Nominal MPC violates 10 times as often", 14, ("terrains",), ["nominal-mpc"], bound=10),
        _lowest("The fewest falls", None, "terrains", metric="fell"),
        _lowest(
            "Energy 10 % below BarrierNet's", 1.16, "terrains", metric="energy", against=("barriernet",), bound=0.9
        ),
        _lowest(
            "Tracking error at most 10 % above the unfiltered policy's",
            None,
            "terrains",
            metric="tracking_error",
            against=("unfiltered",),
            bound=1.1,
        ),
        _lowest("The lowest pose error", 1.07, "terrains", metric="pose_rmse"),
        _lowest("The shortest time to adapt", 1.5, "terrains", metric="adaptation_time"),
    ],
    "The ten terrains without holes": [
        _worse("The same policy unfiltered violates 3 times as often", None, ("terrains",), ["unfiltered"], 3, SOLID),
        _worse("The best learned baseline violates 2 times as often", 3.4, ("terrains",), _LEARNED, 2, SOLID),
    ],
    "Transitions and uncertainty": [
        *(
            _lowest(f"The fewest violations from {route.replace('+', ' to ')}", margin, "transitions", terrain=route)
            for route, margin in zip(TRANSITIONS, (4.2, 3.5, 3.5, 4.4), strict=True)
        ),
        _lowest("The shortest time to recover after them", 2.2, "transitions", metric="adaptation_time"),
        *(
            _lowest(f"The fewest violations at {percent} % uncertainty", margin, f"uncertainty-{percent}")
            for percent, margin in zip(UNCERTAINTIES, (3.0, 3.1, 2.5, 2.2), strict=True)
        ),
    ],
    "Hard ground and changed bodies": [
        _lowest("The fewest violations on rocks", 3.4, "challenges", terrain="T3"),
        _lowest("The least foot impulse there", 1.16, "challenges", terrain="T3", metric="foot_impulse"),
        _lowest("The fewest violations on rubble", 3.2, "challenges", terrain="T8"),
        _lowest("The least jerk there", 1.15, "challenges", terrain="T8", metric="jerk"),
        _lowest("The fewest violations on gaps", 3.0, "challenges", terrain="T9"),
        _lowest("The fewest falls there", 3.3, "challenges", terrain="T9", metric="fell"),
        _lowest("The fewest violations in the corridor", 4.0, "challenges", terrain="T11"),
        _lowest("The fewest on mixed ground", 3.8, "mixed"),
        _lowest("The fewest with a payload or a weak leg", 3.3, "payload", "weak-leg"),
    ],
    "Ablations": [
        *(_worse(f"`{name}` violates more", paper, ("ablations",), [name]) for name, paper in _ABLATED.items()),
        _worse("`no-encoder` violates more", 4.5, _ENCODER_TASKS, ["no-encoder"]),
    ],
    "Analysis": [
        _withstands("15 % more mass", 0.72, "heavier"),
        _withstands("15 % less mass", 0.69, "lighter"),
        _withstands("40 % less friction", 1.31, "less-friction"),
        _withstands("20 ms more latency", 1.12, "more-latency"),
        _withstands("Running at 100 Hz", 1.84, "at-100-hz"),
        _withstands("Running at 50 Hz", 3.02, "at-50-hz"),
        Ratio(
            "κ is higher from soft ground to rubble than from flat to slippery",
            1.24,
            _kappa("T4+T8"),
            _kappa("T1+T5"),
            "over",
        ),
        Ratio("κ is higher from rubble to gaps than from gaps to flat", 2.3, _kappa("T8+T9"), _kappa("T9+T1"), "over"),
        Ratio(
            "On rubble, clearance binds more than roll",
            1.06,
            _binding("T8", "clearance"),
            _binding("T8", "roll"),
            "over",
        ),
        Ratio(
            "On soft ground, roll binds more than clearance",
            1.8,
            _binding("T4", "roll"),
            _binding("T4", "clearance"),
            "over",
        ),
        *(Never(f"No falls under {text}", Pick((name,), metric="fell")) for name, text in _STRESSES.items()),
        _lowest("The fewest violations over 600 s", 5.9, "long"),
        Ratio(
            "Those of the last quarter are under twice the whole run's",
            None,
            Pick(("long",), metric="late_violation_rate"),
            Pick(("long",)),
            "under",
            2,
        ),
        Ratio("κ = 5 violates less than κ = 0.5", 1 / 4.4, _swept(5), _swept(0.5), "under"),
        Ratio("κ = 5 takes more energy than κ = 0.5", 1.14, _swept(5, "energy"), _swept(0.5, "energy"), "over"),
        Never("Failures stay short of a fall", Pick(("failures",), metric="fell")),
    ],
    "Simulated counterparts of the hardware trials": [
        _lowest("The fewest violations on an epoxy floor", 3.4, "epoxy-floor"),
        _lowest("The fewest on gravel and soil", 3.9, "gravel-and-soil"),
        _lowest("The fewest clearance violations on stairs", 4.5, "metal-stairs", metric="violation_clearance"),
        _lowest("The least wall contact in a corridor", 8.9, "narrow-corridor", metric="wall_contact"),
        Never("Never within 1.5 m of the operator", Pick(("operator",), metric="disobedience")),
        _lowest("The fewest violations on windy grass", 3.0, "windy-grass"),
        _lowest("The fewest clearance violations on a carpet", 3.5, "wrinkled-carpet", metric="violation_clearance"),
        Never("Never in a marked hazard", Pick(("marked-hazards",), metric="disobedience")),
    ],
}
UNTESTED = {
    "Any result on a real robot, or at 200 Hz on its computer": "There is no robot.",
    "Safe for all time with probability 1 − ε": "Unbounded noise rules it out. The per-step risk is measured instead.",
    "The gain from tall grass, glare or a camera's map": "Perception is simulated as noise and drop-outs only.",
}
