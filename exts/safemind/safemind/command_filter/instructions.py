"""From an operator's words to a new rule book, and the reply."""

import re
from collections.abc import Collection

from safemind.command_filter.echo import echo
from safemind.command_filter.language.reader import Reading, read_instruction
from safemind.command_filter.language.stopping import cries_stop
from safemind.command_filter.rule_book import RuleBook
from safemind.command_filter.rules import Request, Rule
from safemind.common.errors import InstructionError

_QUOTED = re.compile(r"""["“]([^\W\d_][\w -]{0,39})["”]""")


def _read(text: str, labels: set[str]) -> Reading:
    """A thing that is not known yet, such as one for a detector to look for, may be named in quotes."""
    try:
        return read_instruction(text, labels)
    except InstructionError:
        if not isinstance(text, str) or not (quoted := _QUOTED.findall(text)):
            raise
        return read_instruction(text, {*labels, *quoted})


def follow(book: RuleBook, text: str, labels: Collection[str], can_crouch: bool) -> tuple[RuleBook, str]:
    """`labels` are those of the regions. All of the text takes effect or none, but a call to stop always does."""
    try:
        reading = _read(text, {*labels, *(rule.label for rule in book.rules if rule.label)})
        if not can_crouch and any(request.rule.kind == "crouch" for request in reading.requests):
            raise InstructionError("The robot can walk low only with the shield's backup policy, and recovery is off.")
        after, outcomes = book.after(reading.requests)
        notes = [f'Taken as a remark: "{remark}".' for remark in reading.remarks]
        if after.stopped or not cries_stop(text):
            return after, " ".join([echo(book, after, outcomes, labels), *notes])
    except InstructionError:
        if not isinstance(text, str) or not cries_stop(text):
            raise
    after, outcomes = book.after([Request(Rule("stop"))])
    return after, f"{echo(book, after, outcomes, labels)} The rest of the instruction was not followed: say it again."
