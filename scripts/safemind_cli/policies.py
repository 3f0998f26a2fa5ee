"""The POLICY argument, and the options that describe a scenario."""

import argparse
import ctypes.util
import hashlib
import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from safemind import __version__
from safemind.common.files import cache_directory
from safemind.common.shipped import policy_path
from safemind_cli import arguments

if TYPE_CHECKING:
    from safemind.runtime.bundle import Bundle
    from safemind.sim.scenario import Scenario

POLICY_HELP = "a bundle, a run folder, a checkpoint, a policy file, a self-describing ONNX file, a1, anymal_c or go2"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared_arguments(parser)
    parser.add_argument("--seed", type=arguments.seed, default=0, metavar="N")
    parser.add_argument(
        "--scenario", type=Path, metavar="FILE", help="a TOML file, or a preset such as push or operator"
    )
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="change one scenario setting")


def add_shared_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("policy", metavar="POLICY", help=POLICY_HELP)
    arguments.add_compile(parser)
    parser.add_argument(
        "--instruct", action="append", default=[], metavar="TEXT", help='such as "keep 1.5 m from people"'
    )
    parser.add_argument("--regions", type=Path, metavar="FILE", help="GeoJSON in metres, or a mask image")


def choose_renderer(args: argparse.Namespace, is_needed: bool = False) -> None:
    """If it is needed, or the scenario has a camera. MuJoCo reads this when it is first imported."""
    from safemind.sim.scenario import Scenario

    if (
        (is_needed or _stated_scenario(args, Scenario())[0].detector)
        and sys.platform == "linux"
        and not os.getenv("DISPLAY")
    ):
        usable = [name.lower() for name in ("OSMesa", "EGL") if ctypes.util.find_library(name)]
        os.environ.setdefault("MUJOCO_GL", usable[0] if usable else "disable")


def robot_without_policy(name: str) -> str | None:
    """The robot of that name, unless the name is also a policy's or a file's."""
    from safemind.robots import robot_specs

    robots = {robot.casefold(): robot for robot in robot_specs()}
    return None if policy_path(name).exists() else robots.get(name.strip().casefold())


def open_bundle(policy: str, compiled: bool | None = False) -> "Bundle":
    """A checkpoint is exported first, once. With `compiled` None, it is compiled if there is a compiler."""
    from safemind.compile.native.session import has_compiler
    from safemind.policies.network import is_torchscript
    from safemind.runtime.bundle import find_bundle
    from safemind.runtime.foreign import open_policy
    from safemind.runtime.policy_runner import refuse_supplied

    path = policy_path(policy)
    is_checkpoint = (path.suffix.lower() == ".pt" and not is_torchscript(path)) or any(path.glob("model_*.pt"))
    if find_bundle(path) is None and is_checkpoint:
        from safemind_agents import checkpoint
        from safemind_agents.exporting import export_checkpoint

        source = checkpoint.find(path)
        checkpoint.read(source)
        path = cache_directory() / "bundles" / f"{__version__}-{hashlib.sha256(source.read_bytes()).hexdigest()[:16]}"
        if find_bundle(path) is None:
            export_checkpoint(source, path)
    refuse_supplied(bundle := open_policy(path))
    return replace(bundle, settings=bundle.settings_for(), compiled=has_compiler() if compiled is None else compiled)


def _stated_scenario(args: argparse.Namespace, default: "Scenario") -> "tuple[Scenario, list[str] | None]":
    from safemind.sim.scenario import parse_setting, read_scenario

    scenario, terrains = read_scenario(args.scenario) if args.scenario else (default, None)
    return scenario.updated({k: v for text in args.set for k, v in parse_setting(text).items()}), terrains


def scenario_of(args: argparse.Namespace, default: "Scenario") -> "tuple[Scenario, list[str] | None]":
    """With the file's terrains, if it lists any."""
    from safemind.command_filter.region_files import load_regions

    scenario, terrains = _stated_scenario(args, default)
    regions = (*scenario.regions, *(load_regions(args.regions) if args.regions else ()))
    return replace(scenario, instructions=(*scenario.instructions, *args.instruct), regions=regions), terrains
