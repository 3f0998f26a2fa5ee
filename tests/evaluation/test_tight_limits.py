import json
from dataclasses import replace

import numpy as np
import pytest

from released import heedless_a1
from safemind.evaluation import store, tight_limits
from safemind.evaluation.chunks import Chunk, Job
from safemind.evaluation.methods import METHODS, method_settings
from safemind.runtime.bundle import Bundle
from safemind.sim.scenario import PRESETS, TIGHT_LIMITS
from safemind_cli.main import main

BUNDLE = replace(Bundle.open("a1"), compiled=True)
SCENARIO = replace(PRESETS["tight-limits"], duration=2.0)
EPISODES = 3


@pytest.fixture(autouse=True)
def short_calibration(monkeypatch):
    monkeypatch.setattr(tight_limits, "CHUNK_SIZE", EPISODES)


@pytest.mark.slow
def test_unfiltered_breaks_each_limit_on_a_quarter_of_its_steps_and_no_other_is_judged():
    bundle = heedless_a1()
    scenarios = tight_limits.tight_scenarios(bundle, SCENARIO, 0)
    assert list(scenarios) == list(TIGHT_LIMITS)
    for name, scenario in scenarios.items():
        rows = Job(bundle, scenario, 0).run(Chunk("T1", "unfiltered", 0, EPISODES))
        assert np.mean([row["violation_rate"] for row in rows]) == pytest.approx(0.25, abs=0.02), name
        assert len(scenario.limits) == 1 and scenario.judged == TIGHT_LIMITS[name].judged


def test_a_tight_limit_is_enforced_as_one_that_the_user_named_but_not_without_the_qp():
    bundle = replace(BUNDLE, settings=replace(BUNDLE.settings, barriers=("roll",)))
    scenario = SCENARIO.tightened("joint_speed", 7.0)
    shield, without = (method_settings(bundle, METHODS[name], scenario) for name in ("safemind", "no-qp"))
    assert shield.limits.max_joint_speed == without.limits.max_joint_speed == 7
    assert shield.enforced(["roll", "pitch", "joint_speed"]).tolist() == [1, 0, 1]
    assert not without.enforced(["roll", "pitch", "joint_speed"]).any()


@pytest.mark.slow
def test_a_policy_that_falls_sets_no_limits():
    with pytest.raises(ValueError, match="upright on only"):
        tight_limits.calibrate(BUNDLE, replace(SCENARIO, policy_fault="limp", event_time=0.0), 0)


@pytest.mark.slow
def test_the_limits_are_kept_with_the_results_for_resume_and_replay(tmp_path, monkeypatch, capsys):
    words = ["evaluate", "a1", "--scenario", "tight-limits", "--set", "duration=1", "--set", "tighten=power,tilt"]
    words += ["--episodes", "2", "--workers", "1", "--output", str(tmp_path), "--methods"]
    assert main([*words, "unfiltered"]) == 0
    monkeypatch.delattr(store, "calibrate")
    assert main([*words, "clamps,unfiltered"]) == 0
    summary, run = (json.loads((tmp_path / name).read_text()) for name in ("summary.json", "run.json"))
    assert summary["tight_limits"]["power"] == {"max_power": run["tight_limits"]["power"]}
    rates = [summary["results"][group]["clamps"]["violation_rate"]["value"] for group in ("all", "power", "tilt")]
    assert rates[0] == pytest.approx(np.mean(rates[1:]))

    job, chunk, number = store.find_episode(tmp_path, BUNDLE, "Power:clamps:1")
    assert job.run(chunk)[number] == store.Store(tmp_path, job).read(chunk)[number]
    assert main(["play", "a1", "--replay", str(tmp_path), "--episode", "tilt:clamps:0", "--headless"]) == 0

    (tmp_path / "run.json").write_text(json.dumps(run | {"tight_limits": {"power": "much"}}))
    assert main([*words, "unfiltered"]) == 2 and "run.json is damaged" in capsys.readouterr().err
