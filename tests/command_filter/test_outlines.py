"""The index against Shapely, and the work that it saves."""

import numpy as np
import pytest
import shapely

from lagging import at, box, fresh_shield
from safemind.command_filter.regions import MAX_RINGS, MAX_VERTICES
from safemind.command_filter.surroundings import Surroundings
from safemind.command_filter.view import look
from safemind.runtime import Region

DISCS = np.array([-0.2, 0, 0.2]) * np.exp(0.7j)


def blobs(count, vertices, spread, seed=0):
    random, turns = np.random.default_rng(seed), np.linspace(0, 2 * np.pi, vertices, endpoint=False)
    radii = 0.4 + 0.1 * np.sin(random.integers(2, 9, (count, 1)) * turns + random.uniform(0, 6, (count, 1)))
    points = radii * np.exp(1j * turns) + random.uniform(-spread, spread, (count, 2)) @ np.array([[1], [1j]])
    return [Region.polygon("obstacle", np.c_[ring.real, ring.imag]) for ring in points]


def seen(regions, position):
    surroundings = Surroundings()
    surroundings.set_regions(regions, mapped=True)
    return [look(surroundings.known.scene, place, DISCS, 0, 0) for place in position]


@pytest.mark.parametrize(("count", "vertices"), [(3, 9), (250, 20), (30, 2000), (1, 30000)])
def test_the_nearest_distance_is_never_overstated_and_is_close(count, vertices):
    regions, places = (
        blobs(count, vertices, count**0.5 / 2),
        np.random.default_rng(1).uniform(-1.5, 1.5, (25, 2)) @ [1, 1j],
    )
    shapes = np.array([shapely.Polygon(region.rings[0]) for region in regions])[:, None]
    for place, view in zip(places, seen(regions, places), strict=True):
        points = shapely.points(np.c_[(place + DISCS).real, (place + DISCS).imag])
        signs = np.where(shapely.contains(shapes, points), -1, 1)
        true, found = (signs * shapely.distance(shapely.boundary(shapes), points)).min(0), view.distances.min(1)
        assert (found[true > 0] <= true[true > 0] + 1e-9).all()
        np.testing.assert_allclose(found, true, atol=0.012, rtol=0.03)


def test_a_room_is_a_hole_in_its_walls():
    rooms = [
        np.array([(x, y), (x + 3, y), (x + 3, y + 3), (x, y + 3)]) for x in range(0, 48, 4) for y in range(0, 48, 4)
    ]
    walls = Region.polygon("wall", [(-1, -1), (48, -1), (48, 48), (-1, 48)], rooms)
    in_room, in_wall = seen([walls], [21 + 21.5j, 23.4 + 21.5j])
    assert in_room.distances[1] == pytest.approx(1) and in_room.surrounds.all()
    assert in_wall.distances[1] == pytest.approx(-0.4) and not in_wall.surrounds.any()


@pytest.mark.slow
@pytest.mark.parametrize("count", [256, MAX_RINGS])
def test_a_look_at_the_limit_takes_a_few_hundred_pieces(count):
    (view,) = seen(blobs(count, MAX_VERTICES // count, 6), [0.1j])
    assert 50 < len(view.capsules) < 500


def test_what_is_left_out_of_a_look_still_limits_the_speed():
    puddles = [box("puddle", -1 - n / 100, 1, -1, 1) for n in range(200)]
    shield = fresh_shield(puddles, "max 0.5 m/s on the wet floor")
    assert 0.29 < shield.filter_command(at((0, 0)), (0.9, 0, 0))[0] < 0.5


def test_a_set_past_the_limit_is_refused():
    with pytest.raises(ValueError, match="the limit is 4,096"):
        fresh_shield([Region.circle("box", (0, 0), 1)] * (MAX_RINGS + 1))
