"""Each package imports only from those beneath it, so there can be no cycle."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = {
    "safemind": "exts/safemind",
    "safemind_agents": "agents",
    "safemind_tasks": "tasks",
    "safemind_cli": "scripts",
}
LAYERS = [
    *("common", "robots", "terrains", "compile", "qp", "migrations", "settings", "model", "walking"),
    *("barriers", "command_filter", "perception", "projection", "backup", "control"),
    *("policies", "runtime", "sim", "export", "deploy", "twin", "evaluation", "play", "benchmarks"),
    *("safemind_agents", "safemind_tasks", "safemind_cli"),
]


def layer(module):
    top, *rest = module.split(".")
    return rest[0] if top == "safemind" and rest else top


def imports():
    """(importer, imported), at any depth in a file."""
    for package, root in SOURCES.items():
        for file in (ROOT / root / package).rglob("*.py"):
            importer = ".".join(file.relative_to(ROOT / root).with_suffix("").parts)
            for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
                if isinstance(node, ast.Import):
                    yield from ((importer, alias.name) for alias in node.names)
                elif isinstance(node, ast.ImportFrom):
                    assert node.level == 0, f"{importer} has a relative import"
                    yield from ((importer, f"{node.module}.{alias.name}") for alias in node.names)


@pytest.fixture(scope="module")
def edges():
    return [(importer, imported) for importer, imported in imports() if layer(imported) in LAYERS]


def test_every_module_lies_in_a_layer():
    modules = {
        file.relative_to(ROOT / "exts/safemind/safemind").parts[0].removesuffix(".py")
        for file in ROOT.glob("exts/*/*/**/*.py")
    }
    assert modules - {"__init__"} == set(LAYERS) - set(SOURCES)


def test_no_package_imports_one_above_it(edges):
    assert len(edges) > 500
    assert [edge for edge in edges if LAYERS.index(layer(edge[0])) < LAYERS.index(layer(edge[1]))] == []


def test_tasks_take_only_the_runner_configuration_from_agents(edges):
    taken = {imported for importer, imported in edges if layer(importer) == "safemind_tasks"}
    assert {name.split(".")[1] for name in taken if layer(name) == "safemind_agents"} == {"runner_cfg"}
