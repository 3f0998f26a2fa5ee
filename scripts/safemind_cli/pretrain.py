"""Give the Rough and Semantic tasks a start, in a simulator that is far quicker on a CPU."""

import argparse
from pathlib import Path

from safemind_cli import arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("robot", metavar="ROBOT", help="a1, anymal_c, go1, go2, or one of your own")
    parser.add_argument(
        "--output", type=Path, required=True, metavar="DIR", help="run again with the same one to resume"
    )
    parser.add_argument("--iterations", type=arguments.positive_int, default=2200, metavar="N", help="in all")
    parser.add_argument(
        "--shielded", type=arguments.positive_int, default=0, metavar="N", help="the last N have the shield in the loop"
    )
    parser.add_argument("--num_envs", type=arguments.positive_int, default=1024, metavar="N")
    parser.add_argument("--seed", type=arguments.seed, default=0, metavar="N")


def run(args: argparse.Namespace) -> None:
    from safemind_agents.pretraining.run import pretrain

    path = pretrain(args.robot, args.output, args.iterations, args.num_envs, args.seed, args.shielded)
    print(f"Wrote {path}. Give it to safemind train as --checkpoint, with a Rough or Semantic task.")
