"""The real models, on real photographs from scikit-image. Its `data` module credits each."""

import contextlib

import numpy as np
import pytest
import shapely
from skimage import data

from commands import BIN, run
from safemind.command_filter.labels import read_label
from safemind.perception.frame import camera_mount
from safemind.runtime import Detector, DetectorProcess

pytestmark = pytest.mark.slow
LEVEL = camera_mount(0, 0, 1, 0, 0, 0)


@pytest.fixture(scope="module")
def detector():
    return Detector.load()


def flat(photograph):
    height, width = photograph.shape[:2]
    return photograph, np.full((height, width), 2.0), [[500, 0, width / 2], [0, 500, height / 2], [0, 0, 1]], LEVEL


def test_the_motorcycles_region_covers_it_and_little_else(detector):
    """The frame is Middlebury's, by Scharstein et al. The motorcycle is all that stands within 2.9 m of the camera."""
    rgb, _, disparity = data.stereo_motorcycle()
    intrinsics = np.array([[994.978, 0, 311.193], [0, 994.978, 254.877], [0, 0, 1]])
    depth = np.nan_to_num(994.978 * 0.193001 / (disparity + 31.086))
    rows, columns = np.indices(depth.shape)
    points = np.dstack([columns, rows, np.ones_like(rows)]) @ np.linalg.inv(intrinsics).T * depth[..., None]
    floor = points[470:][depth[470:] > 0]
    down = np.linalg.svd(floor - floor.mean(0), full_matrices=False)[2][2]
    down *= np.sign(down[1])
    pose = camera_mount(0, 0, down @ floor.mean(0), np.arcsin(down[0]), np.arcsin(down[2]), 0)
    world = points[depth > 0] @ pose[:3, :3].T + pose[:3, 3]
    own = world[(world[:, 2] > 0.08) & (world[:, 0] < 2.9), :2]

    region = max(detector.regions(rgb, depth, intrinsics, pose), key=lambda region: region.confidence)
    covered, area = (region.signed_distance(own[::10]) < 0).mean(), shapely.Polygon(region.rings[0]).area
    true_area = shapely.multipoints(own[own[:, 0] < np.quantile(own[:, 0], 0.995)]).convex_hull.area
    print(f"covers {covered:.2%} of its points, with {area:.2f} m² against {true_area:.2f}")
    assert region.label == "motorcycle" and covered > 0.99 and area < 1.6 * true_area


@pytest.mark.parametrize(("photograph", "thing"), [(data.astronaut, "person"), (data.chelsea, "animal")])
def test_people_and_animals_are_hard_barriers_of_their_kind(detector, photograph, thing):
    sure = [region for region in detector.regions(*flat(photograph())) if region.confidence > 0.7]
    assert [read_label(region.label).things for region in sure] == [(thing,)]
    assert sure[0].signed_distance([[0, 0]]) == pytest.approx(2, abs=0.1)


def test_an_open_vocabulary_looks_for_what_it_is_told_in_a_process_that_survives_bad_pictures():
    rgb, depth, *camera = flat(data.rocket())
    with contextlib.closing(DetectorProcess("google/owlvit-base-patch32")) as process:
        with pytest.raises(ValueError, match="millimetres"):
            process.regions(rgb, 1e3 * depth, *camera, 0.0)
        assert "rocket" not in [region.label for region in process.regions(rgb, depth, *camera, 0.0)]
        assert "rocket" in [region.label for region in process.regions(rgb, depth, *camera, 1.0, ["rocket"])]
    with pytest.raises(ValueError, match="process has ended"):
        process.regions(rgb, depth, *camera, 2.0)


def test_a_model_that_cannot_be_loaded_is_named(tmp_path):
    (tmp_path / "config.json").write_text('{"model_type": "detr"}')
    (tmp_path / "pytorch_model.bin").write_bytes(b"a pickle is never opened")
    for folder in (tmp_path, tmp_path / "absent"):
        with pytest.raises(ValueError, match=f"{folder.name}' cannot be loaded"):
            Detector.load(folder)


def test_from_its_camera_alone_the_robot_keeps_its_distance_from_a_person_who_crosses(tmp_path):
    words = ["--scenario", "camera", "--set", "duration=10", "--episodes", 1, "--workers", 1, "--output", tmp_path]
    said = run(BIN / "safemind", "evaluate", "a1", *words).stdout.split("unfiltered:")
    assert "Compliance 100.00%" in said[0] and "Compliance 100.00%" not in said[1]
