"""Nothing that is said of a region, and no further region, takes protection away."""

import re
import sys
import threading

import numpy as np
import pytest

from lagging import BODY, at, box, drive, fresh_shield, reason
from safemind.command_filter.language.things import THINGS
from safemind.runtime import Region, Teammate

AHEAD = (0.9, 0, 0)
NAMES = [name for thing in THINGS.values() for name in thing.names.split(", ")]
DANGERS = [name for thing in THINGS.values() if thing.margin for name in thing.names.split(", ")]


def approach(regions, *instructions):
    """The speed that is allowed straight ahead."""
    shield = fresh_shield(regions, *instructions)
    shield.detours = False
    return shield.filter_command(at((0, 0)), AHEAD)[0]


def disc(label, gap=0.6, **details):
    return Region.circle(label, (gap + 0.7, 0), 0.3, **details)


@pytest.mark.parametrize(
    "label",
    [
        *(
            "person in aisle",
            "hole in walkway",
            "forklift_lane",
            "Wet-Floor Worker",
            "childOnCarpet",
            "drop by the door",
        ),
        *("acid on grass", "closed lane", "no walkway", "☠ path", "человек in corridor", "ＰＥＲＳＯＮ ramp"),
    ],
)
def test_a_label_with_a_danger_or_an_unknown_word_in_it_is_avoided(label):
    assert approach([disc(label)]) < 0.7


@pytest.mark.parametrize("label", ["wet grass", "Lane 2", "north corridor", "puddle on the path", "door_B", "steps"])
def test_ground_is_walked_on_however_it_is_told_apart(label):
    assert approach([disc(label)]) == 0.9


def test_the_instructions_of_every_reading_apply():
    far = [disc("person in aisle", gap=2.2)]
    assert approach(far) == 0.9 and approach(far, "keep 2 m from people") < 0.3 > approach(far, "keep 2 m from aisles")
    near = [disc("person in aisle")]
    assert approach(near, "keep 10 cm from the aisle") <= approach(near) < 0.1


def test_a_person_in_the_aisle_is_no_place_to_stay_in():
    person = disc("person in aisle", gap=2)
    path = drive(fresh_shield([box("aisle", -1, 9, -3, 3), person], "stay in the aisle"), (6, 0), 4)
    assert person.signed_distance(path).min() > 0.8 + BODY and path[-1, 0] > 1
    shield = fresh_shield([person])
    assert "is to be avoided" in shield.instruct("stay in the aisle")
    assert not shield.filter_command(at((0, 0)), AHEAD).any() and "person in aisle" in reason(shield)


@pytest.mark.parametrize("label", ["person", "hazard", "widget"])
def test_a_ceiling_does_not_lift_what_is_under_it(label):
    plain = approach([disc(label)])
    assert approach([disc(label, ceiling=3)]) == pytest.approx(plain, abs=1e-6) and plain < 0.5


def test_a_high_ceiling_does_not_lift_an_order_to_crouch():
    shield = fresh_shield([box("tunnel", -1, 1, -1, 1, ceiling=3)], "crouch in the tunnel")
    shield.filter_command(at((0, 0)), AHEAD)
    assert shield._loop.goal[0, 3] < 0.26


@pytest.mark.parametrize("seed", range(3))
def test_one_more_word_never_removes_protection(seed):
    random = np.random.default_rng(seed)
    for _ in range(40):
        words = " ".join([random.choice(DANGERS), *random.choice(NAMES, random.integers(2))]).split()
        told = random.choice(["keep 1.2 m from people", "avoid the mud", "go slowly near machines", "stay in the lane"])
        others = [box("lane", -9, 9, -9, 9)]
        before = approach([disc(" ".join(words), 0.9), *others], told)
        words.insert(random.integers(len(words) + 1), random.choice([*random.choice(NAMES, 3), "in", "zorb", "7"]))
        after = approach([disc(" ".join(words), 0.9), *others], told)
        assert after <= max(before, 0) + 1e-4, (words, told)


@pytest.mark.parametrize("seed", range(3))
def test_one_more_property_never_removes_protection(seed):
    """Confidence and a velocity away from the robot are left out, as to say less is their purpose."""
    random = np.random.default_rng(seed)
    for _ in range(30):
        label, told = (
            random.choice([*random.choice(NAMES, 3), "zorb"]),
            random.choice(["avoid ice", "go slowly on mud"]),
        )
        options = {
            "ceiling": random.choice([0.1, 0.35, 1, 3]),
            "uncertainty": random.uniform(0, 0.5),
            "velocity": (-random.uniform(0, 1), 0),
            "appearance": random.random((8, 8, 3)),
        }
        details, before = {}, approach([disc(label)], told)
        for name in random.permutation(list(options)):
            details[str(name)] = options[name]
            after = approach([disc(label, **details)], told)
            # The encoder's margin moves by a few millimetres with any input.
            assert after <= max(before, 0) + 0.02, (label, details)
            before = after


def test_no_picture_changes_a_margin():
    pictures = None, np.zeros((8, 8, 3), np.uint8), np.random.default_rng(0).random((30, 20, 3))
    assert len({approach([disc("person", appearance=picture)], "avoid ice") for picture in pictures}) == 1


@pytest.mark.parametrize("seed", range(3))
def test_more_regions_never_remove_protection(seed):
    """They stand beside and behind the robot, so their rows are tighter and could crowd out the one that matters."""
    random = np.random.default_rng(seed)
    for count in (1, 5, 20, 60, 250) * 2:
        person, side = disc("person", gap=random.uniform(1.5, 1.9)), random.choice([-1, 1])
        places = np.c_[random.uniform(-3, 0, count), side * random.uniform(0.65, 0.9, count)]
        labels, confidences = random.choice(["box", "wall", "grass", "lane"], count), random.choice([1, 1, 0.5], count)
        clutter = [
            Region.circle(*given, 0.02, confidence=c) for *given, c in zip(labels, places, confidences, strict=True)
        ]
        alone = approach([person], "keep 1.2 m from people")
        assert approach([*clutter, person], "keep 1.2 m from people") <= alone + 0.02 < 0.9


def test_a_doubtful_lane_does_not_open_a_sure_one():
    lane, rumour = box("lane", -1, 0.9, -1, 1), box("lane", -3, 9, -3, 3, confidence=0.1)
    assert approach([lane, rumour], "stay in the lane") == pytest.approx(approach([lane], "stay in the lane"))


@pytest.mark.parametrize("source", ["person", "nothing", "team"])
def test_a_report_that_is_not_renewed_slows_the_robot_and_then_stops_it(source):
    def report():
        if source == "team":
            shield.set_team([Teammate((0, 5))])
        else:
            shield.set_regions([Region.circle("person", (3, 0), 0.3, velocity=(0, 2))] * (source == "person"))

    shield = fresh_shield()
    report()
    commands = np.array([shield.filter_command(at((-5, 0)), (0.8, 0, 0.4)) for _ in range(250)])
    assert (commands[:45] == (0.8, 0, 0.4)).all() and 0.2 < commands[125, 0] < 0.6 and not commands[205:].any()
    assert "stale" in reason(shield)
    report()
    assert shield.filter_command(at((-5, 0)), (0.8, 0, 0))[0] == 0.8 and "stale" not in reason(shield)


def test_a_map_alone_never_goes_stale_and_perception_can_be_ended():
    shield = fresh_shield([Region.circle("person", (0, 5), 0.3)])
    shield.set_regions([], age=60)
    assert not shield.filter_command(at((0, 0)), AHEAD).any()
    shield.set_regions(None)
    assert all(shield.filter_command(at((0, 0)), AHEAD)[0] == 0.9 for _ in range(300))


OVERLAPPING = {
    "discs": [Region.circle("hazard", (x, 0), 1) for x in (-0.6, 0.6)],
    "boxes": [box("hazard", -3, 0.3, -1.5, 1.5), box("hazard", -0.3, 3, -1.5, 1.5)],
    "unlike": [box("wall", -3, 0.2, -1, 1), Region.circle("drop", (0.8, 0), 1)],
    "tiles": [box("hazard", x - 0.5, x + 0.45, y - 0.5, y + 0.45) for x in (-1, 0, 1) for y in (-1, 0, 1)],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OVERLAPPING)
def test_a_robot_inside_overlapping_zones_leaves_their_union(name):
    shield, path = fresh_shield(OVERLAPPING[name]), [np.zeros(2)]
    for _ in range(400):
        path.append(path[-1] + 0.02 * shield.filter_command(at(path[-1]), (0, 0, 0))[:2])
    assert min(zone.signed_distance(path[-1:])[0] for zone in OVERLAPPING[name]) > BODY


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_way_out_of_any_cluster_leads_through_nothing_else(seed):
    random = np.random.default_rng(seed)
    zones = [Region.circle("hazard", random.uniform(-0.8, 0.8, 2), random.uniform(0.5, 1)) for _ in range(4)]
    zones.append(box("hazard", *random.uniform([-2, 0.1, -1, 0.1], [-0.1, 2, -0.1, 1])))
    pit = Region.circle("pit", 2.0 * np.array([np.cos(seed), np.sin(seed)]), 0.5)
    shield, path = fresh_shield([*zones, pit]), [np.zeros(2)]
    for _ in range(400):
        path.append(path[-1] + 0.02 * shield.filter_command(at(path[-1]), (0, 0, 0))[:2])
    assert min(zone.signed_distance(path[-1:])[0] for zone in zones) > BODY
    assert pit.signed_distance(path).min() > 0.4 + BODY


@pytest.mark.parametrize(
    "second",
    [
        box("lane", 1, 6, -1, 1),
        box("lane", 0.5, 6, -1, 1),
        box("Lane B", 1.004, 6, -1, 1),
        Region.circle("lane", (2, 0), 1.5),
    ],
)
@pytest.mark.parametrize("perceived", [False, True])
def test_lanes_that_touch_or_overlap_are_one_area(second, perceived):
    shield = fresh_shield([box("lane", -2, 1, -1, 1), *[second] * (not perceived)], "stay in the lane")
    shield.set_regions([second] * perceived)
    assert all(shield.filter_command(at((x, 0)), (0.3, 0, 0))[0] == 0.3 for x in np.arange(0, 2, 0.2))
    assert shield.filter_command(at((1.5, 0.7)), (0, 0.5, 0))[1] < 0.3 or second.is_circle


def test_lanes_with_a_gap_between_them_are_not():
    assert approach([box("lane", -2, 0.6, -1, 1), box("lane", 0.8, 6, -1, 1)], "stay in the lane") < 0.1


@pytest.mark.slow
def test_every_setter_is_safe_beside_the_control_thread():
    shield, done, errors = fresh_shield(), threading.Event(), []
    wall, people = box("wall", 0.7, 1, -9, 9), [Region.circle("person", (-3, y), 0.3) for y in range(3)]
    shield.set_regions([wall], mapped=True)
    setters = [
        lambda n: shield.set_team([Teammate((0, 3))] * (n % 2)),
        lambda n: (shield.set_regions(people[: n % 4]), shield.set_regions([*people[: n % 3], wall], mapped=True)),
        lambda n: (shield.instruct("cancel everything" if n % 2 else "keep 1 m from people"), shield.reset()),
    ]

    def keep_setting(setter):
        try:
            for count in iter(range(10**9)):
                setter(count)
                if done.wait(1e-4):
                    return
        except Exception as error:
            errors.append(error)

    shield.detours, interval = False, sys.getswitchinterval()
    threads = [threading.Thread(target=keep_setting, args=[setter]) for setter in setters]
    sys.setswitchinterval(1e-5)
    try:
        for thread in threads:
            thread.start()
        speeds = [shield.filter_command(at((0, 0)), AHEAD)[0] for _ in range(300)]
    finally:
        done.set()
        for thread in threads:
            thread.join()
        sys.setswitchinterval(interval)
    assert not errors and max(speeds) < 0.2


@pytest.mark.parametrize("label", ["escalator", "water", "power line", "Flooded area", "stairwell B", "oil"])
def test_ground_that_may_be_deep_moving_or_live_is_avoided(label):
    shield = fresh_shield([box(label, 1, 2, -9, 9)])
    shield.detours = False
    assert drive(shield, (4, 0), 4)[:, 0].max() < 1 - BODY


@pytest.mark.parametrize("label", ["cyclist", "PersonA", "IRPerson", "unicyclist", "Fußgänger", "roller in aisle"])
def test_what_may_be_a_person_is_kept_at_the_distance_for_people(label):
    shield = fresh_shield([Region.circle(label, (3.5, 0), 0.2)], "keep 2 m from people")
    shield.detours = False
    assert drive(shield, (4, 0), 5)[:, 0].max() < 3.5 - 0.2 - 2 - BODY


def test_what_is_known_to_be_no_person_is_not():
    shield = fresh_shield([Region.circle("cardboard box", (3.5, 0), 0.2)], "keep 2 m from people")
    assert drive(shield, (2.3, 0), 5)[:, 0].max() > 2


@pytest.mark.parametrize(
    ("region", "rule", "words"),
    [
        (Region.circle("person", (0, 2.2), 0.0), "keep 4 m from people", r'too close to "person", (1\.9|2\.0)\d m'),
        (box("lane", -9, 9, 0.5, 2), "stay in the lane", r'outside "lane" by 0\.[67]\d m'),
        (box("pit", -1, 1, -1, 1), "walk slowly", r'too close to "pit", 1\.\d\d m inside it'),
    ],
)
def test_a_rule_that_is_broken_is_not_called_obeyed(region, rule, words):
    shield = fresh_shield([region], rule)
    shield.filter_command(at((0, 0)), (0.2, 0, 0))
    assert re.search(words, reason(shield)) and not re.search("obeying the rule: (Keep|Stay)", reason(shield))


@pytest.mark.parametrize("report", [[], None, [Region.circle("crate", (0, 5), 0.2)]])
def test_a_robot_that_cannot_see_the_area_that_it_must_stay_in_stands(report):
    shield = fresh_shield()
    shield.set_regions([box("lane", -9, 9, -1, 1)])
    shield.instruct("stay in the lane")
    assert shield.filter_command(at((0, 0)), (0.5, 0, 0))[0] == 0.5
    shield.set_regions(report)
    assert not shield.filter_command(at((0, 0)), (0.5, 0, 0)).any() and "no such region is known" in reason(shield)
