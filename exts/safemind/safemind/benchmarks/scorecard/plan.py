"""Which policies are scored, and on what."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from safemind.sim.missions import MISSIONS, TEAM

SHIPPED = {name: f"Shipped {name}" for name in ("a1", "anymal_c", "go2")}
PUBLIC = {
    "a1_legged_control": "A1, legged_control",
    "a1_him": "A1, HIMLoco",
    "anymal_c_newton": "ANYmal C, Newton",
    "anymal_c_gym": "ANYmal C, legged_gym",
    "anymal_c_mjlab": "ANYmal C, mjlab",
    "go2_rl_lab": "Go2, unitree_rl_lab",
    "go2_history": "Go2, unitree_cpp_deploy",
    "go2_rl_sar": "Go2, rl_sar",
}
"""The name of each one's policy file, and its name in the manual."""
POLICIES = SHIPPED | PUBLIC
FIRST_RUN = "first_run"
"""The folder of the README's training run. Its baselines/added-afterwards is the same run with that method."""
ABLATED = ("a1_legged_control", "anymal_c_newton", "go2_rl_sar")
ABLATIONS = ("safemind", "no-qp", "no-recovery", "kappa-zero", "no-ito", "unfiltered")
RISKS = ("kappa-zero", "risk-10", "risk-5", "risk-1")
PAIR = ("safemind", "unfiltered")
REFLEXES = ("safemind", "no-grip", "no-footing", "unfiltered")
SCALED = ("safemind", "scaled-70", "unfiltered")
GRIP = ("safemind", "no-grip", "unfiltered")
JOINTLY = ("safemind", "added-afterwards", "unfiltered")
ERRANDS = (*MISSIONS, TEAM)
HEADLINES = {
    "tight-joystick": "A limit that is too tight for the gait",
    "policy-fault": "The policy goes wrong for 2 s",
    "push": "Hard pushes",
    "blind": "Twelve terrains, blind",
    "kerbs": "Kerbs, blind",
    "joystick": "A joystick on flat ground",
}
"""The studies that every policy meets."""


@dataclass(frozen=True)
class Study:
    """One `safemind evaluate` for each policy."""

    preset: str | None
    episodes: int
    methods: tuple[str, ...] = PAIR
    policies: tuple[str, ...] = tuple(POLICIES)
    terrains: str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)


_LIMITED = tuple(name for name in POLICIES if not name.startswith("go2_"))
STUDIES = {
    **{name: Study(name, 100) for name in ("push", "policy-fault", "joystick", "kerbs")},
    "push-ablations": Study("push", 40, ABLATIONS, ABLATED),
    "policy-fault-ablations": Study("policy-fault", 36, ABLATIONS, ABLATED),
    "tight-limits": Study("tight-limits", 8, ("no-recovery", "clamps", "unfiltered"), _LIMITED),
    "tight-joystick": Study("tight-joystick", 15, SCALED),
    "calm": Study(None, 10, ("no-recovery", "unfiltered"), _LIMITED, "T1", {"push_force": 0}),
    "risk": Study("tight-limits", 8, RISKS, tuple(SHIPPED)),
    "blind": Study(None, 9, terrains="all", settings={"scan_dropout": 1}),
    "terrains": Study(None, 6, REFLEXES, tuple(SHIPPED), "all"),
    "first-run": Study(None, 20, GRIP, (FIRST_RUN,), "T1,T5"),
    "jointly": Study("tight-limits", 10, JOINTLY, (FIRST_RUN,)),
    **{name: Study(name, 4, policies=tuple(SHIPPED)) for name in ERRANDS},
}
