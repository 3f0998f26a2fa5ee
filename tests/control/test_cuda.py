"""The CUDA path. Without a GPU it is compiled, and checked on the CPU for anything that would wait for the device."""

import copy
from pathlib import Path

import pytest
import torch
import warp as wp
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from commands import ROOT
from safemind.benchmarks import device_check
from safemind.benchmarks.registers import kernel_needs, shield_kernels
from safemind.benchmarks.scorecard.timings import read_timings
from safemind.control.compiled import CompiledShield
from safemind.control.shield import TorchShield
from safemind.control.weights import ready_parts
from safemind.model import State
from safemind.projection import FilterCfg, SafetyFilter
from safemind_cli.main import main
from safemind_tasks.scan_kernel import scan
from states import lively, settings_of

pytestmark = pytest.mark.slow

WAITS = {"_local_scalar_dense", "nonzero", "masked_select", "is_nonzero", "equal", "lift_fresh", "_linalg_check_errors"}


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.names.add(func.overloadpacket.__name__)
        return func(*args, **kwargs or {})


@pytest.fixture(scope="module")
def traced():
    shield = TorchShield(SafetyFilter(FilterCfg("a1", terrain=True)), ready_parts("a1").backup)
    return shield, CompiledShield(shield)


def inputs_of(shield, count):
    (state, targets), rows = lively(shield.filter, count), (settings_of("a1"), shield.filter.every_barrier)
    return state, torch.ones(count, 4), targets, shield.initial_memory(count), *(row.repeat(count, 1) for row in rows)


def test_every_kernel_compiles_for_cuda_and_the_manual_lists_it(traced, tmp_path, monkeypatch):
    """To optimise and assemble them all takes minutes, so `bench --only registers` does that."""
    kernels = shield_kernels(traced[1])
    assert list(kernels) == list(read_timings(ROOT / "docs/results/timings.json")["registers"])
    assert kernel_needs(scan)["registers"] > 0
    monkeypatch.setattr(wp.config, "optimization_level", 0)
    for kernel in kernels.values():
        (ptx,) = wp.compile_aot_module(kernel.module, arch=80, module_dir=tmp_path, use_ptx=True)
        assert b".entry" in Path(ptx).read_bytes()


def test_a_tick_has_no_operator_that_waits_for_the_device(traced):
    shield, compiled = traced
    inputs = inputs_of(shield, 5)
    compiled(*inputs)
    with Operators() as seen:
        output = compiled(*inputs)
    with Operators() as waiting:
        bool(output.recovering.any())
    assert "baddbmm" in seen.names and waiting.names & WAITS and not seen.names & WAITS


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_on_a_gpu_it_agrees_with_the_cpu_and_never_waits(traced):
    shield, compiled = traced
    (state, *rest), twin = inputs_of(shield, 300), copy.deepcopy(shield).cuda()
    inputs = State.unpack(state.packed().cuda()), *(tensor.cuda() for tensor in rest)
    on_gpu = CompiledShield(twin)
    on_gpu(*inputs)
    torch.cuda.set_sync_debug_mode("error")
    try:
        output = on_gpu(*inputs)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    for ours, theirs in zip(tree_leaves(output), tree_leaves(compiled(state, *rest)), strict=True):
        torch.testing.assert_close(ours.cpu(), theirs, rtol=1e-3, atol=1e-3 * (1 + theirs.abs().max().item()))


def test_the_device_report_passes_sound_kernels_and_fails_wrong_ones(capsys, monkeypatch):
    command = ["bench", "--only", "device", "--largest", "32"]
    assert main(command) == 0 and capsys.readouterr().out.count(", good") == 3

    def skewed(shield, fuse=True):
        plain = CompiledShield(shield, fuse=False)
        return lambda state, goal, targets, *rest: plain(state, goal, targets + 0.01 * fuse, *rest)

    monkeypatch.setattr(device_check, "CompiledShield", skewed)
    assert main(command) == 2 and capsys.readouterr().out.count("WRONG") == 1
