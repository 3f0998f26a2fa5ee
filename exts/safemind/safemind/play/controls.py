"""What someone who watches may do to the robot. Any thread may ask; the simulation's own carries it out."""

import queue
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from safemind.command_filter.surroundings import Surroundings
from safemind.evaluation.live import FAULT_TIME, LiveRollout
from safemind.robots.limits import RATED, Limits


class Controls:
    """Limits, instructions and the shield's switch last from one episode to the next."""

    def __init__(self, limits: Limits, surroundings: Surroundings, has_shield: bool) -> None:
        self.first_limits = limits.updated({name: np.max(getattr(limits, name)) for name in RATED})
        """A slider is one number, which caps every motor's rating."""
        self.surroundings, self.has_shield = surroundings, has_shield
        self.touched, self.is_shielded = False, has_shield
        self._waiting: queue.SimpleQueue[tuple[Callable[[LiveRollout], object], str]] = queue.SimpleQueue()
        self._named: dict[str, float] = {}
        self._told: list[str] = []

    @property
    def limits(self) -> Limits:
        return replace(self.first_limits, **self._named)

    def push(self, per_kg: float, direction: float) -> None:
        """[N/kg], and [rad] from straight ahead to the left."""
        force = per_kg * np.array([np.cos(direction), np.sin(direction)])
        self._waiting.put((lambda rollout: rollout.push(force), f"Pushed with {per_kg:g} N/kg."))

    def break_policy(self, fault: str) -> None:
        notice = f"The policy is broken for {FAULT_TIME:g} s: {fault}."
        self._waiting.put((lambda rollout: rollout.break_policy(fault), notice))

    def set_limit(self, name: str, value: float) -> None:
        self.first_limits.updated({name: value})  # refuses a bad one on the caller's thread
        self._set_limits(self._named | {name: value})

    def reset_limits(self) -> None:
        self._set_limits({})

    def _set_limits(self, named: dict[str, float]) -> None:
        self._named = named
        self._waiting.put((lambda rollout: rollout.set_limits(named), ""))

    def switch_shield(self, on: bool) -> None:
        self.is_shielded = on
        self._waiting.put((lambda rollout: rollout.switch_shield(on), ""))

    def instruct(self, text: str) -> str:
        """Returns what was understood, or raises `UserError`. A refused text goes on too, as it may call for a stop."""
        self._waiting.put((lambda rollout: self._tell(rollout, text), ""))
        reply = self.surroundings.instruct(text)
        return reply if self.is_shielded else f"This needs the shield, and waits until you switch it on. {reply}"

    def _tell(self, rollout: LiveRollout, text: str) -> None:
        self._told.append(text)
        rollout.instruct(text)

    def begin(self, rollout: LiveRollout) -> None:
        if self.touched and self.has_shield:
            rollout.set_limits(self._named)
            for text in self._told:
                rollout.instruct(text)
            rollout.switch_shield(self.is_shielded)

    def apply(self, rollout: LiveRollout) -> list[str]:
        """Returns what to tell the viewer of it."""
        notices = []
        while not self._waiting.empty():
            self.touched, (change, notice) = True, self._waiting.get()
            change(rollout)
            notices.append(notice)
        return list(filter(None, notices))
