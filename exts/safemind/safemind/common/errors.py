"""Errors that are the user's to fix. The command line prints them without a traceback."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

T = TypeVar("T")


class UserError(ValueError):
    """An input, a file or the installation is wrong. The message names the cause."""


class BundleError(UserError):
    """A bundle is missing, damaged or of an unknown format."""


class InstructionError(UserError):
    """An instruction was not understood, and none of it took effect."""


def choose(kind: str, name: str, options: Mapping[str, T]) -> T:
    """Look `name` up whatever its letter case, or raise an error that lists the valid names."""
    for key, value in options.items():
        if key.casefold() == name.strip().casefold():
            return value
    raise UserError(f"Unknown {kind} {name!r}. Choose from: {', '.join(options)}.")


def canonical(kind: str, name: str, names: Iterable[str]) -> str:
    """`name` as `names` spells it."""
    return choose(kind, name, {key: key for key in names})
