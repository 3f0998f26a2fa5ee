from dataclasses import replace

import pytest

from commands import ROOT
from safemind.benchmarks.scorecard import plan
from safemind.benchmarks.scorecard.pages import SCORES_FILE, fresh_pages
from safemind.benchmarks.scorecard.scores import Scores, summary, write_scores
from safemind.benchmarks.scorecard.scoring import score, scored_episodes
from safemind.benchmarks.scorecard.tables import TABLES
from safemind.benchmarks.scorecard.timings import TIMING_TABLES, read_timings, store_timings
from safemind.evaluation.store import read_json
from safemind_cli.main import main


def test_no_table_in_the_manual_is_stale_or_missing():
    pages = fresh_pages(ROOT)
    assert [str(page) for page, text in pages.items() if page.read_text(encoding="utf-8") != text] == []
    manual = "".join(pages.values())
    assert [name for name in (*TABLES, *TIMING_TABLES) if f"<!-- table {name} -->" not in manual] == []


@pytest.mark.slow
def test_bench_adds_its_timings_to_those_that_are_kept_and_overwrites_no_other_file(tmp_path, capsys):
    words, kept = ["bench", "--only", "start", "--repeats", "1", "--output"], tmp_path / "timings.json"
    store_timings(kept, "tick", {"qpth": 1})
    assert main([*words, str(kept)]) == 0
    timings = read_timings(kept)
    assert timings["tick"] == {"qpth": 1}
    assert f"start: {1e3 * timings['start']['safemind --help']:.1f} ms" in capsys.readouterr().out
    (other := tmp_path / "summary.json").write_text('{"format_version": 1}')
    assert main([*words, str(other)]) == 2 and other.read_text() == '{"format_version": 1}'


def test_the_stored_episodes_are_all_that_the_plan_names_on_one_untuned_seed():
    scores = Scores.read(ROOT / SCORES_FILE)
    (seed,) = scores.names("seed")
    assert int(seed) >= 100 and f"seed {seed}" in (ROOT / "docs/results.md").read_text(encoding="utf-8")
    for name, study in plan.STUDIES.items():
        for policy in study.policies:
            own = scores.where(study=name, policy=policy)
            assert own.names("method") == list(study.methods)
            assert len(own) == study.episodes * len(own.names("method")) * len(own.names("terrain"))


def test_the_tables_and_the_summary_are_of_the_episodes(tmp_path):
    keys = ("method", "violation_rate", "fell", "tracking_error", "recovery_rate")
    episodes = ["safemind 0.1 0 0.2 0.5", "safemind 0.3 1 0.4 0", "unfiltered 0.004 1 1"]
    shared = {"study": "jointly", "policy": "a1", "terrain": "T1", "episode": 0, "seed": 100}
    write_scores(tmp_path / "all.csv", (shared | dict(zip(keys, each.split(), strict=False)) for each in episodes))
    scores = Scores.read(tmp_path / "all.csv")
    assert TABLES["jointly"](scores).splitlines()[2:] == [
        "| `safemind` | 2 | 20.0 | 1 | 0.300 | 25.0 |",
        "| `unfiltered` | 1 | 0.40 | 1 | 1.000 | 0.0 |",
    ]
    assert summary(scores).splitlines()[1] == "jointly,a1,T1,safemind,2,0.2,0.5,0,0.3,0.25"


@pytest.mark.slow
def test_what_is_stored_agrees_with_the_evaluations_own_summary(tmp_path, monkeypatch):
    study = replace(plan.STUDIES["push"], episodes=2, policies=("a1",), settings={"duration": 3})
    monkeypatch.setattr("safemind.benchmarks.scorecard.scoring.STUDIES", {"push": study})
    score(tmp_path, "push", "a1", 7, workers=1)
    write_scores(tmp_path / "scores.csv", scored_episodes(tmp_path))
    scores, own = Scores.read(tmp_path / "scores.csv"), read_json(tmp_path / "push/a1/summary.json")
    for method, figures in own["results"]["all"].items():
        stored = scores.where(study="push", policy="a1", method=method, seed="7")
        assert stored.mean("tracking_error") == pytest.approx(figures["tracking_error"]["value"], rel=1e-3)
