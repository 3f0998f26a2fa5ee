"""Policies that other people trained. They are read where they lie, and never copied into the repository."""

import os
import re

import pytest

from commands import ROOT
from networks import imported

SHARED = ROOT.parent / "shared" / "policies"


def published(name):
    """A machine without them skips their tests, but CI must not."""
    if not (SHARED / name).is_dir():
        (pytest.fail if os.getenv("CI") else pytest.skip)(f"{SHARED} does not hold the third-party policies")
    return SHARED / name


def policy_file(robot, folder, edit=lambda text: text):
    text = (ROOT / "tests" / "policy_files" / f"{robot}.toml").read_text()
    name = re.search(r'onnx = "(.*)"', text)[1]
    path = folder / f"{robot}.toml"
    path.write_text(edit(text.replace(name, str(published(robot) / name))))
    return path


PUBLISHED = {
    "a1": "--robot a1 --like legged_gym --set joints=FL,RL,FR,RR --set default_pose=0,0.72,-1.44",
    "a1_him": "--robot a1 --like legged_gym",
    "anymal_c": "--robot anymal_c --like isaac_lab --set kp=150 --set kd=5",
    "anymal_c_gym": "--robot anymal_c --like legged_gym",
    "anymal_c_mjlab": "",
    "go1_playground": "--robot go1 --like playground",
    "go2_history": "--robot go2",
    "go2_rl_lab": "--robot go2",
    "go2_rl_sar": "",
}
"""Each folder, and what `safemind import` must be told about it."""


def import_published(name, folder):
    return imported(published(name), folder, *PUBLISHED[name].split())
