"""How wrong the nominal model is about to be."""

from safemind.uncertainty.estimate import Estimate
from safemind.uncertainty.residual_model import ResidualModel

__all__ = ["Estimate", "ResidualModel"]
