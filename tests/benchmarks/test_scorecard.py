from dataclasses import replace

import pytest

from commands import ROOT
from safemind.benchmarks.scorecard import plan
from safemind.benchmarks.scorecard.pages import SCORES_FILE, fresh_pages
from safemind.benchmarks.scorecard.scores import Scores, write_scores
from safemind.benchmarks.scorecard.scoring import score, scored_episodes
from safemind.benchmarks.scorecard.tables import TABLES
from safemind.benchmarks.scorecard.timings import TIMING_TABLES, read_timings, store_timings
from safemind.evaluation.store import read_json
from safemind.sim.scenario import TIGHT_LIMITS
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


def test_a_tight_limit_is_marked_for_each_target_that_it_misses(tmp_path):
    def row(limit, method, violation_rate, fell=0, tracking_error=0.1):
        keys = {"study": "tight-limits", "policy": "a1", "terrain": limit, "method": method, "episode": 0, "seed": 100}
        return keys | {"violation_rate": str(violation_rate), "fell": str(fell), "tracking_error": str(tracking_error)}

    shielded = {"torque": (0.06,), "power": (0.01, 1), "tilt": (0.2, 0, 0.15)}
    rows = [row(limit, "no-recovery", *shielded.get(limit, (0.04,))) for limit in TIGHT_LIMITS]
    rows += [row(limit, *other) for limit in TIGHT_LIMITS for other in (("clamps", 0.1), ("unfiltered", 0.25))]
    write_scores(tmp_path / "scores.csv", rows)
    table = TABLES["tight-limits"](Scores.read(tmp_path / "scores.csv"))
    assert "| 4.0 / 10.0 | **6.0** / 10.0 | 1.0 / 10.0 † | 4.0 / 10.0 | **20.0** / 10.0 ‡ |" in table
    assert "in 5 of these 7, and no worse than the clamps in 6" in table


@pytest.mark.slow
def test_what_is_stored_agrees_with_the_evaluations_own_summary(tmp_path, monkeypatch):
    study = replace(plan.STUDIES["push"], episodes=2, policies=("a1",), settings={"duration": 3})
    monkeypatch.setattr("safemind.benchmarks.scorecard.scoring.STUDIES", {"push": study})
    score(tmp_path, "push", "a1", 7, workers=1)
    write_scores(tmp_path / "scores.csv", scored_episodes(tmp_path))
    scores, summary = Scores.read(tmp_path / "scores.csv"), read_json(tmp_path / "push/a1/summary.json")
    for method, figures in summary["results"]["all"].items():
        stored = scores.where(study="push", policy="a1", method=method, seed="7")
        assert stored.mean("tracking_error") == pytest.approx(figures["tracking_error"]["value"], rel=1e-3)
