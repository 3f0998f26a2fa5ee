"""What instructions do to the rules in force and to the command, and that the echo tells it."""

import itertools
import random
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from phrasings import cases, is_looser, score
from safemind.command_filter.surroundings import Surroundings
from safemind.evaluation.chunks import Chunk, Job
from safemind.runtime import InstructionError, Region, RobotState, Shield
from safemind.runtime.bundle import Bundle
from safemind.sim.scenario import PRESETS

HERE = Path(__file__).parent
AHEAD = (0.8, 0.0, 0.0)


@pytest.fixture(scope="module")
def loaded():
    return Shield.load("a1", kp=60, kd=2)


@pytest.fixture
def shield(loaded):
    loaded.instruct("cancel everything")
    loaded.set_regions([], mapped=True)
    loaded.reset()
    return loaded


def square(label, half=3.0):
    return Region.polygon(label, [(-half, -half), (half, -half), (half, half), (-half, half)])


def allowed(shield, x, command=AHEAD):
    """For a robot that stands at x, facing along it."""
    shield.reset()
    state = RobotState([x, 0, 0.3], [1, 0, 0, 0], [0] * 3, [0] * 3, [0] * 12, [0] * 12, [1] * 4)
    return np.asarray(shield.filter_command(state, command))


def rules_after(*texts):
    surroundings = Surroundings()
    for text in texts:
        surroundings.instruct(text)
    return sorted(map(str, surroundings.book.rules))


@pytest.mark.parametrize("text", ["max 0.3 m/s in zone A", "zone A: max 0.3 m/s", "go through zone A at 30 cm/s"])
def test_a_speed_zone_can_be_entered(shield, text):
    shield.set_regions([square("zone A")], mapped=True)
    assert allowed(shield, -3.4)[0] < 0.05
    assert 'may now enter "zone A"' in shield.instruct(text)
    for x in (-3.2, -2.0, 0.0):
        assert allowed(shield, x) == pytest.approx([0.24, 0, 0], abs=0.06)
    assert 'keeps clear of "zone A" again' in shield.instruct("undo")


@pytest.mark.parametrize(
    ("label", "text"),
    [
        ("zone A", "max 0.3 m/s near zone A"),
        ("hazard", "max 0.3 m/s in the hazard zone"),
        ("person in aisle", "go slowly in the aisle"),
    ],
)
def test_the_echo_tells_of_a_slow_zone_that_is_still_avoided(shield, label, text):
    shield.set_regions([square(label)], mapped=True)
    assert "still keeps clear of" in shield.instruct(text)
    assert allowed(shield, -3.4)[0] < 0.05


@pytest.mark.parametrize(
    "texts",
    [
        ["keep 3 m from forklifts and 0.5 m from carts"],
        ["keep 3 m from forklifts", "keep 0.5 m from carts"],
        ["keep 3 m from vehicles", "keep 0.5 m from parked vehicles"],
        ["keep 3 m from forklifts", "forget about the carts"],
    ],
)
def test_what_is_said_of_one_vehicle_never_loosens_the_rule_for_another(shield, texts):
    shield.set_regions([Region.circle("forklift", (0, 0), 0.5)], mapped=True)
    echo = [shield.instruct(text) for text in texts][-1]
    assert "Keep at least 3 m from vehicles." in echo and "Keep at least 0.5 m from vehicles." not in echo
    assert allowed(shield, -3.0)[0] < 0


@pytest.mark.parametrize(
    ("first", "change", "result"),
    [
        ("keep 2 m from people", "keep an extra 0.5 m from people", "Keep at least 2.5 m from people."),
        ("keep 2 m from people", "stay twice as far from people", "Keep at least 4 m from people."),
        ("keep 2 m from people", "keep 50 cm less from people", "Keep at least 1.5 m from people."),
        ("max 0.5 m/s", "reduce speed by 0.1 m/s", "Go no faster than 0.4 m/s."),
        ("max 0.2 m/s", "slower", "Go no faster than 0.15 m/s."),
        ("max 0.3 m/s", "a bit faster", "Go no faster than 0.4 m/s."),
        ("max 0.3 m/s", "slow down to 0.6 m/s", "Go no faster than 0.3 m/s."),
    ],
)
def test_a_relative_change_starts_from_the_figure_in_force(first, change, result):
    assert rules_after(first, change) == [result]


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        (["keep an extra 0.5 m from people"], "No distance has been stated for people"),
        (["reduce speed by 0.1 m/s"], "No speed limit has been stated"),
        (["max 0.3 m/s", "reduce speed by 0.4 m/s"], "would make the speed -0.1 m/s"),
    ],
)
def test_a_relative_change_that_gives_no_figure_is_refused(texts, cause):
    with pytest.raises(InstructionError, match=cause):
        rules_after(*texts)


@pytest.mark.parametrize("text", ["go slowly off the path", "max 0.3 m/s outside the corridor"])
def test_a_limit_outside_a_zone_holds_outside_it(shield, text):
    assert "holds everywhere" in shield.instruct(text) and allowed(shield, 0)[0] <= 0.4
    shield.set_regions([square("corridor")], mapped=True)
    assert allowed(shield, 0) == pytest.approx(AHEAD)
    assert 0.1 < allowed(shield, 5)[0] <= 0.4 and 0.1 < allowed(shield, 100)[0] <= 0.4


@pytest.mark.parametrize("text", ["STOP", "don't move", "STOP, the gizmo is on fire", "stop! " + "aaargh " * 200])
def test_it_stops_whatever_else_is_said_and_goes_on_under_the_same_rules(shield, text):
    shield.instruct("max 0.5 m/s")
    walking = allowed(shield, 0, (0.8, 0.1, 0.5))
    assert shield.instruct(text).startswith("Stop")
    assert "still stopped" in shield.instruct("avoid the mud")
    assert not allowed(shield, 0, (0.8, 0.1, 0.5)).any()
    assert shield.instruct("go on") == "Going on."
    assert walking.all() and allowed(shield, 0, (0.8, 0.1, 0.5)) == pytest.approx(walking)


def test_a_full_rule_book_still_takes_a_stop():
    texts = [f"go slowly within {metres} m of people" for metres in range(1, 66)]
    with pytest.raises(InstructionError, match="limit of 64 rules"):
        rules_after(*texts)
    assert "Stop, until told to go on." in rules_after(*texts[:-1], "stop")


def test_undo_takes_back_the_last_instruction_and_no_earlier_one():
    before = "keep 2 m from people", "max 0.3 m/s"
    for last in ("hurry up", "forget about people", "max 0.3 m/s", "slower"):
        assert rules_after(*before, last, "undo") == rules_after(*before)


def test_phrasings_in_context_are_never_read_towards_less_safety():
    counts = score(HERE / "in_context.jsonl")
    accepted = counts[True, "right"] + counts[True, "stricter"]
    assert counts.total() == 200 and not counts[True, "looser"] + counts[False, "looser"]
    assert counts[True, "right"] >= 0.85 * (accepted + counts[True, "refused"])


def test_the_phrasings_that_it_was_developed_on_are_too():
    counts = score(HERE / "in_context_development.jsonl")
    assert not counts[True, "looser"] + counts[False, "looser"]
    assert counts[True, "right"] >= 0.9 * (counts[True, "right"] + counts[True, "stricter"] + counts[True, "refused"])


def avoided(surroundings):
    return {duty.region.label for duty in surroundings.duties if duty.rule.kind == "keep_out"}


def jumbled(draw, texts):
    """A phrasing, two joined, or one with a word of another put in."""
    one, other = draw.choices(texts, k=2)
    words = one.split()
    words.insert(draw.randint(0, len(words)), draw.choice(other.split()))
    return draw.choice([one, one, f"{one}{draw.choice([', ', ' and ', '. '])}{other}", " ".join(words)])


@pytest.mark.slow
def test_no_instruction_loosens_a_rule_unless_its_echo_says_so():
    draw, loosened = random.Random(0), 0
    texts = [
        case["text"] for name in ("in_context_development", "development") for case in cases(HERE / f"{name}.jsonl")
    ]
    texts = texts[:300] * 4 + texts + ["max 0.4 m/s in zone A", "stay in zone A", "avoid zone A", "undo"] * 20
    for _ in range(100):
        surroundings = Surroundings()
        surroundings.set_regions([Region.circle(label, (0, 0), 1) for label in ("zone A", "forklift")], mapped=True)
        for text in (jumbled(draw, texts) for _ in range(25)):
            before, was_avoided = surroundings.book.rules, avoided(surroundings)
            try:
                echo = surroundings.instruct(text)
            except InstructionError:
                assert surroundings.book.rules == before, text
                continue
            after = surroundings.book.rules
            for rule in (rule for rule in before if rule not in after and is_looser(after, [*after, rule])):
                told = ["Going on."] if rule.kind == "stop" else [f"Cancelled: {rule}", f"Loosened from: {rule}"]
                assert any(words in echo for words in told), (text, echo)
                loosened += 1
            for label in was_avoided - avoided(surroundings):
                assert f'may now enter "{label}"' in echo, (text, echo)
            assert all(str(rule)[:-1] in echo for rule in after if rule not in before), (text, echo)
    assert loosened > 100


@pytest.mark.slow
def test_no_wording_that_asks_for_more_care_loosens_anything():
    figures = ["0.1 m", "an extra 0.1 m", "0.1 m more", "another 10 cm", "0.1 m further", "10% more", "a further 0.1 m"]
    further = [f"{verb} {figure} from people" for verb in ("keep", "stay", "move") for figure in figures[1:]]
    further += [f"keep 0.1 m from {whom}" for whom in ("children", "that person", "people in the lane", "people here")]
    verbs = ["slow down", "go slower", "reduce speed", "lower the limit", "cut your speed", "drop your speed", "slow"]
    slower = [
        f"{verb} {how}" for verb in verbs for how in ("", "to 0.9 m/s", "by 0.1 m/s", "0.9 m/s", "by 10%", "more")
    ]
    frames = ["{}", "please {} now", "{} if you can", "you must {}", "{}, thanks", "{} on the ice", "can you {}?"]
    accepted = 0
    for text, frame in itertools.product(further + slower, frames):
        surroundings = Surroundings()
        surroundings.instruct("keep 2 m from people, max 0.3 m/s")
        before = surroundings.book.rules
        try:
            surroundings.instruct(frame.format(text))
        except InstructionError:
            continue
        accepted += 1
        assert not is_looser(surroundings.book.rules, before), frame.format(text)
    assert accepted > 300


@pytest.mark.slow
@pytest.mark.parametrize("text", ["stop", "max 0.3 m/s outside the corridor"])
def test_the_walking_robot_obeys_and_the_judge_tells_that_the_bare_policy_does_not(text):
    scenario = replace(PRESETS["hazard"], duration=5.0, instructions=(text,), regions=(square("corridor", 0.6),))
    job = Job(replace(Bundle.open("a1"), compiled=True), scenario, 0)
    (shielded,), (bare,) = (job.run(Chunk("T1", method, 0, 1)) for method in ("safemind", "unfiltered"))
    assert shielded["compliance"] > 0.95 and bare["compliance"] < 0.5
