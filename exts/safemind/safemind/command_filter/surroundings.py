"""The rules, the regions and the team, and how old the knowledge of each is.

A setter prepares everything on its caller's thread, and then swaps one reference. The control loop never waits for it.
"""

import threading
from collections.abc import Iterable
from typing import NamedTuple

from safemind.command_filter.duties import Duty
from safemind.command_filter.instructions import follow
from safemind.command_filter.regions import Region, check_size, checked
from safemind.command_filter.rule_book import RuleBook
from safemind.command_filter.scene import Layer, RegionSet, Scene
from safemind.command_filter.staleness import trusted_share
from safemind.command_filter.team import Team
from safemind.common.errors import UserError


class Knowledge(NamedTuple):
    """Times are on the `Surroundings`' clock."""

    book: RuleBook
    scene: Scene
    mapped_at: float = 0.0
    perceived_at: float | None = None
    """None if there is no perception."""
    team: Team | None = None
    team_at: float = 0.0

    @property
    def binds(self) -> bool:
        """Whether there is anything to obey."""
        return bool(self.scene.duties or self.book.rules or self.team) or self.perceived_at is not None

    def mapped_age(self, clock: float) -> float:
        return clock - self.mapped_at

    def perceived_age(self, clock: float) -> float:
        return 0.0 if self.perceived_at is None else clock - self.perceived_at

    def team_age(self, clock: float) -> float:
        return clock - self.team_at if self.team else 0.0

    def longest_silence(self, clock: float) -> tuple[float, str]:
        """The age of the older report, and what to say of it."""
        if (age := self.perceived_age(clock)) >= self.team_age(clock):
            return age, f"perception is stale, {age:.1f} s old (only regions set with mapped=True never age)"
        return self.team_age(clock), f"the team's last report is stale, {self.team_age(clock):.1f} s old"

    def reason_to_stand(self, clock: float) -> str:
        """Why the command must be zero, or nothing."""
        if self.book.stopped:
            return 'stopped by an instruction, until "go on"'
        age, silence = self.longest_silence(clock)
        return f"stopped, as {silence}" if not trusted_share(age) else self.scene.contradiction


def prepared(regions: Iterable[Region]) -> RegionSet:
    """Checked and indexed. Setting the result is quick."""
    if isinstance(regions, RegionSet):
        return regions
    chosen = list(regions) if isinstance(regions, Iterable) else [regions]
    if not all(isinstance(region, Region) for region in chosen):
        raise UserError("Regions must be made with Region.circle or Region.polygon.")
    check_size(chosen)
    return RegionSet(chosen)


class Surroundings:
    def __init__(self, can_crouch: bool = True) -> None:
        self._can_crouch, self._setting = can_crouch, threading.Lock()
        nothing = Layer.of(prepared([]), (), perceived=False)
        self.known = Knowledge(RuleBook(), Scene((), nothing, nothing, nothing))
        self.clock = 0.0
        """Only the control loop advances it [s]."""

    @property
    def book(self) -> RuleBook:
        return self.known.book

    @property
    def named_things(self) -> list[str]:
        """In the operator's own words, what the rules are about."""
        return [*dict.fromkeys(rule.name or rule.label.replace("_", " ") for rule in self.book.rules if rule.label)]

    @property
    def duties(self) -> list[Duty]:
        """A rule about an area has the union of its regions."""
        return self.known.scene.duties

    def set_regions(self, regions: Iterable[Region] | None, age: float = 0.0, mapped: bool = False) -> None:
        """None, unlike an empty list, says that there is no perception to wait for."""
        seen_at = self.clock - float(checked("age", age, (), 0, 1e9))
        chosen = prepared([] if regions is None else regions)
        with self._setting:
            known, scene = self.known, self.known.scene
            old, new = scene.mapped if mapped else scene.perceived, Layer.of(chosen, scene.rules, not mapped)
            layers = (new, scene.perceived) if mapped else (scene.mapped, new)
            scene = Scene(scene.rules, *layers, None if old.candidates or new.candidates else scene.areas)
            if mapped:
                self.known = known._replace(scene=scene, mapped_at=seen_at)
            else:
                self.known = known._replace(scene=scene, perceived_at=None if regions is None else seen_at)

    def adopt(self, draft: Knowledge, mapped: bool | None = None, age: float = 0.0) -> None:
        """The rules and regions of a copy, on which another thread has called a setter. Nothing else may have set ours.

        `mapped` and `age` are those of `set_regions`, if that was the setter.
        """
        known = self.known._replace(book=draft.book, scene=draft.scene)
        if mapped is not None:
            seen_at = self.clock - age
            known = known._replace(mapped_at=seen_at) if mapped else known._replace(perceived_at=seen_at)
        self.known = known

    def set_team(self, team: Team | None) -> None:
        reported_at = self.clock
        with self._setting:
            self.known = self.known._replace(team=team, team_at=reported_at)

    def instruct(self, text: str) -> str:
        """All of it takes effect, or none but a call to stop."""
        with self._setting:
            mapped, perceived = self.known.scene.mapped.regions, self.known.scene.perceived.regions
            labels = {region.label for region in (*mapped, *perceived)}
            book, reply = follow(self.book, text, labels, self._can_crouch)
            rules = book.rules
            scene = Scene(rules, Layer.of(mapped, rules, perceived=False), Layer.of(perceived, rules, perceived=True))
            self.known = self.known._replace(book=book, scene=scene)
        return f"{reply} The robot is {scene.contradiction}." if scene.contradiction else reply
