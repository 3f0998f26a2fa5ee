import base64

from safemind.evaluation.report.charts import draw_overview


def test_a_bars_label_gives_the_end_of_its_interval_beside_the_value():
    falls, exact = {"value": 0.0, "low": 0.0, "high": 0.39}, {"value": 0.25, "low": 0.25, "high": 0.25}
    results = {"safemind": {"violation_rate": exact, "fell": falls, "tracking_error": exact}}
    drawn = [
        base64.b64decode(svg.partition(",")[2]).decode() for _, svg in draw_overview({"results": {"all": results}})
    ]
    assert "(0.0 to 39.0)" in drawn[1] and "25.00" in drawn[0] and " to 25" not in drawn[0]
