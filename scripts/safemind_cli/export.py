"""Write a checkpoint as an ONNX bundle, after checking it against torch."""

import argparse
from pathlib import Path

from safemind.common.shipped import policy_path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", metavar="CHECKPOINT", help="a model_N.pt, or a run folder for its latest")
    parser.add_argument("--output", type=Path, required=True, metavar="DIR")


def run(args: argparse.Namespace) -> None:
    from safemind_agents.exporting import export_checkpoint

    print(f"Wrote {export_checkpoint(policy_path(args.checkpoint), args.output)}")
