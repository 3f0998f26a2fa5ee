import re

import numpy as np
import pytest

from foreign import PUBLISHED, import_published
from networks import imported, write_linear
from observations import leg_by_leg
from safemind.common.files import parse_toml
from safemind.evaluation.check.diagnosis import COMMANDS
from safemind.evaluation.check.fit import fits
from safemind.evaluation.check.walking import try_walking
from safemind.evaluation.chunks import Chunk, Job
from safemind.policies.toml_writer import to_toml
from safemind.robots import load_robot
from safemind.runtime.foreign import open_policy
from safemind.sim.scenario import CALM
from safemind_cli.main import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
UNSCALED = ["base_lin_vel", "base_ang_vel", "projected_gravity", "command", "joint_pos", "joint_vel", "last_action"]


def checked(capsys, path, status):
    capsys.readouterr()
    assert main(["check", str(path), "--quick"]) == status
    return capsys.readouterr().out


def edited(path, changes):
    path.write_text(to_toml(parse_toml(path.read_text()) | changes))
    return path


def test_it_finds_a_tightest_limit_that_holds_and_says_what_speed_that_costs(tmp_path, capsys):
    path = import_published("go2_rl_lab", tmp_path)
    assert main(["check", str(path)]) == 0
    fits, found = capsys.readouterr().out.split("Tightest")
    value, speed = map(float, re.search(r"max_power +(\S+) +(\d+)%", found).groups())
    assert value < float(re.search(r"max_power +\S+ +\S+ +(\S+)", fits)[1]) / 2 and 50 <= speed < 90
    scenario = CALM.updated({"limits": {"max_power": value}, "judged": "power", "speed": 0.6, "duration": 7})
    (row,) = Job(open_policy(path).compiling(True), scenario, 5).run(Chunk("T1", "safemind", 0, 1))
    assert not row["fell"] and row["late_violation_rate"] < 0.1


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_published_policy_walks(name, tmp_path, capsys):
    assert "It walks" in checked(capsys, import_published(name, tmp_path), 0)


@pytest.mark.parametrize(
    ("name", "mistake", "cause", "cure"),
    [
        (
            "go2_rl_lab",
            {"joints": leg_by_leg("FL FR RL RR")},
            "joint order",
            '["FL_hip_joint", "FR_hip_joint", "RL_hip',
        ),
        ("a1_him", {"history_order": "oldest_first"}, "history order", 'history_order = "newest_first"'),
        ("go1_playground", {"action_scale": 0.25}, "action scale", "action_scale = 0.5"),
        ("go2_history", {"history_layout": "frames"}, "history order", 'history_layout = "terms"'),
        ("anymal_c_gym", {"observations": UNSCALED}, "observation scales", "scale = 0.05 for joint_vel"),
    ],
)
def test_a_mistake_is_named_with_its_cure(name, mistake, cause, cure, tmp_path, capsys):
    said = checked(capsys, edited(import_published(name, tmp_path), mistake), 1)
    assert f"Likely cause: the {cause}." in said and cure in said


def test_a_network_that_nothing_cures_gets_no_cause(tmp_path, capsys):
    path = imported(write_linear(tmp_path / "random.onnx", 48), tmp_path, "--robot", "a1", "--like", "legged_gym")
    said = checked(capsys, path, 1)
    assert "No one change cures it" in said and "Likely cause" not in said


def test_the_limits_that_would_suit_a_low_gait_hold_and_the_robots_do_not(tmp_path, capsys):
    path = import_published("a1_him", tmp_path)
    suggested = parse_toml(re.search("limits = .*", checked(capsys, path, 0))[0])["limits"]
    robot, (walks,) = load_robot("a1"), try_walking([open_policy(path)], {"other": (0.5, 0.1, 0.3)}, 3.0)
    heights = walks["other"].truth["base_pos"][:, 2]
    assert 0.8 * heights.min() < suggested["min_height"] < heights.min() < robot.limits.min_height
    (height,) = (fit for fit in fits(robot, robot.limits, walks.values()) if fit.name == "min_height")
    assert (height.broken, height.worst) == pytest.approx(((heights < 0.21).mean(), heights.min()))


def test_policies_in_one_batch_walk_as_they_do_alone(tmp_path):
    bundle = open_policy(import_published("a1", tmp_path))
    stiffer = open_policy(edited(import_published("a1", tmp_path), {"kp": 30, "rate_hz": 100}))
    commands = {"turning": COMMANDS["turning"]}
    (alone,), (other, batched) = (try_walking(each, commands, 1.3) for each in ([stiffer], [bundle, stiffer]))
    np.testing.assert_allclose(batched["turning"].velocities, alone["turning"].velocities, atol=1e-3)
    assert not np.allclose(other["turning"].velocities, alone["turning"].velocities, atol=0.03)


@pytest.mark.parametrize("weakened", [[1, 0.5, 1], [1, 1, 0.5]])
def test_a_policy_that_only_sidesteps_or_turns_weakly_passes_with_a_remark(weakened, tmp_path, capsys):
    path = import_published("go1_playground", tmp_path)
    *others, _ = parse_toml(path.read_text())["observations"]
    said = checked(capsys, edited(path, {"observations": [*others, {"source": "command", "scale": weakened}]}), 0)
    assert "only loosely" in said


def test_a_slow_heating_limit_is_judged_at_steady_state(tmp_path, capsys):
    limits = {"max_rms_torque": 3, "heating_time": 600}
    said = checked(capsys, edited(import_published("a1", tmp_path), {"limits": limits}), 0)
    assert "suit it" not in said and float(re.search(r"max_rms_torque +3 +([\d.]+)%", said)[1]) > 50
