"""What one clause asks for, from the roles of its words."""

from dataclasses import dataclass, field
from typing import NamedTuple

from safemind.common.errors import InstructionError
from safemind.semantics.language.things import DOMINANT
from safemind.semantics.language.tokens import Token

_COMPARISONS = {
    **dict.fromkeys(("more", "over", "exceed"), 1),
    **dict.fromkeys(("less", "under", "within", "max", "limit"), -1),
}
_STAYS_IN = (["stay", "in", "thing"], ["stay", "within", "thing"])
_VERBS = ("move", "enter", "leave", "stay", "give", "follow")


class Order(NamedTuple):
    kind: str
    cancels: bool = False
    """If so, `kind` may also be "all" or "last"."""


@dataclass
class Clause:
    tokens: list[Token]
    joiner: str = "."
    inherited: set[str] = field(default_factory=set)
    """A negation or cancellation that carries over from the clause before."""

    @property
    def text(self) -> str:
        return " ".join(token.text for token in self.tokens)

    @property
    def roles(self) -> list[str]:
        return [token.role for token in self.tokens if token.role != "idle"]

    def has(self, *roles: str) -> bool:
        return any(token.role in roles for token in self.tokens) or not self.inherited.isdisjoint(roles)

    def refuse(self, why: str) -> InstructionError:
        return InstructionError(f'"{self.text}": {why}')

    def amount(self, role: str) -> float | None:
        values = {token.value for token in self.tokens if token.role == role}
        if len(values) > 1:
            raise self.refuse(f"it has more than one {role}. Give each its own sentence.")
        return values.pop() if values else None

    def things(self) -> list[tuple[int, str]]:
        """Each one's place and label. Words on end, as in "wet grass", name one thing."""
        found: list[tuple[int, str]] = []
        for place, token in enumerate(self.tokens):
            if token.role != "thing":
                continue
            if found and all(t.role in ("idle", "thing") and t.text != "of" for t in self.tokens[found[-1][0] : place]):
                found[-1] = found[-1] if found[-1][1] in DOMINANT else (found[-1][0], token.label)
            elif token.label not in [label for _, label in found]:
                found.append((place, token.label))
        return found

    def _follows(self, first: tuple[str, ...], second: tuple[str, ...], reach: int = 99) -> bool:
        roles = self.roles
        return any(role in first and set(roles[at + 1 : at + 1 + reach]) & set(second) for at, role in enumerate(roles))

    def _comparison(self, role: str) -> int:
        """1 for "more than" the amount, −1 for "less than", and 0 if it does not say."""
        roles = [r for r in self.roles if r not in ("the", "you", "in", "is", "pace", "it")]
        at = roles.index(role)
        other = "speed" if role == "distance" else "distance"
        beside = roles[max(0, at - 1) : at] + [r for r in roles[at + 1 : at + 2] if r in ("more", "less", "max")]
        anywhere = [] if self.has(other) else [r for r in roles if r in ("more", "less", "max", "exceed")]
        return next((_COMPARISONS[r] for r in beside + anywhere if r in _COMPARISONS), 0)

    def order(self) -> Order | None:
        """None if it is not an order, or only a part of one."""
        lifted = self.has("release") or self._follows(("not",), ("need",), 6 if self.has("rule") else 3)
        negations = self.roles.count("not") + self.roles.count("forbid") + ("not" in self.inherited)
        negations -= lifted and not self.has("release")
        if self.has("cancel", "undo", "restart") and not self._drops_to_a_speed():
            if negations and not self._follows(("cancel",), ("not", "forbid")):
                raise self.refuse("say what to do, rather than what not to cancel.")
            lifted = True
        if negations > 1 and not (negations == 2 and self.has("forbid")):
            raise self.refuse("it has more than one negation.")
        negated, stopped = negations % 2 == 1, self.has("stop")
        if not self.has("distance", "speed") and any(token.text == "up to" for token in self.tokens) and not negated:
            raise self.refuse("the robot does not approach things.")
        if negations == 2:
            return Order("keep_out", True)
        if lifted:
            return Order(self._lifted_kind(negated), True)
        if self.has("speed"):
            return self._speed_order(negated or stopped)
        return self._manner(negated, stopped) or self._place(negated, stopped)

    def _drops_to_a_speed(self) -> bool:
        return any(
            a.text == "drop" and b.text in ("to", "down") for a, b in zip(self.tokens, self.tokens[1:], strict=False)
        )

    def _lifted_kind(self, negated: bool) -> str:
        named = self._manner(negated, False)
        if named or self.has("pace", "speed"):
            return named.kind if named else "slow"
        if self.has("avoid", "away", "room", "distance", "forbid") or (self.has("out") and not self.has("leave")):
            return "keep_out"
        if self.has("stay", "follow", "only") or (negated and self.has("leave")):
            return "keep_in"
        if negated and self.has("thing") and not self.has("all"):
            return "keep_out"
        if self.has("thing", "restart") or (self.has("all") and not self.has("last")) or self.text == "reset":
            return "all"
        plural = any(token.role in ("rule", "limit") and token.text.endswith("s") for token in self.tokens)
        if self.has("last", "undo", "that", "it") and not plural:
            return "last"
        if plural and not self.has("last"):
            return "all"
        if self.has("earlier") or self.text in ("never mind", "nevermind", "nvm"):
            return "last"
        raise self.refuse('say what to cancel, such as "cancel the last instruction" or "cancel everything".')

    def _speed_order(self, negated: bool) -> Order:
        bound = self._comparison("speed")
        negated |= any(token.text in ("too fast", "too quick") for token in self.tokens)
        if (bound > 0) != negated or (self.has("fast", "raise") and not bound):
            raise self.refuse('a speed can only be a limit, such as "no faster than 0.5 m/s".')
        if self.has("distance") and self._comparison("distance") > 0:
            raise self.refuse('a speed limit can hold only near a thing, such as "within 2 m of people".')
        if self.has("avoid", "away", "low", "tall", "room") and not self.has("within", "less"):
            raise self.refuse("it holds more than one order. Give each its own sentence.")
        return Order("slow")

    def _manner(self, negated: bool, stopped: bool) -> Order | None:
        """An order about how to walk."""
        if self.has("jolt"):
            return Order("gentle") if negated or stopped or self.has("avoid", "reduce", "limit") else None
        against = negated != stopped or (self.has("avoid") and self._follows(("avoid",), ("fast",), 3))
        kinds = {
            "crouch": self.has("low") or (self.has("height") and self.has("reduce")),
            "gentle": self.has("gentle") or (self.has("fragile") and (self.has("load") or not self.has("thing"))),
            "slow": self.has("slow") or (self.has("pace") and self.has("reduce", "limit")),
            "hurry": self.has("fast") or (self.has("pace") and self.has("raise", "max")),
        }
        found = [kind for kind, present in kinds.items() if present]
        if found == ["gentle", "slow"] or (found == ["slow"] and self.has("load") and not self.has("thing")):
            found = ["gentle"]
        if self.has("tall", "usual") and not found:
            return Order("crouch" if self.has("tall") else "slow", not against)
        if len(found) > 1:
            raise self.refuse("it holds more than one order. Give each its own sentence.")
        if found == ["slow"] and (self.has("avoid", "away") or (negated and self._follows(("slow",), ("not",), 2))):
            return None
        if found == ["hurry"] and against:
            return Order("hurry", True) if stopped and not self.has("move", "thing") else Order("slow")
        if found == ["hurry"] and self.has("may") and self.has("thing"):
            return Order("slow", True)
        return Order(found[0], against) if found else None

    def _place(self, negated: bool, stopped: bool) -> Order | None:
        """An order about where to walk."""
        against, may = negated != stopped, self.has("may")
        roles = [role for role in self.roles if role not in ("the", "you")]
        inside = any(
            roles[at : at + 3] in _STAYS_IN or roles[at : at + 2] == ["follow", "thing"] for at in range(len(roles))
        )
        if (
            inside
            and self.has("distance")
            and len(self.things()) == 1
            and not against
            and self._comparison("distance") >= 0
        ):
            return Order("keep_in")
        if self.has("distance") and not (self.has("edge") and self.has("stay", "follow") and self.has("in", "within")):
            bound = self._comparison("distance")
            if stopped and not bound:
                return Order("keep_out", True)
            if (bound < 0) != against:
                raise self.refuse('a distance can only be a least one, such as "at least 2 m from people".')
            if self._follows(("stay", "follow"), ("in", "within"), 1) and not self.has("from", "room", "away"):
                raise self.refuse('say what the distance is from, such as "30 cm from the edge".')
            return Order("keep_out")
        keeps_room = self.has("room") or (self.has("away") and not self._follows(("move", "may"), ("away",), 1))
        outside = self._follows(("out",), ("thing",), 2) and not self.has("stay") and self.has("move", "everywhere")
        if self.has("avoid") and (self.has("leave") or outside):
            return Order("keep_in", against)
        if self.has("avoid") or keeps_room or self._follows(("stay",), ("out",), 3) or self._goes_round(against, may):
            return Order("keep_in") if against and self.has("leave") else Order("keep_out", against)
        if self.has("leave") or self._follows(("move",), ("out",), 2):
            if self.has("in", "near") and not self.has("out", "from") and against:
                return Order("keep_out")
            return Order("keep_in", may and not against) if against or may else None
        if self.has("follow", "only") or self._follows(("stay", "limit"), ("in", "within"), 3):
            if self.has("near") and not self.has("in", "within", "follow"):
                return None
            return Order("keep_out") if negated and not self.has("follow") else Order("keep_in", against)
        if against and (
            self.has(*_VERBS, "may", "near", "forbid", "must", "over", "in")
            or self.tokens[0].text in ("no", "no more", "nor")
        ):
            return Order("keep_out")
        if may and not against:
            return Order("keep_out", True)
        return Order("keep_out") if self.roles[:1] == ["out"] or self.roles[:2] == ["move", "away"] else None

    def _goes_round(self, against: bool, may: bool) -> bool:
        return not against and not may and self._follows(("move",), ("around",), 1) and not self.has("only", "in")
