import json

import pytest

from safemind.benchmarks.risk import plot_risk, violations_by_risk

RATES = {"risk-10": 0.03, "kappa-zero": 0.09, "risk-1": 0.01, "unfiltered": 0.25}
RESULTS = {name: {"violation_rate": {"value": rate, "low": 0, "high": 1}} for name, rate in RATES.items()}


def test_the_risks_come_in_order_with_no_margin_last():
    assert [(risk, rate["value"]) for risk, rate in violations_by_risk(RESULTS).items()] == [
        (1, 0.01),
        (10, 0.03),
        (50, 0.09),
    ]
    with pytest.raises(ValueError, match="needs the method kappa-zero"):
        violations_by_risk({"risk-1": RESULTS["risk-1"]})


@pytest.mark.slow
def test_it_draws_each_limit(tmp_path):
    summary = {"format_version": 1, "robot": "a1", "terrains": ["tilt"], "results": {"tilt": RESULTS, "all": RESULTS}}
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    plot_risk(tmp_path / "risk.svg", [tmp_path])
    assert "tilt" in (tmp_path / "risk.svg").read_text()
