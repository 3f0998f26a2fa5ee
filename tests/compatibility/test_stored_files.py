"""What users stored with release 0.1.0 still opens, and still means the same."""

import csv
import json
import shutil

import numpy as np
import pytest

from released import STORED, controller_targets, policy_targets, recorded, shield_results, states
from safemind.runtime import Controller, QPStatus, Shield, load_regions
from safemind_cli.main import main

TARGET_TOLERANCE = 1e-3
"""Another processor rounds differently [rad]."""
EVALUATE = "evaluate rough --scenario scenario.toml --episodes 2 --seed 3 --output results --workers 1 --no-compile"


@pytest.fixture
def copied(tmp_path, monkeypatch):
    """The stored files name each other by relative paths, and some commands write beside them."""
    folder = shutil.copytree(STORED, tmp_path / "stored")
    monkeypatch.chdir(folder)
    return folder


def episodes_in(folder):
    with (folder / "episodes.csv").open(encoding="utf-8") as file:
        return {(row["terrain"], row["method"], row["episode"]): row for row in csv.DictReader(file)}


@pytest.mark.parametrize("name", ["run", "rough"])
def test_a_bundle_gives_the_same_targets(name):
    targets = controller_targets(Controller.load(STORED / name))
    np.testing.assert_allclose(targets, recorded("controller_targets")[name], atol=TARGET_TOLERANCE)


@pytest.mark.slow
def test_a_shields_bundle_gives_the_same_targets_and_takes_over_at_the_same_tick():
    results = shield_results(Shield.load(STORED / "shields/a1", kp=30, kd=0.8, limits={"max_tilt": 0.1}))
    expected = recorded("shield")
    np.testing.assert_allclose([result.targets for result in results], expected["targets"], atol=TARGET_TOLERANCE)
    np.testing.assert_allclose([result.barriers["roll"] for result in results], expected["roll"], atol=1e-3)
    assert [result.recovering for result in results] == expected["recovering"]
    assert [result.status.name for result in results] == expected["status"]


@pytest.mark.slow
def test_a_policy_file_is_wired_as_it_was():
    """Its filter is whichever shield ships, so only the policy's own targets are fixed."""
    targets = policy_targets(STORED / "policy.toml")
    np.testing.assert_allclose(targets, recorded("policy_targets")["policy.toml"], atol=1e-4)
    controller = Controller.load(STORED / "policy.toml")
    assert controller.shield.limits.max_tilt == 0.2 and list(controller.kp) == [40] * 12
    results = [controller.step(state, (0.5, 0, 0)) for state in states(len(controller.terrain_points))]
    assert not any(result.recovering or result.status == QPStatus.INVALID_INPUT for result in results)


@pytest.mark.parametrize("name", ["regions.json", "map.png"])
def test_a_region_file_holds_the_same_regions(name):
    for region, expected in zip(load_regions(STORED / name), recorded("regions")[name], strict=True):
        outline, *holes = region.rings
        assert (region.label, len(holes)) == (expected["label"], expected["holes"])
        np.testing.assert_allclose([outline.min(0), outline.max(0)], expected["bounds"], atol=1e-4)
        for field in ("radius", "confidence", "uncertainty", "velocity"):
            np.testing.assert_allclose(getattr(region, field), expected[field], atol=1e-4)


@pytest.mark.slow
def test_a_log_replays(copied, capsys):
    assert main(["replay", "walk.mcap"]) == 0
    assert f"Replayed {recorded('log_ticks')} ticks" in capsys.readouterr().out


@pytest.mark.slow
def test_a_results_folder_resumes_with_its_own_episodes(copied):
    chunks = {path: path.read_bytes() for path in copied.glob("results/chunks/*.json")}
    for name in ("summary.json", "episodes.csv"):
        (copied / "results" / name).unlink()
    assert main(EVALUATE.split()) == 0
    assert all(path.read_bytes() == content for path, content in chunks.items())
    assert (copied / "results/report.html").is_file()
    before, after = (json.loads((each / "results/summary.json").read_text())["results"] for each in (STORED, copied))
    for group in ("all", "T1", "T5"):
        for method, metrics in before[group].items():
            assert after[group][method]["episodes"] == metrics.pop("episodes")
            for metric, figure in metrics.items():
                assert after[group][method][metric]["value"] == pytest.approx(figure["value"]), (group, method, metric)


@pytest.mark.slow
def test_a_scenario_file_gives_the_same_episodes(copied):
    shutil.rmtree("results")
    assert main(EVALUATE.split()) == 0
    before, after = episodes_in(STORED / "results"), episodes_in(copied / "results")
    assert before.keys() == after.keys()
    tolerances = {"speed": 1e-9, "fell": 0, "distance": 0.01, "tracking_error": 0.005, "violation_rate": 0.011}
    for episode, row in before.items():
        for metric, tolerance in tolerances.items():
            assert float(after[episode][metric]) == pytest.approx(float(row[metric]), abs=tolerance), (episode, metric)


@pytest.mark.slow
def test_a_stored_episode_replays(copied, capsys):
    assert main(["play", "rough", "--replay", "results", "--episode", "T5:safemind:1", "--headless"]) == 0
    assert capsys.readouterr().out.splitlines()[-1].startswith(recorded("replayed_score"))


@pytest.mark.slow
def test_a_scenario_file_brings_its_instructions_and_regions(copied):
    assert (
        main(
            [
                "evaluate",
                "rough",
                "--scenario",
                "errand.toml",
                "--episodes",
                "1",
                "--methods",
                "safemind",
                "--output",
                "errand",
            ]
        )
        == 0
    )
    summary = json.loads((copied / "errand/summary.json").read_text())
    assert summary["understood"] == ["Keep at least 1 m from people."] and summary["terrains"] == ["T1"]
    assert len(summary["scenario"]["regions"]["features"]) == len(recorded("regions")["regions.json"])
    assert summary["scenario"]["judged"] == ["roll", "pitch"]


def test_a_stored_study_gives_the_figures_that_the_release_published(copied):
    assert main(["claims", "study", "--stored"]) == 0
    page = (copied / "study/claims.md").read_text(encoding="utf-8")
    assert "| `safemind` | 240 | 1.42 (1.07–1.8) | 1 | 0.109 | 0.0 | 4543 |" in page and "ideal sensing" in page
