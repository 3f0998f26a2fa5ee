"""Train a policy with its filter in Isaac Lab, export a bundle, and say whether its shield makes it safer."""

import argparse
import os
import shlex
import warnings
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from safemind.common.errors import UserError
from safemind.common.shipped import policy_path
from safemind_cli import arguments, policies

_VERDICT_EPISODES, _VERDICT_SEED = 40, 1000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--task", required=True, metavar="ID", help="such as SafeMind-Velocity-Flat-UnitreeA1, or module:ID"
    )
    parser.add_argument("--num_envs", type=arguments.positive_int, metavar="N")
    parser.add_argument(
        "--max_iterations",
        type=arguments.positive_int,
        metavar="N",
        help="iterations to run now; by default, those left of the task's schedule",
    )
    parser.add_argument("--seed", type=arguments.seed, default=0, metavar="N")
    parser.add_argument("--device", metavar="D", help="cpu or cuda:N; by default CUDA if there is one")
    parser.add_argument(
        "--checkpoint", type=policy_path, metavar="PATH", help="resume a run, or fine-tune an rsl_rl checkpoint"
    )
    arguments.add_limit(parser)
    parser.add_argument("--robot", metavar="NAME", help="put this robot's filter into a task that has none")
    parser.add_argument(
        "--method",
        default="safemind",
        metavar="NAME",
        help="or rl-cbf, barriernet, ensemble-cbf, distributional, added-afterwards",
    )
    parser.add_argument("--output", type=Path, metavar="DIR", help="by default a new folder in logs/rsl_rl")
    parser.add_argument("--no-export", action="store_true", help="write no bundle, and train what could not be one")
    parser.add_argument("--no-verdict", action="store_true", help="do not evaluate the bundle")
    for gain in ("kp", "kd"):
        parser.add_argument(f"--{gain}", type=arguments.positive, help="with --robot, if the actuators do not give it")
    parser.add_argument("overrides", nargs="*", help="Isaac Lab overrides, such as physics=newton_mjwarp")


def run(args: argparse.Namespace) -> None:
    import torch

    from safemind_agents import checkpoint
    from safemind_agents.exporting import export_checkpoint, wired_policy
    from safemind_agents.runner import SafeMindRunner
    from safemind_agents.runner_cfg import SafeMindAlgorithmCfg
    from safemind_agents.stock_checkpoint import is_stock, keep_joint_order
    from safemind_tasks.baselines import train_as
    from safemind_tasks.shielding import add_shield, set_limits
    from safemind_tasks.task import Task

    rank = int(os.getenv("RANK", "0"))
    device = arguments.device(args.device, int(os.getenv("LOCAL_RANK", "0")))
    task = Task.resolve(args.task, device, args.overrides)
    if args.robot:
        add_shield(task.env_cfg, task.agent_cfg, args.robot, args.kp, args.kd)
    elif args.kp or args.kd:
        raise UserError("--kp and --kd go with --robot.")
    if not isinstance(task.agent_cfg.algorithm, SafeMindAlgorithmCfg):
        raise UserError(f"{task.name} does not train a filter. Add one with --robot a1 or --robot anymal_c.")
    train_as(args.method, task.env_cfg, task.agent_cfg)
    resumed = args.checkpoint and checkpoint.find(args.checkpoint)
    saved = checkpoint.read(resumed, stock=True) if resumed else None
    set_limits(
        task.env_cfg, saved["safemind"].get("limits", {}) if saved and not is_stock(saved) else {}, dict(args.limit)
    )
    if saved and is_stock(saved):
        keep_joint_order(resumed, task.env_cfg)
    done = saved["iter"] + 1 if saved and not is_stock(saved) else 0
    iterations = args.max_iterations or task.agent_cfg.max_iterations - done
    if iterations < 1:
        raise UserError(f"{resumed} has finished the task's schedule. Give --max_iterations to train it further.")
    output = args.output or Path("logs/rsl_rl", task.agent_cfg.experiment_name, f"{datetime.now():%Y-%m-%d_%H-%M-%S}")
    if any(output.glob("model_*.pt")) and not (resumed and checkpoint.find(output).samefile(resumed)):
        raise UserError(f"{output} already holds a run. Continue it with --checkpoint {output}, or change --output.")
    if saved and is_stock(saved) and output.resolve() == resumed.parent.resolve():
        raise UserError(f"Fine-tuning would overwrite the checkpoints in {output}. Change --output.")
    output.mkdir(parents=True, exist_ok=True)

    task.env_cfg.scene.num_envs = args.num_envs or task.env_cfg.scene.num_envs
    # A resumed run must not replay the random numbers of its own start.
    task.env_cfg.seed = (args.seed + rank + 1000 * done) % 2**31
    with task.open() as env:
        runner = SafeMindRunner(env, task.runner_cfg(), str(output), device)
        policy = (
            None if args.no_export else wired_policy(runner.alg.save(), "Give --no-export to train it all the same.")
        )
        if policy and policy.wiring.supplied:
            names = ", ".join(policy.wiring.supplied)
            warnings.warn(
                f"The runtime cannot compute {names}. Give that as `inputs` to Controller.step.", stacklevel=1
            )
        if resumed:
            runner.load(str(resumed))
        finished = runner.train(iterations)
        if torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
        # Kit ends the process as the simulation closes, so nothing may be left to do by then.
        if not finished:
            folder = shlex.quote(str(output))
            if rank == 0:
                print(f"Saved. Resume with the same command and: --checkpoint {folder} --output {folder}", flush=True)
            raise KeyboardInterrupt
        if rank == 0 and not args.no_export:
            print(f"Wrote {export_checkpoint(output, output / 'bundle')}", flush=True)
            if policy and not (args.no_verdict or policy.wiring.supplied) and runner.alg.term.enabled:
                _print_verdict(output, runner.alg.term.named_limits, runner.current_learning_iteration)


def _print_verdict(output: Path, limits: dict, iteration: int) -> None:
    """With and without the shield, in MuJoCo, under hard pushes."""
    from safemind.evaluation.chunks import Job
    from safemind.evaluation.report.console import console_lines
    from safemind.evaluation.run import evaluate
    from safemind.sim.scenario import JUDGED, PRESETS

    scenario, folder = replace(PRESETS["push"], limits=limits, judged=JUDGED), output / f"evaluation_{iteration}"
    job = Job(policies.open_bundle(str(output), None), scenario, _VERDICT_SEED)
    summary = evaluate(job, str(output), ["T1"], ["safemind", "unfiltered"], _VERDICT_EPISODES, folder)
    print(*console_lines(summary), f"Wrote {folder / 'report.html'}", sep="\n", flush=True)
