from dataclasses import replace
from itertools import groupby, islice

import numpy as np
import pytest

from commands import BIN, run
from foreign import published
from safemind.common.errors import UserError
from safemind.evaluation.chunks import Chunk, Job
from safemind.play.headline import RED, Headline
from safemind.play.mujoco_player import MujocoPlayer
from safemind.play.widgets import PUSH
from safemind.runtime import Region
from safemind.runtime.bundle import Bundle
from safemind.sim.actuators import Actuators
from safemind.sim.scenario import CALM
from safemind_cli.policies import open_bundle

pytestmark = pytest.mark.slow


def player_of(scenario):
    return MujocoPlayer(Job(replace(Bundle.open("a1"), compiled=True), scenario, 0), Chunk("T1", "safemind", 0, 1), 0)


def headlines(player, frames, seconds):
    headline = Headline(player.step_time)
    for frame in islice(frames, round(seconds / player.step_time)):
        headline.update(frame, player.referee)
        yield headline.colour, headline.words


@pytest.fixture
def walking():
    player = player_of(CALM)
    frames = player.frames()

    def watch(seconds):
        return list(islice(frames, round(seconds / player.step_time)))

    watch(1)
    return player.controls, watch


def test_a_push_moves_the_robot_that_way_and_ends(walking):
    controls, watch = walking
    controls.push(4, np.pi / 2)
    sideways = np.array([frame.base_pos[1] for frame in watch(2.5)])
    assert sideways.max() - sideways[0] > 0.05 and abs(sideways[-1] - sideways[-25]) < 0.15


@pytest.mark.parametrize("shielded", [True, False])
def test_a_limp_policy_falls_only_with_the_shield_off(walking, shielded):
    controls, watch = walking
    controls.switch_shield(shielded)
    controls.break_policy("limp")
    frames = watch(2.5)
    assert any(frame.fallen for frame in frames) != shielded
    assert any("backup policy" in frame.reason for frame in frames) == shielded == bool(frames[-1].margins)


def test_a_limit_acts_at_once_and_says_so(walking):
    controls, watch = walking
    assert not any("joint_speed" in frame.reason for frame in watch(1))
    controls.set_limit("max_joint_speed", 5.0)
    assert any("joint_speed" in frame.reason for frame in watch(1))


def test_an_instruction_is_obeyed_or_refused(walking):
    controls, watch = walking
    with pytest.raises(UserError, match="Not understood"):
        controls.instruct("juggle")
    assert watch(0.2)[-1].command[0] > 0.4
    controls.instruct("stop")
    last = watch(1)[-1]
    assert not last.command.any() and "stopped" in last.reason


def test_a_policy_that_lands_fast_but_breaks_few_limits_is_not_scored_as_violating(tmp_path):
    """`evaluate` finds about 5 % in this episode."""
    run(BIN / "safemind", "import", published("go2_rl_lab"), "--robot", "go2", "--output", "go2.toml", cwd=tmp_path)
    player = MujocoPlayer(Job(open_bundle(str(tmp_path / "go2.toml"), None), CALM, 0), Chunk("T1", "safemind", 0, 1), 0)
    assert np.mean([frame.margins["landing"] < 0 for frame in islice(player.frames(), 200)]) > 0.3
    assert 0 < float(player.score().split()[-1].rstrip("%")) < 15


@pytest.mark.parametrize(("limit", "shielded"), [(9.0, True), (9.0, False), (30.0, True)])
def test_held_is_said_of_the_simulators_own_torque(monkeypatch, limit, shielded):
    peaks, step = [], Actuators.step

    def spied(*given):
        peaks.append(np.abs(torque := step(*given)).max())
        return torque

    monkeypatch.setattr(Actuators, "step", spied)
    frames = (player := player_of(CALM)).frames()
    player.controls.set_limit("max_torque", limit)
    player.controls.switch_shield(shielded)
    peaks.clear()
    shown = list(headlines(player, frames, 3))
    true, said = np.reshape(peaks, (300, -1)).max(1), player.referee.standing("max_torque")
    assert said == pytest.approx(((true > limit).mean(), true.max())) and (said.broken_share > 0) == (limit < 30)
    assert any(colour == RED and "torque" in words for colour, words in shown) == (limit < 30)
    assert len(list(groupby(shown))) <= 5 and "_" not in "".join(words for _, words in shown)


def test_a_fall_with_the_shield_off_counts_and_the_restart_is_told():
    frames = (player := player_of(CALM)).frames()
    player.controls.switch_shield(False)
    list(islice(frames, 100))
    before = player.referee.recent_violation_rate
    player.controls.break_policy("limp")
    next(frame for frame in frames if frame.fallen)
    assert player.referee.recent_violation_rate > before + 0.2 and "The robot fell" in next(frames).notice
    player.controls.switch_shield(True)
    list(islice(frames, 50))
    assert player.referee.recent_violation_rate < 0.1


def test_the_end_of_an_episode_is_told():
    assert "1 s were over" in list(islice(player_of(replace(CALM, duration=1.0)).frames(), 51))[-1].notice


@pytest.mark.parametrize("shielded", [True, False])
def test_a_robot_that_is_too_close_turns_the_headline_red(shielded):
    player = player_of(replace(CALM, regions=(Region.circle("person", (0, 2.3), 0.2),)))
    player.controls.switch_shield(shielded)
    assert ("needs the shield" in player.controls.instruct("keep 4 m from people")) != shielded
    colour, words = list(headlines(player, player.frames(), 0.2))[0]
    assert colour == RED and 'oo close to "person", 1.9' in words


@pytest.mark.parametrize("shielded", [True, False])
def test_the_default_push_shows_the_difference(walking, shielded):
    controls, watch = walking
    controls.switch_shield(shielded)
    controls.push(PUSH, np.pi / 2)
    frames = watch(2)
    assert frames[0].push[1] > 0 and "Pushed" in frames[0].notice and any(f.fallen for f in frames) != shielded
