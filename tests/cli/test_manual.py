import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch

from commands import BIN, free_port, run
from manual import PAGES, blocks, commands
from safemind.barriers import barrier_types
from safemind.evaluation.store import read_json
from safemind.runtime import QPStatus
from safemind_cli.main import main, make_parser

SHORTER = {
    "evaluate": ["--episodes", "1", "--workers", "1", "--set", "duration=1"],
    "play": ["--duration", "0.2"],
    "deploy": ["--yes", "--duration", "0.5"],
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/shield.md",
        "docs/instructions.md",
        "docs/qp.md",
        "docs/limits.md",
        "docs/regions.md",
    ],
)
def test_the_python_examples_run(page):
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    assert np.max(np.asarray((names.get("result") or names["solution"]).status)) <= QPStatus.RELAXED


def test_every_command_in_the_docs_is_accepted():
    parsed = [make_parser().parse_args(words) for page in PAGES for words in commands(page)]
    assert {"train", "evaluate", "play", "deploy", "twin", "claims"} <= {args.subcommand for args in parsed}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        assert (target := page.parent / file if file else page).exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", "docs/evaluation.md"])
def test_the_commands_for_the_shipped_policies_run(page, tmp_path):
    chosen = [words for words in commands(page) if words[0] in SHORTER]
    for words in chosen:
        port = ["--port", free_port()] if words[0] == "play" and "--video" not in words else []
        run(BIN / "safemind", *words, *SHORTER[words[0]], *port, cwd=tmp_path, stdin=subprocess.DEVNULL)
    assert len(chosen) >= 3 and list(tmp_path.glob("results/*/report.html"))


@pytest.mark.slow
def test_the_example_policy_file_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.toml").write_text(blocks("docs/policies.md", "toml")[0])
    torch.onnx.export(torch.nn.Linear(48, 12), (torch.zeros(1, 48),), "mine.onnx", dynamo=False)
    (evaluate,) = (words for words in commands("docs/policies.md") if words[0] == "evaluate")
    assert main([*evaluate, *SHORTER["evaluate"]]) == 0
    assert [read_json(path)["robot"] for path in Path("results").glob("mine-*/summary.json")] == ["anymal_c"]


@pytest.mark.slow
def test_the_example_scenario_runs_and_each_setting_gets_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lame.toml").write_text(*blocks("docs/scenarios.md", "toml"))
    for seed in "001":
        assert main(["evaluate", "a1", "--scenario", "lame.toml", "--seed", seed, *SHORTER["evaluate"]]) == 0
    summaries = [read_json(path) for path in Path("results").glob("a1-*/summary.json")]
    assert sorted((summary["seed"], summary["scenario"]["payload"]) for summary in summaries) == [(0, 0.25), (1, 0.25)]


@pytest.mark.parametrize(
    ("file", "message"), [("roll.py", "has none of the folders"), ("barriers/tilt.py", "Rename tilt")]
)
def test_a_folder_of_ones_own_that_would_be_ignored_is_refused(tmp_path, monkeypatch, file, message):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).touch()
    monkeypatch.setenv("SAFEMIND_PATH", str(tmp_path))
    with pytest.raises(ValueError, match=message):
        barrier_types()
