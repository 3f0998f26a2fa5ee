"""The shipped A1 as a C library, built three ways, against the Python runtime."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

from c_library import PROGRAMS, STRICT, Script, built_plainly, exported, require, swaying
from commands import run
from manual import blocks
from misinformed import SLIPS
from safemind.common.shipped import policy_path
from safemind.common.state import STATE_LAYOUT
from safemind.control.controller import TorchController
from safemind.control.shield import TorchShield
from safemind.evaluation.chunks import Chunk, Job
from safemind.model import State
from safemind.robots import load_robot
from safemind.runtime import Controller, QPStatus, RobotState, Shield
from safemind.runtime.bundle import Bundle
from safemind.settings import Parameters, Settings
from safemind.sim.scenario import CALM, Scenario
from safemind.sim.senses import Senses
from safemind.walking.observed_limits import limits_input
from safemind_agents import checkpoint
from safemind_agents.exporting import load_modules

pytestmark = pytest.mark.slow
FORWARD = (0.8, 0.0, 0.0)
PUSHED = Scenario(push_force=(0.0, 0.0), push_per_kg=(9.0, 11.0), push_period=1.5)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return exported("a1", tmp_path_factory.mktemp("exported") / "safemind_c")


def cmake_build(folder, name, *options):
    require("cmake", "make")
    run("cmake", "-S", folder, "-B", folder / name, f"-DCMAKE_C_FLAGS={' '.join(STRICT)}", *options)
    run("cmake", "--build", folder / name)
    return folder / name


def linked(source, build, compiler="gcc", *flags):
    program = build / source.stem
    run(compiler, *flags, "-I", build.parent, source, build / "libsafemind.a", "-lm", "-o", program)
    return program


@pytest.fixture(scope="module")
def build(folder):
    return cmake_build(folder, "build")


@pytest.fixture(scope="module")
def replay(build):
    return linked(PROGRAMS / "replay.c", build)


def walk(script, scenario, terrain, ticks):
    """The simulation runs its own copy of the policy and the shield. The script's is shown what that sensed."""
    job = Job(replace(Bundle.open("a1"), compiled=True), replace(scenario, duration=ticks / 200 + 1), 0)
    rollout, results = job.start(Chunk(terrain, "safemind", 0, 1)), []
    for _ in range(ticks):
        tick = rollout.tick(np.float32([FORWARD]))
        fields = np.split(tick["state"][0], np.cumsum(list(STATE_LAYOUT.values())))
        doubt = float(np.ravel(tick["lin_vel_std"])[0])
        results.append(script.step(RobotState([0, 0, 0], *fields, doubt, tick["torque"][0]), FORWARD))
    return results


@pytest.fixture(scope="module")
def rollouts():
    script = Script()
    script.create(Controller.load("a1", compiled=True))
    pushed = walk(script, PUSHED, "T1", 1000)
    assert 100 < sum(result.recovering for result in pushed) < 900
    script.reset()
    walk(script, replace(CALM, difficulty=1.0, sensing="ideal"), "T9", 600)
    assert max(np.abs(expected["offsets"]).max() for expected in script.expected[-600:]) > 0.1
    return script


@pytest.fixture(scope="module")
def bad_inputs():
    script = Script()
    script.create(controller := Controller.load("a1", compiled=True))
    pose, sound = controller.default_joint_pos, swaying(controller, 9)
    faults = [
        {name: np.full(size, bad)} for name, size in [*STATE_LAYOUT.items()][:5] for bad in (np.nan, -np.inf, 1e300)
    ]
    faults += [{"base_quat_wxyz": [0] * 4}, {"lin_vel_std": np.nan}, {"joint_vel": np.full(12, 1e9)}]
    faults += [{"joint_pos": np.degrees(pose)}, {"joint_pos": pose + 40 * np.eye(12)[4]}]
    with np.errstate(all="ignore"):
        for fault in faults:
            results = [script.step(replace(sound, **fault), FORWARD) for _ in range(3)]
            assert all(
                result.status == QPStatus.INVALID_INPUT and np.isfinite(result.targets).all() for result in results
            )
            assert [script.step(swaying(controller, k), FORWARD) for k in range(6)][-1].status != QPStatus.INVALID_INPUT
        for bad in (np.nan, np.inf, 1e300, 50.0):
            for _ in range(5):
                script.step(sound, (0.0, bad, 0.0))
            script.command(sound, (bad, 0, 0), status=QPStatus.INVALID_INPUT)
            script.filter(sound, np.full(12, bad))
            script.filter(replace(sound, terrain_heights=np.full(187, bad), joint_torque=np.full(12, bad)), pose)
    assert "degrees" in script.filter(sound, np.degrees(pose)).reason
    return script


def test_the_example_passes_and_can_fail(folder, build, tmp_path):
    assert run(build / "example").stdout.count("ok: ") == 5
    (tmp_path / "altered.c").write_text((folder / "example.c").read_text())
    ticks = (folder / "example_ticks.h").read_text()
    (tmp_path / "example_ticks.h").write_text(ticks.replace(".command = {0.4", ".command = {0.5"))
    assert "FAILED" in run(linked(tmp_path / "altered.c", build), expect=1).stdout


def test_it_matches_python_under_pushes_and_over_gaps(rollouts, replay):
    assert rollouts.check(replay) < 1e-6


def test_it_matches_python_with_limits_for_each_joint_and_hot_motors(replay):
    script, limits = Script(), {"max_torque": np.tile([20.0, 20.0, 9.0], 4), "max_power": 60.0}
    script.create(controller := Controller.load("a1", limits=limits, hard_limits=["max_power"], compiled=True), limits)
    script.call("hard max_power", 1)
    script.refused("limits max_torque", np.linspace(20, 34, 12), why="above the rating of RR_calf_joint")
    script.refused("limits max_power", np.ones(12), why="one number")
    script.refused("hard max_speed", 1, why="no such limit")
    results = walk(script, PUSHED, "T1", 900)
    for reading in (79.0, np.nan, 300.0):
        states = (replace(swaying(controller, k), motor_temperature=np.r_[[50.0] * 11, reading]) for k in range(350))
        results += [script.step(state, FORWARD) for state in states]
    said = "; ".join(result.reason for result in results)
    assert all(words in said for words in ("yielding to balance on torque (", "slowing", "frozen", "kelvin", "lay the"))
    assert script.check(replay) < 1e-6


@torch.no_grad()
def test_torch_arrays_and_c_agree_on_one_closed_loop_episode(replay):
    """The arrays' targets move the robot, which is pushed hard. Each of the three carries its own memory."""
    script, bundle, folder = Script(), Bundle.open("a1"), policy_path("a1")
    policy, parts = load_modules(checkpoint.read(folder), folder)
    limits = torch.tensor(limits_input(bundle.settings))[None]
    script.create(Controller.load("a1", compiled=True))
    in_torch = TorchController(TorchShield(parts.filter, parts.backup), bundle.settings, 1, compiled=False)
    world = Job(bundle, replace(PUSHED, duration=4.0), 0).start(Chunk("T1", "unfiltered", 0, 1)).world
    senses, memory, results, gaps = Senses(world, script.shield.terrain_points, True), torch.zeros(1, 26), [], []
    for tick in range(600):
        sensed = senses.read(tick % 4 == 0)
        fields = np.split(sensed.state[0], np.cumsum(list(STATE_LAYOUT.values())))
        results.append(script.step(RobotState([0, 0, 0], *fields, sensed.lin_vel_std[0]), FORWARD))
        state = State.unpack(torch.from_numpy(sensed.state))
        if tick % 4 == 0:
            shown = state._replace(joint_pos=state.joint_pos - in_torch.joint_offsets).packed()
            wanted, memory = policy(shown, in_torch.filter_command(torch.tensor([FORWARD])), memory, limits)
        Parameters.unpack(in_torch.settings).lin_vel_std[:] = sensed.lin_vel_std[0]
        gaps.append(np.abs(in_torch.filter_targets(state, wanted).filtered.targets.numpy() - results[-1].targets).max())
        world.step(np.float32(results[-1].targets[None]))
    assert 20 < sum(result.recovering for result in results) < 500 and not world.fallen[0]
    assert script.check(replay) < 1e-6 and max(gaps) < 1e-3


def test_bad_input_ends_as_in_python(bad_inputs, replay):
    bad_inputs.check(replay)


def test_it_is_clean_under_the_sanitizers(folder, rollouts, bad_inputs):
    program = built_plainly(folder, "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all")
    rollouts.check(program)
    bad_inputs.check(program)


def test_it_gives_the_same_results_on_aarch64(folder, rollouts, bad_inputs):
    require(compiler := "aarch64-linux-gnu-gcc", "qemu-aarch64")
    cross = ["-DCMAKE_SYSTEM_NAME=Linux", f"-DCMAKE_C_COMPILER={compiler}", "-DCMAKE_EXE_LINKER_FLAGS=-static"]
    build = cmake_build(folder, "aarch64", *cross)
    run("qemu-aarch64", build / "example")
    program = linked(PROGRAMS / "replay.c", build, compiler, "-static")
    # Its libm may round a result the other way.
    assert rollouts.check("qemu-aarch64", program, atol=1e-4) < 1e-4
    bad_inputs.check("qemu-aarch64", program, atol=1e-4)


def test_a_misinformed_library_does_as_python_does(replay):
    script = Script()
    script.create(Controller.load("a1", compiled=True))
    rollout = Job(replace(Bundle.open("a1"), compiled=True), CALM, 0).start(Chunk("T1", "safemind", 0, 1))
    ticks = [rollout.tick(np.float32([FORWARD])) for _ in range(320)]
    for name, slip in SLIPS.items():
        script.reset()
        for number, tick in list(enumerate(ticks))[:: slip.every]:
            state, targets = slip.applied(tick["state"][0], [0, 0, 0], number / 200), tick["targets"][0, slip.joints]
            if slip.gain_factor != 1:
                targets = state.joint_pos + slip.gain_factor * (targets - state.joint_pos)
            if "velocity" in name:
                script.step(state, FORWARD)
            else:
                script.filter(state, slip.targets(targets, number / 200) if slip.targets else targets)
    said = " ".join({each.get("reason", "") for each in script.expected})
    assert [slip.words for slip in SLIPS.values() if slip.words not in said] == []
    script.check(replay)


def test_options_and_limits_act_as_in_python(replay):
    script, limits = Script(), {"max_rms_torque": 2.0, "heating_time": 0.2, "max_joint_speed": 1.0, "max_tilt": 1e6}
    for options in (
        {"kp": np.linspace(25, 45, 12), "kd": 1.0, "rate_hz": 100, "risk": 0.01, "delay": 0.02},
        {"kp": 300.0, "kd": 2.0, "recovery": False},
    ):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            script.create(shield := Shield.load(policy_path("a1"), limits=limits, **options), limits, **options)
        # The command lapses after a second.
        for tick in range(260):
            if tick < 120 and tick % 4 == 0:
                script.command(swaying(shield, tick), (0.5, -0.2, 1.0))
            script.filter(swaying(shield, tick), shield.default_joint_pos + 0.6 * np.sin(0.3 * (tick // 4)))
    assert any("slowing the command to" in expected.get("reason", "") for expected in script.expected)

    script.create(shield := Shield.load(policy_path("a1"), kp=60, kd=2, barriers=["slip"]))
    script.call("limit max_power", 1e6)
    script.refused("enforced power", 0, why="keeps a limit that has been set")
    script.call("create")
    for barrier in Bundle.open("a1").manifest["filter"]["barriers"]:
        script.call(f"enforced {barrier}", barrier == "slip")
    script.refused("enforced rol", 1, why="no such barrier.*roll")
    for name, value, why in [
        ("max_tilt", 15, "max_tilt looks like degrees"),
        ("min_height", 1e6, "looks like centimetres"),
        ("max_tilts", 0.2, "no such limit.*max_tilt, min_height"),
        *(("max_torque", bad, "positive number") for bad in (0, -1, np.nan, np.inf)),
    ]:
        script.refused(f"limit {name}", value, why=why)
        with pytest.raises(ValueError):
            shield.limits.updated({name: value})
    for tick in range(30):
        script.filter(swaying(shield, tick), shield.default_joint_pos + 1.5)
    script.check(replay)


def test_bad_options_are_refused_by_name(replay):
    script = Script()
    for name, values in {"kp": [0], "kd": [-1], "rate_hz": [49, 2000], "risk": [0, 0.5], "delay": [-0.1, 15]}.items():
        for value in (*values, np.nan, np.inf):
            script.set_options(**{name: value})
            script.refused("create", why=f"{name} must be")
            with pytest.raises(ValueError, match=name):
                replace(Settings.of(load_robot("a1")), **{name: value})
    script.set_options(kp=300)
    script.refused("create", why="set recovery to 0")
    script.check(replay)


def test_it_has_no_global_state_and_only_creation_allocates(build):
    symbols = [line.split()[::-1] for line in run("nm", "-A", build / "libsafemind.a").stdout.splitlines()]
    assert not [name for name, kind, *_ in symbols if kind in "bBdDcC"]
    assert all(name.startswith("safemind_") for name, kind, *_ in symbols if kind in "TR")
    needed = {
        (name, "setup" in file) for name, kind, file in symbols if kind == "U" and not name.startswith("safemind")
    }
    libm = set(re.findall(r" (\w+)@", run("nm", "-D", run("gcc", "-print-file-name=libm.so.6").stdout.strip()).stdout))
    harmless = libm - {"malloc", "free"} | {"memcpy", "memmove", "memset", "strcmp", "strlen", "strncat"}
    others = {pair for pair in needed if pair[0] not in harmless and not pair[0].startswith("_")}
    assert others == {("malloc", True), ("free", True)}


def test_two_threads_with_small_stacks_are_independent(build):
    run(linked(PROGRAMS / "threads.c", build, "gcc", "-pthread"))


def test_the_manuals_control_loop_runs(build, tmp_path):
    require("g++")
    robot = """
        #include "safemind.h"
        #include <algorithm>
        struct Robot {
            int ticks = 0, stops = 0;
            double command[3] = {0.5, 0, 0};
            bool wait_for_tick() { return ++ticks < 20; }
            void read(safemind_state &state) {
                state.base_quat_wxyz[0] = ticks < 19;
                std::copy_n(safemind_robot.default_joint_pos, SAFEMIND_JOINTS, state.joint_pos);
            }
            void drive(const double *, const double *, const double *) {}
            void stop(const char *) { stops++; }
        };
    """
    main = "int main() { Robot robot; return control(robot) || robot.ticks < 19 || robot.stops != 1; }"
    (source := tmp_path / "loop.cpp").write_text("\n".join([robot, *blocks("docs/c.md", "cpp"), main]))
    run(linked(source, build, "g++", "-std=c++11", *STRICT[1:]))


def test_fast_math_and_files_of_another_export_do_not_compile(folder):
    for flags, message in [
        (["-ffast-math"], "-ffast-math"),
        (["-include", "safemind.h", "-include", "other.h"], "differ"),
    ]:
        (folder / "other.h").write_text("#undef SAFEMIND_EXPORT\n#define SAFEMIND_EXPORT 1\n")
        assert message in run("gcc", "-E", *flags, "safemind_policy.c", cwd=folder, expect=1).stderr
