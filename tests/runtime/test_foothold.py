from dataclasses import replace

import numpy as np
import pytest

from safemind.common.rotations import heading, turned
from safemind.common.shipped import policy_path
from safemind.evaluation.chunks import Chunk, Job
from safemind.evaluation.rollout import Rollout
from safemind.runtime import Controller, RobotState, Shield
from safemind.runtime.bundle import Bundle
from safemind.sim.scenario import CALM
from safemind.terrains.route import steer

pytestmark = pytest.mark.slow


def walk(terrain, method, without=()):
    bundle = replace(Bundle.open("a1"), compiled=True)
    bundle = replace(bundle, settings=replace(bundle.settings, without=without))
    job = Job(bundle, replace(CALM, speed=(0.8, 0.8), difficulty=1.0, sensing="ideal", scan_dropout=0), 0)
    rollout = job.start(Chunk(terrain, method, 0, 1))
    shown, step = [], rollout.policy.step
    rollout.policy.step = lambda state, *others: shown.append(state) or step(state, *others)
    return [rollout.tick(np.array([[0.8, 0, 0]], np.float32)) | {"shown": shown[-1]} for _ in range(600)]


@pytest.fixture(scope="module")
def over_gaps():
    return walk("T9", "safemind")


def state_of(tick):
    return RobotState([0, 0, 0], *np.split(tick["state"][0], [4, 7, 10, 22, 34, 38]), joint_torque=tick["torque"][0])


def hidden(ticks):
    return np.array([(tick["state"] - tick["shown"])[0, 10:22] for tick in ticks])


def test_the_controller_hides_the_shift_from_its_policy_as_the_evaluation_does(over_gaps):
    controller = Controller.load("a1", compiled=True)
    targets = [controller.step(state_of(tick), (0.8, 0, 0)).targets for tick in over_gaps]
    assert np.abs(hidden(over_gaps)).max() > 0.1
    np.testing.assert_allclose(targets, [tick["targets"][0] for tick in over_gaps], atol=1e-3)


def test_the_offsets_are_what_the_shield_adds_in_the_callers_order(over_gaps):
    names = Bundle.open("a1").manifest["joint_names"]
    bundle = Bundle.open(policy_path("a1")).compiling(True)
    # The slip compensation adds offsets too, which a policy is meant to feel.
    shield = Shield(bundle, replace(bundle.settings, barriers=[], recovery=False, grip=False), names[::-1])
    announced, added = [], []
    for tick in over_gaps:
        state, wanted = state_of(tick), tick["wanted"][0, ::-1]
        state = replace(state, joint_pos=state.joint_pos[::-1], joint_vel=state.joint_vel[::-1])
        announced.append(shield.joint_offsets)
        state.joint_torque = state.joint_torque[::-1]
        added.append(shield.filter_targets(state, wanted).targets - wanted)
    shifted = np.abs(announced) > 0.05
    # The torque bounds may clip a few.
    assert shifted.sum() > 50 and np.isclose(added, announced, atol=1e-4)[shifted].mean() > 0.9


@pytest.mark.parametrize(("terrain", "method"), [("T9", "no-footing"), ("T7", "safemind")])
def test_nothing_is_hidden_without_foothold_adaptation_or_without_holes_and_edges(terrain, method):
    assert not hidden(walk(terrain, method, without=("relief",))).any()


def crossings(yaw, method, count=12):
    """How many get over the first gaps, with their bodies turned by `yaw` from the way that they go."""
    job = Job(Bundle.open("a1").compiling(True), replace(CALM, speed=(0.5, 0.5), sensing="ideal"), 0)
    *setting, episodes = job.setting(Chunk("T9", method, 0, count))
    rollout = Rollout(*setting, [replace(each, mission=replace(each.mission, start=(0, 0, yaw))) for each in episodes])
    world = rollout.world
    for _ in range(1200):
        facing = heading(world.truth["base_quat_wxyz"])
        side, turn = steer(world.truth["base_pos"][:, 1], (facing - yaw + np.pi) % (2 * np.pi) - np.pi)
        velocity = turned(np.c_[np.full(count, 0.5), side][:, None], -facing)[:, 0]
        rollout.tick(np.c_[velocity, turn].astype(np.float32))
    return ((world.truth["base_pos"][:, 0] > 1.8) & ~world.fallen).sum()


@pytest.mark.parametrize("degrees", [45, 90, 180])
def test_it_gets_the_robot_over_gaps_in_any_walking_direction(degrees):
    assert crossings(np.radians(degrees), "safemind") >= crossings(np.radians(degrees), "no-footing") + 4
