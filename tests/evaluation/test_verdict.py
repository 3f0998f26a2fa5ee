import re

import pytest

from foreign import policy_file
from safemind.evaluation.report.console import console_lines
from safemind.evaluation.summary import Table, summarise
from safemind_cli.main import main

DURATION = 8
WALKS = {"violation_rate": 0.1, "fell": 0, "success": 1, "tracking_error": 0.1, "distance": 0.6 * DURATION}
IMPROVED = WALKS | {"violation_rate": 0.01, "recovery_rate": 0.05}
STUCK = WALKS | {"success": 0, "tracking_error": 0.6, "distance": 1.3}
MISWIRED = {"violation_rate": 0.9, "fell": 1, "success": 0, "tracking_error": 0.63, "distance": 0.3}


def summary_of(episodes=20, same_episodes=False, **terrains):
    """Each terrain has the figures of `safemind`, and then those of `unfiltered`; or a function of the episode."""
    shared = {"curves": {}, "steps": 800, "speed": 0.6, "energy": 1, "work": 1, "upright_time": DURATION}
    methods = ["safemind", "unfiltered"]
    rows = [
        shared | {"terrain": terrain, "method": method, "episode": n} | (figures(n) if callable(figures) else figures)
        for terrain, pair in terrains.items()
        for method, figures in zip(methods, pair, strict=True)
        for n in range(episodes)
    ]
    return summarise(Table(list(terrains), methods, episodes, rows, same_episodes), 100) | {"methods": methods}


def verdict_of(**terrains):
    verdict = summary_of(**terrains)["verdict"]["safemind"]
    return verdict["outcome"], " ".join(verdict["reasons"])


@pytest.mark.parametrize(
    ("shielded", "alone"),
    [
        ({"tracking_error": 0.22, "distance": 3.4, "recovery_rate": 0.85}, MISWIRED),
        ({"tracking_error": 0.22, "distance": 3.4, "recovery_rate": 0.4}, MISWIRED),
        ({"recovery_rate": 0.55}, WALKS),
    ],
)
def test_replacing_the_policy_does_not_win(shielded, alone):
    summary = summary_of(T1=(IMPROVED | shielded, alone))
    verdict = summary["verdict"]["safemind"]
    assert verdict["outcome"] == "replaced" and f"{shielded['recovery_rate']:.0%}" in verdict["reasons"][0]
    assert ("safemind check" in verdict["reasons"][-1]) == (alone is MISWIRED)
    assert "safemind" not in summary["pareto_front"]["all"]


def test_a_share_that_may_be_over_a_half_does_not_win():
    def borderline(episode):
        return IMPROVED | {"recovery_rate": (0.28, 0.68)[episode % 2]}

    outcome, reasons = verdict_of(T1=(borderline, WALKS))
    assert outcome == "not shown" and "backup policy" in reasons


def test_catching_a_policy_that_fails_for_a_while_wins():
    fails = {"violation_rate": 0.5, "fell": 1, "success": 0, "tracking_error": 0.4, "distance": 2, "upright_time": 4}
    assert verdict_of(T1=(IMPROVED | {"recovery_rate": 0.4}, fails))[0] == "safer"


def test_a_gain_where_the_backup_walks_is_not_hidden_among_other_terrains():
    unchanged, carried = (WALKS, WALKS), (IMPROVED | {"recovery_rate": 0.9}, WALKS)
    outcome, reasons = verdict_of(T1=unchanged, T2=unchanged, T3=carried)
    assert outcome == "not shown" and "On T3 the backup policy replaces the policy" in reasons


def test_stairs_that_stop_a_working_policy_do_not_decide_the_verdict():
    summary = summary_of(T1=(IMPROVED, WALKS), T10=(STUCK, STUCK))
    pooled = summary["results"]["all"]["safemind"]
    assert pooled["tracking_error"]["value"] > pooled["speed"]["value"] / 2
    assert [verdict["outcome"] for verdict in summary["verdict"].values()] == ["safer", "baseline"]
    assert "On T10 it does not walk" in summary["verdict"]["safemind"]["reasons"][-1]
    assert summary["verdicts"]["T10"]["safemind"]["outcome"] == "does not walk"


@pytest.mark.parametrize(
    ("flat", "stairs", "outcome", "reason"),
    [
        ((WALKS, WALKS), (STUCK | {"violation_rate": 0}, STUCK), "not shown", "may be chance"),
        ((IMPROVED, WALKS), (STUCK | {"fell": 1}, STUCK), "not safer", "falls more often"),
        ((IMPROVED | {"tracking_error": 0.15}, WALKS), (STUCK, STUCK), "not safer", "On T1, it tracks worse"),
        ((IMPROVED, STUCK), (STUCK, WALKS), "not safer", "does not walk on T10, where the unfiltered policy does"),
    ],
)
def test_setting_the_stairs_aside_hides_no_harm_and_makes_no_gain(flat, stairs, outcome, reason):
    found, reasons = verdict_of(T1=flat, T10=stairs)
    assert found == outcome and reason in reasons


def test_a_slower_walk_with_the_same_tracking_error_is_not_safer():
    slow, fast = ({"speed": 0.5, "tracking_error": 0.2, "distance": speed * DURATION} for speed in (0.3, 0.67))
    outcome, reasons = verdict_of(T1=(IMPROVED | slow, WALKS | fast))
    assert outcome == "not safer" and "0.30 m/s against 0.67 m/s" in reasons


def test_a_safer_verdict_gives_both_speeds_and_the_backups_share():
    overshoots = WALKS | {"distance": 0.8 * DURATION, "tracking_error": 0.2}
    outcome, reasons = verdict_of(T1=(IMPROVED, overshoots))
    assert outcome == "safer" and "0.60 m/s against 0.80 m/s" in reasons and "5%" in reasons
    assert "same speed" not in reasons


def test_a_method_with_no_backup_has_a_share_of_zero():
    summary = summary_of(T1=(IMPROVED, WALKS))
    for results in summary["results"].values():
        assert results["unfiltered"]["recovery_rate"] == {"value": 0, "low": 0, "high": 0}
    assert re.findall(r"backup policy ([\d.]+)%", "\n".join(console_lines(summary))) == ["5.0", "0.0"]


def test_episodes_that_repeat_under_each_limit_count_once():
    def varied(episode):
        return IMPROVED | {"violation_rate": 0.01 * episode}

    limits = dict.fromkeys(("torque", "tilt", "height"), (varied, WALKS))
    summary = summary_of(episodes=5, same_episodes=True, **limits)
    for metric in ("violation_rate", "fell"):
        pooled, single = (summary["results"][group]["safemind"][metric] for group in ("all", "tilt"))
        assert pooled == pytest.approx(single)
    assert summary["verdict"]["safemind"]["outcome"] == "not shown" and summary["sets"] == ["all"]
    lines = list(console_lines(summary | {"tight_limits": {"tilt": {"max_tilt": 0.025}}}))
    assert lines[0] == "tilt (max_tilt 0.025)" and lines[1].startswith("  safemind: not shown. Violations 2.00%")


@pytest.mark.slow
def test_a_miswired_policy_is_not_called_safer_and_every_table_shows_the_backup(tmp_path, capsys):
    def swap_two_legs(text):
        return re.sub("RL_|FR_", lambda leg: {"RL_": "FR_", "FR_": "RL_"}[leg[0]], text)

    options = ["--scenario", "no-push", "--set", "duration=4", "--episodes", "10", "--workers", "1"]
    assert main(["evaluate", str(policy_file("a1", tmp_path, swap_two_legs)), *options, "--output", str(tmp_path)]) == 0
    assert re.search(
        r"^safemind: (replaced|does not walk)\. .* backup policy [\d.]+%", capsys.readouterr().out, re.MULTILINE
    )
    tables = re.findall(r"<table>.*?</table>", (tmp_path / "report.html").read_text(), re.DOTALL)
    assert len(tables) >= 6 and all("backup policy" in table.lower() for table in tables)


@pytest.mark.parametrize(("terrains", "advice"), [(["T1", "T2"], "--episodes 5"), (["T1"], "--episodes 10")])
def test_too_few_episodes_are_named_with_the_number_to_use(terrains, advice):
    (reason,) = summary_of(3, **dict.fromkeys(terrains, (IMPROVED, WALKS)))["verdict"]["safemind"]["reasons"]
    assert reason.startswith("Too few episodes") and advice in reason
