from dataclasses import replace

import numpy as np
import pytest
import torch

from safemind.common.state import JOINT_VEL
from safemind.evaluation.chunks import Chunk, Job
from safemind.robots import load_robot
from safemind.runtime.bundle import Bundle
from safemind.settings import Settings
from safemind.sim.episode import draw_episode
from safemind.sim.routes import parse_routes
from safemind.sim.scenario import CALM, Scenario, parse_setting, read_scenario
from safemind.sim.sensors import IdealSensors, rounded
from safemind.sim.trial import Trial

A1 = load_robot("a1")
TEXT = """format_version = 1
name = "Glätte"
terrains = ["T5", "t2+stairs"]
friction = [0.2, 0.4]
weak_leg = "hind_left"
"""


def world_of(**changes):
    scenario = CALM.updated(changes)
    return Trial(A1, Settings.of(A1), scenario, [draw_episode(A1, scenario, "T1", 0, 0)])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    path = tmp_path / "ice.toml"
    path.write_bytes(
        TEXT.replace("friction", "Friction").replace("hind", "HIND").replace("\n", newline).encode(encoding)
    )
    scenario, terrains = read_scenario(path)
    assert scenario == Scenario(name="Glätte", friction=(0.2, 0.4), weak_leg="hind_left", sensing="ideal")
    assert parse_routes(terrains) == ["T5", "T2+T10"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("frction = 1", "Unknown setting 'frction'. Choose from: name, duration"),
        ("friction = [0.9, 0.2]", "rising pair"),
        ("duration = nan", "duration must be a number from 1 to 600"),
        ("payload = true", "payload must be a number"),
        ("rate_hz = 120", "50, 100, 200 or 250"),
        ("format_version = 3", "format 3"),
        ("", "no settings"),
        ("speed = 0,5", "line 1"),
        ("payload = 1\nPayload = 0", "twice"),
        pytest.param("#" * 2**21, "larger than the limit", id="huge"),
    ],
)
def test_a_mistake_is_named_with_its_file(tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(ValueError, match=f"bad.toml.*{message}"):
        read_scenario(tmp_path / "bad.toml")


@pytest.mark.parametrize(
    ("text", "sensing"),
    [
        ("payload = 0.1", "ideal"),
        ("Format_Version = 1", "ideal"),
        ('format_version = 1\nsensing = "Estimated"', "estimated"),
        ("format_version = 2", "estimated"),
    ],
)
def test_a_file_senses_as_its_version_says(tmp_path, text, sensing):
    (tmp_path / "own.toml").write_text(text)
    assert read_scenario(tmp_path / "own.toml")[0].sensing == sensing


def test_settings_on_the_command_line():
    changes = parse_setting("precision=float16") | parse_setting("push-force=[10, 20]") | parse_setting("delay=0")
    assert Scenario().updated(changes) == Scenario(precision="float16", push_force=(10, 20), delay=(0, 0))


def test_epistemic_and_aleatoric_scale_separately():
    def spreads(**changes):
        world = world_of(**changes)
        masses = world.episodes[0].model.body_mass[1:] / world_of().episodes[0].model.body_mass[1:]
        return np.abs(masses - 1).max(), np.std([IdealSensors(world).read().state[0, JOINT_VEL] for _ in range(50)])

    mass, noise = spreads(epistemic=1)
    assert 0.1 < mass < 0.2 and noise == pytest.approx(0.15, rel=0.1)
    assert spreads(epistemic=2) == pytest.approx((2 * mass, noise))
    assert spreads(epistemic=1, aleatoric=2) == pytest.approx((mass, 2 * noise))


def test_payload_weak_leg_bandwidth_and_delay_reach_the_physics():
    def torques(**changes):
        world = world_of(**{"delay": 0, **changes})
        world.step(world.truth["qpos"][:, 7:] + 0.1)
        return world.datas[0].qfrc_applied[6:].copy()

    assert world_of(payload=0.5).episodes[0].model.body_subtreemass[1] == pytest.approx(1.5 * A1.mass)
    assert (
        torques(weak_leg="front_right", leg_strength=0.0).astype(bool).tolist() == [True] * 3 + [False] * 3 + [True] * 6
    )
    assert 0.1 < torques(bandwidth_hz=5).sum() / torques().sum() < 0.3
    assert abs(torques(delay=0.02).sum()) < 0.2 * torques().sum()


def test_each_change_comes_once_at_its_time():
    scenario = CALM.updated({"change": "each", "event_time": 0.02, "weak_leg": "front_left"})
    world = Trial(A1, Settings.of(A1), scenario, [draw_episode(A1, scenario, "T1", 0, index) for index in range(3)])

    def bodies_after(ticks):
        for _ in range(ticks):
            world.step(world.truth["qpos"][:, 7:])
        pairs = zip((episode.model for episode in world.episodes), world.actuators.strength, strict=True)
        return np.array([[model.body_mass.sum(), model.geom_friction[0, 0], *motors[2:4]] for model, motors in pairs])

    first = bodies_after(0)
    np.testing.assert_array_equal(bodies_after(4), first)
    np.testing.assert_allclose(bodies_after(8) / first, [[1.25, 1, 1, 1], [1, 0.4, 1, 1], [1, 1, 0.6, 1]], 1e-6)


@pytest.mark.parametrize("precision", ["float16", "bfloat16"])
def test_reduced_precision_rounds_as_torch_does(precision):
    values = np.random.default_rng(0).normal(size=1000).astype(np.float32)
    assert np.array_equal(rounded(values, precision), torch.tensor(values).to(getattr(torch, precision)).float())


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{"rate_hz": 50}, {"rate_hz": 100}, {"rate_hz": 250}, {"precision": "float16"}])
def test_the_policy_walks_at_other_rates_and_precisions(changes):
    job = Job(Bundle.open("a1"), replace(CALM, duration=3.0).updated(changes), 0)
    (row,) = job.run(Chunk("T1", "safemind", 0, 1))
    assert row["steps"] == 300 and row["success"] and row["fault_rate"] == 0
