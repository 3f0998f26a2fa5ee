"""Train a robot's shield: its backup policy and switch, residual model, adapter and encoder."""

import argparse
from pathlib import Path

from safemind.common.errors import UserError
from safemind_cli import arguments

_ITERATIONS, _POLICY_ITERATIONS = 1000, 100
_ROBOTS = 2048


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("robot", metavar="ROBOT", help="a1, anymal_c, go1, go2, or one of your own")
    parser.add_argument(
        "--output", type=Path, required=True, metavar="DIR", help="run again with the same one to resume"
    )
    parser.add_argument("--seed", type=arguments.seed, default=0, metavar="N")
    parser.add_argument(
        "--num_envs", type=arguments.positive_int, metavar="N", help=f"{_ROBOTS}, or eight times that on a GPU"
    )
    parser.add_argument("--device", metavar="D", help="CUDA if there is one, but the CPU with --policy")
    parser.add_argument(
        "--policy", metavar="POLICY", help="fit only the backup policy and its switch, to this policy and its gains"
    )
    parser.add_argument("--switch-only", action="store_true", help="with --policy, keep the backup policy as it is")
    parser.add_argument(
        "--iterations",
        type=arguments.positive_int,
        metavar="N",
        help=f"of PPO, for the backup policy: {_ITERATIONS}, or {_POLICY_ITERATIONS} with --policy",
    )
    for name, default, meaning in [
        ("rounds", 24, "of walking and fitting, for the residual model"),
        ("meta_steps", 300, "of the meta-gradient"),
    ]:
        parser.add_argument(f"--{name}", type=arguments.positive_int, default=default, metavar="N", help=meaning)
    parser.add_argument(
        "--start",
        type=Path,
        metavar="DIR",
        help="begin from this shield, and not from the nearest ready one",
    )


def run(args: argparse.Namespace) -> None:
    from safemind.runtime.foreign import open_policy
    from safemind_agents.shield_training.recipe import Sizes, fit_shield, fit_to_policy

    iterations = args.iterations or (_POLICY_ITERATIONS if args.policy else _ITERATIONS)
    device = arguments.device(args.device or ("cpu" if args.policy else None))
    if args.policy and device != "cpu":
        raise UserError("--policy runs your network on onnxruntime, so it trains on the CPU. Leave --device out.")
    if args.switch_only and not args.policy:
        raise UserError("--switch-only goes with --policy.")
    robots = args.num_envs or _ROBOTS * (1 if device == "cpu" else 8)
    sizes = Sizes(iterations, args.rounds, args.meta_steps, robots, args.seed)
    if args.policy:
        policy = open_policy(args.policy)
        print(f"Wrote {fit_to_policy(args.robot, policy, args.output, sizes, args.start, args.switch_only)}")
        print(f"Give {args.output} to Shield.load, or as `shield` in your policy file.")
        print("For a run of safemind train, copy shield.pt into the run's folder, and export it again.")
    else:
        print(f"Wrote {fit_shield(args.robot, args.output, sizes, args.start, device)}")
