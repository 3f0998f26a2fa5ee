"""Writes ONNX bundles."""

from safemind.export.bundle import write_bundle
from safemind.export.policy import WiredPolicy

__all__ = ["WiredPolicy", "write_bundle"]
