"""Measure how safe a policy is in MuJoCo, with and without its filter."""

import argparse
from pathlib import Path

from safemind.common.errors import UserError, canonical, choose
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
        metavar="LIST",
        help="safemind,unfiltered by default; baselines such as barriernet or safety-mpc; ablations; risk-1",
    )
    parser.add_argument("--study", metavar="NAME", help="one of the paper's, such as terrains or stress; or paper")
    parser.add_argument(
        "--episodes",
        type=arguments.positive_int,
        metavar="N",
        help="for each terrain and method (default: 20, and 200 in a study)",
    )
    parser.add_argument("--output", type=Path, metavar="DIR", help="run again to resume (default: one in results/)")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=arguments.positive_int, metavar="N", help="default: one for each core")
    where.add_argument("--ray", metavar="ADDRESS", help="spread the work over a Ray cluster")


def run(args: argparse.Namespace) -> None:
    policies.choose_renderer(args)
    from safemind.evaluation.chunks import Job
    from safemind.evaluation.methods import METHODS, open_baselines
    from safemind.evaluation.report.console import console_lines
    from safemind.evaluation.run import evaluate
    from safemind.evaluation.store import default_folder
    from safemind.evaluation.workers import available_cores
    from safemind.sim.routes import parse_routes
    from safemind.sim.scenario import Scenario

    names = None if args.methods is None else args.methods.split(",")
    methods = names and list(dict.fromkeys(canonical("method", name, METHODS) for name in names))
    workers = args.workers or available_cores()
    if args.study is not None:
        _study(args, methods, workers)
        return
    scenario, listed = policies.scenario_of(args, Scenario())
    routes = parse_routes(args.terrains.split(",") if args.terrains is not None else listed or ["all"])
    bundle, methods = policies.open_bundle(args.policy, args.compile), methods or ["safemind", "unfiltered"]
    job = Job(bundle, scenario, args.seed, open_baselines(bundle, methods))
    for reply in job.understood():
        print(reply)
    output = args.output or default_folder(job, Path(args.policy).stem)
    summary = evaluate(job, args.policy, routes, methods, args.episodes or 20, output, workers, args.ray)
    print(*console_lines(summary), sep="\n")
    print(f"Wrote {output / 'report.html'}")


def _study(args: argparse.Namespace, methods: list[str] | None, workers: int) -> None:
    from safemind.benchmarks.studies import PAPER_EPISODES, STUDIES
    from safemind.benchmarks.study_run import run_study
    from safemind.evaluation.chunks import Job
    from safemind.evaluation.store import default_folder
    from safemind.sim.scenario import Scenario

    conditions = choose("study", args.study, STUDIES)
    if args.terrains or args.scenario or args.set or args.instruct or args.regions:
        raise UserError("A study has its own terrains and scenarios. It takes --methods, --episodes and --seed.")
    bundle, episodes = policies.open_bundle(args.policy, args.compile), args.episodes or PAPER_EPISODES
    output = args.output or default_folder(
        Job(bundle, Scenario(), args.seed), Path(args.policy).stem, args.study.strip()
    )
    summary = run_study(
        bundle, args.policy, conditions, methods, episodes, args.seed, output, workers=workers, ray=args.ray
    )
    ran = {method for results in summary["conditions"].values() for method in results}
    if not methods and (absent := {method for condition in conditions for method in condition.methods} - ran):
        print(f"Left out, as they have no policies beside this one: {', '.join(sorted(absent))}.")
    print(f"Wrote {output / 'report.html'}")
