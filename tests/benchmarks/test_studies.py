import csv
import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from commands import ROOT
from released import STORED
from safemind.benchmarks.claims.catalogue import CLAIMS, Never, Pick, Ratio
from safemind.benchmarks.claims.episodes import Episodes
from safemind.benchmarks.claims.findings import FAILS, HOLDS, UNTESTED, examine
from safemind.benchmarks.claims.page import render_page
from safemind.benchmarks.studies import STUDIES, Condition
from safemind.benchmarks.study_run import COLUMNS, KEYS, run_study
from safemind.evaluation.causes import fall_causes
from safemind.evaluation.chunks import Chunk, Job
from safemind.runtime.bundle import Bundle
from safemind.sim.scenario import CALM, Scenario, read_scenario
from safemind_cli.main import main

CONDITIONS = {condition.name: condition for condition in STUDIES["paper"]}


def test_every_claim_asks_for_what_its_study_runs():
    assert len(CONDITIONS) == len(STUDIES["paper"])
    for claim in (claim for claims in CLAIMS.values() for claim in claims):
        for pick in [claim.event] if isinstance(claim, Never) else [claim.subject, claim.reference]:
            assert pick.metric in (*COLUMNS, "disobedience") and pick.methods
            for condition in map(CONDITIONS.get, pick.conditions):
                assert {*pick.methods} <= {*condition.methods} and {*(pick.terrains or ())} <= {*condition.routes}


def stored(path, encoding="utf-8", **rates):
    with path.open("w", encoding=encoding, newline="") as file:
        writer = csv.DictWriter(file, ["format_version", *KEYS, *COLUMNS])
        writer.writeheader()
        for method, values in rates.items():
            for episode, value in enumerate(values):
                keys = dict(zip(KEYS, ("terrains", "T1", method, episode), strict=True))
                writer.writerow(keys | {"format_version": 1, "violation_rate": value})
    return Episodes(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_claim_holds_only_if_its_whole_interval_does(tmp_path, encoding):
    ours = np.random.default_rng(0).exponential(0.01, 40)
    rates = {"safemind": ours, "poor": 9 * ours, "fair": 4 * ours, "unpaired": 3.2 * ours[::-1], "perfect": 0 * ours}
    episodes = stored(tmp_path / "episodes.csv", encoding, **rates)

    def test(*rivals, ours="safemind"):
        theirs, own = Pick(("terrains",), rivals), Pick(("terrains",), (ours,))
        forwards = examine(Ratio("", None, theirs, own, "over", 3), episodes)
        backwards = examine(Ratio("", None, own, theirs, "under", 1 / 3), episodes)
        assert (forwards.verdict, forwards.best) == (backwards.verdict, backwards.best)
        return forwards

    finding = test("poor", "fair", "absent")
    assert (finding.verdict, finding.figure, finding.best) == (HOLDS, pytest.approx((4, 4, 4)), "fair")
    assert test("unpaired").verdict == FAILS and test("unpaired").figure.value == pytest.approx(3.2)
    assert test("absent").verdict == UNTESTED
    assert test("perfect", ours="perfect").verdict == FAILS and test("fair", ours="perfect").verdict == HOLDS


@pytest.mark.parametrize(("count", "verdict"), [(9, UNTESTED), (10, HOLDS)])
def test_under_ten_episodes_test_nothing(tmp_path, count, verdict):
    episodes = stored(tmp_path / "episodes.csv", safemind=[0] * count, poor=[0.5] * count)
    ours = Pick(("terrains",))
    for claim in (Never("", ours), Ratio("", None, ours, ours._replace(methods=("poor",)), "under")):
        assert examine(claim, episodes).verdict == verdict


@pytest.mark.parametrize(("events", "verdict"), [(0, HOLDS), (2, FAILS)])
def test_never_gets_the_wilson_interval_of_its_episodes(tmp_path, events, verdict):
    episodes = stored(tmp_path / "episodes.csv", safemind=[0.01] * events + [0] * (20 - events))
    finding = examine(Never("", Pick(("terrains",))), episodes)
    expected = stats.binomtest(events, 20).proportion_ci(method="wilson")
    assert finding.verdict == verdict and finding.figure == pytest.approx((events / 20, *expected), abs=1e-6)


def test_each_ratio_reads_in_the_direction_of_its_sentence():
    words = {
        "under": "fewest|lowest|least|shortest|less than|below|under|at most",
        "over": "more|higher|times as often",
    }
    for claim in (claim for claims in CLAIMS.values() for claim in claims if isinstance(claim, Ratio)):
        said = "under" if re.search(rf"\b({words['under']})\b", claim.text) else "over"
        assert claim.side == said and re.search(words[said], claim.text), claim.text
        if claim.paper:
            assert claim.paper <= claim.bound if said == "under" else claim.paper >= claim.bound, claim.text


def test_episodes_that_a_spreadsheet_saved_read_the_same(tmp_path):
    path = tmp_path / "episodes.csv"
    expected, text = stored(path, safemind=[0.25, 0.5]).groups, path.read_text()
    path.write_text(text.upper().replace(",", "; ").replace(".", ",") + ";;\n")
    np.testing.assert_equal(Episodes(path).groups, expected)
    for broken, message in [
        (text[:-12], "line 3: it has"),
        (text.replace("fell", "fall"), "no column fell"),
        (text.replace("0.5", "n/a"), "line 3: could not convert"),
        (text.splitlines()[0], "no episodes"),
    ]:
        path.write_text(broken)
        with pytest.raises(ValueError, match=message):
            Episodes(path)


@pytest.mark.slow
def test_a_study_shares_episodes_between_conditions_and_feeds_the_page(tmp_path, monkeypatch, capsys):
    short, runs, run = Scenario(duration=1.0), [], Job.run
    conditions = [
        Condition("terrains", ("T1", "T9"), ("safemind", "nominal-mpc"), short),
        Condition("challenges", ("T9",), ("safemind", "unfiltered"), short),
    ]
    monkeypatch.setitem(STUDIES, "terrains", conditions)
    monkeypatch.setattr(Job, "run", lambda job, chunk: runs.append(chunk) or run(job, chunk))
    words = ["evaluate", "a1", "--study", "Terrains", "--episodes", "5", "--compile", "--workers", "1"]
    assert main([*words, "--output", str(tmp_path / "a1")]) == 0 and len(runs) == 5
    assert list(json.loads((tmp_path / "a1/summary.json").read_text())["conditions"]) == ["terrains", "challenges"]
    page = (tmp_path / "a1/report.html").read_text()
    assert 'href="challenges/report.html"' in page and "Backup policy [%]" in page
    assert main(["claims", str(tmp_path), "--stored"]) == 0
    (line,) = [line for line in (tmp_path / "claims.md").read_text().splitlines() if "Nominal MPC violates" in line]
    assert "hold" in line and re.search(r"\d", line.split("|")[-2])
    assert "| – |" not in (tmp_path / "claims.md").read_text()
    assert main(["claims", str(tmp_path / "a1"), "--stored"]) == 2 and "holds no study" in capsys.readouterr().err


@pytest.mark.slow
def test_claims_runs_on_each_shipped_policy_the_methods_that_it_has(tmp_path, monkeypatch):
    condition = Condition("terrains", ("T1",), ("unfiltered", "distributional"), Scenario(duration=1.0))
    monkeypatch.setitem(STUDIES, "paper", [condition])
    monkeypatch.setattr("safemind.evaluation.workers.available_cores", lambda: 1)
    assert main(["claims", str(tmp_path), "--episodes", "1"]) == 0
    ran = {path.parent.name: json.loads(path.read_text())["conditions"] for path in tmp_path.glob("*/summary.json")}
    assert {name: len(own["terrains"]) for name, own in ran.items()} == {"a1": 1, "a1_flat": 2, "anymal_c": 1, "go2": 1}


@pytest.mark.slow
def test_a_study_that_the_release_began_ends_with_the_same_sensing(tmp_path):
    bundle, scenario = Bundle.open(STORED / "rough"), read_scenario(STORED / "scenario.toml")[0]
    shutil.copytree(STORED / "results", tmp_path / "begun")
    conditions = [
        Condition("new", ("T1",), ("unfiltered",), Scenario(duration=1.0)),
        Condition("begun", ("T1",), ("unfiltered",), scenario),
    ]
    assert run_study(bundle, "rough", conditions, None, 2, 3, tmp_path, workers=1)["sensing"] == "ideal"
    assert json.loads((tmp_path / "new/summary.json").read_text())["scenario"]["sensing"] == "ideal"


@pytest.mark.slow
def test_the_published_page_is_what_the_stored_results_give():
    page = render_page(ROOT / "docs/results")
    assert (ROOT / "docs/results/claims.md").read_text() == page and "(0–0)" not in page


def test_the_stress_events_come_and_go():
    scenario = replace(CALM, event_time=0.1, friction_collapse=0.2, blackout=0.1)
    rollout, seen = Job(Bundle.open("a1"), scenario, 0).start(Chunk("drop", "unfiltered", 0, 1)), []
    for tick in range(80):
        state = rollout.tick(rollout.operator.command())["state"][0]
        if tick % 4 == 0:
            seen.append((rollout.world.episodes[0].model.geom_friction[0, 0] < 0.1, np.isnan(state[38:]).all()))
    assert np.array_equal(seen, [(5 <= step < 15, 5 <= step < 10) for step in range(20)])
    floor = rollout.world.episodes[0].course.maps.floor[:, 120]
    assert (floor[3:] - floor[:-3]).min() == pytest.approx(-0.1, abs=0.005) and np.diff(floor).max() < 0.005


@pytest.mark.parametrize(
    ("scenario", "slips_at", "changes", "cause"),
    [
        (Scenario(blackout=0.3), 320, [320], "perception"),
        (Scenario(), 320, [320], "foothold"),
        (Scenario(), 100, [320], "transition"),
        (Scenario(), 380, [100], "authority"),
    ],
)
def test_a_fall_is_put_down_to_what_came_just_before_it(scenario, slips_at, changes, cause):
    steps = np.arange(800)
    broken = {"slip": steps == slips_at, "foothold": steps < 0}
    assert fall_causes(scenario, steps > 400, steps > 350, broken, changes)[f"cause_{cause}"] == 1
    assert not any(fall_causes(scenario, steps < 0, steps > 350, broken, changes).values())
