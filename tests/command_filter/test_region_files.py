"""Files as ROS and GIS tools write them. A warning that a test does not expect fails it."""

import json

import numpy as np
import pytest
from PIL import Image

from lagging import at, fresh_shield
from safemind.runtime import Region, load_regions

pytestmark = pytest.mark.filterwarnings("error")
SQUARE = [[0, 0], [2, 0], [2, 2], [0, 2], [0, 0]]
POLYGON = {"type": "Polygon", "coordinates": [SQUARE]}
YAML = {"image": "map.pgm", "resolution": 0.1, "origin": "[-1.0, 2.0, 0]", "negate": 0}
YAML |= {"occupied_thresh": 0.65, "free_thresh": 0.196}
GRID = np.kron([[0, 254, 254, 205], [254, 254, 254, 254], [254, 128, 254, 0]], np.ones((4, 4))).astype(np.uint8)


def covered(regions, points):
    return np.any([region.signed_distance(points) < 0 for region in regions], axis=0)


def save_map(folder, pixels=GRID, name="map.yaml", **changes):
    Image.fromarray(pixels).save(folder / "map.pgm")
    (folder / name).write_text("".join(f"{key}: {value}\n" for key, value in (YAML | changes).items() if value != ""))
    return folder / name


def cells(regions, yaw=0.0, shape=GRID.shape):
    """Which cells' centres they cover, with rows from the top."""
    rows, columns = np.indices(shape)
    points = -1 + 2j + 0.1 * (columns + 0.5 + 1j * (shape[0] - rows - 0.5)) * np.exp(1j * yaw)
    return covered(regions, np.c_[points.real.ravel(), points.imag.ravel()]).reshape(shape)


@pytest.mark.parametrize("file", ["map.yaml", "map.pgm"])
@pytest.mark.parametrize(("yaw", "negate"), [(0, 0), (0.7, 1), (-3, "false")])
def test_either_file_of_a_ros_map_loads_as_ros_reads_it(tmp_path, file, yaw, negate):
    save_map(tmp_path, 255 - GRID if negate == 1 else GRID, origin=f"[-1, 2, {yaw}]", negate=negate, resolution="1e-1")
    regions = load_regions(tmp_path / file)
    assert np.array_equal(cells(regions, yaw), GRID != 254) and {r.label for r in regions} == {"obstacle"}
    assert {region.confidence for region in regions} == {1}


def test_a_ros_maps_modes_and_thresholds(tmp_path):
    assert np.array_equal(cells(load_regions(save_map(tmp_path, unknown="free"))), GRID == 0)
    assert np.array_equal(cells(load_regions(save_map(tmp_path, unknown="free", occupied_thresh=0.4))), GRID <= 128)
    assert np.array_equal(cells(load_regions(save_map(tmp_path, free_thresh=0.25))), GRID != 254)
    scaled = load_regions(save_map(tmp_path, mode="scale", free_thresh=0.25, occupied_thresh=0.75, label="pit"))
    assert sorted((region.label, region.confidence) for region in scaled) == [("pit", 0.5), ("pit", 1), ("pit", 1)]
    raw = load_regions(save_map(tmp_path, np.uint8([[0, 100, 0, 40, 0, 255]]), mode="raw"))
    assert sorted(region.confidence for region in raw) == [0.4, 1, 1]


def test_a_ros_map_is_found_wherever_it_was_saved(tmp_path):
    save_map(tmp_path, name="Keepout.YML", image="MAP.pgm")
    assert np.array_equal(cells(load_regions(tmp_path / "map.pgm")), GRID != 254)
    with pytest.warns(UserWarning, match="map.pgm beside it is read.*no effect: 'author'"):
        assert len(load_regions(save_map(tmp_path, image="/home/someone/map.pgm", author="x"))) == 4


def test_a_ros_map_is_not_inverted_by_a_masks_settings(tmp_path):
    description = save_map(tmp_path, np.where(GRID == 128, 0, GRID))
    (tmp_path / "map.toml").write_text("resolution = 0.1\norigin = [-1, 2]")
    with pytest.warns(UserWarning, match="map.toml is ignored"):
        assert np.array_equal(cells(load_regions(tmp_path / "map.pgm")), GRID != 254)
    description.unlink()
    with pytest.raises(ValueError, match="looks like a ROS map"):
        load_regions(tmp_path / "map.pgm")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"negate": ""}, "negate is missing"),
        ({"negate": 2}, "Unknown negate"),
        ({"origin": "[0, 0]"}, r"origin must be \[x, y, yaw\]"),
        ({"origin": "[0, 0, 90]"}, "yaw, in radians"),
        ({"origin": "[0, 0"}, "not valid YAML"),
        ({"resolution": "0,05"}, "resolution must be a number"),
        ({"resolution": "0.1\nresolution: 0.2"}, "resolution twice"),
        ({"occupied_thresh": 65}, "occupied_thresh must be"),
        ({"free_thresh": 0.9}, "swapped"),
        ({"image": "other.pgm"}, "other.pgm, is not there"),
        ({"modes": "raw"}, "Did you mean 'mode'"),
    ],
)
def test_a_bad_ros_map_is_named(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        load_regions(save_map(tmp_path, **changes))


@pytest.mark.slow
def test_a_warehouse_of_500_patches_works(tmp_path):
    pixels = np.zeros((2048, 2048), np.uint8)
    pixels[4:-4, 4:-4] = 254
    for row, column in np.ndindex(20, 25):
        pixels[60 + 96 * row :][:30, 60 + 78 * column :][:, :20] = 0
    regions = load_regions(save_map(tmp_path, pixels, resolution=0.05, origin="[0, 0, 0]"))
    shield, rack = fresh_shield(regions), (0.05 * (60 + 78 * 12), 0.05 * (2048 - 75 - 96 * 9))
    shield.detours = False
    speeds = [shield.filter_command(at(place), (0.8, 0, 0))[0] for place in np.add(rack, [(-0.6, 0), (-0.6, 2.4)])]
    assert len(regions) == 501 and speeds[0] < 0.1 and speeds[1] == 0.8
    assert shield.filter_command(at((101.6, 50)), (0.8, 0, 0))[0] < 0.1


def test_class_numbers_are_named_or_reported(tmp_path):
    def load(numbers, settings=""):
        Image.fromarray(np.kron(numbers, np.ones((4, 4))).astype(np.uint8)).save(tmp_path / "mask.png")
        (tmp_path / "mask.toml").write_text(f"resolution = 0.1\norigin = [0, 0]\n{settings}")
        return [region.label for region in load_regions(tmp_path / "mask.png")]

    with pytest.raises(ValueError, match="such as 5, are all too faint"):
        load([[0, 5]])
    with pytest.warns(UserWarning, match="16 faint pixels, with values such as 5"):
        assert load([[255, 0, 5]]) == ["hazard"]
    assert load([[9, 0, 5, 7]], '[classes]\n5 = "person"\n7 = ""\n9 = "mud"') == ["person", "mud"]
    with pytest.raises(ValueError, match="pixels of class 9"):
        load([[9, 0, 5]], '[classes]\n5 = "person"')


def feature(geometry=POLYGON, **properties):
    return {"type": "Feature", "geometry": geometry, "properties": properties or None}


def collection(*features, **members):
    return {"type": "FeatureCollection", "features": features, **members}


@pytest.fixture
def load(tmp_path):
    def load(document, encoding="utf-8", **options):
        text = document if isinstance(document, str) else json.dumps(document, ensure_ascii=False, indent=1)
        (tmp_path / "a.geojson").write_bytes(text.encode(encoding))
        return load_regions(tmp_path / "a.geojson", **options)

    return load


@pytest.mark.parametrize(
    ("document", "labels"),
    [
        (collection(feature(Name="pit", fid=1, label=None, ceiling=None, note=""), name="layer"), ["pit"]),
        (collection(feature(), feature(**{"stroke-width": 2, "fill": "#555"})), ["obstacle"] * 2),
        (POLYGON, ["obstacle"]),
        ([feature(label=7, confidence="0.9")], ["7"]),
        (f"{json.dumps(feature(label='a'))}\n\x1e{json.dumps(feature(label='b'))}\n", ["a", "b"]),
        (feature({"type": "GeometryCollection", "geometries": [POLYGON] * 2}, label="mud"), ["mud"] * 2),
        (feature({"type": "LineString", "coordinates": [[1, -3, 0], [1, 3, 0]]}, name="fence"), ["fence"]),
        (feature({"type": "MultiLineString", "coordinates": [[[0, 0], [3, 0]]]}, width=2.2), ["obstacle"]),
    ],
)
def test_geojson_loads_as_tools_write_it(load, document, labels):
    regions = load(document)
    assert [region.label for region in regions] == labels
    assert covered(regions, [(1, 1), (-2, 1)]).tolist() == [True, False]


@pytest.mark.parametrize(
    ("document", "message", "point"),
    [
        (feature({"type": "Polygon", "coordinates": [SQUARE, np.add(SQUARE, 20).tolist()]}), "ring outside", (21, 21)),
        (feature({"type": "Polygon", "coordinates": [SQUARE[:-1] * 2]}), "crosses itself", (1, 1)),
        (feature(label="mud", name="pit", height=2), "no effect: 'name', 'height'", (1, 1)),
        (feature() | {"title": "pit"}, "no effect: 'title'", (1, 1)),
        (feature(radius=3), "no effect: 'radius'", (1, 1)),
        (collection(feature(None, label="pit"), feature()), "Feature 1 has no shape", (1, 1)),
        (collection(feature({"type": "Point", "coordinates": [5, 5]}), feature()), "no radius", (1, 1)),
        (feature({"type": "Point", "coordinates": [1, 1, 4]}, radius=1), "Heights", (1, 1)),
        (collection(feature(), crs={"properties": {"name": "EPSG:32632"}}), "crs.*is ignored", (1, 1)),
    ],
)
def test_nothing_is_dropped_without_a_word(load, document, message, point):
    with pytest.warns(UserWarning, match=message):
        assert covered(load(document), [point])


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (feature(label="tunnel", cieling=0.3), "Feature 1: .*'cieling'. Did you mean 'ceiling'"),
        (feature(lable="person"), "Did you mean 'label'"),
        (json.dumps(feature(label="person")).replace('"label"', '"label": "mud", "label"'), "'label' is given twice"),
        (collection(feature(), units="ft"), "Unknown units 'ft'"),
        (collection(feature(), crs={"properties": {"name": "urn:ogc:def:crs:EPSG::3857"}}), "Web Mercator"),
        ("", "not valid JSON"),
    ],
)
def test_what_may_be_a_slip_is_refused(load, document, message):
    with pytest.raises(ValueError, match=message):
        load(document)


def test_a_hole_outside_its_polygon_is_refused():
    with pytest.raises(ValueError, match="is not inside it"):
        Region.polygon("pit", SQUARE, [np.add(SQUARE, 20)])


PIT = feature({"type": "Polygon", "coordinates": [(np.array(SQUARE) * 1e-4 + (8, 45)).tolist()]}, label="pit")


@pytest.mark.parametrize(
    "document",
    [
        PIT,
        collection(PIT, format_version=1),
        collection(PIT, feature(label="mud")),
        feature({"type": "Point", "coordinates": [-0.1276, 51.5072]}, label="pit", radius=5),
        feature({"type": "MultiPoint", "coordinates": [[3.001, 1], [3.002, 1]]}, label="pit", radius=5),
        collection(
            feature({"type": "Point", "coordinates": [8, 45]}, label="pit", radius=5), crs={"name": "OGC:CRS84"}
        ),
    ],
)
def test_longitude_and_latitude_are_refused_by_name(load, document):
    with pytest.raises(ValueError, match="longitude and latitude"):
        load(document)
    assert load(document | {"units": "m"})


def test_longitude_and_latitude_are_projected_about_an_origin(load):
    """At 45°, a degree of WGS 84 is 78,847 m to the east and 111,132 m to the north."""
    origin, corner = {"longitude": 8, "latitude": 45}, 2e-4 * np.array([78847, 111132])
    np.testing.assert_allclose(load(PIT | {"geo_origin": origin})[0].rings[0][2], corner, atol=1e-3)
    facing_north = load(PIT, geo_origin=origin | {"yaw": np.pi / 2})[0].rings[0][2]
    np.testing.assert_allclose(facing_north, corner[::-1] * (1, -1), atol=1e-3)
    with pytest.raises(ValueError, match="longitude, then latitude"):
        load(PIT, geo_origin={"longitude": 45, "latitude": 8})


@pytest.mark.parametrize(
    ("label", "encoding"), [("человек", "cp1251"), ("人", "gbk"), ("člověk", "cp1250"), ("café", "cp1252")]
)
def test_a_label_in_a_code_page_is_refused_with_its_line(load, label, encoding):
    with pytest.raises(ValueError, match="not UTF-8 text, at line 31. Save it as UTF-8"):
        load(feature(label=label), encoding)
    assert [load(feature(label=label), form)[0].label for form in ("utf-8", "utf-16-be", "utf-32-le")] == [label] * 3
