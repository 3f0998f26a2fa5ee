"""What the operator changes during a run, and how it is logged."""

import json
import queue
import threading
import time
from contextlib import closing

import pytest
from mcap.reader import make_reader

from safemind.command_filter.region_files import to_geojson
from safemind.command_filter.scene import Scene
from safemind.command_filter.surroundings import Surroundings
from safemind.deploy.latency import Deadlines
from safemind.deploy.log import Log, read_log
from safemind.deploy.maps.files import load_map
from safemind.deploy.updates import Updates
from safemind.runtime import Region, load_regions

PIT = Region.polygon("pit", [(1, 1), (2, 1), (2, 2)])


def next_notes(updates):
    deadline = time.monotonic() + 30
    while not (notes := list(updates.apply())):
        assert time.monotonic() < deadline
        time.sleep(0.005)
    return notes


def test_updates_are_built_off_the_control_thread_and_take_effect_between_ticks(tmp_path, monkeypatch):
    (file := tmp_path / "map.json").write_text(json.dumps(to_geojson([])))
    surroundings, said, builders = Surroundings(), queue.SimpleQueue(), set()
    updates, build = Updates(surroundings, said.put), Scene.__init__
    updates.begin(file, False, [])
    assert [topic for topic, _ in updates.apply()] == ["/regions"]
    monkeypatch.setattr(Scene, "__init__", lambda *args: builders.add(threading.current_thread()) or build(*args))
    with updates.running():
        surroundings.clock = 100.0
        (tmp_path / "new").write_text(json.dumps(to_geojson([PIT])))
        (tmp_path / "new").replace(file)
        ((_, message),) = next_notes(updates)
        assert surroundings.known.perceived_age(100.0) == pytest.approx(message["age"]) and message["age"] > 0

        updates.instruct("keep 2 m from the pit")
        assert "2 m" in said.get(timeout=30) and not surroundings.book.rules
        surroundings.clock = 105.0
        assert next_notes(updates)[0][0] == "/instruction" and surroundings.known.perceived_age(105.0) > 5
        assert [duty.rule.distance for duty in surroundings.duties] == [2]

        file.write_text("{")
        assert "stay as they were" in said.get(timeout=30) and not list(updates.apply())
    assert builders and threading.current_thread() not in builders


@pytest.mark.slow
def test_a_maps_image_reads_the_same_in_a_process_of_its_own(tmp_path):
    image, description = tmp_path / "map.pgm", tmp_path / "map.yaml"
    image.write_bytes(b"P5 8 8 255 " + bytes(0 if cell in (9, 10, 45) else 254 for cell in range(64)))
    thresholds = "negate: 0\noccupied_thresh: 0.65\nfree_thresh: 0.2"
    description.write_text(f"image: map.pgm\nresolution: 0.5\norigin: [1, 2, 0]\n{thresholds}\ncolour: red")
    with pytest.warns(UserWarning, match="colour"):
        expected = load_regions(description)
    with pytest.warns(UserWarning, match="colour"):
        assert to_geojson(load_map(description)) == to_geojson(expected) and len(expected) == 2
    image.unlink()
    with pytest.raises(ValueError, match=r"map\.pgm"):
        load_map(description)


def test_an_update_that_is_lost_raises_in_the_control_loop():
    updates = Updates(Surroundings(), print)
    with updates.running(), pytest.raises(RuntimeError, match="ZeroDivisionError"):
        updates.set_regions(lambda: 1 / 0, mapped=True)
        next_notes(updates)


def assert_foxglove_takes(schema):
    """Its reader wants an object's properties, and takes an array only of plain values or of objects."""
    assert schema["type"] == "object"
    for field in schema["properties"].values():
        item = field["items"] if field["type"] == "array" else field
        if item["type"] not in ("boolean", "string", "number", "integer"):
            assert_foxglove_takes(item)


@pytest.mark.parametrize("first", [[], [PIT], [Region.circle('"features":[]', (0, 0), 1), PIT]])
def test_the_log_holds_whole_polygons_under_a_schema_that_foxglove_takes(tmp_path, first):
    messages = [{"regions": to_geojson(regions), "mapped": True} for regions in (first, [PIT, PIT])]
    with closing(Log(tmp_path / "run.mcap", {"gains": ((1, 2),), "names": ("a",)})) as log:
        for message in messages:
            log.add(0.0, ("/regions", message))
    assert [message for _, message in read_log(tmp_path / "run.mcap")][1:] == messages
    with (tmp_path / "run.mcap").open("rb") as file:
        header, regions = (json.loads(schema.data) for schema in make_reader(file).get_summary().schemas.values())
    assert_foxglove_takes(header)
    assert_foxglove_takes(regions)
    assert regions["properties"]["mapped"] == {"type": "boolean"} and header["properties"]["names"]["type"] == "array"


def test_every_period_that_passes_without_a_command_is_a_missed_deadline_with_a_cause():
    deadlines = Deadlines(period=5)
    for woke_late, ran, computed in [(1, 3, 3), (15, 1, 1), (0, 6, 5), (1, 10, 1)]:
        deadlines.add(woke_late, ran, computed)
    assert (deadlines.total, deadlines.missed) == (7, {"waking late": 3, "computing": 1, "being interrupted": 2})
