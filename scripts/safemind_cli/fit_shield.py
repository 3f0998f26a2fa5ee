"""Train a robot's ready shield in MuJoCo: its backup policy, learned barrier, residual model, adapter and encoder."""

import argparse
from pathlib import Path

from safemind_cli import arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("robot", metavar="ROBOT", help="a1, anymal_c, go1, go2, or one of your own")
    parser.add_argument(
        "--output", type=Path, required=True, metavar="DIR", help="run again with the same one to resume"
    )
    parser.add_argument("--seed", type=arguments.seed, default=0, metavar="N")
    parser.add_argument("--num_envs", type=arguments.positive_int, default=384, metavar="N", help="rounded up to fours")
    for name, default, meaning in [
        ("iterations", 1000, "of PPO, for the backup policy"),
        ("rounds", 24, "of walking and fitting, for the learned barrier and the residual model"),
        ("meta_steps", 300, "of the meta-gradient"),
    ]:
        parser.add_argument(f"--{name}", type=arguments.positive_int, default=default, metavar="N", help=meaning)
    parser.add_argument(
        "--start", type=Path, metavar="DIR", help="begin from the backup policy in a like robot's output"
    )


def run(args: argparse.Namespace) -> None:
    from safemind_agents.shield_training.recipe import fit_shield

    sizes = args.iterations, args.rounds, args.meta_steps, args.num_envs
    print(f"Wrote {fit_shield(args.robot, args.output, *sizes, args.seed, args.start)}")
