"""Exporting to C, and making the same calls on that library and on the Python runtime."""

import json
import re
import shutil

import numpy as np
import pytest

from commands import ROOT, run
from safemind.common.state import STATE_LAYOUT
from safemind.runtime import QPStatus, RobotState
from safemind_cli.main import main

PROGRAMS = ROOT / "tests/export/c"
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]


def require(*programs):
    if missing := [name for name in programs if not shutil.which(name)]:
        pytest.skip(f"{', '.join(missing)} is not installed; .ci/run installs it")


def exported(policy, folder, *options):
    assert main(["export-c", str(policy), "--output", str(folder), *options]) == 0
    return folder


def built_plainly(folder, *flags):
    """With no optimiser, which is quickest. The example is built and run, and the replay program returned."""
    require("gcc")
    (build := folder / "plain").mkdir()
    run("gcc", *STRICT, *flags, "-c", *folder.glob("safemind_*.c"), cwd=build)
    for source in (folder / "example.c", PROGRAMS / "replay.c"):
        run("gcc", *STRICT, *flags, "-I", folder, source, *build.glob("*.o"), "-lm", "-o", build / source.stem)
    run(build / "example")
    return build / "replay"


def swaying(shield, tick):
    """A state in which every signal moves."""
    wave, points = np.sin(0.11 * tick + np.arange(12)), len(shield.terrain_points)
    ground = -0.3 + 0.02 * np.sin(0.1 * tick + np.arange(points))
    ground[: 4 * (tick // 8 % 3)] = np.nan
    pose, heights = shield.default_joint_pos + 0.1 * wave, ground if points and tick // 8 % 5 else None
    quat = [1, 0.03 * wave[0], 0.03 * wave[1], 0.9 * wave[2]]
    return RobotState([0, 0, 0.3], quat, 0.1 * wave[3:6], 0.2 * wave[6:9], pose, wave, wave[:4] < 0.7, heights)


class Script:
    """Each call is made in Python at once, and listed for tests/export/c/replay.c with what that must print."""

    def __init__(self):
        self.lines, self.expected = [], []

    def call(self, name, *numbers, **expected):
        self.lines.append(" ".join([name, *(repr(float(value)) for part in numbers for value in np.ravel(part))]))
        self.expected.append({"status": 0, "why": ""} | expected)

    def refused(self, name, *numbers, why):
        self.call(name, *numbers, status=QPStatus.INVALID_INPUT, why=why)

    def create(self, twin, limits=None, **options):
        """`twin` is the Shield or the Controller that was loaded with these."""
        self.twin, self.shield = twin, getattr(twin, "shield", twin)
        self.set_options(**options)
        self.call("create")
        for name, value in (limits or {}).items():
            self.call(f"{'limits' if np.ndim(value) else 'limit'} {name}", value)

    def set_options(self, **options):
        for name, value in options.items():
            self.call(name, np.broadcast_to(value, 12) if name in ("kp", "kd") else value)

    def reset(self):
        self.twin.reset()
        self.call("reset")

    def command(self, state, command, status=0):
        self.call("command", command, allowed=self.shield.filter_command(state, command), status=status)

    def filter(self, state, targets):
        return self._tick("filter", state, targets, self.shield.filter_targets(state, targets))

    def step(self, state, command):
        return self._tick("step", state, command, self.twin.step(state, command))

    def _tick(self, name, state, given, result):
        optional = [
            [0] if part is None else [len(part), *part]
            for part in (state.terrain_heights, state.joint_torque, state.motor_temperature)
        ]
        self.call(
            name,
            *(getattr(state, field) for field in (*STATE_LAYOUT, "lin_vel_std")),
            *optional,
            given,
            **{
                key: getattr(result, key) for key in ("status", "recovering", "policy_failing", "overloaded", "targets")
            },
            **{key: [getattr(result, key).get(b, np.nan) for b in result.barriers] for key in ("alpha", "kappa")},
            barriers=list(result.barriers.values()),
            offsets=self.shield.joint_offsets,
            variances=[result.epistemic, result.aleatoric],
            reason=result.reason,
        )
        return result

    def replayed(self, *command):
        done = run(*command, input="\n".join(self.lines))
        assert not done.stderr
        return [json.loads(line) for line in done.stdout.splitlines()]

    def check(self, *command, atol=1e-6):
        """Returns the largest difference in a target."""
        printed, worst = self.replayed(*command), 0.0
        for number, (line, actual, expected) in enumerate(zip(self.lines, printed, self.expected, strict=True)):
            for key, value in expected.items():
                where = f"{key}, in call {number}: {line[:40]}"
                if key == "why":
                    assert re.search(value or "^$", actual[key]), (where, actual[key])
                elif np.ndim(value):
                    close = np.isclose(actual[key], value, rtol=100 * atol, atol=atol, equal_nan=True)
                    assert close.all(), (where, actual[key], value)
                else:
                    assert actual[key] == value, (where, actual[key], value)
            if "targets" in expected:
                worst = max(worst, np.abs(actual["targets"] - expected["targets"]).max())
        return worst
