"""What `evaluate` can put on the robot: SafeMind, its ablations and the paper's baselines."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from safemind.common.errors import UserError
from safemind.evaluation.clamps import ClampTuning
from safemind.evaluation.mpc.design import Caution
from safemind.runtime.bundle import Bundle, find_bundle
from safemind.settings import PARTS, Settings
from safemind.sim.scenario import Scenario


@dataclass(frozen=True)
class Method:
    changes: Mapping[str, Any] = field(default_factory=dict)
    """To the bundle's settings."""
    without: tuple[str, ...] = ()
    filters: bool = True
    """Whether the joint targets go through the filter."""
    obeys: bool = True
    """Whether the command goes through the command QP."""
    trained: bool = False
    """Whether it has a policy of its own, in the run folder's baselines/NAME."""
    shares: str = ""
    """The method whose policy it runs instead."""
    learns_filtered: bool = True
    """Whether that policy trains behind the filter. If not, it is lent one afterwards."""
    mpc: Caution | None = None
    clamps: ClampTuning | None = None
    command_scale: float = 1.0
    """A constant factor on the command."""


def _deterministic(*kept: str, trained: bool = True) -> Method:
    """The foothold adaptation is no part of the QP, so every baseline with a policy is given it."""
    without = tuple(part for part in PARTS if part not in (*kept, "footing"))
    return Method({"max_kappa": 0.0, "recovery": False}, without, trained=trained)


def _footing_alone() -> Method:
    method = _deterministic()
    return replace(method, changes={**method.changes, "barriers": ()}, obeys=False, learns_filtered=False)


def _mpc(caution: Caution) -> Method:
    return replace(_deterministic(trained=False), filters=False, obeys=caution != "nominal", mpc=caution)


BASELINE = "unfiltered"
BASELINES = {
    BASELINE: Method(filters=False, obeys=False),
    "cbf-qp": _deterministic(trained=False),
    "rl-cbf": _deterministic(),
    "barriernet": _deterministic("learned_gains"),
    "ensemble-cbf": _deterministic("residual"),
    "distributional": _footing_alone(),
    "nominal-mpc": _mpc("nominal"),
    "safety-mpc": _mpc("barriers"),
    "robust-mpc": _mpc("tube"),
    "stochastic-mpc": _mpc("sampled"),
}
ABLATIONS = {
    "no-ito": Method(without=("ito",)),
    "kappa-zero": Method({"max_kappa": 0.0}),
    "no-adaptation": Method(without=("adaptation",)),
    "fixed-gains": Method(without=("adaptation", "learned_gains")),
    "no-encoder": Method(without=("encoder",)),
}
KAPPAS = {f"kappa-{kappa:g}": Method({"fixed_kappa": kappa}) for kappa in (0.5, 1.5, 3.0, 5.0)}
METHODS = {
    "safemind": Method(),
    **BASELINES,
    **ABLATIONS,
    "clamps": Method(filters=False, obeys=False, clamps=ClampTuning()),
    **{
        f"scaled-{percent}": Method(filters=False, obeys=False, command_scale=percent / 100)
        for percent in range(50, 100, 10)
    },
    "no-qp": Method({"barriers": ()}, without=("relief",)),
    "no-footing": Method(without=("footing",)),
    "no-grip": Method({"grip": False}),
    "no-recovery": Method({"recovery": False}),
    "added-afterwards": Method({"avoid_edges": False}, trained=True, learns_filtered=False),
    "ppo": Method(filters=False, obeys=False, trained=True, shares="added-afterwards"),
    **{f"risk-{percent}": Method({"risk": percent / 100}) for percent in (1, 2, 5, 10)},
    **KAPPAS,
}


def method_settings(bundle: Bundle, method: Method, scenario: Scenario) -> Settings:
    own = bundle.settings.with_stored_limits(scenario.limits)
    own = replace(own, hard_limits=(*own.hard_limits, *scenario.hard_limits))
    own = replace(own, detours=own.detours or scenario.mission != "none")  # its operator only steers at the goal
    return replace(own, rate_hz=scenario.rate_hz, without=(*own.without, *method.without), **method.changes)


def has_policy(bundle: Bundle, name: str) -> bool:
    """Whether a method can run."""
    method = METHODS[name]
    return not method.trained or bool(bundle.baselines and find_bundle(bundle.baselines / (method.shares or name)))


def open_baselines(bundle: Bundle, methods: Iterable[str]) -> dict[str, Bundle]:
    """The policies of those `methods` that have their own."""
    found = {}
    for name in methods:
        source = METHODS[name].shares or name
        if not has_policy(bundle, name):
            raise UserError(
                f"{name} needs a policy of its own beside this one. "
                f"Make it with: safemind train --method {source} --output RUN_FOLDER/baselines/{source} ..."
            )
        if METHODS[name].trained and bundle.baselines:
            own = replace(Bundle.open(bundle.baselines / source), compiled=bundle.compiled)
            trained = own.manifest["training"].get("method"), own.robot
            if trained != (source, bundle.robot):
                raise UserError(f"{bundle.baselines / source} was trained as {trained[0]} for {trained[1]}.")
            found[name] = own if own.manifest["filter"] else _shielded(own, bundle)
    return found


def _shielded(bare: Bundle, rival: Bundle) -> Bundle:
    """Behind the ready shield. That takes no terrain heights, so a policy that does is lent its rival's."""
    lender = rival if bare.uses_terrain else Bundle.open_shield(bare.robot)
    if lender.manifest["state"] != bare.manifest["state"]:
        return bare
    manifest = lender.manifest | {name: bare.manifest[name] for name in ("policy", "training")}
    manifest["sha256"] = lender.manifest["sha256"] | bare.manifest["sha256"]
    return Bundle(manifest, {**lender.graphs, **bare.graphs}, bare.settings, compiled=rival.compiled)
