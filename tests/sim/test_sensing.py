"""Estimated sensing, against the simulator's truth."""

from dataclasses import replace

import mujoco
import numpy as np
import pytest

from safemind.command_filter.filter import CommandFilter
from safemind.common.rotations import heading, tilted, yawed
from safemind.common.state import BASE_LIN_VEL, FOOT_CONTACT
from safemind.evaluation.chunks import Chunk, Job
from safemind.evaluation.margins import loaded_feet
from safemind.robots import load_robot
from safemind.robots.body import body_of
from safemind.runtime.bundle import Bundle
from safemind.runtime.estimator import Estimator
from safemind.runtime.reading import Reading
from safemind.runtime.runners import FilterRunner
from safemind.settings import Settings
from safemind.sim import instruments
from safemind.sim.episode import draw_episode
from safemind.sim.scanner import MAP_DELAY, MAP_DRIFT, scanner_of
from safemind.sim.scenario import CALM, PRESETS
from safemind.sim.sensors import EstimatedSensors
from safemind.sim.trial import Trial
from safemind.sim.truth import base_lin_vel_b
from safemind.terrains.scan import scan_points

A1 = load_robot("a1")
BUNDLE = replace(Bundle.open("a1"), compiled=True)
STANDING = np.array(A1.spec.default_joint_pos)


def trial_of(route="T1", robots=1, **changes):
    scenario = CALM.updated(changes)
    episodes = [draw_episode(A1, scenario, route, 0, index) for index in range(robots)]
    return Trial(A1, Settings.of(A1), scenario, episodes)


def test_the_quaternion_helpers_turn_as_mujocos_do():
    quat, expected = np.array([0.5, -0.1, 0.7, 0.5]), np.empty(4)
    mujoco.mju_mulQuat(expected, np.array([np.cos(0.4), 0, 0, np.sin(0.4)]), quat)
    np.testing.assert_allclose(yawed(quat, np.array(0.8)), expected, atol=1e-12)
    expected, angles = quat.copy(), np.array([0.01, -0.02, 0.005])
    mujoco.mju_quatIntegrate(expected, angles, 1)
    np.testing.assert_allclose(tilted(quat, angles), expected, atol=1e-4)


def test_each_robots_instruments_have_biases_that_do_not_average_out():
    truth = {name: np.repeat(values, 100, 0) for name, values in trial_of().truth.items()}
    sensors = instruments.Instruments([np.random.default_rng(seed) for seed in range(100)], A1.mass * 9.81)
    readings = [sensors.read(0.005 * tick, truth, np.ones((100, 1))) for tick in range(400)]
    for name, true, size in [
        ("gyro", 0, instruments.GYRO_BIAS),
        ("accel", [0, 0, 9.81], instruments.ACCEL_BIAS),
        ("joint_pos", truth["joint_pos"], instruments.ENCODER_OFFSET),
    ]:
        lasting = np.mean([getattr(reading, name) for reading in readings], axis=0) - true
        assert np.sqrt((lasting**2).mean()) == pytest.approx(size, rel=0.2)
    exact = sensors.read(2.0, truth, np.zeros((100, 1)))
    assert np.array_equal(exact.joint_pos, truth["joint_pos"]) and not exact.gyro.any()


def test_a_batch_is_estimated_as_its_robots_are_alone_even_across_a_restart():
    trial, body, force = trial_of(robots=2), body_of(A1), 5.0
    sensors = instruments.Instruments([episode.noise for episode in trial.episodes], A1.mass * 9.81)
    together, alone = Estimator(body, force, 2), [Estimator(body, force) for _ in range(2)]
    for tick in range(80):
        trial.step(STANDING + 0.1 * np.sin([[0.2 * tick], [0.3 * tick]]))
        reading = sensors.read(trial.time, trial.truth, trial.noise_level)
        reading.pose = np.array([[1.0, 2.0, 3.0], [np.nan] * 3]) if tick % 10 == 5 else None
        if tick == 40:
            together.restart([1])
            alone[1].restart(...)
        both = together.update(reading)
        for index, estimator in enumerate(alone):
            fields = {name: v[index] if isinstance(v, np.ndarray) else v for name, v in vars(reading).items()}
            own = estimator.update(Reading(**fields))
            for name in ("base_pos", "base_quat_wxyz", "base_lin_vel", "lin_vel_std"):
                np.testing.assert_allclose(getattr(both, name)[index], getattr(own, name), atol=1e-9)
    np.testing.assert_allclose(both.base_pos[:, :2], [[1, 2], [0, 0]], atol=0.05)
    np.testing.assert_allclose(heading(both.base_quat_wxyz), [3, 0], atol=0.05)


@pytest.mark.slow
def test_on_a_walk_the_errors_are_small_and_last_and_some_contacts_are_wrong():
    rollout, errors, wrong = Job(BUNDLE, CALM, 0).start(Chunk("T1", "unfiltered", 0, 3)), [], []
    for _ in range(500):
        truth = rollout.world.truth
        state = rollout.tick(rollout.operator.command())["state"]
        errors.append(state[:, BASE_LIN_VEL] - base_lin_vel_b(truth))
        wrong.append(state[:, FOOT_CONTACT] != loaded_feet(A1, truth))
    errors = np.array(errors[100:]).reshape(400, -1)
    assert 0.003 < np.sqrt((errors**2).mean()) < 0.05 and 0.002 < np.mean(wrong) < 0.1
    assert (errors[1:] * errors[:-1]).mean() > 0.8 * (errors**2).mean()


@pytest.mark.slow
@pytest.mark.parametrize("sensing", ["estimated", "ideal"])
def test_the_filter_gets_each_robots_own_doubt_and_the_command_filter_its_drifting_pose(sensing, monkeypatch):
    told, placed, step, call = [], [], FilterRunner.step, CommandFilter.__call__

    def spied(self, state, goal, targets, settings, *others):
        told.extend(settings[:, self.columns["lin_vel_std"].start])
        return step(self, state, goal, targets, settings, *others)

    monkeypatch.setattr(FilterRunner, "step", spied)
    monkeypatch.setattr(
        CommandFilter, "__call__", lambda self, now, *rest: placed.append(now) or call(self, now, *rest)
    )
    rollout = Job(BUNDLE, replace(PRESETS["team-swap"], sensing=sensing), 0).start(Chunk("T1", "safemind", 0, 4))
    for _ in range(201):
        true_place = rollout.world.truth["base_pos"][:, :2]
        result = rollout.tick(rollout.operator.command())
    drift = np.linalg.norm([now.position for now in placed[-4:]] - true_place, axis=1)
    if sensing == "ideal":
        assert not any(told) and not drift.any()
    else:
        assert told[-4:] == np.float32(result["lin_vel_std"]).tolist() and len(set(told[-4:])) == 4 and min(told) > 0.01
        assert drift.min() > 1e-4 and drift.max() < 0.1


@pytest.mark.slow
def test_a_robot_that_restarts_is_found_again_and_the_others_do_not_notice():
    def walk(restarted):
        trial = trial_of(robots=5)
        sensors = EstimatedSensors(trial)
        for tick in range(100):
            if tick == 60 and restarted:
                trial.place(np.array(restarted), base_pos=np.array([[1.0, 2.0, A1.standing_height]]))
                sensors.restart(np.array(restarted))
            sensors.read()
            trial.step(np.tile(STANDING, (5, 1)))
        return sensors.read(), trial.truth

    (sensed, truth), (undisturbed, other) = walk([4]), walk([])
    assert np.array_equal(sensed.state[0], undisturbed.state[0])
    assert np.linalg.norm(truth["base_pos"][4] - other["base_pos"][4]) > 0.2
    assert np.abs(sensed.base_pos - truth["base_pos"])[:, :2].max() < 0.05
    assert np.abs(sensed.state[:, BASE_LIN_VEL] - base_lin_vel_b(truth)).max() < 0.1


def test_the_map_is_late():
    trial = trial_of(aleatoric=0)
    scanner, heights, told = scanner_of(trial, scan_points(A1)), [], []
    for _ in range(6):
        scanner.redraw()
        heights.append(trial.truth["base_pos"][0, 2])
        told.append(-scanner.read()[0, 0])
        for _ in range(4):
            trial.step(STANDING[None])
    late = round(MAP_DELAY / 0.02)
    assert told[late:] == heights[:-late] and told[-1] != heights[-1]


def test_the_whole_map_drifts():
    trial = trial_of(robots=40)
    scanner = scanner_of(trial, scan_points(A1))
    scanner.redraw()
    offsets = np.nanmean(scanner.read(), axis=1) + trial.truth["base_pos"][:, 2]
    assert offsets.std() == pytest.approx(MAP_DRIFT[2], rel=0.3)


@pytest.mark.parametrize("route", ["T9", "T10"])
def test_the_map_lacks_what_mujocos_rays_cannot_reach(route):
    trial, ahead = trial_of(route, aleatoric=0, difficulty=1), np.linspace(0.4, 0.8, 81)
    model, maps = trial.episodes[0].model, trial.episodes[0].course.maps
    x = trial.episodes[0].course.starts[-1] - 1.3
    base = np.array([x, 0, maps.floor_at(x, 0) + A1.standing_height])
    trial.place(np.array([0]), base_pos=base[None])
    scanner = scanner_of(trial, np.c_[ahead, np.zeros(81)])
    scanner.redraw()
    camera, data = base + [A1.default_foot_pos[:, 0].max(), 0, 0], mujoco.MjData(model)
    mujoco.mj_forward(model, data)
    points = np.c_[x + ahead, np.zeros(81), maps.at(maps.height, np.c_[x + ahead, np.zeros(81)])]
    hidden = np.array([0 < mujoco.mj_ray(model, data, camera, p - camera, None, 1, -1, None) < 0.97 for p in points])
    assert 0.15 < hidden.mean() < 0.85 and (np.isnan(scanner.read()[0]) == hidden).mean() > 0.85
