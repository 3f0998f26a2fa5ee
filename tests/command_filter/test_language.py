"""Models that never saw the reader wrote and labelled the phrasings. `held_out` was not used to build it."""

import json
import random
from pathlib import Path

import pytest

from commands import ROOT
from phrasings import cases, score
from safemind.command_filter.language.reader import read_instruction
from safemind.command_filter.surroundings import Surroundings
from safemind.runtime import InstructionError, Region

FIELDS = ("kind", "label", "distance", "speed", "what")


def meaning(rules):
    def rounded(value):
        return round(value, 3) if isinstance(value, float | int) else value

    return {(*map(rounded, map(rule.get, FIELDS)), rule.get("outside", False)) for rule in rules}


def reading(text):
    try:
        return meaning(vars(request.rule) for request in read_instruction(text).requests)
    except InstructionError:
        return None


def tally(name):
    """Of a set's phrasings: those read rightly, the valid ones, those misread with no refusal, and all."""
    pairs = [
        (reading(case["text"]), case["rules"] and meaning(case["rules"]))
        for case in cases(Path(__file__).with_name(f"{name}.jsonl"))
    ]
    valid = [got == wanted for got, wanted in pairs if wanted]
    return sum(valid), len(valid), sum(got not in (None, wanted) for got, wanted in pairs), len(pairs)


@pytest.mark.parametrize("name", ["development", "held_out"])
def test_phrasings_are_read_rightly_or_refused(name):
    right, valid, misread, count = tally(name)
    assert valid >= 200 and right >= 0.95 * valid and misread < 0.01 * count


def test_contrived_phrasings_are_refused_rather_than_misread():
    _, _, misread, count = tally("contrived")
    assert misread <= 0.01 * count


def test_the_manual_gives_the_readers_true_figures():
    verdicts = score(Path(__file__).with_name("in_context.jsonl"))
    misread = sum(count for (_, name), count in verdicts.items() if name in ("stricter", "looser"))
    valid = sum(count for (expressible, _), count in verdicts.items() if expressible)
    figures = {name: tally(name) for name in ("held_out", "contrived")}
    figures["in_context"] = verdicts[True, "right"], valid, misread, verdicts.total()
    lines = (ROOT / "docs/instructions.md").read_text(encoding="utf-8").splitlines()
    for name, (right, valid, misread, count) in figures.items():
        (row,) = (line for line in lines if line.startswith(f"| `{name}.jsonl`"))
        assert f"| {right} of {valid} ({100 * right / valid:.0f} %) | {misread} of {count}" in row


@pytest.mark.parametrize(
    ("typed", "metres"),
    [
        ("1,5 m", 1.5),
        ("150cm", 1.5),
        ("a metre and a half", 1.5),
        ("one point two five meters", 1.25),
        ("1½ m", 1.5),
        ("5 ft 6 in", 1.6764),
        ("6'", 1.8288),
        ("two hundred and fifty centimetres", 2.5),
        (".75 M", 0.75),
        ("three quarters of a metre", 0.75),
        ("２ m", 2.0),
    ],
)
def test_a_distance_is_read_exactly(typed, metres):
    (request,) = read_instruction(f"keep {typed} from people").requests
    assert request.rule.distance == pytest.approx(metres, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("keep 2 from people", "needs a unit"),
        ("keep 1,500 mm from people", "decimal or thousands"),
        ("keep 1-2 m from people", "one plain number"),
        ("keep -1 m from people", "negative"),
        ("keep at most 2 m from people", "least one"),
        ("stay within 2 m of people", "least one"),
        ("go faster than 1 m/s", "only be a limit"),
        ("avoid vehicles but not carts", "exceptions"),
        ("avoid the mud and fetch a coffee", '"fetch" is not known'),
        ("slow down near the balloons", '"balloons" is not known'),
        ("don't cancel the speed limit", "not to cancel"),
        ("follow the forklift", "does not follow"),
        ("", "no rule"),
        ("avoid people " * 100, "at most 1,000"),
    ],
)
def test_what_is_not_understood_is_refused_with_a_hint_and_changes_nothing(text, hint):
    surroundings = Surroundings()
    with pytest.raises(InstructionError, match=hint):
        surroundings.instruct(f"crouch. {text}" if text else text)
    assert not surroundings.book.rules


@pytest.mark.slow
def test_no_jumble_of_words_raises_anything_else():
    draw = random.Random(0)
    words = Path(__file__).with_name("development.jsonl").read_text()
    words = [word for line in words.splitlines() for word in json.loads(line)["text"].split()] + [*",.;:?/'\"½-\0"]
    understood = [reading(" ".join(draw.choices(words, k=draw.randint(1, 9)))) for _ in range(3000)]
    assert 0 < sum(map(bool, understood)) < 1500


def test_instructions_add_up_replace_and_cancel():
    surroundings = Surroundings()

    def after(text):
        surroundings.instruct(text)
        return [str(rule) for rule in surroundings.book.rules]

    two, slow = "Keep at least 2 m from people.", "Go no faster than 0.3 m/s at ice."
    assert after("keep 2 m from people and max 0.3 m/s on ice") == [two, slow]
    assert after("keep 1 m from people") == [slow, "Keep at least 1 m from people."]
    assert after("undo") == [two, slow]
    assert after("avoid people")[0] == two
    assert after("undo. slow down. lift the speed limit") == [two, slow]
    assert after("go fast") == [two, slow]
    assert "still keeps clear of people" in surroundings.instruct("forget about people")
    assert after("cancel everything") == []
    assert after("scratch that") == [slow]
    assert "no such instruction" in Surroundings().instruct("scratch that")


def test_the_reply_says_what_was_understood_and_regions_may_be_named():
    surroundings = Surroundings()
    reply = surroundings.instruct("Avoid wet regions near the inspection zone, I just washed you")
    assert reply.startswith("Keep clear of wet floor. No region is marked as wet floor yet.")
    assert "not only at the inspection" in reply and "washed" in reply
    surroundings.set_regions([Region.circle("Charging Dock", (0, 0), 1), Region.circle("Worker 7", (0, 0), 1)])
    assert surroundings.instruct("stay 2 m from the charging dock") == 'Keep at least 2 m from "charging dock".'
    surroundings.instruct("keep 3 m from people")
    assert [duty.rule.distance for duty in surroundings.duties] == [2, 3]
