"""Write a policy file for a policy that was trained elsewhere, from what its authors publish."""

import argparse
import functools
import sys
from pathlib import Path
from typing import Any

from safemind.common.errors import UserError
from safemind.common.files import parse_toml
from safemind_cli.joint_order import by_walking


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        type=Path,
        metavar="SOURCE",
        help="an ONNX or TorchScript network, its config, or their folder. TorchScript is a program: import it only "
        "from a source that you trust",
    )
    parser.add_argument("--output", type=Path, required=True, metavar="FILE.toml", help="the network goes beside it")
    parser.add_argument("--robot", metavar="NAME", help="where the source does not say")
    parser.add_argument(
        "--like", metavar="FRAMEWORK", help="legged_gym, isaac_lab or playground, whose defaults fill what is not said"
    )
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="a setting of the policy file, such as kp=25"
    )


def run(args: argparse.Namespace) -> None:
    from safemind.policies.importers.describe import Description, changes, describe, write_policy
    from safemind.policies.importers.edits import read_earlier
    from safemind.policies.importers.presets import OrderUnknown

    if args.output.suffix.lower() != ".toml":
        raise UserError(f"--output must name a .toml file, not {args.output}.")
    given = dict(map(_setting, args.set)) | ({"robot": args.robot.strip()} if args.robot else {})
    output, warn = args.output.expanduser(), functools.cache(lambda text: print(text, file=sys.stderr))
    earlier = read_earlier(output) if output.is_file() and output.stat().st_size else None

    def described(joints: list[str] | None = None) -> Description:
        settings = given | ({"joints": joints} if joints else {})
        return describe(args.source.expanduser(), args.like, settings, earlier=earlier, warn=warn)

    try:
        description = described()
    except OrderUnknown as question:
        description = by_walking(question, described)
    network, wiring = write_policy(description, output, earlier.comments if earlier else ()), description.wiring
    sizes = " and ".join(str(each.size) for each in wiring.inputs)
    print(f"Read {' and '.join(description.origins) or wiring.onnx}.")
    print(f"It drives the {wiring.robot} at {wiring.rate_hz:g} Hz, from {sizes} observations.")
    for assumption in description.assumptions:
        print(f"Assumed: {assumption}")
    for line in changes(description, earlier) if earlier else ():
        print(line)
    print(f"Wrote {args.output} and {network}. See whether it walks with: safemind check {args.output}")


def _setting(text: str) -> tuple[str, Any]:
    """The value is TOML, but a list needs no brackets and a word no quotes."""
    name, equals, value = text.partition("=")
    if not equals:
        raise UserError(f"A setting is written name=value, not {text!r}.")
    for written in (value, f"[{value}]"):
        try:
            return name, parse_toml(f"value = {written}")["value"]
        except UserError:
            continue
    if "{" in value:
        raise UserError(f"The value of {name} is not valid TOML: {value:.200}")
    words = [word.strip() for word in value.strip("[] ").split(",")]
    return name, words if len(words) > 1 or "[" in value else words[0]
