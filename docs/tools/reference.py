"""Writes docs/reference.md from the docstrings of the public names. Run it from the root of a clone."""

import ast
import enum
import inspect
import json
import pkgutil
import re
import sys
import textwrap
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

from safemind.common.files import write_text
from safemind.common.markdown import table

PAGE = Path("docs/reference.md")
PUBLIC = {
    "safemind.runtime": "Shield Controller RobotState StepResult QPStatus BundleError Region Teammate load_regions "
    "regions_from_mask InstructionError Detector DetectorProcess",
    "safemind.qp": "solve_qp QPSolution",
    "safemind.barriers": "barrier StateBarrier StateRows Context",
    "safemind.robots": "Quadruped RobotSpec Limits",
    "safemind_tasks.shielding": "add_shield",
    "safemind_tasks.mdp": "ShieldedJointPositionActionCfg SensorNoiseCfg TerrainScanCfg foot_contact",
    "safemind_agents.runner_cfg": "SafeMindAlgorithmCfg",
}
_SURFACE = json.loads((Path(__file__).parents[2] / "tests/cli/public_surface.json").read_text(encoding="utf-8"))
_PROMISED = {name.partition(":")[2] for name in [*_SURFACE["names"], *_SURFACE["calls"]]}
_OPENING = """# Reference

Every [public name](extending.md#what-is-public), from its docstring. `python docs/tools/reference.py` writes
this page. For the commands, see `safemind COMMAND --help`; for C, `safemind.h`."""


def render() -> str:
    parts = [_OPENING]
    for module, names in PUBLIC.items():
        parts.append(f"## {module}")
        for name in names.split():
            parts += [f"### {name}", *_describe(pkgutil.resolve_name(f"{module}:{name}"))]
    return "\n\n".join(filter(None, parts)) + "\n"


def _describe(thing: Any) -> Iterator[str]:
    (node,) = ast.parse(textwrap.dedent(inspect.getsource(thing))).body
    if isinstance(node, ast.FunctionDef):
        yield from _function(node)
        return
    assert isinstance(node, ast.ClassDef)
    yield _prose(node)
    methods = {part.name: part for part in node.body if isinstance(part, ast.FunctionDef) and not _sets(part)}
    constructor = methods["__init__"].body if "__init__" in methods else []
    scope = vars(sys.modules[thing.__module__])
    if fields := [*_fields(node.body, "", scope), *_fields(constructor, "self.", scope)]:
        header = ["Member", "Value"] if isinstance(thing, enum.EnumMeta) else ["Field", "Default"]
        columns = [column for column in zip([*header, "Meaning"], *fields, strict=True) if any(column[1:])]
        header, *rows = map(list, zip(*columns, strict=True))
        yield table(header, rows)
    for name, method in methods.items():
        if f"{node.name}.{name}" in _PROMISED or (node.name == "StateBarrier" and name == "forward"):
            yield from _function(method)


def _sets(node: ast.FunctionDef) -> bool:
    return any(ast.unparse(decorator).endswith(".setter") for decorator in node.decorator_list)


def _function(node: ast.FunctionDef) -> Iterator[str]:
    is_property = any("property" in ast.unparse(decorator) for decorator in node.decorator_list)
    arguments = re.sub(r"^(self|cls)(, )?", "", ast.unparse(node.args))
    result = ast.unparse(node.returns).strip("'") if node.returns else "None"
    signature = f"{node.name}: {result}" if is_property else f"{node.name}({arguments}) -> {result}"
    yield f"```text\n{textwrap.fill(signature, 110, subsequent_indent='    ')}\n```"
    yield _prose(node)


def _prose(node: ast.FunctionDef | ast.ClassDef) -> str:
    """An indented `name: meaning`, as under Args, becomes an item of a list."""
    return re.sub(r"(?m)^    (\w[\w, ]*): ", r"- `\1`: ", ast.get_docstring(node) or "")


def _fields(body: list[ast.stmt], prefix: str, scope: dict[str, Any]) -> Iterator[list[str]]:
    """Those of a class, or those that its constructor sets and describes."""
    for statement, following in pairwise([*body, ast.Pass()]):
        if isinstance(statement, ast.AnnAssign | ast.Assign):
            name = ast.unparse(statement.target if isinstance(statement, ast.AnnAssign) else statement.targets[0])
            text = getattr(following.value, "value", "") if isinstance(following, ast.Expr) else ""
            meaning, name = " ".join(text.split()) if isinstance(text, str) else "", name.removeprefix(prefix)
            if name.isidentifier() and not name.startswith("_") and (meaning or not prefix):
                default = f"`{_default(statement.value, scope)}`" if statement.value and not prefix else ""
                yield [cell.replace("|", "\\|") for cell in (f"`{name}`", default, meaning)]


def _default(value: ast.expr, scope: dict[str, Any]) -> str:
    """As it is written, but an internal constant by its value, and a factory by what it makes."""
    if isinstance(value, ast.Attribute) and isinstance(value.value, ast.Name):
        return repr(getattr(scope[value.value.id], value.attr))
    return re.sub(r"^field\(default_factory=lambda: (.*)\)$", r"\1", ast.unparse(value))


if __name__ == "__main__":
    write_text(PAGE, render())
