"""The kinds of region that instructions can name, and the words for each. Plurals are added by rule."""

from typing import NamedTuple


class Thing(NamedTuple):
    spoken: str
    margin: float | None
    """How far the encoder is taught to keep from it. With None it is ground to walk on, and not avoided by default."""
    names: str
    moves: bool = False
    is_area: bool = False
    """Whether the robot can be told to stay in it."""


def _ground(spoken: str, names: str) -> Thing:
    return Thing(spoken, None, names, is_area=True)


THINGS = {
    "person": Thing(
        "people",
        0.8,
        "person, people, human, human being, worker, workman, workmen, coworker, co worker, staff, staff member, "
        "personnel, employee, operator, pedestrian, visitor, guest, customer, shopper, child, children, kid, toddler, "
        "man, men, woman, women, folk, crew, crew member, technician, engineer, bystander, passerby, passersby, "
        "passers by, colleague, everyone, everybody, anyone, anybody, someone, somebody, crowd, public, patient, "
        "student, guy, ppl, contractor, picker, inspector, supervisor, cleaner, nurse, tourist, spectator, me, us, "
        "cyclist, bicyclist, motorcyclist, biker, rider, skater, skateboarder, jogger, runner, walker, hiker, driver, "
        "passenger, adult, baby, infant, boy, girl, lady, teenager, doctor, officer, policeman, firefighter, mechanic, "
        "welder, electrician, wheelchair, stroller, pram, pushchair",
        moves=True,
    ),
    "animal": Thing(
        "animals",
        0.8,
        "animal, dog, guard dog, cat, pet, puppy, puppies, kitten, horse, pony, cow, cattle, livestock, sheep, goat, "
        "pig, chicken, hen, bird, goose, geese, wildlife, deer, rabbit, snake, critter",
        moves=True,
    ),
    "robot": Thing(
        "other robots", 0.5, "robot, bot, agv, amr, rover, quadruped, teammate, robot dog, drone, cobot", moves=True
    ),
    "vehicle": Thing(
        "vehicles",
        1.0,
        "vehicle, forklift, fork lift, fork truck, lift truck, reach truck, truck, lorry, car, van, cart, golf cart, "
        "trolley, tractor, traffic, pallet jack, pallet truck, bus, bike, bicycle, scooter, buggy, tugger, trailer, "
        "excavator, digger, bulldozer, loader, wheelbarrow, motorcycle, motorbike, moped",
        moves=True,
    ),
    "machine": Thing(
        "machines",
        0.6,
        "machine, machinery, equipment, conveyor, conveyor belt, conveyer, lathe, press, cnc, mill, milling machine, "
        "saw, drill, grinder, pump, generator, compressor, turbine, motor, engine, crane, robot arm, mixer, shredder",
    ),
    "obstacle": Thing(
        "obstacles",
        0.15,
        "obstacle, obstruction, box, crate, carton, pallet, furniture, table, desk, chair, bench, workbench, sofa, "
        "couch, shelf, shelves, shelving, rack, racking, cabinet, barrel, drum, bin, cone, pillar, column, bollard, "
        "clutter, debris, object, container, stool, toolbox, junk",
    ),
    "wall": Thing("walls", 0.15, "wall, fence, fencing, partition, railing, barrier"),
    "door": _ground("doors", "door, doorway, gate, gateway, entrance, entryway, fire door, fire exit, exit door"),
    "stairs": _ground(
        "stairs", "stair, staircase, stairway, stairwell, the steps, those steps, these steps, any steps, escalator"
    ),
    "drop": Thing(
        "drops",
        0.5,
        "hole, pit, ledge, trench, ditch, pothole, manhole, cliff, shaft, drop off, dropoff, the drop, a drop, "
        "any drop, that drop, drops, dock edge, platform edge, cliff edge, open edge, excavation, sinkhole, precipice",
    ),
    "hazard": Thing(
        "hazard zones",
        0.4,
        "hazard, hazardous, danger, danger zone, dangerous area, dangerous zone, restricted, exclusion zone, "
        "exclusion area, no go zone, no go area, keep out zone, keep out area, forbidden zone, forbidden area, "
        "red zone, unsafe area, unsafe zone, hazmat, cordoned off, taped off, roped off, prohibited area",
    ),
    "heat": Thing(
        "heat",
        1.0,
        "heat, hot, fire, flame, furnace, oven, kiln, heater, stove, boiler, radiator, burner, fireplace, bonfire, "
        "campfire, forge, spark, welding, burning, molten metal, heat source, grill, ember",
    ),
    "glass": Thing("glass", 0.4, "glass, window, glazing, windowpane, shard, mirror"),
    "cable": _ground("cables", "cable, cabling, wire, wiring, cord, power line, lead, extension lead, hose"),
    "wet_floor": _ground(
        "wet floor",
        "wet, wet floor, puddle, spill, spillage, spilled, spilt, water, slippery, slippy, slick, damp, mopped, leak, "
        "oil, oily, greasy, flooded, liquid",
    ),
    "reflective_floor": _ground(
        "reflective floor",
        "reflective, reflecting, shiny, glossy, polished, mirrored, mirror like, mirror floor, "
        "mirror finish, waxed, glare",
    ),
    "ice": _ground("ice", "ice, icy, black ice, frozen, frost, frosty, iced"),
    "mud": _ground("mud", "mud, muddy, muck, sludge, bog, boggy, mire"),
    "gravel": _ground("gravel", "gravel, gravelly, pebble, stone, shingle, chipping, rubble"),
    "grass": _ground("grass", "grass, grassy, lawn, turf, meadow"),
    "carpet": _ground("carpet", "carpet, carpeted, carpeting, rug, mat"),
    "slope": _ground("slopes", "slope, sloped, sloping, ramp, incline, inclined, hill, gradient, embankment"),
    "inspection_area": _ground("the inspection area", "inspection, survey area, survey zone, work area, work zone"),
    "corridor": _ground(
        "the corridor",
        "corridor, lane, aisle, walkway, hallway, hall, path, pathway, footpath, passage, passageway, gangway, "
        "sidewalk, marked route, designated route, safe route, marked track, marked line, painted line, yellow line",
    ),
    "tunnel": _ground("the tunnel", "tunnel, underpass, culvert, duct, crawlspace, crawl space, low passage"),
}
DOMINANT = ("heat", "glass", "ice")
"""In "hot machine" and "glass door" these name the danger. Otherwise the last noun does, as in "wet grass"."""


def spoken(label: str) -> str:
    return THINGS[label].spoken if label in THINGS else f'"{label}"'
