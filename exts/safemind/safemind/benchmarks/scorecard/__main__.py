"""Scores the policies, and writes the manual's tables. Run it in the root of a clone."""

import argparse
from pathlib import Path

from safemind.benchmarks.scorecard.pages import SCORES_FILE, TIMINGS_FILE, refresh_pages
from safemind.benchmarks.scorecard.plan import JOINT_RUNS, POLICIES, STUDIES
from safemind.benchmarks.scorecard.scores import write_scores
from safemind.benchmarks.scorecard.scoring import score, scored_episodes
from safemind.evaluation.workers import available_cores


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m safemind.benchmarks.scorecard", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser("run", help="evaluate what is missing")
    run.add_argument("folder", type=Path, help="it holds the policies that are not shipped, and takes the results")
    run.add_argument("--seed", type=int, required=True)
    run.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES), metavar="NAME")
    everyone = [*POLICIES, *JOINT_RUNS]
    run.add_argument("--policies", nargs="+", choices=everyone, default=everyone, metavar="NAME")
    run.add_argument("--workers", type=int, default=available_cores())
    commands.add_parser("store", help=f"write {SCORES_FILE}, and the tables").add_argument("folder", type=Path)
    commands.add_parser("tables", help=f"write the tables from {SCORES_FILE} and {TIMINGS_FILE}")
    args = parser.parse_args()

    if args.command == "run":
        for study in args.studies:
            for policy in (name for name in args.policies if name in STUDIES[study].policies):
                print(study, policy, flush=True)
                score(args.folder, study, policy, args.seed, args.workers)
        return
    if args.command == "store":
        write_scores(SCORES_FILE, scored_episodes(args.folder))
    refresh_pages(Path())


if __name__ == "__main__":
    main()
