"""Time the QP layer beside qpth, training beside the same task with no filter, one control tick, and a deployment."""

import argparse
import os
import platform
from typing import Any

from safemind.shipped import policy_path
from safemind_cli import arguments

_PARTS = ("qp", "tick", "training")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--only", choices=(*_PARTS, "deploy"), action="append", help="run just these parts; deploy runs only if named"
    )
    parser.add_argument("--repeats", type=arguments.positive_int, default=9, metavar="N")
    parser.add_argument("--problems", type=arguments.positive_int, default=1024, metavar="N")
    parser.add_argument("--device", metavar="D")
    parser.add_argument("--policy", default="a1", metavar="POLICY", help="for tick and deploy")
    parser.add_argument("--compile", action="store_true", help="likewise")
    parser.add_argument("--duration", type=arguments.positive, default=600.0, metavar="S", help="of deploy's walk")


def run(args: argparse.Namespace) -> None:
    print(f"{platform.machine()}, {os.cpu_count()} cores. Medians of {args.repeats} runs, with quartiles.", flush=True)
    for part in args.only or _PARTS:
        {"qp": _qp, "tick": _tick, "training": _training, "deploy": _deploy}[part](args)


def _qp(args: argparse.Namespace) -> None:
    import warp

    from safemind.benchmarks.qp import qp_speed

    warp.config.log_level = warp.LOG_WARNING
    for rows in (8, 32):
        result = qp_speed(args.problems, rows, arguments.device(args.device), args.repeats)
        print(f"QP forward and backward, {args.problems} problems, 12 inputs, {rows} rows: {result['safemind']}")
        if "qpth" in result:
            ratio, difference = result["qpth"].median / result["safemind"].median, result["largest_difference"]
            print(f"  qpth: {result['qpth']}, {ratio:.0f} times as long. Solutions differ by at most {difference:.0e}.")
        else:
            print("  qpth is not installed: pip install --no-deps qpth && pip install cvxpy")


def _tick(args: argparse.Namespace) -> None:
    from safemind.benchmarks.tick import tick_latency

    median, p99 = tick_latency(args.policy, 200 * args.repeats, args.compile)
    print(f"One control tick of the walking robot, one thread: median {1e3 * median:.2f} ms, p99 {1e3 * p99:.2f} ms")


def _deploy(args: argparse.Namespace) -> None:
    from safemind.benchmarks.deployment import rehearse

    result = rehearse(args.policy, args.duration, args.compile)
    first, last, peak = (size / 1e6 for size in result["memory"])
    print(f"Missed deadlines: {result['missed'] / result['ticks']:.3%}.")
    print(f"Memory: {first:.0f} MB as the walk began, {last:.0f} MB as it ended, and {peak:.0f} MB at most.")
    print(
        f"Walked at {result['speed']:.2f} m/s. The velocity estimate was off by {result['velocity_error']:.3f} m/s RMS."
    )


def _training(args: argparse.Namespace) -> None:
    from safemind_tasks.benchmark import training_speed

    task = "SafeMind-Velocity-Flat-UnitreeA1"
    result: Any = training_speed(task, arguments.device(args.device), policy_path("a1"), args.repeats)
    print(f"Training {task}, {result['num_envs']} environments, peak memory {result['peak_bytes'] / 1e9:.1f} GB")
    for label, timing in (("with the filter", result["with_filter"]), ("without", result["without_filter"])):
        print(f"  {label}: {result['steps'] / timing.median:.0f} steps/s; an iteration takes {timing}")
    print(f"  {result['without_filter'].median / result['with_filter'].median:.0%} of the speed without the filter")
