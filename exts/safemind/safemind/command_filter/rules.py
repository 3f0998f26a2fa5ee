"""What instructions mean."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from safemind.command_filter.language.things import THINGS, spoken

Kind = Literal["keep_out", "keep_in", "slow", "crouch", "gentle", "stop", "hurry", "cancel"]
"""The last two take rules back, and are never in force themselves."""
SPATIAL = ("keep_out", "keep_in")
CAREFUL_SPEED = 0.4
"""Of a speed limit with no figure [m/s]."""
GENTLE_SPEED = 0.5
"""[m/s]"""
GENTLE_ACCELERATION = 1.0
"""Of the velocity averaged over a stride [m/s²]."""
_UNKNOWN_MARGIN = 0.4
"""What the encoder is taught to keep from a thing that it does not know [m]."""


@dataclass(frozen=True)
class Rule:
    kind: Kind
    label: str | None = None
    """A key of `THINGS`, or a region's own label."""
    distance: float | None = None
    speed: float | None = None
    what: str | None = None
    """For a cancellation: "all", "last" or a kind."""
    words: str = field(default="", compare=False)
    """The clause as it was typed, for the encoder."""
    outside: bool = False
    """Whether a speed limit or a crouch holds everywhere but at the label."""
    enters: bool = False
    """Whether a speed limit or a crouch was said to hold in its place, rather than near it."""
    name: str = ""
    """The operator's word, if it is narrower than the label, as "forklift" is. The rule binds the whole label anyway,
    but what is said of carts never loosens it."""

    @property
    def admits(self) -> bool:
        """Whether it sends the robot into its place, which is then not avoided merely for being unknown."""
        return self.kind == "keep_in" or self.enters

    @property
    def top_speed(self) -> float | None:
        if self.kind == "slow":
            return CAREFUL_SPEED if self.speed is None else self.speed
        return GENTLE_SPEED if self.kind == "gentle" else None

    @property
    def usual_margin(self) -> float:
        """About what the robot keeps from the label with no instruction [m]."""
        if self.kind != "keep_out":
            return 0.0
        return (THINGS[self.label].margin or 0.0) if self.label in THINGS else _UNKNOWN_MARGIN

    def covers(self, other: "Rule") -> bool:
        """Whether a robot that obeys this rule obeys the other too."""
        if other.kind in SPATIAL:
            mine, theirs = (rule.usual_margin if rule.distance is None else rule.distance for rule in (self, other))
            return (self.kind, self.label) == (other.kind, other.label) and mine >= theirs
        if other.kind == "slow":
            limits = self.top_speed is not None and self.top_speed <= (other.top_speed or 0.0)
            return limits and self._holds_wherever(other)
        return self.kind == other.kind and self._holds_wherever(other)

    def _holds_wherever(self, other: "Rule") -> bool:
        if self.label is None:
            return True
        if (self.label, self.outside) != (other.label, other.outside):
            return False
        if self.outside:
            return (self.distance or 0.0) <= (other.distance or 0.0)
        if self.distance is None or other.distance is None:
            return self.distance == other.distance
        return self.distance >= other.distance

    def __str__(self) -> str:
        thing, distance = spoken(self.label or ""), "" if self.distance is None else f"{self.distance:.4g} m"
        if self.kind == "keep_out":
            return f"Keep at least {distance} from {thing}." if distance else f"Keep clear of {thing}."
        if self.kind == "keep_in":
            return f"Stay inside {thing}" + (f", at least {distance} from the edge." if distance else ".")
        if not self.label:
            where = ""
        elif self.outside:
            where = f" more than {distance} outside {thing}" if distance else f" outside {thing}"
        else:
            where = f" within {distance} of {thing}" if distance else f" at {thing}"
        if self.kind == "slow":
            return f"Go no faster than {self.top_speed:.4g} m/s{where}."
        if self.kind == "crouch":
            return f"Walk low{where}."
        if self.kind == "stop":
            return "Stop, until told to go on."
        return f"Move smoothly, at {GENTLE_SPEED:g} m/s at most."


def breach(rule: Rule, label: str, gap: float) -> str:
    """For a robot that breaks a rule about a region. `gap` is to its edge, and negative on the wrong side [m]."""
    if rule.kind == "keep_in":
        where = f'outside "{label}" by {-gap:.2f} m' if gap < 0 else f'too close to the edge of "{label}", {gap:.2f} m'
    else:
        where = f'too close to "{label}", ' + (f"{-gap:.2f} m inside it" if gap < 0 else f"{gap:.2f} m")
    return f"{where}, against the rule: {rule}".removesuffix(".")


class Change(NamedTuple):
    """Of a rule's figure, from the one in force."""

    times: float = 1.0
    plus: float = 0.0
    stated: bool = True
    """False for "slower", which makes sense with no figure in force too."""

    def of(self, figure: float) -> float:
        return round(figure * self.times + self.plus, 9)

    @property
    def raises(self) -> bool:
        return self.times > 1 or self.plus > 0

    @property
    def lowers(self) -> bool:
        return self.times < 1 or self.plus < 0


class Request(NamedTuple):
    """One thing that an instruction asks."""

    rule: Rule
    change: Change | None = None
    """If there is one, it gives the rule its speed, or else its distance."""
    may_loosen: bool = True
    """False if the wording only tightens, as "slow down to" does, or the rule is wider than what was asked."""
