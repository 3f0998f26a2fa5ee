"""The torch module that joins the model, the barriers, the uncertainty, the adapter and the QP."""

from safemind.shield.filter.config import FilterCfg
from safemind.shield.filter.output import FilterOutput
from safemind.shield.filter.safety_filter import SafetyFilter

__all__ = ["FilterCfg", "FilterOutput", "SafetyFilter"]
