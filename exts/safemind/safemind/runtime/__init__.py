"""Runs exported bundles with numpy and onnxruntime alone."""

from safemind.common.errors import BundleError, InstructionError
from safemind.common.status import QPStatus
from safemind.runtime.controller import Controller
from safemind.runtime.shield import Shield, StepResult
from safemind.runtime.state import RobotState
from safemind.semantics.masks import regions_from_mask
from safemind.semantics.region_files import load_regions
from safemind.semantics.regions import Region
from safemind.semantics.team import Teammate

__all__ = [
    "BundleError",
    "Controller",
    "InstructionError",
    "QPStatus",
    "Region",
    "RobotState",
    "Shield",
    "StepResult",
    "Teammate",
    "load_regions",
    "regions_from_mask",
]
