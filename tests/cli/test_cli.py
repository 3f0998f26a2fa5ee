import json
import os
import re
import signal
import sys
import urllib.request

import imageio_ffmpeg
import numpy as np
import pytest

from commands import BIN, ROOT, free_port, run, start, wait_for
from safemind.command_filter.region_files import to_geojson
from safemind.common.files import cache_directory
from safemind.common.shipped import policy_path
from safemind.runtime import Region, Shield
from safemind_cli import arguments
from safemind_cli.main import COMMANDS, main


@pytest.mark.slow
@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_is_also_a_script(name):
    assert run(sys.executable, ROOT / "scripts" / f"{name.replace('-', '_')}.py", "--help").stdout.startswith(
        f"usage: safemind {name}"
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("play missing", "no bundle or run folder at missing. The shipped policies are: a1, a1_flat"),
        ("play a1 --terrain T13", "Unknown terrain 'T13'. Choose from: T1"),
        ("play a1 --video x.avi", ".mp4"),
        ("play a1 --replay . --episode T1:safemind:0", "run.json"),
        ("play junk.pt", "junk.pt is damaged"),
        ("export missing.pt --output out", "no checkpoint at missing.pt"),
        ("evaluate a1 --methods mpc --output out", "Choose from: safemind, unfiltered"),
        ("evaluate a1 --scenario none.toml --output out", "Cannot read none.toml"),
        ("evaluate a1 --episodes 999999 --output out", "the limit is 1,000,000"),
        ("evaluate a1 --set duration=600 --output out", "Only T1"),
        ("evaluate a1 --scenario operator --terrains T5 --output out", "T1 only"),
        ("evaluate a1 --scenario team-swap --episodes 5 --output out", "multiple of 4"),
        ("evaluate a1 --regions junk.pt --output out", "junk.pt: It is not valid JSON"),
        ("deploy a1 --robot 127.0.0.1", "is not sim, udp://HOST:PORT"),
        ("deploy a1 --robot sim --command 1 0 0", "needs --duration"),
        ("twin anymal_c --robot udp://127.0.0.1:0", "can go over ros or ros2"),
        ("twin anymal_c --robot ros", "master of its own on loopback"),
        ("evaluate a1 --study terrains --terrains T1 --output out", "has its own terrains"),
        ("evaluate a1 --study stress --methods risk-1 --output out", "none of those methods"),
        ("play a1 --compile", "Install gcc, or set CC"),
        ("bench --plot out", ".svg or .png"),
        ("replay junk.pt", "not a SafeMind log"),
        ("evaluate a1 --output junk.pt", "junk.pt"),
    ],
)
def test_a_mistake_gives_one_message_and_status_2(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("ROS_MASTER_URI", raising=False)
    monkeypatch.setenv("CC", "no-compiler")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))  # a graph compiled earlier needs no compiler
    (tmp_path / "junk.pt").write_text("not a checkpoint")
    assert main(words.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_play_records_a_checkpoint_without_a_screen(tmp_path, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.setenv("CC", "no-compiler")
    monkeypatch.setenv("WARP_CACHE_PATH", os.getenv("WARP_CACHE_PATH", str(cache_directory().parent / "warp")))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (source,) = policy_path("a1").glob("model_*.pt")
    run(BIN / "safemind", "play", source, "--video", tmp_path / "walk.mp4", "--duration", "1", "--scenario", "tunnel")
    _, *frames = imageio_ffmpeg.read_frames(str(tmp_path / "walk.mp4"))
    first, last = (np.frombuffer(frame, np.uint8).astype(float) for frame in (frames[0], frames[-1]))
    assert len(frames) == 25 and np.abs(first - last).mean() > 1


@pytest.mark.slow
def test_play_serves_the_viewer_on_loopback_until_interrupted(tmp_path):
    port, log = free_port(), tmp_path / "log"
    regions = tmp_path / "map.json"
    regions.write_text(json.dumps(to_geojson([Region.circle("person", (4, 0), 0.3, velocity=(0, 0.1))])))
    process = start(
        BIN / "safemind", "play", "anymal_c", "--terrain", "chain", "--regions", regions, "--port", port, log=log
    )
    try:
        wait_for(lambda: "Ctrl-C" in log.read_text(), process)
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        assert b"<html" in opener.open(f"http://127.0.0.1:{port}").read()
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 0
    finally:
        process.kill()
    assert "Tracking error" in log.read_text()


@pytest.mark.slow
def test_fit_shield_trains_every_part_and_ends_with_a_shield_and_resumes(tmp_path, monkeypatch):
    sizes = ["--iterations", "1", "--rounds", "1", "--meta_steps", "2", "--num_envs", "4"]
    assert main(["fit-shield", "a1", "--output", str(tmp_path), *sizes]) == 0
    assert Shield.load(tmp_path, kp=30, kd=1).robot == "a1"
    assert main(["fit-shield", "anymal_c", "--output", str(tmp_path), *sizes]) == 2
    assert main(["fit-shield", "go2", "--output", str(tmp_path / "go2"), "--start", str(tmp_path / "none")]) == 2

    kept = {name: (tmp_path / name).stat().st_mtime_ns for name in ("backup.pt", "switch.pt", "filter.pt")}
    (tmp_path / "encoder.pt").unlink()
    monkeypatch.setattr("safemind_agents.shield_training.recipe.write_bundle", lambda folder, *_: folder)
    assert main(["fit-shield", "a1", "--output", str(tmp_path), *sizes]) == 0
    assert (tmp_path / "encoder.pt").is_file() and kept == {name: (tmp_path / name).stat().st_mtime_ns for name in kept}


@pytest.mark.slow
def test_bench_compares_with_its_peers_and_plots_the_scaling(capsys, tmp_path):
    words = (
        "bench --only qp --only tick --only scaling --only start --peers qpth,DAQP --problems 8 --largest 70 --compile"
    )
    files = ["--plot", str(tmp_path / "scaling.svg"), "--output", str(tmp_path / "timings.json")]
    assert main([*words.split(), "--repeats", "1", *files]) == 0
    output = capsys.readouterr().out
    agreeing = [int(count) for count in re.findall(r"(\d+) solutions agree", output)]
    assert agreeing[1::2] == [8] * 4 and min(agreeing[::2]) >= 6  # qpth stalls on a few of the walking problems
    kept = json.loads((tmp_path / "timings.json").read_text())["timings"]
    assert [peer["agreeing"] for row in kept["qp"].values() for peer in row.values()] == agreeing
    assert list(kept["scaling"]) == ["64", "70"]
    assert output.count("p99") == 3 + output.count("C library: median") and "C library" in output
    assert "70 environments" in output and "Peak memory" in (tmp_path / "scaling.svg").read_text()


def test_help_imports_nothing_heavy():
    imported = run(sys.executable, "-X", "importtime", "-m", "safemind_cli", "--help").stderr.split()
    assert "argparse" in imported and not {"numpy", "torch", "onnxruntime", "mujoco"} & set(imported)


def test_a_driver_that_torch_cannot_use_is_reported(monkeypatch):
    monkeypatch.setattr("ctypes.util.find_library", lambda name: f"lib{name}.so.1")
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    with pytest.warns(UserWarning, match="cannot use it, so this runs on the CPU"):
        assert arguments.device(None) == "cpu"
