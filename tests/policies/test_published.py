"""Policies as their authors publish them. The layouts here follow the authors' code, not the importers."""

import numpy as np
import pytest

from foreign import PUBLISHED, import_published, published
from networks import Spied, refusal
from observations import (
    ANYMAL_PARTS,
    COMMAND_SCALE,
    UNITREE_POSE,
    assert_wired,
    frame_by_frame,
    last,
    leg_by_leg,
    moments,
    part_by_part,
    term_by_term,
)
from safemind.evaluation.store import read_json
from safemind.runtime import Controller, QPStatus
from safemind_cli.main import main

FRONT, HIND = [0, 0.4, -0.8], [0, -0.4, 0.8]


def legged_gym(s):
    return [2 * s.v, 0.25 * s.w, s.g, COMMAND_SCALE * s.c, s.q, 0.05 * s.dq, s.a]


def command_last(s):
    return [s.v, s.w, s.g, s.q, s.dq, s.a, s.c]


LAYOUTS = {
    "a1": (
        *(leg_by_leg("FL RL FR RR"), [0, 0.72, -1.44] * 4, 0.25),
        lambda s: [*legged_gym(s), 5 * (s.h - 0.5)],
    ),
    "a1_him": (
        *(leg_by_leg("FL FR RL RR"), UNITREE_POSE, 0.25),
        lambda s: [COMMAND_SCALE * s.c, 0.25 * s.w, s.g, s.q, 0.05 * s.dq, s.a],
        lambda frames: frame_by_frame(last(frames, 6, zeros=True)[::-1]),
    ),
    "anymal_c": (
        *(part_by_part("LF LH RF RH", ANYMAL_PARTS), [0] * 4 + [0.4, -0.4] * 2 + [-0.8, 0.8] * 2, 0.5),
        lambda s: [s.v, s.w, s.g, s.c, s.q, s.dq, s.a],
    ),
    "anymal_c_gym": (leg_by_leg("LF LH RF RH", ANYMAL_PARTS), (FRONT + HIND) * 2, 0.5, legged_gym),
    "anymal_c_mjlab": (leg_by_leg("LF RF LH RH", ANYMAL_PARTS), FRONT * 2 + HIND * 2, 1.013, command_last),
    "go1_playground": (leg_by_leg("FR FL RR RL"), [0.1, 0.9, -1.8, -0.1, 0.9, -1.8] * 2, 0.5, command_last),
    "go2_history": (
        *(leg_by_leg("FL FR RL RR"), UNITREE_POSE, 0.25),
        lambda s: legged_gym(s)[1:],
        lambda frames: term_by_term(last(frames, 5)),
    ),
    "go2_rl_lab": (
        *(part_by_part("FL FR RL RR"), [0.1, -0.1] * 2 + [0.8, 0.8, 1, 1] + [-1.5] * 4, 0.25),
        lambda s: [0.2 * s.w, s.g, s.c, s.q, 0.05 * s.dq, s.a],
    ),
    "go2_rl_sar": (
        *(leg_by_leg("FR FL RR RL"), [0, 0.8, -1.5] * 4, [0.125, 0.25, 0.25] * 4),
        lambda s: [0.25 * s.w, s.g, s.c, s.q, 0.05 * s.dq, s.a],
    ),
}
GAINS = {
    **dict.fromkeys(("a1", "go2_history", "go2_rl_sar"), (20, 0.5)),
    **{"a1_him": (40, 1), "anymal_c": (150, 5), "anymal_c_gym": (80, 2), "anymal_c_mjlab": (19.739, 1.257)},
    **{"go1_playground": (35, 0.5), "go2_rl_lab": (25, 0.5)},
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_observation_and_the_targets_are_the_authors(name, tmp_path):
    policy = Spied(import_published(name, tmp_path))
    assert_wired(policy, *LAYOUTS[name])
    assert (policy.wiring.kp, policy.wiring.kd) == tuple((gain,) * 12 for gain in GAINS[name])
    assert policy.wiring.rate_hz == 50


@pytest.mark.parametrize(
    ("name", "parts", "options"),
    [
        ("go2_rl_sar", ["base.yaml", "robot_lab", "robot_lab/config.yaml", "robot_lab/policy.onnx"], []),
        ("go2_rl_lab", ["params/deploy.yaml", "exported", "exported/policy.onnx"], ["--robot", "GO2"]),
    ],
)
def test_any_part_leads_to_the_whole(name, parts, options, tmp_path):
    expected = import_published(name, tmp_path).read_text()
    for part in parts:
        assert main(["import", str(published(name) / part), "--output", str(tmp_path / "mine.toml"), *options]) == 0
        assert (tmp_path / "mine.toml").read_text() == expected


@pytest.mark.parametrize(
    ("name", "options", "asked"),
    [
        ("a1_him", ["--robot", "a1"], "--set joints=... --set default_pose=..."),
        ("go2_rl_lab", [], "Give --robot"),
        ("anymal_c_gym", ["--robot", "anymal_c"], "--like legged_gym"),
        ("go2_rl_sar", ["--robot", "a1"], "is for the robot go2"),
    ],
)
def test_what_cannot_be_told_is_asked_for(name, options, asked, tmp_path, capsys):
    assert asked in refusal(capsys, published(name), tmp_path, *options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Recovery is off")
def test_a_network_that_describes_itself_needs_no_import():
    with pytest.warns(UserWarning, match="rate_hz is 50"):
        controller = Controller.load(published("anymal_c_mjlab") / "policy.onnx")
    state, _ = next(moments("anymal_c", controller.joint_names, controller.default_joint_pos))
    assert controller.step(state, (0.5, 0, 0)).status != QPStatus.INVALID_INPUT
    np.testing.assert_allclose(controller.kp, 19.739)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["a1_him", "go1_playground", "go2_history"])
def test_it_is_evaluated_behind_its_shield(name, tmp_path):
    words = ["--scenario", "calm", "--set", "duration=2", "--episodes", "1", "--workers", "1", "--no-compile"]
    assert main(["evaluate", str(import_published(name, tmp_path)), *words, "--output", str(tmp_path / "out")]) == 0
    results = read_json(tmp_path / "out" / "summary.json")["results"]["all"]
    assert [results[method]["fell"]["value"] for method in ("safemind", "unfiltered")] == [0, 0]
