"""Runs exported bundles with numpy and onnxruntime alone."""

from safemind.command_filter.masks import regions_from_mask
from safemind.command_filter.region_files import load_regions
from safemind.command_filter.regions import Region
from safemind.command_filter.team import Teammate
from safemind.common.errors import BundleError, InstructionError
from safemind.common.status import QPStatus
from safemind.perception.detector import Detector
from safemind.perception.process import DetectorProcess
from safemind.runtime.controller import Controller
from safemind.runtime.shield import Shield, StepResult
from safemind.runtime.state import RobotState

__all__ = [
    "BundleError",
    "Controller",
    "Detector",
    "DetectorProcess",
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
