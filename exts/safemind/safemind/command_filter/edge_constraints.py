"""The command QP's constraints for the edges of regions."""

from typing import NamedTuple

import numpy as np

from safemind.command_filter.constraints import (
    HARD_CONFIDENCE,
    NO_CONSTRAINTS,
    RESPONSE_TIME,
    TRACKING_RANGE,
    Constraints,
)
from safemind.command_filter.footprint import Footprint
from safemind.command_filter.gains import Gains
from safemind.command_filter.outlines import ranges
from safemind.command_filter.scene import KEEP_IN
from safemind.command_filter.view import CENTRE, View

_SECTORS = 10
_SOFTENING = 4.0
"""A constraint's softness, for a region with half of `HARD_CONFIDENCE`."""


class Motion(NamedTuple):
    """Vectors are complex, in the world's axes."""

    heading: complex
    velocity: complex
    fastest: float
    """The most that the QP could ask of any point of the footprint [m/s]."""


def edge_constraints(view: View, fences: np.ndarray, gains: Gains, body: Footprint, motion: Motion) -> Constraints:
    """For each of the duties `fences`, and each disc of the footprint, the nearest edge in each direction.

    An edge so far off that no command could break its constraint gets none.
    """
    bound, heading, velocity = view.duties["region"][fences], motion.heading, motion.velocity
    sides, reaches = np.zeros(len(view.regions)), np.full(len(view.regions), -np.inf)
    sides[bound] = np.where(view.duties["kind"][fences] == KEEP_IN, -1, 1)
    paces, alpha, kappa = np.abs(view.regions["velocity"]), gains.alpha[fences], gains.kappa[fences]
    braking = (motion.fastest + paces[bound] + kappa * TRACKING_RANGE[1]) / alpha
    np.maximum.at(reaches, bound, gains.margin[fences] + braking + kappa * view.regions["uncertainty"][bound])
    reaches += view.stale + view.regions["radius"] + RESPONSE_TIME * (paces + abs(velocity)) + body.radius
    wrong = sides * view.distances < 0
    reaches[wrong.any(0)] = np.inf
    near = (view.lengths.min(0) < reaches[view.capsules["region"]]).nonzero()[0]
    if not len(near):
        return NO_CONSTRAINTS
    disc, capsule = _nearest_edges(view, near, wrong)
    # A region may have several duties, and each gets all of its edges. The duties are in the order of their regions.
    owner, counts = view.capsules["region"][capsule], np.bincount(bound, minlength=len(sides))
    firsts, counts = (counts.cumsum() - counts)[owner], counts[owner]
    duty = fences[ranges(firsts, counts)]
    disc, capsule, owner = disc.repeat(counts), capsule.repeat(counts), owner.repeat(counts)

    regions, side = view.regions.take(owner), sides[owner]
    vector, left = view.vectors[disc, capsule], 1j * heading
    length, sign = np.abs(vector), np.where(view.inside[disc, owner], -side, side)
    normal = sign * np.where(length > 1e-9, vector / np.maximum(length, 1e-9), left)
    drift = (normal * regions["velocity"].conj()).real
    return Constraints(
        normal=normal,
        lever=body.offsets[disc] * (normal * left.conjugate()).real,
        gap=sign * length - view.capsules["thickness"][capsule] - side * regions["radius"] - body.radius,
        closing=drift - (normal * velocity.conjugate()).real,
        drift=drift,
        uncertainty=regions["uncertainty"],
        softness=_SOFTENING * np.maximum(0.0, HARD_CONFIDENCE / regions["confidence"] - 1),
        share=np.ones(len(duty)),
        margin=gains.margin[duty] + view.stale[owner],
        alpha=gains.alpha[duty],
        kappa=gains.kappa[duty],
        duty=duty,
    )


def _nearest_edges(view: View, near: np.ndarray, wrong: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Discs, and capsules among those `near`. `wrong` flags each disc that is on the wrong side of a region's edge."""
    owners, (discs, count) = view.capsules["region"][near], wrong.shape
    vectors, lengths = view.vectors.take(near, 1), view.lengths.take(near, 1).ravel()
    sizes = np.maximum(np.abs(vectors), 1e-9)
    turns = np.arctan2(vectors.imag / sizes, vectors.real / sizes) * (_SECTORS / (2 * np.pi))
    sectors = np.rint(turns).astype(int) + _SECTORS // 2
    sectors[(sectors == _SECTORS) | wrong.take(owners, 1)] = 0
    groups = (sectors + _SECTORS * (np.arange(discs)[:, None] + discs * owners)).ravel()
    least, winners = np.full(count * discs * _SECTORS, np.inf), np.full((count, discs, _SECTORS), -1)
    np.minimum.at(least, groups, lengths)
    # Backwards, so that the first of equals wins.
    nearest = (lengths == least[groups]).nonzero()[0][::-1]
    winners.ravel()[groups[nearest]] = nearest

    if wrong.any():
        # On the wrong side, only the nearest way out of all counts. Discs that chose differently would cancel out.
        within = wrong.all(0) | (wrong[CENTRE] & ~view.regions["is_circle"])
        winners[within, :CENTRE] = winners[within, CENTRE + 1 :] = -1
    disc, capsule = np.divmod(winners[winners >= 0], len(near))
    return disc, near[capsule]
