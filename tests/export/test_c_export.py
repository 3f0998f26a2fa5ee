"""What `safemind export-c` takes, what it refuses, and what it does to the output folder."""

import ctypes
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import pytest

from c_library import STRICT, Script, built_plainly, exported, require, swaying
from commands import ROOT, run
from foreign import import_published
from networks import write_linear
from observations import leg_by_leg, moments
from safemind.common.errors import UserError
from safemind.compile.native.emit import KERNELS, emit
from safemind.export.c.folder import write_folder
from safemind.export.c.text import c_value
from safemind.export.c.wiring import wired_program
from safemind.policies.network import Network, open_session, read_network
from safemind.policies.policy_file import read_policy_file
from safemind.policies.terms import SIZES
from safemind.policies.wired import Wired
from safemind.runtime import Controller, Shield
from safemind.runtime.bundle import Bundle
from safemind.runtime.foreign import open_policy
from safemind_cli.main import main

RELEASE = ROOT / "tests/compatibility/0.1.0"
JOINTS, POSE = leg_by_leg("RR FL RL FR"), [0.1, 0.8, -1.5] * 4
HEAD = f'robot = "a1"\nkp = 40\nkd = 1\njoints = {JOINTS}\ndefault_pose = {POSE}\naction_scale = 0.25\n'
EVERY_TERM = """rate_hz = 60
max_observation = 2.5
action_range = [-0.2, 0.4]
action_filter = 0.3
target_range = [-1.52, 0.85]
state = { memory = "next" }
limits = { max_power = 50 }
[inputs.now]
observations = [
    "base_lin_vel", "projected_gravity", "roll_pitch_yaw", "last_action", "action_before_last",
    { source = "constant", values = [3, 0.5], scale = 0.5 },
    { source = "gait_clock", frequency = 3, phases = [0, 0.5, 0.25, 0], pick = [0, 1, 2, 3, 5] },
    { source = "gait_clock", frequency = 11.25, still_below = 0.35 },
    { source = "foot_contact", pick = [1, 0, 3, 2], offset = 0.5 },
    { source = "command", clip = [[0, 1], [-0.1, 0.1], [-1, 0]] },
    { source = "height_scan", x = [-0.2, 0.2, 3], y = [-0.1, 0.1, 2], unknown = 0.33, offset = 0.3, scale = 5 },
]
[inputs.past]
history_layout = "terms"
observations = [{ source = "joint_pos", history = [0, 2, 4] }, { source = "joint_vel", history = 2, scale = 4 }]
[inputs.newest]
history = 3
history_order = "newest_first"
history_start = "zeros"
observations = ["base_ang_vel"]
"""


def refusal(capsys, policy, folder):
    assert main(["export-c", str(policy), "--output", str(folder / "out")]) == 2
    assert not (folder / "out").exists()
    return capsys.readouterr().err


@pytest.mark.slow
def test_an_imported_policy_with_every_term_runs_in_plain_c_and_is_exported_without_torch(tmp_path):
    assert all(source in EVERY_TERM for source in SIZES.keys() - {"terrain_scan", "supplied"})
    inputs = {"now": [1, 55], "past": [1, 60], "newest": [1, 3, 3], "memory": [1, 5]}
    write_linear(tmp_path / "mine.onnx", inputs, {"next": 5, "actions": 12})
    (policy := tmp_path / "mine.toml").write_text(HEAD + EVERY_TERM)
    bare = "import sys; sys.modules |= dict.fromkeys(['torch', 'mujoco', 'warp']); import safemind_cli.main as m"
    run(sys.executable, "-c", f"{bare}; sys.exit(m.main())", "export-c", policy, "--output", tmp_path / "out")

    script = Script()
    script.set_options(rate_hz=50)
    script.refused("create", why="at least the policy's 60")
    script.create(controller := Controller.load(policy, compiled=True))
    for tick in range(160):
        state = swaying(controller, tick)
        state = replace(state, base_ang_vel=[np.inf] * 3) if tick == 80 else state
        script.step(state, (0.6 * np.sin(0.05 * tick), 0.2, -0.1))
    script.check(built_plainly(tmp_path / "out", "-DSAFEMIND_PLAIN_C"), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a1_him", "go1_playground", "go2_history"])
def test_a_published_policy_acts_as_in_python(name, tmp_path):
    """Those with more in them than a plain network."""
    require("gcc")
    wiring = read_policy_file(import_published(name, tmp_path))
    session = open_session(graph := read_network(wiring.onnx), name)
    code = emit(wired_program(wiring, onnx.load_from_string(graph), session), "policy")
    step = """static struct policy p;
    void step(const float *state, const float *command, float *targets) {
        memcpy(p.in.state, state, sizeof p.in.state), memcpy(p.in.command, command, sizeof p.in.command);
        policy_run(&p);
        memcpy(p.in.memory, p.out.next_memory, sizeof p.in.memory), memcpy(targets, p.out.unshielded_targets, 48);
    }"""
    source = "\n".join([KERNELS.read_text(), *code, step])
    run("gcc", *STRICT, "-shared", "-fPIC", "-x", "c", "-", "-lm", "-o", tmp_path / "policy.so", input=source)
    library, wired = ctypes.CDLL(str(tmp_path / "policy.so")), Wired(wiring, Network(session, wiring))
    memory, actual = np.zeros((1, sum(wired.memory_layout.values())), np.float32), np.zeros(12, np.float32)
    for state, now in moments(wiring.robot, wiring.joints, wiring.default_pose):
        packed, command = state.packed()[None], np.float32([now.c])
        expected, memory = wired.act(packed, command, memory)
        library.step(packed.ctypes, command.ctypes, actual.ctypes)
        np.testing.assert_allclose(actual, expected[0], atol=1e-4)


@pytest.mark.slow
def test_a_shield_of_the_release_is_exported_and_refuses_what_it_lacks(tmp_path):
    folder = exported(RELEASE / "run", tmp_path / "out", "--shield")
    assert "#define SAFEMIND_HAS_POLICY 0" in (folder / "safemind.h").read_text()
    script = Script()
    script.set_options(delay=0.01)
    script.refused("create", why="format 1.*export its checkpoint again")
    script.create(
        shield := Shield.load(RELEASE / "run", kp=60, kd=2, limits={"max_tilt": 0.05}, compiled=False),
        {"max_tilt": 0.05},
    )
    script.refused("limit max_power", 100, why="earlier format.*export its checkpoint again")
    for tick in range(20):
        script.filter(swaying(shield, tick), shield.default_joint_pos + 0.7)
    script.check(built_plainly(folder), atol=5e-4)


@pytest.mark.slow
def test_what_cannot_be_exported_is_refused_before_anything_is_written(tmp_path, capsys, monkeypatch):
    assert "no bundle or run folder" in refusal(capsys, tmp_path / "missing", tmp_path)
    baseline = ROOT / "exts/safemind/safemind/policies/a1_flat/baselines/added-afterwards"
    assert "without the safety filter" in refusal(capsys, baseline, tmp_path)

    model = onnx.load(write_linear(tmp_path / "mine.onnx", 3))
    model.graph.node[0].op_type = "Sinh"
    onnx.save(model, tmp_path / "mine.onnx")
    (policy := tmp_path / "mine.toml").write_text(HEAD + 'observations = ["command"]')
    assert "operator Sinh. Export the shield alone, with --shield" in refusal(capsys, policy, tmp_path)
    monkeypatch.setattr("safemind.export.c.graphs.MAX_GRAPH_BYTES", 100)
    assert "larger than the limit of 100 bytes" in refusal(capsys, policy, tmp_path)


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_an_export_replaces_an_earlier_one_and_leaves_other_files(tmp_path):
    write_folder(folder := tmp_path / "new" / "out", {"a.c": "old\nlines\n", "CMakeLists.txt": "old\n"})
    (folder / "a.c").write_bytes((folder / "a.c").read_bytes().replace(b"\n", b"\r\n"))
    (folder / "build").mkdir()
    (folder / "build/mine.o").write_text("mine")
    write_folder(folder, {"a.c": "new\n", "CMakeLists.txt": "new\n"})
    ends = {name: data[-4:] for name, data in contents(folder).items()}
    assert ends == {"a.c": b"new\n", "CMakeLists.txt": b"new\n", "build/mine.o": b"mine"}


@pytest.mark.parametrize("change", [lambda text: text + "my line\n", lambda text: "project(mine)\n"])
def test_a_file_that_the_user_wrote_or_changed_is_never_replaced(tmp_path, change):
    write_folder(tmp_path, {"a.c": "old\n", "CMakeLists.txt": "old\n"})
    (mine := tmp_path / "CMakeLists.txt").write_text(change(mine.read_text()))
    before = contents(tmp_path)
    with pytest.raises(UserError, match=r"holds CMakeLists\.txt, which would be replaced"):
        write_folder(tmp_path, {"a.c": "new\n", "CMakeLists.txt": "new\n"})
    with pytest.raises(UserError, match="is a file"):
        write_folder(mine, {"a.c": "new\n"})
    assert contents(tmp_path) == before


@pytest.mark.parametrize("output", ["old", "new"])
def test_a_full_disk_leaves_everything_as_it_was(tmp_path, monkeypatch, output):
    write_folder(tmp_path / "old", {"a.c": "old\n", "b.c": "old\n"})
    before, write = contents(tmp_path), Path.write_bytes

    def fill_up(path, data):
        write(path, data[:9] if path.name.endswith("b.c") else data)
        if path.name.endswith("b.c"):
            raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    with pytest.raises(OSError, match="No space"):
        write_folder(tmp_path / output, {"a.c": "new\n", "b.c": "new\n"})
    assert contents(tmp_path) == before and [path.name for path in tmp_path.iterdir()] == ["old"]


def test_a_name_stays_text_in_c(tmp_path):
    require("gcc")
    name = 'knee"); exit(1); /* ??/ \\ é\n1'
    source = f"#include <stdio.h>\nint main(void) {{ fputs({c_value(name)}, stdout); return 0; }}"
    run("gcc", *STRICT, "-x", "c", "-", "-o", tmp_path / "say", input=source)
    assert run(tmp_path / "say", encoding="utf-8").stdout == name


def test_c_takes_the_gains_that_python_takes(tmp_path):
    """The policy's kd is high for its kp, but among those of soft actuators."""
    policy = import_published("anymal_c_mjlab", tmp_path)
    script, settings = Script(), open_policy(policy).settings
    assert settings.recovery
    script.call("create")
    for kp, kd in [(20, 1.4), (20, 1.6), (80, 4.3), (80, 4.5), (80, 1.0), (12, 0.4), (330, 8), (345, 8)]:
        script.set_options(kp=kp, kd=kd)
        try:
            Bundle.open_shield("anymal_c").settings_for(kp, kd, recovery=True)
            script.call("create")
        except ValueError:
            script.refused("create", why="not trained with such gains")
    assert 2 < sum(bool(each["why"]) for each in script.expected) < 6
    script.check(built_plainly(exported(policy, tmp_path / "out", "--shield")))
