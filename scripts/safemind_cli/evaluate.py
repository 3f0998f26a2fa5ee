"""Measure how safe a policy is in MuJoCo, with and without its filter."""

import argparse
from pathlib import Path

from safemind.errors import canonical
from safemind_cli import arguments, policies


def add_arguments(parser: argparse.ArgumentParser) -> None:
    policies.add_arguments(parser)
    parser.add_argument(
        "--terrains",
        metavar="LIST",
        help="such as T1,T5 or nominal, shifted, ood; T2+T5+T9 is a chain, chain a random one (default: all)",
    )
    parser.add_argument(
        "--methods",
        default="safemind,unfiltered",
        metavar="LIST",
        help="also: kappa-zero, no-recovery, risk-1, risk-2, risk-5, risk-10",
    )
    parser.add_argument(
        "--episodes", type=arguments.positive_int, default=20, metavar="N", help="for each terrain and method"
    )
    parser.add_argument(
        "--output", type=Path, required=True, metavar="DIR", help="run again with the same one to resume"
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=arguments.positive_int, metavar="N", help="default: one for each core")
    where.add_argument("--ray", metavar="ADDRESS", help="spread the work over a Ray cluster")


def run(args: argparse.Namespace) -> None:
    from safemind.evaluation.chunks import Job
    from safemind.evaluation.rollout import METHODS
    from safemind.evaluation.routes import parse_routes
    from safemind.evaluation.run import evaluate
    from safemind.evaluation.scenario import Scenario
    from safemind.evaluation.workers import available_cores

    scenario, listed = policies.scenario_of(args, Scenario())
    routes = parse_routes(args.terrains.split(",") if args.terrains is not None else listed or ["all"])
    methods = list(dict.fromkeys(canonical("method", name, METHODS) for name in args.methods.split(",")))
    job, workers = (
        Job(policies.open_bundle(args.policy, args.compile), scenario, args.seed),
        args.workers or available_cores(),
    )
    for reply in job.understood():
        print(reply)
    summary = evaluate(job, args.policy, routes, methods, args.episodes, args.output, workers, args.ray)
    for method, verdict in summary["verdict"].items():
        figures = summary["results"]["all"][method]
        violations, falls, error = (figures[name]["value"] for name in ("violation_rate", "fell", "tracking_error"))
        print(
            f"{method}: {verdict['outcome']}. Violations {violations:.2%}, falls {falls:.1%}, "
            f"tracking error {error:.3f} m/s."
        )
        if "compliance" in figures:
            print(f"  Compliance {figures['compliance']['value']:.2%}, success {figures['success']['value']:.0%}.")
        for reason in verdict["reasons"]:
            print(f"  {reason}")
    print(f"Wrote {args.output / 'report.html'}")
