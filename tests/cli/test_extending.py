"""The barrier and the robots of docs/extending.md, by its commands, from a folder outside the checkout."""

import os
import re
import shutil
import sys

import pytest

from commands import BIN, run
from foreign import import_published
from manual import commands, write_examples
from safemind.evaluation.store import read_json

pytestmark = pytest.mark.slow
PAGE = "docs/extending.md"
HYQ = """from safemind.robots import Quadruped
SPEC = Quadruped("hyq", "hyq_description/robots/hyq_no_sensors.urdf", (-0.1, 0.75, -1.5, -0.1, -0.75, 1.5))"""
FIGURES = "violation_rate", "violation_vertical_speed", "fell", "tracking_error"
COMMANDS = {words[0]: words for words in commands(PAGE)}


@pytest.fixture(scope="module")
def where(tmp_path_factory):
    write_examples(PAGE, folder := tmp_path_factory.mktemp("user"))
    (folder / "mine/robots/hyq.py").write_text(HYQ)
    return {"cwd": folder, "env": os.environ | {"SAFEMIND_PATH": "mine", "XDG_CACHE_HOME": str(folder / "cache")}}


@pytest.mark.parametrize(("robot", "mass", "height"), [("solo12", 2.5, 0.235), ("b1", 55.7, 0.55), ("hyq", 86.8, 0.58)])
def test_a_published_urdf_stands(where, robot, mass, height):
    """The heights are those of the SRDFs that come with them."""
    said = run(BIN / "safemind", *COMMANDS["check"][:-1], robot, **where).stdout
    assert f"mass of {mass} kg" in said
    assert float(re.search(r"It stands: .* base is (\S+) m high", said)[1]) == pytest.approx(height, rel=0.08)


def test_a_robot_with_no_policy_is_shown_standing_in_a_nominal_shield(where):
    done = run(BIN / "safemind", *COMMANDS["play"], "--headless", "--duration", 2, "--no-compile", **where)
    assert "no trained shield" in done.stderr and "falls 0, violations 0.00%" in done.stdout


@pytest.mark.parametrize(
    ("described", "status", "cause"),
    [
        ('"b1_description/urdf/b1.urdf", (0, 0.8, -0.3)', 1, "FL_calf_joint at -0.3, outside its range"),
        ('"b1_description/urdf/b1.urdf", (0, 0.8, -1.5), changes={"kp": 20}', 1, "It falls"),
        ('"b1_description/urdf/b1.urdf", (0, 0.8, -1.5), {"max_tlt": 1}', 2, "Unknown limit 'max_tlt'"),
        ('"b1_description/urdf/b1.urdf", (0, 0.8)', 2, "3, 6 or 12 angles"),
        ('"b1.urdf", (0, 0.8, -1.5)', 2, "There is no URDF"),
        ('"solo_description/robots/solo12.urdf", (0, 0.8, -1.5)', 2, "effort=1000 of FL_HAA is a placeholder"),
        ('"solo_description/robots/solo.urdf", (0, 0.8, -1.5)', 2, "0 chains of three revolute joints"),
    ],
)
def test_a_wrong_description_is_named(tmp_path, described, status, cause):
    (tmp_path / "robots").mkdir()
    (tmp_path / "robots/odd.py").write_text(
        f'from safemind.robots import Quadruped\nSPEC = Quadruped("odd", {described})'
    )
    done = run(BIN / "safemind", "check", "odd", expect=status, env=os.environ | {"SAFEMIND_PATH": str(tmp_path)})
    assert cause in done.stdout + done.stderr


def test_the_barrier_cuts_its_violations_around_a_public_policy_and_then_needs_no_torch(where):
    shutil.copytree(import_published("go2_history", where["cwd"]).parent, where["cwd"], dirs_exist_ok=True)
    said = run(BIN / "safemind", *COMMANDS["evaluate"], "--episodes", 6, "--workers", 1, "--seed", 700, **where).stdout
    (summary,) = map(read_json, where["cwd"].glob("results/*/summary.json"))
    shielded, alone = (
        {name: summary["results"]["all"][method][name]["value"] for name in FIGURES}
        for method in ("safemind", "unfiltered")
    )
    assert alone["violation_rate"] >= alone["violation_vertical_speed"] > 0.05 and "vertical_speed is broken" in said
    assert shielded["violation_vertical_speed"] < 0.75 * alone["violation_vertical_speed"]
    assert shielded["fell"] == 0 and shielded["tracking_error"] < alone["tracking_error"] + 0.02
    program = """
import sys
from safemind.runtime import RobotState, Shield
shield = Shield.load("go2", 20, 0.5, barriers=["vertical_speed"], limits={"max_vertical_speed": 0.2}, compiled=False)
state = RobotState([0, 0, 0.3], [1, 0, 0, 0], [0, 0, 0.1], [0] * 3, shield.default_joint_pos, [0] * 12, [1] * 4)
h = shield.filter_targets(state, shield.default_joint_pos).barriers["vertical_speed"]
print(round(h, 4), "torch" in sys.modules)
"""
    done = run(sys.executable, "-c", program, **where)
    assert done.stdout.split() == ["0.75", "False"] and "Exporting" not in done.stderr
