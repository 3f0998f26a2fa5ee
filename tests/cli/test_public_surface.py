"""What docs/extending.md promises. Entries of public_surface.json may be added to, but never changed or removed."""

import dataclasses
import enum
import inspect
import json
import pkgutil
import runpy
from pathlib import Path

import pytest

from commands import ROOT
from safemind_cli.main import make_parser

PROMISED = json.loads(Path(__file__).with_name("public_surface.json").read_text())


def parts(thing):
    """Those whose order matters, and those that are only ever named."""
    if isinstance(thing, enum.EnumMeta):
        return [], [f"{member.name}={member.value}" for member in thing]
    if dataclasses.is_dataclass(thing) and hasattr(thing, "to_dict"):  # Isaac Lab's configurations
        return [], [field.name for field in dataclasses.fields(thing)]
    arguments = [p for p in inspect.signature(thing).parameters.values() if p.name != "self"]
    return (
        [p.name for p in arguments if p.kind == p.POSITIONAL_OR_KEYWORD],
        [p.name for p in arguments if p.kind == p.KEYWORD_ONLY],
    )


def flags(command):
    (commands,) = (action for action in make_parser()._actions if action.dest == "subcommand")
    return [flag for action in commands.choices[command]._actions for flag in action.option_strings]


def test_every_public_name_imports():
    assert all(pkgutil.resolve_name(name) is not None for name in PROMISED["names"])


@pytest.mark.parametrize("name", PROMISED["calls"])
def test_a_public_call_keeps_its_arguments(name):
    (ordered, named), (was_ordered, was_named) = parts(pkgutil.resolve_name(name)), PROMISED["calls"][name]
    assert ordered[: len(was_ordered)] == was_ordered and set(was_named) <= {*ordered, *named}


@pytest.mark.parametrize("command", PROMISED["commands"])
def test_a_command_keeps_its_flags(command):
    assert set(PROMISED["commands"][command]) <= set(flags(command))


@pytest.mark.slow
def test_the_reference_is_fresh_and_names_all_that_is_promised():
    page = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert page == runpy.run_path(str(ROOT / "docs/tools/reference.py"))["render"]()
    names = {name.partition(":")[2].split(".")[-1] for name in [*PROMISED["names"], *PROMISED["calls"]]}
    assert [name for name in names - {"SPEC"} if name not in page] == []
