import pytest

from released import STORED
from safemind.runtime import Controller, Shield
from safemind.runtime.bundle import Bundle


def test_by_default_the_shield_keeps_under_the_power_at_which_the_runner_damps():
    settings = Bundle.open("a1").settings
    assert settings.limits.max_power == pytest.approx(515, abs=1) and "power" in settings.barriers
    assert Shield.load("a1", kp=60, kd=2).limits.max_power == settings.limits.max_power


def test_a_users_own_limit_on_power_stands():
    assert Controller.load("a1", limits={"max_power": 900}).shield.limits.max_power == 900


def test_a_bundle_that_knows_no_power_runs_as_it_did():
    assert Bundle.open(STORED / "run").settings_for().limits.max_power is None
