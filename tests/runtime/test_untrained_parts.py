"""A robot with no trained shield works at once, and a part that was not trained for the case never acts."""

import os
import sys
import warnings
from dataclasses import replace

import pytest

from commands import run
from safemind.common.files import cache_directory
from safemind.runtime import QPStatus, RobotState, Shield
from safemind.runtime.bundle import Bundle
from safemind_cli.policies import open_bundle

pytestmark = pytest.mark.slow
OWN_ROBOT = """
import dataclasses
from safemind.robots import go1
SPEC = dataclasses.replace(go1.SPEC, name="{name}", task_name="{name}", kp=33.0)
"""
LOAD = (
    "from safemind.runtime.bundle import Bundle; own = Bundle.open_shield('{name}').settings; "
    "print(own.kp, own.recovery, sys.modules.get('torch'))"
)


def own_robot(name, folder):
    """The environment of a user who has described one."""
    (folder / "robots").mkdir()
    (folder / "robots" / f"{name}.py").write_text(OWN_ROBOT.format(name=name))
    # Only SafeMind's cache starts empty: Warp would take minutes to compile its kernels again.
    (kernels := cache_directory().with_name("warp")).mkdir(parents=True, exist_ok=True)
    (folder / "cache").mkdir()
    (folder / "cache" / "warp").symlink_to(kernels)
    return os.environ | {"SAFEMIND_PATH": str(folder), "XDG_CACHE_HOME": str(folder / "cache")}


def test_a_new_robots_shield_is_nominal_says_so_bounds_the_torque_and_then_needs_no_torch(tmp_path):
    env, load = own_robot("mine", tmp_path), LOAD.format(name="mine")
    without_torch = sys.executable, "-c", f"import sys; sys.modules['torch'] = None; {load}"
    assert "making one needs torch" in run(*without_torch, env=env, expect=1).stderr
    first = run(sys.executable, "-c", f"import sys; {load}", env=env)
    assert "mine has no trained shield" in first.stderr
    assert first.stdout.split() == run(*without_torch, env=env).stdout.split() == ["33.0", "False", "None"]

    (folder,) = tmp_path.glob("cache/safemind/shields/*")
    with pytest.warns(UserWarning, match="mine has no trained shield"):
        shield = Shield.load(folder, kp=40, kd=1)
    pose = shield.default_joint_pos
    for tick in range(100):
        shoved = RobotState([0, 0, 0.3], [1, 0, 0, 0], [0, tick > 80, 0], [0] * 3, pose, [0] * 12, [True] * 4)
        result = shield.filter_targets(shoved, pose + 1)
        assert result.status != QPStatus.INVALID_INPUT and not result.recovering
        assert (40 * abs(result.targets - pose) / 1.01 <= shield.limits.max_torque).all()
    with pytest.raises(ValueError, match="no backup policy"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        Shield.load(folder, kp=60, kd=2, recovery=True)

    (folder / "bundle" / "filter.onnx").write_bytes(b"")
    assert "making one needs torch" in run(*without_torch, env=env, expect=1).stderr


def test_a_robot_that_replaces_a_built_in_one_has_its_own_settings_and_that_ones_backup(tmp_path):
    done = run(sys.executable, "-c", f"import sys; {LOAD.format(name='go1')}", env=own_robot("go1", tmp_path))
    assert done.stdout.split() == ["33.0", "True", "None"] and "no trained shield" not in done.stderr


@pytest.fixture(scope="module")
def trained():
    return Bundle.open_shield("a1")


@pytest.mark.parametrize("gains", [(5, 0.15), (300, 9), (40, 8)])
def test_gains_outside_the_training_switch_the_learned_parts_off(trained, gains):
    with pytest.warns(UserWarning, match="Recovery is off") as said:
        settings = trained.settings_for(*gains)
    assert not settings.recovery and "residual" in settings.without and "true" not in str(said[0].message).lower()
    usual = trained.settings_for(40, 1.2, recovery=True)
    assert usual.recovery and "residual" not in usual.without


def test_the_commands_keep_the_backup_from_a_bundle_whose_own_gains_it_never_met(trained, monkeypatch):
    soft = replace(trained, settings=replace(trained.settings, kp=5.0, kd=0.15))
    monkeypatch.setattr("safemind.runtime.foreign.open_policy", lambda path: soft)
    with pytest.warns(UserWarning, match="a fall is not caught"):
        settings = open_bundle("a1").settings
    assert soft.settings.recovery and not settings.recovery and "residual" not in settings.without
