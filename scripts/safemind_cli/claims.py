"""Run the paper's studies on the shipped policies, and write a page that says which of its claims hold."""

import argparse
from pathlib import Path

from safemind.common.files import write_text
from safemind.common.shipped import shipped_policies
from safemind_cli import arguments, policies


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="for the results; run again with it to resume")
    parser.add_argument("--stored", action="store_true", help="run nothing, and use the results that are there")
    parser.add_argument("--page", type=Path, metavar="FILE.md", help="default: DIR/claims.md")
    parser.add_argument("--episodes", type=arguments.positive_int, metavar="N", help="default: the paper's 200")
    parser.add_argument("--seed", type=arguments.seed, default=0, metavar="N")
    arguments.add_compile(parser)


def run(args: argparse.Namespace) -> None:
    from safemind.benchmarks.claims.page import render_page
    from safemind.benchmarks.studies import PAPER_EPISODES, STUDIES
    from safemind.benchmarks.study_run import run_study
    from safemind.evaluation.methods import METHODS, has_policy
    from safemind.evaluation.mpc.design import TUNED_FOR
    from safemind.evaluation.workers import available_cores

    for name in () if args.stored else shipped_policies():
        bundle, episodes = policies.open_bundle(name, args.compile), args.episodes or PAPER_EPISODES
        methods = [key for key, method in METHODS.items() if not method.mpc or bundle.robot == TUNED_FOR]
        methods = [key for key in methods if has_policy(bundle, key)]
        run_study(
            bundle, name, STUDIES["paper"], methods, episodes, args.seed, args.folder / name, workers=available_cores()
        )
    page = args.page or args.folder / "claims.md"
    write_text(page, render_page(args.folder))
    print(f"Wrote {page}")
