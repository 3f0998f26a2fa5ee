"""How wrong the nominal model is about to be."""

from safemind.shield.uncertainty.estimate import Estimate
from safemind.shield.uncertainty.residual_model import ResidualModel

__all__ = ["Estimate", "ResidualModel"]
