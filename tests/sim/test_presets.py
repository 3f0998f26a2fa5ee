from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from safemind.evaluation.chunks import Chunk, Job
from safemind.robots import load_robot
from safemind.runtime.bundle import Bundle
from safemind.settings import Settings
from safemind.sim.episode import draw_episode
from safemind.sim.faults import DRIFT, NOISE, PolicyFaults
from safemind.sim.scenario import POLICY_FAULTS, PRESETS, Scenario, read_scenario
from safemind.sim.trial import Trial
from states import ROBOTS

A1 = load_robot("a1")
BUNDLE = replace(Bundle.open("a1"), compiled=True)


def test_new_runs_sense_as_a_robot_does_and_every_push_comes_with_a_delay():
    assert {scenario.sensing for scenario in (Scenario(), *PRESETS.values())} == {"estimated"}
    assert {PRESETS[name].delay for name in ("push", "mild-push", "no-push", "tight-limits")} == {(0.005, 0.025)}


@pytest.mark.parametrize("index", range(5))
def test_the_joystick_jumps_stops_and_reverses_in_every_episode(index):
    episode = draw_episode(A1, PRESETS["joystick"], "T1", 0, index)
    commands = episode.joystick.command(np.arange(0, PRESETS["joystick"].duration, 0.02))
    held = commands[np.r_[True, np.diff(commands, axis=0).any(1)]]
    moving = held[held.any(1)]
    reverses = (moving[1:] == -moving[:-1]).all(1)
    assert len(moving) < len(held) and reverses.any() and not reverses.all() and not episode.pushes.any()


@pytest.mark.slow
def test_under_a_joystick_progress_is_along_the_command_and_a_fall_does_not_stop_the_operator():
    scenario = replace(PRESETS["joystick"], duration=6.0)
    (row,) = Job(BUNDLE, scenario, 0).run(Chunk("T1", "unfiltered", 0, 1))
    assert row["success"] and row["distance"] == pytest.approx(6 * row["speed"], rel=0.25)
    (fallen,) = Job(BUNDLE, replace(scenario, policy_fault="limp", event_time=0.0), 0).run(
        Chunk("T1", "unfiltered", 0, 1)
    )
    assert fallen["fell"] and fallen["speed"] == row["speed"]
    assert fallen["tracking_error"] == pytest.approx(row["speed"], rel=0.1)


@pytest.mark.parametrize("name", ROBOTS)
def test_kerbs_are_2_to_6_cm_for_any_robot_and_it_is_blind(name):
    scenario, (route,) = read_scenario(Path("kerbs"))
    lines = [draw_episode(load_robot(name), scenario, route, 0, index).course.maps.height[:, 100] for index in range(5)]
    steps = np.concatenate([np.diff(line) for line in lines])
    rises, drops = steps[steps > 1e-4], -steps[steps < -1e-4]
    assert len(rises) == len(drops) >= 8 and 0.02 <= rises.min() < 0.035 and 0.045 < rises.max() <= 0.06
    assert scenario.scan_dropout == 1


def test_each_fault_does_what_its_name_says_for_its_duration():
    scenario = replace(PRESETS["policy-fault"], event_time=0.01, fault_duration=0.02)
    episodes = [draw_episode(A1, scenario, "T1", 0, index) for index in range(6)]
    trial, pose = Trial(A1, Settings.of(A1), scenario, episodes), np.array(A1.spec.default_joint_pos)
    faults, actions, given = PolicyFaults(trial, pose), np.random.default_rng(0).normal(size=(7, 12)), []
    for action in actions:
        given.append(faults(np.tile(pose + action, (6, 1)), np.full((6, 12), 0.5), True) - pose)
        trial.step(np.tile(pose, (6, 1)))
    for tick in (0, 1, 6):
        np.testing.assert_allclose(given[tick] - actions[tick], 0, atol=1e-9)
    got, action = dict(zip(POLICY_FAULTS, given[4], strict=True)), actions[4]
    swapped = action.reshape(2, 2, 3)[:, ::-1].ravel()
    for name, expected in {"freeze": actions[1], "triple": 3 * action, "swap": swapped, "limp": 0.5 - pose}.items():
        np.testing.assert_allclose(got[name], expected, atol=1e-6)
    assert np.std(got["noise"] - action) == pytest.approx(NOISE, rel=0.5)
    assert np.std(got["drift"] - action) == pytest.approx(0.01 * DRIFT, rel=0.5)


@pytest.mark.parametrize(
    ("preset", "changes", "route", "message"),
    [
        ("joystick", {}, "T2", "T1 only"),
        ("tight-limits", {}, "T2", "T1 only"),
        ("joystick", {"mission": "hazard"}, "T1", "its own commands"),
        ("tight-limits", {"instructions": "go slowly"}, "T1", "judged alone"),
        ("tight-limits", {"tighten": "slip"}, "T1", "Choose from: joint_speed"),
    ],
)
def test_settings_that_do_not_go_together_are_refused(preset, changes, route, message):
    with pytest.raises(ValueError, match=message):
        Job(BUNDLE, PRESETS[preset].updated(changes), 0).check([route], ["unfiltered"])
