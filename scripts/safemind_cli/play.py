"""Show a policy, or a robot that has none, in the browser. Or record a video of it, from MuJoCo or Isaac Lab."""

import argparse
import contextlib
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from safemind.common.errors import UserError, canonical, choose
from safemind.common.shipped import policy_path
from safemind_cli import arguments, policies

if TYPE_CHECKING:
    from safemind.play.frames import Player


def add_arguments(parser: argparse.ArgumentParser) -> None:
    policies.add_arguments(parser)
    parser.add_argument("--engine", type=str.lower, choices=("mujoco", "isaac"), default="mujoco")
    parser.add_argument("--method", default="safemind", help="or unfiltered; in MuJoCo, any of evaluate's")
    parser.add_argument("--command", type=arguments.finite, nargs=3, metavar=("VX", "VY", "YAW_RATE"))
    parser.add_argument(
        "--duration", type=arguments.positive, metavar="S", help="default: until Ctrl-C, or one episode"
    )
    display = parser.add_mutually_exclusive_group()
    display.add_argument("--video", type=Path, metavar="FILE.mp4", help="record, which needs no screen")
    display.add_argument("--headless", action="store_true", help="only print the score")
    display.add_argument("--port", type=arguments.port, default=8080, help="of the browser view, on loopback")
    mujoco = parser.add_argument_group("MuJoCo")
    mujoco.add_argument("--terrain", metavar="NAME", help="such as T5, stairs or T2+T5+T9 (default: T1)")
    mujoco.add_argument("--replay", type=Path, metavar="DIR", help="an evaluation's output folder")
    mujoco.add_argument("--episode", metavar="TERRAIN:METHOD:N", help="the episode to replay")
    isaac = parser.add_argument_group("Isaac Lab, which needs a checkpoint and plays its task without pushes")
    isaac.add_argument("--num_envs", type=arguments.positive_int, default=1, metavar="N", help="all of them are scored")
    isaac.add_argument("--device", metavar="D")
    isaac.add_argument("--override", action="append", default=[], help="such as physics=newton_mjwarp")


def run(args: argparse.Namespace) -> None:
    if args.video and args.video.suffix.lower() != ".mp4":
        raise UserError(f"The video must be an .mp4 file, not {args.video.name}.")
    policies.choose_renderer(args, bool(args.video or args.replay))
    import numpy as np

    with _in_isaac(args) if args.engine == "isaac" else _in_mujoco(args) as (player, episode_time):
        player.command = args.command and np.array(args.command)
        duration = args.duration or (episode_time if args.video or args.headless else None)
        frames = islice(player.frames(), max(1, round(duration / player.step_time)) if duration else None)
        if args.video:
            from safemind.play.video import record

            record(player, frames, args.video)
            print(f"Wrote {args.video}")
        elif args.headless:
            for _ in frames:
                pass
        else:
            from safemind.play.viewer import Viewer

            viewer = Viewer(player, args.port)
            print(f"Open {viewer.url} in a browser. Ctrl-C stops.", flush=True)
            with contextlib.suppress(KeyboardInterrupt):
                viewer.show(frames)
        print(player.score())


def _changes_the_world(args: argparse.Namespace) -> bool:
    return bool(args.scenario or args.set or args.terrain or args.instruct or args.regions)


@contextlib.contextmanager
def _in_mujoco(args: argparse.Namespace) -> "Iterator[tuple[Player, float]]":
    from safemind.evaluation.chunks import Chunk, Job
    from safemind.evaluation.methods import METHODS, open_baselines
    from safemind.evaluation.store import find_episode
    from safemind.evaluation.tight_limits import tight_scenarios
    from safemind.play.mujoco_player import MujocoPlayer
    from safemind.robots import robot_spec
    from safemind.runtime.standing import standing_policy
    from safemind.sim.missions import TEAM_SIZE
    from safemind.sim.routes import parse_routes
    from safemind.sim.scenario import CALM

    if args.override or args.device or args.num_envs > 1:
        raise UserError("--override, --device and --num_envs need --engine isaac.")
    if bool(args.replay) != bool(args.episode) or (args.replay and _changes_the_world(args)):
        raise UserError("--replay and --episode go together, and take the scenario and terrain from the evaluation.")
    if robot := policies.robot_without_policy(args.policy):
        print(f"{robot} has no policy, so it stands.")
        args.command = args.command or [0.0, 0.0, 0.0]
        bundle = standing_policy(robot_spec(robot)).compiling(args.compile)
    else:
        bundle = policies.open_bundle(args.policy, args.compile)
    if args.replay:
        job, chunk, episode = find_episode(args.replay, bundle, args.episode)
    else:
        scenario, listed = policies.scenario_of(args, CALM)
        route = parse_routes([args.terrain] if args.terrain else listed or ["T1"])[0]
        method = canonical("method", args.method, METHODS)
        job, episode = Job(bundle, scenario, args.seed, open_baselines(bundle, [method])), 0
        chunk = Chunk(route, method, 0, TEAM_SIZE if scenario.is_team else 1)
        job.check([route], [method])
        if scenario.tighten:
            shown, tight = next(iter(tight_scenarios(bundle, scenario, args.seed).items()))
            job = replace(job, scenario=tight)
            print(f"The tight limit is {shown}: {dict(tight.limits)}. For another, use --set tighten=NAME.")
    for reply in job.understood():
        print(reply)
    yield MujocoPlayer(job, chunk, episode), job.scenario.duration


@contextlib.contextmanager
def _in_isaac(args: argparse.Namespace) -> "Iterator[tuple[Player, float]]":
    if _changes_the_world(args) or args.replay or args.episode:
        raise UserError("Scenarios, terrains, instructions, regions and replays are for MuJoCo. Here, use --override.")
    from safemind_agents import checkpoint
    from safemind_cli.isaac_playback import IsaacPlayer
    from safemind_tasks.shielding import add_shield
    from safemind_tasks.task import Task

    source = checkpoint.find(policy_path(args.policy))
    saved = checkpoint.read(source)["safemind"]
    task = Task.resolve(saved["task"], arguments.device(args.device), args.override, play=True)
    add_shield(task.env_cfg, task.agent_cfg, saved["filter_cfg"]["robot"])
    task.env_cfg.scene.num_envs, task.env_cfg.seed, task.env_cfg.curriculum = args.num_envs, args.seed, None
    for action in vars(task.env_cfg.actions).values():
        action.enabled = choose("method", args.method, {"safemind": saved["shielded"], "unfiltered": False})
    with task.open() as env:
        yield IsaacPlayer(task, env, source), task.env_cfg.episode_length_s
