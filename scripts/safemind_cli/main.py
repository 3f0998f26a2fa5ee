"""Parses the command line, and turns a user's mistake into one message and status 2."""

import argparse
import importlib
import sys
from collections.abc import Sequence

from safemind import __version__
from safemind.common.errors import UserError

COMMANDS = (
    "train",
    "pretrain",
    "play",
    "evaluate",
    "claims",
    "export",
    "deploy",
    "twin",
    "replay",
    "fit-shield",
    "bench",
)
INTERRUPTED = 130

_EXTRAS = {
    **dict.fromkeys(("mujoco", "imageio_ffmpeg", "jinja2", "matplotlib", "viser", "trimesh", "daqp"), "sim"),
    **dict.fromkeys(("PIL", "contourpy"), "masks"),
    "ray": "ray",
    **dict.fromkeys(("torch", "warp", "gymnasium", "rsl_rl", "isaaclab", "tensordict"), "train"),
}


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="safemind", description="A safety filter for legged robots.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="subcommand", required=True, metavar="COMMAND")
    for name in COMMANDS:
        module = importlib.import_module(f"safemind_cli.{name.replace('-', '_')}")
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    args = make_parser().parse_args(argv)
    try:
        return args.run(args) or 0
    except KeyboardInterrupt:
        return INTERRUPTED
    except ModuleNotFoundError as error:
        if error.name not in _EXTRAS:
            raise
        message = f"This needs {error.name}. Install SafeMind with its `{_EXTRAS[error.name]}` extra"
        message += ", on Python 3.12." if _EXTRAS[error.name] == "train" else "."
    except (UserError, OSError) as error:
        message = str(error)
    print(f"safemind {args.subcommand}: {message}", file=sys.stderr)
    return 2
