"""What the shield's kernels need of a GPU, by NVIDIA's assembler. It needs no GPU."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import torch
import warp as wp

from safemind.common.errors import UserError
from safemind.control.compiled import CompiledShield
from safemind.model.prediction_kernel import predict_all
from safemind.qp.warp_backward import backward_kernel
from safemind.qp.warp_forward import forward_kernel

_ARCHITECTURE = 80
_FIGURES = {"registers": r"Used (\d+) registers", "stack": r"(\d+) bytes stack", "spills": r"(\d+) bytes spill stores"}
_FLOAT64 = re.compile(rb"^\s*(?:add|sub|mul|fma|div|rcp|sqrt)\.[\w.]*f64", re.MULTILINE)


def shield_kernels(shield: CompiledShield) -> dict[str, Any]:
    """Those that training launches, by name."""
    stages = shield.fused.kernels if shield.fused else []
    return {
        "QP, forward": forward_kernel(12, wp.float32),
        "QP, backward": backward_kernel(12, wp.float32),
        "Prediction": predict_all,
        **{f"Fused {number}": kernel for number, kernel in enumerate(stages, 1)},
    }


def kernel_needs(kernel: Any) -> dict[str, int]:
    """For each thread: registers, bytes of stack and of spill stores, and the instructions in float64."""
    ptxas = shutil.which("ptxas", path=Path(torch.__file__).with_name("bin")) or shutil.which("ptxas")
    if not ptxas:
        raise UserError("There is no ptxas. It comes with CUDA's toolkit, and with torch's builds for CUDA.")
    wp.init()
    with tempfile.TemporaryDirectory() as folder:
        (ptx,) = wp.compile_aot_module(kernel.module, arch=_ARCHITECTURE, module_dir=folder, use_ptx=True)
        code = Path(ptx).read_bytes().rstrip(b"\0")  # Warp keeps the C string's end, which ptxas refuses
        Path(ptx).write_bytes(code)
        command = [ptxas, "-v", f"-arch=sm_{_ARCHITECTURE}", "-o", str(Path(folder) / "kernel.cubin"), str(ptx)]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise UserError(f"{ptxas} refused {kernel.key}: {done.stderr.strip()}")
    needs = {name: max(map(int, re.findall(pattern, done.stderr))) for name, pattern in _FIGURES.items()}
    return needs | {"float64": len(_FLOAT64.findall(code))}
