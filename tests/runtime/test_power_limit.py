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


def test_a_stored_bundle_is_protected_only_as_the_runner_asks_and_as_far_as_it_can_be():
    first, second = Bundle.open(STORED / "run"), Bundle.open(STORED.with_name("39e1c30") / "rough")
    assert not second.settings.spare_stops and second.settings.limits.max_power is None
    assert second.protected().settings.spare_stops and second.protected().settings.limits.max_power > 500
    assert first.protected().settings.spare_stops and first.protected().settings.limits.max_power is None
