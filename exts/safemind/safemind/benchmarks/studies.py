"""The paper's studies. Each is a list of conditions, and each condition is one evaluation."""

from dataclasses import replace
from typing import Any, NamedTuple

from safemind.evaluation.methods import ABLATIONS, BASELINES, KAPPAS
from safemind.sim.scenario import PRESETS, Scenario
from safemind.terrains import FAMILIES

PAPER_EPISODES = 200
TRANSITIONS = ("T1+T5", "T2+T4", "T8+T9", "T4+T7")
KAPPA_TRANSITIONS = ("T1+T5", "T4+T8", "T8+T9", "T9+T1")
SOLID = tuple(name for name in FAMILIES if name not in ("T9", "T12"))
"""The terrains without holes."""
UNCERTAINTIES = (0, 15, 25, 35)
SEMANTIC_TASKS = ("hazard", "inspection", "corridor", "reflective-floor", "operator", "wet-floor")
_DEFAULT, _ALL, _OURS = Scenario(), tuple(FAMILIES), ("safemind",)
_EVERYONE = (*_OURS, *BASELINES)
_RIVALS = (*_OURS, "barriernet", "safety-mpc")
_MORE_RIVALS = (*_RIVALS, "nominal-mpc", "robust-mpc")


class Condition(NamedTuple):
    name: str
    routes: tuple[str, ...]
    methods: tuple[str, ...]
    scenario: Scenario = _DEFAULT
    share: float = 1.0
    """Of the study's number of episodes."""


def _changed(name: str, route: str, methods: tuple[str, ...], **changes: Any) -> Condition:
    return Condition(name, (route,), methods, replace(_DEFAULT, name=name, **changes))


def _uncertain(percent: int) -> Condition:
    """The default scenario has 20 %."""
    level = percent / 20
    pushes = tuple(level * force for force in _DEFAULT.push_force)
    return _changed(f"uncertainty-{percent}", "T2", _MORE_RIVALS, epistemic=level, aleatoric=level, push_force=pushes)


def _mission(name: str, mission: str, methods: tuple[str, ...], share: float = 1.0) -> Condition:
    return Condition(name, ("T1",), methods, PRESETS[mission], share)


_STILL = {"push_force": (0.0, 0.0)}
_LAME = (*_RIVALS, "nominal-mpc", "distributional", "ensemble-cbf")
STUDIES: dict[str, list[Condition]] = {
    "terrains": [Condition("terrains", _ALL, _EVERYONE)],
    "transitions": [Condition("transitions", TRANSITIONS, _RIVALS)],
    "uncertainty": [_uncertain(percent) for percent in UNCERTAINTIES],
    "challenges": [Condition("challenges", ("T3", "T8", "T9", "T11"), _EVERYONE)],
    "mixed": [Condition("mixed", ("T2+T5+T4",), _MORE_RIVALS)],
    "morphology": [_changed("payload", "T2", _LAME, payload=0.25), _changed("weak-leg", "T2", _LAME, leg_strength=0.6)],
    "ablations": [
        Condition("ablations", _ALL, (*_OURS, *(name for name in ABLATIONS if name != "no-encoder"))),
        *(_mission(f"encoder-{task}", task, (*_OURS, "no-encoder"), 0.25) for task in SEMANTIC_TASKS),
    ],
    "sensitivity": [
        Condition("unchanged", ("T2",), _OURS),
        _changed("heavier", "T2", _OURS, mass_scale=(1.15, 1.15)),
        _changed("lighter", "T2", _OURS, mass_scale=(0.85, 0.85)),
        _changed("less-friction", "T2", _OURS, friction=(0.3, 0.66)),
        _changed("more-latency", "T2", _OURS, delay=(0.025, 0.045)),
        *(_changed(f"at-{rate}-hz", "T2", _OURS, rate_hz=float(rate)) for rate in (100, 50)),
    ],
    "kappa-dynamics": [Condition("kappa-dynamics", KAPPA_TRANSITIONS, _OURS)],
    "activation": [Condition("activation", ("T2", "T4", "T5", "T8"), _OURS)],
    "stress": [
        _changed("hard-push", "T1", _RIVALS, push_force=(50.0, 50.0)),
        _changed("friction-collapse", "T1", _RIVALS, friction_collapse=1.0, **_STILL),
        _changed("blackout", "T2", _RIVALS, blackout=0.3, **_STILL),
        _changed("drop-off", "drop", _RIVALS, **_STILL),
    ],
    "long": [_changed("long", "T1", (*_RIVALS, "nominal-mpc"), duration=600.0)._replace(share=0.1)],
    "kappa-sweep": [Condition("kappa-sweep", ("T2", "T5"), (*_OURS, *KAPPAS))],
    "failures": [Condition("failures", _ALL, _OURS)],
    "hardware": [
        _changed("epoxy-floor", "T5", _MORE_RIVALS, difficulty=1.0, friction=(0.9, 1.3), **_STILL),
        _changed("gravel-and-soil", "T3+T4", (*_RIVALS, "robust-mpc"), difficulty=0.2, aleatoric=2.0, **_STILL),
        _changed("metal-stairs", "T10", (*_RIVALS, "ensemble-cbf"), difficulty=0.6, scan_dropout=0.3, **_STILL),
        _changed("narrow-corridor", "T11", (*_OURS, "nominal-mpc", "rl-cbf", "barriernet"), difficulty=1.0),
        _mission("operator", "operator", (*_OURS, "nominal-mpc", "rl-cbf", "barriernet"), 0.5),
        _changed("windy-grass", "T4", _RIVALS, aleatoric=3.0, push_force=(5.0, 15.0), push_duration=2.0),
        _changed("wrinkled-carpet", "T4+T3+T4", _RIVALS, difficulty=0.0, **_STILL),
        _mission("marked-hazards", "wet-floor", (*_RIVALS, "rl-cbf"), 0.5),
    ],
}
STUDIES["paper"] = [condition for study in STUDIES.values() for condition in study]
