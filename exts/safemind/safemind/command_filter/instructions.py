"""From an operator's words to a new rule book, and the reply."""

from collections.abc import Collection

from safemind.command_filter.echo import echo
from safemind.command_filter.language.reader import read_instruction
from safemind.command_filter.language.stopping import cries_stop
from safemind.command_filter.rule_book import RuleBook
from safemind.command_filter.rules import Request, Rule
from safemind.common.errors import InstructionError


def follow(book: RuleBook, text: str, labels: Collection[str], can_crouch: bool) -> tuple[RuleBook, str]:
    """`labels` are those of the regions. All of the text takes effect or none, but a call to stop always does."""
    try:
        reading = read_instruction(text, {*labels, *(rule.label for rule in book.rules if rule.label)})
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
