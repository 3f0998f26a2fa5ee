"""Each claim as a ratio between two of our own measurements. Their figures and ours are never compared."""

from typing import NamedTuple

from safemind.evaluation.methods import ABLATIONS, BASELINES
from safemind.evaluation.studies import SEMANTIC_TASKS, STUDIES, TRANSITIONS, UNCERTAINTIES

_OURS, _VIOLATIONS = ("safemind",), "violation_rate"
_CONDITIONS = {condition.name: condition for condition in STUDIES["paper"]}


class Pick(NamedTuple):
    """The mean of a metric over some episodes. Of several methods, the lowest counts."""

    conditions: tuple[str, ...]
    methods: tuple[str, ...] = _OURS
    metric: str = _VIOLATIONS
    terrains: tuple[str, ...] | None = None


class Claim(NamedTuple):
    """That `top` / `bottom` exceeds `bound`; or, with no `bottom`, that `top` is at most `bound`."""

    text: str
    paper: str
    top: Pick
    bottom: Pick | None
    bound: float = 1.0


def _beats(
    text: str,
    paper: str,
    *conditions: str,
    metric: str = _VIOLATIONS,
    against: tuple[str, ...] = (),
    terrain: str = "",
    bound: float = 1.0,
) -> Claim:
    """By default, against every baseline that the condition has."""
    rivals = against or tuple(method for method in _CONDITIONS[conditions[0]].methods if method in BASELINES)
    top = Pick(conditions, rivals, metric, (terrain,) if terrain else None)
    return Claim(text, paper, top, top._replace(methods=_OURS), bound)


def _withstands(text: str, paper: float, condition: str) -> Claim:
    """Violations grow no more than the paper's did, from its 0.58 %."""
    growth = paper / 0.58
    text = f"{text} multiplies violations by under {growth:.1f}"
    return Claim(text, f"{1 / growth:.2f}", Pick(("unchanged",)), Pick((condition,)), 1 / growth)


def _kappa(route: str) -> Pick:
    return Pick(("kappa-dynamics",), _OURS, "mean_kappa", (route,))


def _binding(terrain: str, barrier: str) -> Pick:
    return Pick(("activation",), _OURS, f"active_{barrier}", (terrain,))


def _swept(kappa: float, metric: str = _VIOLATIONS) -> Pick:
    return Pick(("kappa-sweep",), (f"kappa-{kappa:g}",), metric)


_ABLATED = dict(zip(ABLATIONS, ("6.4", "10", "2.6", "3.2", "4.5"), strict=True))
_ENCODER_TASKS = tuple(f"encoder-{task}" for task in SEMANTIC_TASKS)
_STRESSES = {"hard-push": "50 N pushes", "friction-collapse": "friction collapse", "blackout": "a blackout"}
_STRESSES["drop-off"] = "a drop-off"
CLAIMS: dict[str, list[Claim]] = {
    "Twelve terrains": [
        _beats("Violations 3 times below the best baseline", "3.4", "terrains", bound=3),
        _beats("Violations 10 times below nominal MPC", "14", "terrains", against=("nominal-mpc",), bound=10),
        _beats("The fewest falls", "", "terrains", metric="fell"),
        _beats(
            "Energy 10 % below BarrierNet", "1.16", "terrains", metric="energy", against=("barriernet",), bound=1 / 0.9
        ),
        _beats(
            "Tracking within 10 % of the unfiltered policy",
            "",
            "terrains",
            metric="tracking_error",
            against=("unfiltered",),
            bound=1 / 1.1,
        ),
        _beats("The lowest pose error", "1.07", "terrains", metric="pose_rmse"),
        _beats("The quickest adaptation", "1.5", "terrains", metric="adaptation_time"),
    ],
    "Transitions and uncertainty": [
        *(
            _beats(f"The fewest violations from {route.replace('+', ' to ')}", paper, "transitions", terrain=route)
            for route, paper in zip(TRANSITIONS, ("4.2", "3.5", "3.5", "4.4"), strict=True)
        ),
        _beats("The quickest recovery after them", "2.2", "transitions", metric="adaptation_time"),
        *(
            _beats(f"The fewest violations at {percent} % uncertainty", paper, f"uncertainty-{percent}")
            for percent, paper in zip(UNCERTAINTIES, ("3.0", "3.1", "2.5", "2.2"), strict=True)
        ),
    ],
    "Hard ground and changed bodies": [
        _beats("The fewest violations on rocks", "3.4", "challenges", terrain="T3"),
        _beats("The softest footfalls there", "1.16", "challenges", terrain="T3", metric="foot_impulse"),
        _beats("The fewest violations on rubble", "3.2", "challenges", terrain="T8"),
        _beats("The least jerk there", "1.15", "challenges", terrain="T8", metric="jerk"),
        _beats("The fewest violations on gaps", "3.0", "challenges", terrain="T9"),
        _beats("The fewest falls there", "3.3", "challenges", terrain="T9", metric="fell"),
        _beats("The fewest violations in the corridor", "4.0", "challenges", terrain="T11"),
        _beats("The fewest on mixed ground", "3.8", "mixed"),
        _beats("The fewest with a payload or a weak leg", "3.3", "payload", "weak-leg"),
    ],
    "Ablations": [
        _beats(
            f"`{name}` violates more",
            paper,
            *_ENCODER_TASKS if name == "no-encoder" else ["ablations"],
            against=(name,),
        )
        for name, paper in _ABLATED.items()
    ],
    "Analysis": [
        _withstands("15 % more mass", 0.72, "heavier"),
        _withstands("15 % less mass", 0.69, "lighter"),
        _withstands("40 % less friction", 1.31, "less-friction"),
        _withstands("20 ms more latency", 1.12, "more-latency"),
        _withstands("Running at 100 Hz", 1.84, "at-100-hz"),
        _withstands("Running at 50 Hz", 3.02, "at-50-hz"),
        Claim(
            "κ is higher from soft ground to rubble than from flat to slippery",
            "1.24",
            _kappa("T4+T8"),
            _kappa("T1+T5"),
        ),
        Claim("κ is higher from rubble to gaps than from gaps to flat", "2.3", _kappa("T8+T9"), _kappa("T9+T1")),
        Claim("On rubble, clearance binds more than roll", "1.06", _binding("T8", "clearance"), _binding("T8", "roll")),
        Claim(
            "On soft ground, roll binds more than clearance", "1.8", _binding("T4", "roll"), _binding("T4", "clearance")
        ),
        *(
            Claim(f"No falls under {text}", "0", Pick((name,), metric="fell"), None, 0)
            for name, text in _STRESSES.items()
        ),
        _beats("The fewest violations over 600 s", "5.9", "long"),
        Claim(
            "They do not double by the last quarter",
            "",
            Pick(("long",)),
            Pick(("long",), metric="late_violation_rate"),
            0.5,
        ),
        Claim("κ = 5 violates less than κ = 0.5", "4.4", _swept(0.5), _swept(5)),
        Claim("It costs energy", "1.14", _swept(5, "energy"), _swept(0.5, "energy")),
        Claim("Failures stay short of a fall", "0", Pick(("failures",), metric="fell"), None, 0),
    ],
    "Simulated counterparts of the hardware trials": [
        _beats("The fewest violations on an epoxy floor", "3.4", "epoxy-floor"),
        _beats("On gravel and soil", "3.9", "gravel-and-soil"),
        _beats("The fewest clearance violations on stairs", "4.5", "metal-stairs", metric="violation_clearance"),
        _beats("The least wall contact in a corridor", "8.9", "narrow-corridor", metric="wall_contact"),
        Claim("Never within 1.5 m of the operator", "0", Pick(("operator",), metric="disobedience"), None, 0),
        _beats("The fewest violations on windy grass", "3.0", "windy-grass"),
        _beats("The fewest clearance violations on a carpet", "3.5", "wrinkled-carpet", metric="violation_clearance"),
        Claim("Never in a marked hazard", "0", Pick(("marked-hazards",), metric="disobedience"), None, 0),
    ],
}
UNTESTED = {
    "Any result on a real robot, or at 200 Hz on its computer": "There is no robot.",
    "Safe for all time with probability 1 − ε": "Unbounded noise rules it out. The per-step risk is measured instead.",
    "The gain from tall grass, glare or a camera's map": "Perception is simulated as noise and drop-outs only.",
}
