"""Long, pushed walking of a healthy twin under the supervisor, to show that no monitor fires without cause."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from safemind.common.errors import UserError
from safemind.common.rotations import tilt_of
from safemind.deploy.monitors.faults import Fault
from safemind.deploy.supervisor import Phase
from safemind.robots.description import FALLEN_HEIGHT
from safemind.runtime.bundle import Bundle
from safemind.sim.scenario import Scenario
from safemind.twin.lockstep import Lockstep

_TOPPLED = 0.7
"""A true tilt that bears out a fall [rad]."""
_SUNK = 1.25 * FALLEN_HEIGHT
"""A true height that does, as a share of the standing one."""


class Walk(NamedTuple):
    seed: int
    seconds: float
    fault: Fault | None
    detail: str
    fell: bool
    """By the simulator's truth."""
    notices: list[str]


def soak(bundle: Bundle, scenario: Scenario, seconds: float, seed: int) -> Iterator[Walk]:
    """On flat ground, by a joystick. If a walk ends early, a new robot with the next seed walks the rest."""
    scenario = replace(scenario, duration=seconds, commands="joystick")
    while seconds > 0:
        walk = _walk(Lockstep(bundle, scenario, seed=seed), seconds, seed)
        yield walk
        seconds, seed = seconds - walk.seconds, seed + 1


def _walk(pair: Lockstep, seconds: float, seed: int) -> Walk:
    supervisor, twin = pair.supervisor, pair.twin
    pair.stand_up()
    if supervisor.fault:
        raise UserError(f"The robot did not stand up: {supervisor.fault.value} ({supervisor.detail}).")
    assert twin.episode.joystick
    start = pair.now
    while supervisor.phase == Phase.RUNNING and pair.now - start < seconds:
        pair.step(twin.episode.joystick.command(pair.now - start))
    fell = tilt_of(*twin.quat_wxyz) > _TOPPLED or twin.position[2] < _SUNK * twin.robot.standing_height
    return Walk(seed, pair.now - start, supervisor.fault, supervisor.detail, bool(fell), supervisor.notices)
