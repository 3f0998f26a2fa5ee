"""A run of words between two commas or conjunctions, and what can be asked of it."""

from dataclasses import dataclass, field
from typing import NamedTuple

from safemind.command_filter.language.things import DOMINANT
from safemind.command_filter.language.tokens import Token
from safemind.common.errors import InstructionError


class Mention(NamedTuple):
    """A thing, and which tokens name it."""

    label: str
    start: int
    end: int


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

    @property
    def takes_back(self) -> bool:
        """Whether it has a word such as "cancel". In "drop to 0.2 m/s" and "drop the limit by half", it has none."""
        lowers = self.says("drop") and self.says("to", "down", "by") and self.has("speed", "share", "distance", "slow")
        return self.has("cancel", "undo", "restart") and not lowers

    def has(self, *roles: str) -> bool:
        return any(token.role in roles for token in self.tokens) or not self.inherited.isdisjoint(roles)

    def has_only(self, *roles: str) -> bool:
        return set(self.roles) <= set(roles)

    def says(self, *texts: str) -> bool:
        return any(token.text in texts for token in self.tokens)

    def follows(self, first: tuple[str, ...], second: tuple[str, ...], reach: int = 99) -> bool:
        """Whether one of the roles `second` comes within `reach` words after one of `first`."""
        roles = self.roles
        return any(role in first and set(roles[at + 1 : at + 1 + reach]) & set(second) for at, role in enumerate(roles))

    def refuse(self, why: str) -> InstructionError:
        return InstructionError(f'"{self.text}": {why}')

    def amount(self, role: str) -> float | None:
        values = {token.value for token in self.tokens if token.role == role}
        if len(values) > 1:
            raise self.refuse(f"it has more than one {role}. Give each its own sentence.")
        return values.pop() if values else None

    def things(self) -> list[Mention]:
        """Each label once. Words on end, as in "wet grass", name one thing."""
        found: list[Mention] = []
        for at, token in enumerate(self.tokens):
            if token.role != "thing":
                continue
            if found and all(t.role in ("idle", "thing") and t.text != "of" for t in self.tokens[found[-1].start : at]):
                label = found[-1].label if found[-1].label in DOMINANT else token.label
                found[-1] = Mention(label, found[-1].start, at + 1)
            elif token.label not in [mention.label for mention in found]:
                found.append(Mention(token.label, at, at + 1))
        return found
