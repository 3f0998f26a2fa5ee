"""The two policies that other people trained. They are read where they lie, and never copied into the repository."""

import re

import pytest

from commands import ROOT

SHARED = ROOT.parent / "shared" / "policies"


def policy_file(robot, folder, edit=lambda text: text):
    text = (ROOT / "tests" / "policy_files" / f"{robot}.toml").read_text()
    name = re.search(r'onnx = "(.*)"', text)[1]
    if not (SHARED / robot / name).is_file():
        pytest.skip(f"{SHARED} does not hold the third-party policies")
    path = folder / f"{robot}.toml"
    path.write_text(edit(text.replace(name, str(SHARED / robot / name))))
    return path
