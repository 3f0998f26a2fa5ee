"""Runs exported bundles with numpy and onnxruntime alone."""

from safemind.errors import BundleError
from safemind.runtime.controller import Controller, StepResult
from safemind.runtime.state import RobotState
from safemind.status import QPStatus

__all__ = ["BundleError", "Controller", "QPStatus", "RobotState", "StepResult"]
