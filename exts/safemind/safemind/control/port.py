"""What the algorithm needs from the environment's shielded action term."""

from typing import Any, Protocol

from torch import Tensor

from safemind.common.errors import UserError
from safemind.control.controller import TorchController
from safemind.projection import FilterOutput, SafetyFilter
from safemind.settings import Settings


class ShieldTerm(Protocol):
    robot_name: str
    enabled: bool
    filter: SafetyFilter
    settings: Settings
    named_limits: dict[str, Any]
    """Those that its user set."""
    controller: TorchController
    output: FilterOutput | None

    @property
    def wanted(self) -> Tensor:
        """The policy's targets, in the filter's joint order."""

    def target_change(self, action_change: Tensor) -> Tensor:
        """The change to the filter's input that a change to the action makes."""

    def tracking_error(self) -> Tensor | None:
        """Each robot's distance from its commanded planar velocity, if the task has one [m/s]."""

    def describe_policy(self, groups: list[str], clip_actions: float | None = None) -> dict[str, Any]:
        """For the export. `clip_actions` is the runner's, which acts before the environment's own."""


def find_shield_term(env: Any) -> ShieldTerm:
    """The action term of an unwrapped Isaac Lab environment that holds a filter."""
    terms = [env.action_manager.get_term(name) for name in env.action_manager.active_terms]
    shielded = [term for term in terms if isinstance(getattr(term, "filter", None), SafetyFilter)]
    if len(shielded) != 1:
        raise UserError(f"The task must have one ShieldedJointPositionActionCfg, and it has {len(shielded)}.")
    return shielded[0]
