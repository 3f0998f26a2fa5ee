"""A folder of release 0.1.0 keeps its meaning, though the defaults have changed."""

import json
from dataclasses import replace

import pytest

from released import STORED
from safemind.evaluation.chunks import Job
from safemind.evaluation.store import Store
from safemind.runtime.bundle import Bundle
from safemind.sim.scenario import PRESETS

BUNDLE = Bundle.open(STORED / "rough")
RUN = json.loads((STORED / "results/run.json").read_text())
PUSH = {
    "name": "push",
    **{"mass_spread": 0, "gain_spread": 0, "friction": [0.3, 1], "mass_scale": [0.85, 1.2], "delay": [0, 0]},
    **{"push_force": [0, 0], "push_per_kg": [2.33, 5.82], "limits": {"max_tilt": 0.15}},
    "judged": ["roll", "pitch", "height"],
}


@pytest.fixture
def folder(tmp_path):
    """As the release began one for `--scenario push`."""
    (tmp_path / "old/chunks").mkdir(parents=True)
    (tmp_path / "old/run.json").write_text(json.dumps(RUN | {"scenario": PUSH}))
    (tmp_path / "old/chunks/T1_unfiltered_0_2.json").write_text("{}")
    return tmp_path / "old"


def test_the_same_command_resumes_with_the_sensing_and_delay_that_it_began_with(folder):
    before = (folder / "run.json").read_text()
    scenario = Store(folder, Job(BUNDLE, PRESETS["push"], RUN["seed"])).job.scenario
    assert (scenario.sensing, scenario.delay) == ("ideal", (0, 0)) and (folder / "run.json").read_text() == before


@pytest.mark.parametrize("changes", [{"sensing": "estimated"}, {"delay": [0.005, 0.025]}, {"payload": 0.1}])
def test_a_setting_that_the_user_states_is_not_overruled(folder, changes):
    with pytest.raises(ValueError, match="another scenario"):
        Store(folder, Job(BUNDLE, PRESETS["push"].updated(changes), RUN["seed"]))


def test_a_new_folder_takes_no_episodes_that_were_sensed_otherwise(folder):
    for name, scenario in {
        "new": PRESETS["push"],
        "same": replace(PRESETS["push"], sensing="ideal", delay=(0, 0)),
    }.items():
        Store(folder.parent / name, Job(BUNDLE, scenario, RUN["seed"])).adopt(folder, ["T1"], ["unfiltered"])
        assert (folder.parent / name / "chunks").exists() == (name == "same")
