from itertools import islice

import numpy as np
import pytest

from commands import BIN, run
from foreign import published
from safemind.common.errors import UserError
from safemind.evaluation.chunks import Chunk, Job
from safemind.play.mujoco_player import MujocoPlayer
from safemind.runtime.bundle import Bundle
from safemind.sim.scenario import CALM
from safemind_cli.policies import open_bundle

pytestmark = pytest.mark.slow


@pytest.fixture
def walking():
    player = MujocoPlayer(Job(Bundle.open("a1"), CALM, 0), Chunk("T1", "safemind", 0, 1), 0)
    frames = player.frames()

    def watch(seconds):
        return list(islice(frames, round(seconds / player.step_time)))

    watch(1)
    return player.controls, watch


def test_a_shove_moves_the_robot_that_way_and_ends(walking):
    controls, watch = walking
    controls.shove(4, np.pi / 2)
    sideways = np.array([frame.base_pos[1] for frame in watch(2.5)])
    assert sideways.max() - sideways[0] > 0.05 and abs(sideways[-1] - sideways[-25]) < 0.15


@pytest.mark.parametrize("shielded", [True, False])
def test_a_limp_policy_falls_only_with_the_shield_off(walking, shielded):
    controls, watch = walking
    controls.switch_shield(shielded)
    controls.break_policy("limp")
    frames = watch(2.5)
    assert any(frame.fallen for frame in frames) != shielded
    assert any("stepper" in frame.reason for frame in frames) == shielded == bool(frames[-1].margins)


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
