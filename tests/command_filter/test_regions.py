import json

import numpy as np
import pytest
from matplotlib.path import Path as Outline
from PIL import Image

from safemind.command_filter.region_files import from_geojson, to_geojson
from safemind.runtime import Region, load_regions, regions_from_mask

SQUARE = [[0, 0], [2, 0], [2, 2], [0, 2]]


@pytest.mark.parametrize("seed", range(4))
def test_the_distance_to_a_concave_polygon_with_a_hole_matches_dense_sampling(seed):
    random, turns = np.random.default_rng(seed), np.linspace(0, 2 * np.pi, 11, endpoint=False)
    outline = (random.uniform(0.6, 2, (11, 1)) * np.c_[np.cos(turns), np.sin(turns)])[:: 1 - 2 * (seed % 2)]
    hole, points = np.array(SQUARE) / 5 - 0.2, random.uniform(-2.5, 2.5, (300, 2))
    along = np.linspace(0, 1, 400)[:, None, None]
    edges = np.concatenate([(ring + along * (np.roll(ring, 1, 0) - ring)).reshape(-1, 2) for ring in (outline, hole)])
    inside = Outline(outline).contains_points(points) & ~Outline(hole).contains_points(points)
    expected = np.linalg.norm(points[:, None] - edges, axis=2).min(1) * np.where(inside, -1, 1)
    np.testing.assert_allclose(Region.polygon("x", outline, [hole]).signed_distance(points), expected, atol=3e-3)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding):
    regions = [Region.circle("café", (1, 2), 0.5, velocity=(0.1, 0)), Region.polygon("mud", SQUARE, confidence=0.4)]
    text = (
        json.dumps(to_geojson(regions), indent=1, ensure_ascii=False)
        .replace("\n", "\r\n")
        .replace('"label"', '"Label"')
    )
    (tmp_path / "A.GEOJSON").write_bytes(text.replace("Polygon", "POLYGON").encode(encoding))
    assert to_geojson(load_regions(tmp_path / "A.GEOJSON")) == to_geojson(regions)


@pytest.mark.parametrize(
    ("geometry", "properties", "message"),
    [
        ({"type": "Point", "coordinates": [0, 0]}, {"label": "a", "radius": -1}, "radius must be"),
        ({"type": "Polygon", "coordinates": [SQUARE]}, {"label": ["a"]}, "label must be"),
        ({"type": "Polygon", "coordinates": SQUARE}, {"label": "a"}, "not nested"),
        ({"type": "Polygon", "coordinates": [[[0, 0], [1, 1], [2, 2]]]}, {"label": "a"}, "not on one line"),
        ({"type": "Curve", "coordinates": SQUARE}, {"label": "a"}, "Unknown geometry"),
        ({"type": "Polygon", "coordinates": [SQUARE]}, {"label": "a", "confidence": 80}, "confidence must be"),
        ({"type": "Point", "coordinates": [0, float("nan")]}, {"label": "a", "radius": 1}, "must be finite"),
        ({"type": "MultiPoint", "coordinates": [[0, 0]] * 9000}, {"label": "a", "radius": 1}, "limit of 4,096"),
    ],
)
def test_a_bad_feature_is_named(geometry, properties, message):
    with pytest.raises(ValueError, match=message):
        from_geojson({"type": "Feature", "geometry": geometry, "properties": properties})


def test_a_mask_becomes_polygons_in_the_right_place(tmp_path):
    x, y = np.meshgrid(np.arange(80) * 0.05 - 0.975, np.arange(60)[::-1] * 0.05 + 2.025)
    ring, bar = np.abs(np.hypot(x, y - 4) - 0.6) < 0.2, (x > 2) & (y < 2.5)
    Image.fromarray(np.uint8(255 * ring + 128 * bar)).convert("RGB").save(tmp_path / "map.PNG")
    with pytest.raises(ValueError, match="needs map.toml"):
        load_regions(tmp_path / "map.PNG")
    (tmp_path / "map.toml").write_text('resolution = 0.05\norigin = [-1, 2]\nlabel = "wet floor"')
    faint, bright = sorted(load_regions(tmp_path / "map.PNG"), key=lambda region: region.confidence)
    assert (faint.confidence, bright.confidence, bright.label) == (pytest.approx(0.5, abs=0.01), 1, "wet floor")
    for region, mask in ((bright, ring), (faint, bar)):
        assert np.array_equal(region.signed_distance(np.c_[x.ravel(), y.ravel()]) < 0, mask.ravel())
    assert len(faint.rings[0]) <= 8 and len(regions_from_mask([[0, 1]], 0.1)) == 1
    with pytest.raises(ValueError, match="separate patches"):
        regions_from_mask(np.kron(np.ones((91, 91)), [[1, 0], [0, 0]]), 0.1)
