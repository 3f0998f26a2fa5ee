"""Primitives that stand in for collision meshes: a box for the trunk, a capsule for a limb, a sphere for a foot."""

import math
from pathlib import Path

import numpy as np

from safemind.common.errors import UserError
from safemind.robots.description import Shape

MAX_MESH_BYTES = 1 << 26
_STL_HEADER = 84
_STL_FACE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def find_mesh(filename: str, urdf: Path) -> Path:
    """A `package://NAME/...` path is looked for under each folder above the URDF, with and without NAME."""
    scheme, _, name = filename.rpartition("://")
    path = Path(name)
    candidates = [urdf.parent / path]
    if scheme == "package":
        candidates = [folder / tail for folder in urdf.parents for tail in (path, Path(*path.parts[1:]))]
    found = next((candidate for candidate in candidates if candidate.is_file()), None)
    if found is None:
        raise UserError(f"{urdf} names the mesh {filename}, which is not in any folder above it.")
    return found


def read_triangles(path: Path) -> np.ndarray:
    """(faces, 3 corners, xyz)."""
    if path.stat().st_size > MAX_MESH_BYTES:
        raise UserError(f"{path} is larger than the limit of {MAX_MESH_BYTES:,} bytes for a collision mesh.")
    data = path.read_bytes()
    faces = int.from_bytes(data[_STL_HEADER - 4 : _STL_HEADER], "little")
    if len(data) == _STL_HEADER + faces * _STL_FACE.itemsize:
        # Binary STL is read here because trimesh imports scipy, which Isaac Lab forbids before its app has started.
        triangles = np.frombuffer(data, _STL_FACE, offset=_STL_HEADER)["corners"].astype(float)
    else:
        import trimesh

        try:
            triangles = np.array(trimesh.load_mesh(path).triangles)
        except Exception as error:  # each format's reader has errors of its own
            raise UserError(f"The mesh {path} cannot be read: {error}") from error
    if len(triangles) < 4 or not np.isfinite(triangles).all() or not _tetrahedra(triangles)[1].sum() > 0:
        raise UserError(f"The mesh {path} encloses nothing.")
    return triangles


def fit_sphere(triangles: np.ndarray) -> Shape:
    """The least-squares sphere through the vertices, so that a foot which is only a cap keeps its curvature."""
    points = np.unique(triangles.reshape(-1, 3), axis=0)
    solution = np.linalg.lstsq(np.c_[2 * points, np.ones(len(points))], (points**2).sum(1), rcond=None)[0]
    centre = solution[:3]
    return Shape("sphere", (math.sqrt(solution[3] + centre @ centre),), centre, np.eye(3))


def fit_box(triangles: np.ndarray) -> Shape:
    """Along the mesh's own axes, with the solid's centroid and its variance along each."""
    centroid, covariance = _moments(triangles)
    return Shape("box", tuple(np.sqrt(3 * np.diag(covariance)).tolist()), centroid, np.eye(3))


def fit_capsule(triangles: np.ndarray) -> Shape:
    """Along the solid's longest principal axis, as long as the mesh, and with the solid's variance across it."""
    centroid, covariance = _moments(triangles)
    variances, axes = np.linalg.eigh(covariance)
    radius = 2 * float(variances[0] * variances[1]) ** 0.25
    along = (triangles - centroid) @ axes[:, 2]
    middle, half = centroid + axes[:, 2] * (along.max() + along.min()) / 2, float(np.ptp(along)) / 2
    if half <= radius:
        return Shape("sphere", (half,), middle, np.eye(3))
    return Shape("capsule", (radius, half - radius), middle, axes * [np.linalg.det(axes), 1, 1])


def _tetrahedra(triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners and volumes of those between each face and a point inside. They fill a convex mesh exactly."""
    apex = triangles.mean((0, 1))
    corners = np.concatenate([triangles, np.broadcast_to(apex, (len(triangles), 1, 3))], axis=1)
    return corners, np.abs(np.linalg.det(triangles - apex)) / 6


def _moments(triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centroid and the covariance of the solid."""
    corners, volumes = _tetrahedra(triangles)
    shares = volumes / volumes.sum()
    centroid = shares @ corners.mean(1)
    arms = corners - centroid
    sums = arms.sum(1)
    products = np.einsum("tci,tcj->tij", arms, arms) + sums[:, :, None] * sums[:, None]
    return centroid, np.einsum("t,tij->ij", shares, products) / 20
