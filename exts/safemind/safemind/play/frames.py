"""What a simulator shows to a display."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from safemind.play.controls import Controls
from safemind.play.referee import Referee
from safemind.play.zones import Zone
from safemind.robots import Robot
from safemind.sim.truth import QPOS
from safemind.terrains import Course


@dataclass
class Frame:
    """One step of the policy. Without a filter, the filter's fields keep their defaults."""

    qpos: np.ndarray
    """In MuJoCo's layout."""
    command: np.ndarray
    fallen: bool
    margins: dict[str, float] = field(default_factory=dict)
    correction: np.ndarray = field(default_factory=lambda: np.zeros(12))
    """The filter's change to each joint's target [rad]."""
    kappa: float = 0.0
    recovering: bool = False
    time: float = 0.0
    reason: str = ""
    """Why the shield is acting."""
    correcting: Sequence[str] = ()
    """The barriers that shaped the targets."""
    command_reason: str = ""
    """The part of `reason` that is about the command."""
    notice: str = ""
    """What has just happened to the episode, such as a push or a restart."""
    push: np.ndarray = field(default_factory=lambda: np.zeros(2))
    """The horizontal force on the base, in the world frame [N]."""
    picture: np.ndarray | None = None
    """The camera's latest, with what was found in it. The same array stands for the same picture."""

    @property
    def base_pos(self) -> np.ndarray:
        return self.qpos[QPOS["base_pos"]]


class Player(Protocol):
    robot: Robot
    course: Course | None
    zones: Sequence[Zone]
    """A new list whenever they change."""
    controls: Controls | None
    referee: Referee | None
    step_time: float
    command: np.ndarray | None
    """Set it to overrule the simulator's own command."""

    def frames(self) -> Iterator[Frame]:
        """Without end: an episode that is over starts again."""

    def score(self) -> str:
        """Tracking, falls and violations so far, in words."""
