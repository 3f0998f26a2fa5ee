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
JOINT_RUNS = ("a1_flat",)
"""Each has its baselines beside it. The first is shipped, and its card has the commands."""
ABLATED = ("a1_legged_control", "anymal_c_newton", "go2_rl_sar")
ABLATIONS = ("safemind", "no-qp", "no-recovery", "kappa-zero", "no-ito", "unfiltered")
RISKS = ("kappa-zero", "risk-10", "risk-5", "risk-1")
PAIR = ("safemind", "unfiltered")
REFLEXES = ("safemind", "no-grip", "no-footing", "unfiltered")
SCALED = ("safemind", "scaled-70", "unfiltered")
JOINTLY = ("safemind", "ppo", "added-afterwards", "barriernet")
OTHER_LEARNED = ("safemind", "rl-cbf", "ensemble-cbf", "distributional")
FROZEN = ("safemind", "no-adaptation", "fixed-gains")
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


_BINDING = {
    "limits": {"max_torque": 12.2, "max_joint_speed": 7.85, "max_power": 80.5},
    "judged": ["torque", "joint_speed", "power"],
}
"""An A1 that trained with no such limit broke each on a quarter of its steps."""
_UNPUSHED = _BINDING | {"push_force": 0}
STUDIES = {
    **{name: Study(name, 100) for name in ("push", "policy-fault", "joystick", "kerbs")},
    "push-ablations": Study("push", 40, ABLATIONS, ABLATED),
    "tight-joystick": Study("tight-joystick", 15, SCALED),
    "risk": Study("tight-limits", 8, RISKS, tuple(SHIPPED)),
    "blind": Study(None, 9, terrains="all", settings={"scan_dropout": 1}),
    "terrains": Study(None, 6, REFLEXES, tuple(SHIPPED), "all"),
    "jointly": Study(None, 100, JOINTLY, JOINT_RUNS, "T1", _BINDING),
    "jointly-unpushed": Study(None, 40, JOINTLY, JOINT_RUNS, "T1", _UNPUSHED),
    "other-learned": Study(None, 100, OTHER_LEARNED, JOINT_RUNS[:1], "T1", _BINDING),
    "changes": Study(None, 60, FROZEN, JOINT_RUNS, "T1", _UNPUSHED | {"change": "each"}),
    **{name: Study(name, 4, policies=tuple(SHIPPED)) for name in ERRANDS},
}
