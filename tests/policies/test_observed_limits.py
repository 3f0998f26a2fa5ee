import numpy as np
import pytest
import torch

from safemind.control.training_settings import eased, usual_peaks
from safemind.export import WiredPolicy
from safemind.model import State
from safemind.robots import load_robot
from safemind.settings import Settings
from safemind.walking.observed_limits import TEMPERATURES, limits_input, observe_limits
from safemind_agents.pretraining.task import policy_description

ROBOT = load_robot("a1")
USUAL = usual_peaks(ROBOT)


def seen(limits=None, heat=0.0, temperature=0.0):
    given = limits_input(Settings.of(ROBOT).with_limits(limits))[None]
    given[:, TEMPERATURES] = temperature
    return observe_limits(given, np.full((1, 12), heat), [*USUAL.values()], np)[0]


@pytest.mark.parametrize("name", USUAL)
def test_each_limit_shows_in_entries_of_its_own_and_the_more_the_tighter(name):
    tighter = 0.95 if name.startswith("max_") else 1.05
    default, usual, tight = seen(), seen({name: USUAL[name]}), seen({name: tighter * USUAL[name]})
    changed = usual != default
    assert changed.sum() == (1 if name in ("max_power", "max_tilt", "min_height") else 3)
    assert usual[changed] == pytest.approx(0.75) and (tight[changed] > usual[changed]).all()


def test_one_legs_limit_counts_for_that_joint_on_all_legs():
    assert np.flatnonzero(seen({"max_torque": {"RL_calf_joint": 10}}) != seen()).tolist() == [2]


def test_a_hot_motor_is_shown_as_a_limit_on_heating_and_a_lost_reading_as_nothing():
    hot = np.where(np.arange(12) == 4, ROBOT.limits.max_temperature, 40.0)
    hot_thigh = {"max_rms_torque": {"FR_thigh_joint": USUAL["max_rms_torque"]}}
    np.testing.assert_allclose(seen(temperature=hot), seen(hot_thigh), 1e-6)
    np.testing.assert_array_equal(seen(temperature=np.nan), seen())


def test_the_heat_is_shown_alike_with_a_limit_on_it_and_without():
    for limits in (None, {"max_rms_torque": 5}):
        assert seen(limits, heat=(0.5 * USUAL["max_rms_torque"]) ** 2)[-12:] == pytest.approx(0.5)
    used = seen(heat=np.where(np.arange(12) == 4, USUAL["max_rms_torque"] ** 2, 0.0))[-12:]
    assert used[4] == pytest.approx(1) and np.delete(used, 4).max() < 1e-3


def test_eased_limits_close_from_the_defaults_and_a_looser_one_stays():
    own = Settings.of(ROBOT).with_limits({"max_torque": 12, "max_joint_speed": 15, "min_height": 0.27, "max_tilt": 0.3})
    half = eased(own, ROBOT, 0.5).limits
    assert (half.max_torque, half.max_joint_speed, half.min_height, half.max_tilt) == pytest.approx((24, 21, 0.24, 0.3))
    assert half.max_rms_torque is None and eased(own, ROBOT, 1.0) == own


def test_the_thirteenth_action_sets_the_clocks_rate_and_the_heat_follows_the_targets():
    def network(observations, recurrent):
        return torch.tensor([[1.0] * 12 + [cadence] for cadence in (-9, 0, 9)]), recurrent

    network.state_size = 0
    policy = WiredPolicy(network, policy_description(ROBOT))
    state = torch.nn.functional.pad(State.resting(ROBOT.spec.default_joint_pos).packed(), (0, 187)).repeat(3, 1)
    memory, limits = torch.zeros(3, 26), torch.tensor(limits_input(Settings.of(ROBOT))).repeat(3, 1)
    for _ in range(11):
        memory = policy(state, torch.zeros(3, 3), memory, limits)[1]
    np.testing.assert_allclose(memory[:, 13], 0.22 * 2.25 * np.exp([-0.4, 0, 0.4]), rtol=1e-4)
    np.testing.assert_allclose(memory[:, 14:], (60 * 0.2) ** 2 * (1 - 0.99**10), rtol=1e-4)
