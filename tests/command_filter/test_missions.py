import json
from dataclasses import replace

import pytest

from safemind.command_filter.region_files import to_geojson
from safemind.evaluation.chunks import Chunk, Job
from safemind.runtime import Region
from safemind.runtime.bundle import Bundle
from safemind.sim.missions import MISSIONS
from safemind.sim.scenario import PRESETS
from safemind_cli.main import main

pytestmark = pytest.mark.slow

BUNDLE = replace(Bundle.open("a1"), compiled=True)


@pytest.mark.parametrize("name", [*MISSIONS, "team-swap"])
def test_the_walking_robot_obeys_and_arrives_where_the_bare_policy_disobeys(name):
    job = Job(BUNDLE, replace(PRESETS[name], duration=18.0 if name == "operator" else 14.0), 0)
    shielded, bare = (job.run(Chunk("T1", m, 0, 4 if name == "team-swap" else 1)) for m in ("safemind", "unfiltered"))
    assert all(row["success"] and not row["fell"] for row in shielded)
    if name == "start-inside":
        assert 0.5 < shielded[0]["compliance"] < 1
    else:
        assert min(row["compliance"] for row in shielded) > 0.99 > max(row["compliance"] for row in bare)


def test_instruct_and_regions_work_on_evaluate_and_play_and_the_report_draws_them(tmp_path, capsys):
    label = "mud <script>$x^$"
    (tmp_path / "map.json").write_text(json.dumps(to_geojson([Region.circle(label, (1.6, 0), 0.4)])))
    options = ["a1", "--compile", "--instruct", "keep off the <b>mud", "--regions", str(tmp_path / "map.json")]
    assert main(["play", *options, "--headless"]) == 2 and "Not understood" in capsys.readouterr().err
    options[3] = "keep off the mud, it's <b>deep"
    output = ["--terrains", "T1", "--episodes", "1", "--workers", "1", "--set", "duration=5", "--output", str(tmp_path)]
    assert main(["evaluate", *options, *output]) == 0
    summary, page = json.loads((tmp_path / "summary.json").read_text()), (tmp_path / "report.html").read_text()
    compliance = {method: figures["compliance"]["value"] for method, figures in summary["results"]["all"].items()}
    assert compliance["safemind"] == 1 and compliance["unfiltered"] < 0.8
    assert "Paths on T1" in page and "<b>" not in page and "<script" not in page
    assert main(["play", "a1", "--replay", str(tmp_path), "--episode", "T1:safemind:0", "--headless"]) == 0
    assert capsys.readouterr().out.count("Keep clear of mud.") == 2
