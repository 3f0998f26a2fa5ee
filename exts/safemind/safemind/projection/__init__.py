"""The projection of the joint targets onto the constraints: the stochastic barrier QP, and its adapted α and κ."""

from safemind.projection.config import FilterCfg
from safemind.projection.output import FilterOutput
from safemind.projection.safety_filter import SafetyFilter

__all__ = ["FilterCfg", "FilterOutput", "SafetyFilter"]
