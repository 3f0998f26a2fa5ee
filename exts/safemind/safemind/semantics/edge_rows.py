"""The command QP's rows for the edges of regions."""

import numpy as np

from safemind.semantics.command_rows import HARD_CONFIDENCE, Rows
from safemind.semantics.footprint import Footprint
from safemind.semantics.gains import Gains
from safemind.semantics.outlines import ranges
from safemind.semantics.scene import KEEP_IN
from safemind.semantics.view import CENTRE, View

_SECTORS = 10
_SOFTENING = 4.0
"""A row's softness, for a region with half of `HARD_CONFIDENCE`."""


def edge_rows(
    view: View, fences: np.ndarray, gains: Gains, body: Footprint, heading: complex, velocity: complex
) -> Rows:
    """For each of the duties `fences`, and each disc of the footprint, the nearest edge in each direction."""
    sides, bound = np.zeros(len(view.regions)), view.duties["region"][fences]
    sides[bound] = np.where(view.duties["kind"][fences] == KEEP_IN, -1, 1)
    disc, capsule = _nearest_edges(view, sides)
    # A region may have several duties, and each gets all of its edges. The duties are in the order of their regions.
    owner, counts = view.capsules["region"][capsule], np.bincount(bound, minlength=len(sides))
    duty = fences[ranges((np.cumsum(counts) - counts)[owner], counts[owner])]
    disc, capsule, owner = (np.repeat(index, counts[owner]) for index in (disc, capsule, owner))

    regions, side = view.regions.take(owner), sides[owner]
    vector, left = view.vectors[disc, capsule], 1j * heading
    length, sign = np.abs(vector), np.where(view.inside[disc, owner], -side, side)
    normal = sign * np.where(length > 1e-9, vector / np.maximum(length, 1e-9), left)
    drift = (normal * regions["velocity"].conj()).real
    return Rows(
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


def _nearest_edges(view: View, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Discs and capsules. `sides` is 1 for a region to stay out of, −1 for one to stay in, and otherwise 0."""
    owners, discs = view.capsules["region"], len(view.vectors)
    wrong = sides * view.distances < 0
    sectors = np.rint(np.angle(view.vectors) * (_SECTORS / (2 * np.pi))).astype(int) + _SECTORS // 2
    sectors[(sectors == _SECTORS) | wrong[:, owners]] = 0
    groups = (sectors + _SECTORS * (np.arange(discs)[:, None] + discs * owners)).ravel()
    least, winners = np.full(len(sides) * discs * _SECTORS, np.inf), np.full((len(sides), discs, _SECTORS), -1)
    np.minimum.at(least, groups, view.lengths.ravel())
    # Backwards, so that the first of equals wins.
    nearest = np.flatnonzero(view.lengths.ravel() == least[groups])[::-1]
    winners.ravel()[groups[nearest]] = nearest

    # On the wrong side, only the nearest way out of all counts. Discs that chose differently would cancel out.
    within = wrong.all(0) | (wrong[CENTRE] & ~view.regions["is_circle"])
    winners[within, :CENTRE] = winners[within, CENTRE + 1 :] = winners[sides == 0] = -1
    return np.divmod(winners[winners >= 0], len(owners))
