"""The POLICY argument, and the options that describe a scenario."""

import argparse
import hashlib
from pathlib import Path
from typing import TYPE_CHECKING

from safemind import __version__
from safemind.files import cache_directory
from safemind.shipped import policy_path
from safemind_cli import arguments

if TYPE_CHECKING:
    from safemind.evaluation.scenario import Scenario
    from safemind.runtime.bundle import Bundle


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("policy", metavar="POLICY", help="a bundle, a run folder, a checkpoint, a1 or anymal_c")
    parser.add_argument("--seed", type=arguments.seed, default=0, metavar="N")
    parser.add_argument("--scenario", type=Path, metavar="FILE", help="a TOML file; see docs/evaluation.md")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="change one scenario setting")


def open_bundle(policy: str) -> "Bundle":
    """A checkpoint is exported first, once."""
    from safemind.runtime.bundle import Bundle, find_bundle

    path = policy_path(policy)
    if find_bundle(path) is None and (path.suffix.lower() == ".pt" or any(path.glob("model_*.pt"))):
        from safemind_agents import checkpoint
        from safemind_agents.exporting import export_checkpoint

        source = checkpoint.find(path)
        checkpoint.read(source)
        path = cache_directory() / "bundles" / f"{__version__}-{hashlib.sha256(source.read_bytes()).hexdigest()[:16]}"
        if find_bundle(path) is None:
            export_checkpoint(source, path)
    return Bundle.open(path)


def scenario_of(args: argparse.Namespace, default: "Scenario") -> "tuple[Scenario, list[str] | None]":
    """With the file's terrains, if it lists any."""
    from safemind.evaluation.scenario import parse_setting, read_scenario

    scenario, terrains = read_scenario(args.scenario) if args.scenario else (default, None)
    return scenario.updated({k: v for text in args.set for k, v in parse_setting(text).items()}), terrains
