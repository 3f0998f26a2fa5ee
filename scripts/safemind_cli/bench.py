"""Time the QP layer, a control tick, the filter and training, each beside its peer; or a whole deployment."""

import argparse
import os
import platform
import subprocess
import sys
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from safemind.common.errors import UserError, canonical
from safemind_cli import arguments, policies

_PARTS = ("qp", "tick", "scaling", "regions", "start", "training")
_NAMED_PARTS = ("against", "deploy", "soak", "device", "registers")
_PEERS = ("qpth", "qpax", "proxsuite", "cvxpylayers", "daqp")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--only", choices=(*_PARTS, *_NAMED_PARTS), action="append", help="the last five run only if named"
    )
    parser.add_argument("--repeats", type=arguments.positive_int, default=7, metavar="N")
    parser.add_argument("--problems", type=arguments.positive_int, default=4096, metavar="N")
    parser.add_argument("--peers", default=",".join(_PEERS), metavar="LIST", help="default: %(default)s")
    parser.add_argument("--largest", type=arguments.positive_int, default=16384, metavar="N", help="of environments")
    parser.add_argument("--plot", type=Path, metavar="FILE.svg", help="of the scaling; or .png")
    parser.add_argument("--device", metavar="D")
    parser.add_argument("--policy", default="a1", metavar="POLICY", help="that walks")
    parser.add_argument("--compile", action="store_true", help="run it as C; tick then also times the C export")
    parser.add_argument("--checkout", type=Path, metavar="DIR", help="another SafeMind, for against")
    parser.add_argument("--duration", type=arguments.positive, default=600.0, metavar="S", help="of their walk")
    parser.add_argument("--link", metavar="LINK", help="of deploy, on loopback, such as dds://lo or ros2")
    parser.add_argument("--scenario", default="mild-push", metavar="NAME", help="soak's body and pushes: %(default)s")
    parser.add_argument("--seed", type=arguments.seed, default=100, metavar="N", help="soak's first")
    parser.add_argument("--output", type=Path, metavar="FILE.json", help="also keep the figures there")


def run(args: argparse.Namespace) -> None:
    from safemind.benchmarks.scorecard.timings import read_timings, store_timings

    args.peers = [canonical("peer", name, _PEERS) for name in args.peers.split(",")]
    if args.plot and args.plot.suffix.lower() not in (".svg", ".png"):
        raise UserError(f"--plot must name a .svg or .png file, not {args.plot}.")
    if max(args.problems, args.largest) > 1 << 17:
        raise UserError(f"--problems and --largest are limited to {1 << 17:,}.")
    policies.open_bundle(args.policy)
    if args.output:
        read_timings(args.output)
    print(f"{platform.machine()}, {os.cpu_count()} cores. Medians of {args.repeats} runs, with quartiles.", flush=True)
    parts: dict[str, Callable[[argparse.Namespace], dict[str, Any] | None]] = {
        **{"qp": _qp, "tick": _tick, "scaling": _scaling, "regions": _regions, "start": _start},
        **{"training": _training, "deploy": _deploy, "soak": _soak, "device": _device, "registers": _registers},
        "against": _against,
    }
    for part in args.only or _PARTS:
        if part not in ("regions", "start", "against", "deploy", "soak"):
            import warp

            warp.config.log_level = warp.LOG_WARNING
        if (figures := parts[part](args)) and args.output:
            store_timings(args.output, part, figures)


def _qp(args: argparse.Namespace) -> dict[str, Any]:
    from safemind.benchmarks.peers import installed
    from safemind.benchmarks.problems import random_problems, record_problems
    from safemind.benchmarks.qp import ACCURACY, compare

    if missing := [name for name in args.peers if not installed(name)]:
        print(f"Not installed: {', '.join(missing)}. In a clone, uv run --all-extras --group peers brings them.")
    H, u_ref, A, b = record_problems(policies.open_bundle(args.policy, args.compile), args.problems)
    figures: dict[str, Any] = {}
    for rows in (8, 32):
        sources = {"random": random_problems(args.problems, rows)[:4], "walking": [H, u_ref, A[:, :rows], b[:, :rows]]}
        for source, problem in sources.items():
            print(f"QP, 12 inputs, {rows} rows, {source}:")
            problem = [tensor.contiguous().to(arguments.device(args.device)) for tensor in problem]
            for result in compare(problem, [name for name in args.peers if name not in missing], args.repeats):
                agreeing = int((result.differences < ACCURACY).sum())
                print(
                    f"  {result.problems} problems, {'forward' if result.forward_only else 'forward and backward'}: "
                    f"{result.ours}; {result.peer} {result.theirs}, {result.theirs.median / result.ours.median:.1f} "
                    f"times as long. {agreeing} solutions agree to {ACCURACY:g}.",
                    flush=True,
                )
                times = {"ours": result.ours.median, "theirs": result.theirs.median}
                counts = {"problems": result.problems, "agreeing": agreeing}
                figures.setdefault(f"{rows}, {source}", {})[result.peer] = times | counts
    return figures


def _tick(args: argparse.Namespace) -> dict[str, Any]:
    from safemind.benchmarks.c_library import c_controller, can_build
    from safemind.benchmarks.tick import tick_latency

    bundle = policies.open_bundle(args.policy, args.compile)
    if args.compile and not can_build():
        print("The C library is left out, as building it needs cmake.")
    with c_controller(bundle) if args.compile and can_build() else nullcontext() as in_c:
        figures = tick_latency(bundle, 2 * args.repeats, [False, True] if args.compile else [False], in_c)
    print("One whole control tick on one thread, and qpth's forward solve alone:")
    for name, (median, p99) in figures.items():
        ratio = f"; qpth's is {figures['qpth'][1] / p99:.1f} times as long" if {"qpth"} & {*figures} - {name} else ""
        print(f"  {name}: median {1e3 * median:.3f} ms, p99 {1e3 * p99:.3f} ms{ratio}", flush=True)
    return {name: {"median": median, "p99": p99} for name, (median, p99) in figures.items()}


def _against(args: argparse.Namespace) -> dict[str, Any]:
    from safemind.benchmarks.checkouts import iteration_seconds, tick_seconds
    from safemind.benchmarks.scorecard.timings import against

    if not args.checkout:
        raise UserError("against needs --checkout, the folder of the SafeMind to compare with.")
    ways = ["onnxruntime", "compiled"] if args.compile else ["onnxruntime"]
    seconds = chain(tick_seconds(args.checkout, ways, args.repeats), iteration_seconds(args.checkout, args.repeats))
    figures = {name: {"ours": ours, "theirs": theirs} for name, (ours, theirs) in seconds}
    print(against(figures), flush=True)
    return figures


def _scaling(args: argparse.Namespace) -> dict[str, Any]:
    from safemind.benchmarks.scaling import plot, scaling

    counts = [count for count in (64 * 4**power for power in range(6)) if count < args.largest] + [args.largest]
    bundle, sizes = policies.open_bundle(args.policy, args.compile), []
    print("One tick of the filter alone:")
    for size in scaling(bundle, counts, arguments.device(args.device), 2 * args.repeats):
        count, tick, peak = size
        each = f"{1e6 * tick.median / count:.1f} µs and {peak / count / 1e3:.0f} kB each"
        print(f"  {count} environments: {tick}, {peak / 1e6:.0f} MB; {each}", flush=True)
        sizes.append(size)
    if args.plot:
        plot(sizes, args.plot)
    return {str(count): {"seconds": tick.median, "peak_bytes": peak} for count, tick, peak in sizes}


def _regions(args: argparse.Namespace) -> dict[str, Any]:
    from safemind.benchmarks.regions import region_times
    from safemind.benchmarks.scorecard.timings import regions

    figures = region_times(args.compile)
    print(regions(figures), flush=True)
    return figures


def _start(args: argparse.Namespace) -> dict[str, Any]:
    from safemind.benchmarks.timing import take_turns

    programs = {"safemind --help": ["-m", "safemind_cli", "--help"]}
    programs |= {f"import {name}": ["-c", f"import {name}"] for name in ("safemind.runtime", "onnxruntime")}
    runs = [partial(subprocess.check_output, [sys.executable, *words]) for words in programs.values()]
    timings = dict(zip(programs, take_turns(runs, args.repeats), strict=True))
    for name, timing in timings.items():
        print(f"{name}, with the interpreter's start: {timing}", flush=True)
    return {name: timing.median for name, timing in timings.items()}


def _deploy(args: argparse.Namespace) -> dict[str, Any] | None:
    from safemind.benchmarks.deployment import rehearse

    result = rehearse(args.policy, args.duration, args.link)
    first, last, peak = (size / 1e6 for size in result["memory"])
    if cause := result["fault"] or result["policy_failure"]:
        print(f"The run ended early, so its figures are not those of {args.duration:g} s: {cause}.")
    print(f"Missed deadlines: {result['missed'] / result['ticks']:.3%}.")
    print("Steal time: {:.2%} of all cores' time, and {:.1%} in the worst second.".format(*result["steal"]))
    print(f"Memory: {first:.1f} MB as the walk began, {last:.1f} MB as it ended, and {peak:.1f} MB at most.")
    print(
        f"Walked at {result['speed']:.2f} m/s. The velocity estimate was off by {result['velocity_error']:.3f} m/s RMS."
    )
    kept = {name: result[name] for name in ("missed", "ticks", "steal", "memory", "velocity_error")}
    kept |= {"duration": args.duration, "tick": result["latency"]["tick"]}
    return None if cause else {f"{Path(args.policy).stem}, {result['link']}": kept}


def _soak(args: argparse.Namespace) -> dict[str, Any]:
    from safemind.benchmarks.soak import soak
    from safemind.sim.scenario import PRESETS

    scenario, false_alarms, falls = canonical("scenario", args.scenario, PRESETS), 0, 0
    for walk in soak(policies.open_bundle(args.policy, None), PRESETS[scenario], args.duration, args.seed):
        ending = f"{walk.fault.value} ({walk.detail})" if walk.fault else "no fault"
        print(f"Seed {walk.seed}, {walk.seconds:.1f} s: {ending}.", *walk.notices, flush=True)
        falls += walk.fell
        false_alarms += not walk.fell and bool(walk.fault or walk.notices)
    print(f"In {args.duration:g} s: {falls} true falls, and {false_alarms} alarms with the robot on its feet.")
    figures = {"duration": args.duration, "seed": args.seed, "falls": falls, "false_alarms": false_alarms}
    return {f"{Path(args.policy).stem}, {scenario}": figures}


def _device(args: argparse.Namespace) -> None:
    from safemind.benchmarks.device_check import device_report

    bundle, all_good = policies.open_bundle(args.policy, args.compile), True
    for line, good in device_report(bundle, arguments.device(args.device), min(args.largest, 4096)):
        print(line, flush=True)
        all_good &= good
    if not all_good:
        raise UserError("The kernels give wrong results on this device. Please send us the lines above.")


def _registers(args: argparse.Namespace) -> dict[str, Any]:
    from safemind.benchmarks.device_check import ready_shield
    from safemind.benchmarks.registers import kernel_needs, shield_kernels
    from safemind.benchmarks.scorecard.timings import registers
    from safemind.control.compiled import CompiledShield

    kernels = shield_kernels(CompiledShield(ready_shield(policies.open_bundle(args.policy))))
    figures = {name: kernel_needs(kernel) for name, kernel in kernels.items()}
    print(registers(figures), flush=True)
    return figures


def _training(args: argparse.Namespace) -> dict[str, Any]:
    from safemind_cli.isaac_benchmark import training_speeds

    figures = {}
    for result in training_speeds(args.policy, arguments.device(args.device), args.repeats):
        print(f"Training {result.task}, {result.num_envs} environments, peak memory {result.peak_bytes / 1e9:.1f} GB:")
        for label, timing in (("with the filter", result.with_filter), ("without", result.without_filter)):
            print(f"  {label}: {result.steps / timing.median:.0f} steps/s; an iteration takes {timing}")
        share = result.without_filter.median / result.with_filter.median
        print(f"  {share:.0%} of the speed without the filter", flush=True)
        figures[result.task] = {
            "steps_per_second": result.steps / result.with_filter.median,
            "without_filter": result.steps / result.without_filter.median,
            "peak_bytes": result.peak_bytes,
        }
    return figures
