import csv
import json
import re
import shlex
import shutil
import subprocess
import sys
from itertools import islice
from pathlib import Path

import pytest

from commands import BIN, run, start, wait_for
from safemind.evaluation.store import find_episode
from safemind.play.mujoco_player import MujocoPlayer
from safemind.runtime.bundle import Bundle
from safemind_cli.main import main

pytestmark = pytest.mark.slow

NAME = "=1+1 <script>alert(1)</script>"
ARGUMENTS = [
    "evaluate",
    "a1",
    "--terrains",
    "T1,T4,T5+T9",
    "--compile",
    "--episodes",
    "3",
    "--set",
    "duration=3",
    "--set",
    f"name={NAME}",
]


def results(folder):
    summary = json.loads((folder / "summary.json").read_text())
    return (folder / "episodes.csv").read_text(), summary["results"], summary["against_unfiltered"], summary["curves"]


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    assert main([*ARGUMENTS, "--workers", "1", "--output", str(folder)]) == 0
    return folder


def test_every_episode_is_listed_once_and_text_stays_text(reference):
    with (reference / "episodes.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len({(row["terrain"], row["method"], row["episode"]) for row in rows}) == len(rows) == 18
    assert rows[0]["scenario"] == f"'{NAME}"
    page = (reference / "report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page
    assert all(address.startswith("data:") for address in re.findall(r'(?:src|href)="([^"]*)', page))
    assert page.index('class="verdict') < page.index("<table") and page.count("<img") == 9


def test_two_workers_killed_and_resumed_give_the_same_numbers(reference, tmp_path):
    command = [BIN / "safemind", *ARGUMENTS, "--workers", "2", "--output", tmp_path / "out"]
    process = start(*command, log=tmp_path / "log")
    wait_for(lambda: len(list(tmp_path.glob("out/chunks/T*.json"))) >= 2, process)
    process.kill()
    process.wait()
    torn, *kept = sorted(tmp_path.glob("out/chunks/T*.json"))
    assert len(kept) < 5
    torn.write_text(torn.read_text()[:100])
    stamps = [path.stat().st_mtime_ns for path in kept]
    assert "18/18" in run(*command).stderr
    assert [path.stat().st_mtime_ns for path in kept] == stamps
    assert results(tmp_path / "out") == results(reference)


def test_ray_gives_the_same_numbers(reference, tmp_path):
    pytest.importorskip("ray")
    if not shutil.which("unshare") or subprocess.call(["unshare", "-rn", "true"]):
        pytest.skip("needs a network namespace, to keep Ray on loopback")
    command = [BIN / "safemind", *ARGUMENTS, "--ray", "127.0.0.1:6379", "--output", tmp_path / "out"]
    run("unshare", "-rn", sys.executable, Path(__file__).with_name("with_ray.py"), *command)
    assert results(tmp_path / "out") == results(reference)


def test_a_folder_is_not_mixed_with_another_evaluation(reference, capsys):
    assert main([*ARGUMENTS, "--seed", "1", "--output", str(reference)]) == 2
    assert "another seed" in capsys.readouterr().err


def test_the_replay_command_repeats_the_episode(reference):
    worst = json.loads((reference / "summary.json").read_text())["worst_episodes"][0]
    words = shlex.split(worst["replay"])
    assert "Tracking error" in run(sys.executable, "-m", "safemind_cli", *words[1:], "--headless").stdout
    job, chunk, number = find_episode(reference, Bundle.open("a1"), words[-1])
    (row,) = [row for row in job.run(chunk) if row["episode"] == number]
    assert row["violation_rate"] == worst["violation_rate"]
    *_, last = islice(MujocoPlayer(job, chunk, number).frames(), int(row["upright_time"] / 0.02 + 1e-6))
    assert last.qpos[0] == pytest.approx(row["distance"], abs=0.03 if row["fell"] else 1e-12)
