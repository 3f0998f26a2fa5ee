"""Real Isaac Lab. It runs in child processes, as it changes the one that starts it."""

import json
import os
import re
import signal
import sys
from pathlib import Path

import onnx
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from commands import BIN, free_port, run, start, wait_for
from safemind.control.weights import ready_parts
from safemind.runtime import Controller
from safemind.runtime.bundle import Bundle
from safemind_agents import checkpoint

pytestmark = pytest.mark.isaac
HERE = Path(__file__).parent
A1 = "SafeMind-Velocity-Semantic-UnitreeA1"


@pytest.mark.parametrize(
    ("engine", "checks"), [("ovphysx", ["training", "rough", "own_task", "import"]), ("newton_mjwarp", ["own_task"])]
)
def test_checks_inside_a_simulation(engine, checks):
    """One process for each engine opens their tasks in turn."""
    files = [HERE / f"checks_{name}.py" for name in checks]
    run(sys.executable, "-m", "pytest", "-q", *files, env=os.environ | {"ENGINE": engine})


def test_ctrl_c_saves_and_the_resumed_run_ends_with_a_bundle(tmp_path):
    folder, log = tmp_path / "run", tmp_path / "log"
    command = [
        BIN / "safemind",
        "train",
        "--task",
        A1.lower(),
        "--num_envs",
        8,
        "--output",
        folder,
        "agent.algorithm.guided_steps=12",
    ]
    process = start(*command, "--limit", "max_torque=20", log=log)
    try:
        wait_for(lambda: re.search(r"training \d+/\d+ .* left", log.read_text()), process)
        process.send_signal(signal.SIGINT)
        assert process.wait(600) == 130 and "--checkpoint" in log.read_text()
    finally:
        process.kill()
    stopped = checkpoint.read(folder)["iter"]
    assert stopped >= 1 and not (folder / "bundle").exists()
    said = run(*command, "--checkpoint", folder, "--max_iterations", 4, "--limit", "max_power=90").stdout
    limits = Bundle.open(folder).settings.limits
    assert (limits.max_torque, limits.max_power) == (20, 90) and Controller.load(folder).robot == "a1"
    assert re.search(r"^safemind: .* Violations .*^unfiltered: ", said, re.M | re.S)

    events = EventAccumulator(str(folder)).Reload()
    tags = [f"Safety/{name}" for name in ("violations", "falls", "interventions", "slack", "tracking_error")]
    for tag in [*tags, "Alpha/roll", "Kappa/roll"]:
        assert [event.step for event in events.Scalars(tag)] == list(range(stopped + 5))
    for part in ("policy", "critic", "policy_through_qp", "residual_model", "meta_adapter", "filter_cost"):
        assert max(event.value for event in events.Scalars(f"Gradient/{part}")) > 0
    assert events.Scalars("Loss/meta") and events.Scalars("Gradient/semantic_encoder_through_qp")
    refined, ready = checkpoint.read(folder)["safemind"]["encoder_state_dict"], ready_parts("a1").encoder.state_dict()
    assert not torch.equal(refined["head.weight"], ready["head.weight"])


def test_isaac_labs_own_commands_work_and_label_the_bare_policy(tmp_path):
    common = ["--rl_library", "rsl_rl", "--task", "SafeMind-Velocity-Flat-AnymalC", "--num_envs", 4, "--device", "cpu"]
    common += ["env.actions.joint_pos.compiled=False"]  # for so few ticks, compiling would take most of the time
    run(BIN / "isaaclab", "train", *common, "--max_iterations", 2, "physics=newton_mjwarp", cwd=tmp_path)
    (saved,) = tmp_path.glob("logs/rsl_rl/*/*/model_1.pt")
    log = tmp_path / "log"
    process = start(
        BIN / "isaaclab",
        "play",
        *common,
        "--checkpoint",
        saved,
        log=log,
        cwd=tmp_path,
        env=os.environ | {"PYTHONUNBUFFERED": "1"},
    )
    try:
        wait_for(lambda: "playback is running" in log.read_text(), process)
        with pytest.raises(Exception, match="timed out"):
            process.wait(2)
    finally:
        process.kill()
    exported = saved.parent / "exported"
    assert "WITHOUT its safety filter" in log.read_text()
    assert [output.name for output in onnx.load(exported / "policy.onnx").graph.output] == ["unshielded_actions"]
    assert torch.jit.load(exported / "policy.pt").shielded is False
    assert Bundle.open(exported).manifest["filter"] and Controller.load(exported, compiled=False).robot


def test_two_processes_keep_every_part_in_step(tmp_path):
    group = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port()), "GLOO_SOCKET_IFNAME": "lo"}
    processes = [
        start(
            sys.executable,
            HERE / "one_rank.py",
            tmp_path,
            log=tmp_path / f"log{rank}",
            env=os.environ | group | {"RANK": rank, "LOCAL_RANK": rank},
        )
        for rank in "01"
    ]
    try:
        assert [process.wait(1200) for process in processes] == [0, 0], (tmp_path / "log0").read_text()[-4000:]
    finally:
        for process in processes:
            process.kill()
    first, second = (json.loads((tmp_path / f"rank{rank}.json").read_text()) for rank in "01")
    assert first["after"] == second["after"] and first["world"] != second["world"]
    assert all(first["before"][part] != first["after"][part] for part in first["after"])
    assert any(first["before"][part] != second["before"][part] for part in first["before"])
