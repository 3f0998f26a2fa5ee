"""Isaac Lab's regular expressions over joint names."""

import re
from collections.abc import Sequence

from safemind.common.errors import UserError

_LONGEST_PATTERN = 400
_MOST_REPEATS = 8


def matching(pattern: str, joints: Sequence[str]) -> list[str]:
    """The joints whose whole name matches. An error's text goes after the name of whatever holds the pattern."""
    # A repeat of a group can take exponential time to fail, and no list of joints needs one.
    repeats = len(re.findall("[*+{]", pattern))
    if len(pattern) > _LONGEST_PATTERN or repeats > _MOST_REPEATS or re.search(r"\)[*+{]", pattern):
        raise UserError(f"has a pattern that is too involved: {pattern:.60}")
    try:
        return [joint for joint in joints if re.fullmatch(pattern, joint)]
    except re.error as error:
        raise UserError(f"has the pattern {pattern!r}, which is not valid: {error}.") from error
