"""Points along the edges in view, for choosing a direction."""

import numpy as np

from safemind.command_filter.constraints import HARD_CONFIDENCE
from safemind.command_filter.detour import Obstacles
from safemind.command_filter.footprint import Footprint
from safemind.command_filter.gains import Gains
from safemind.command_filter.outlines import ranges
from safemind.command_filter.scene import KEEP_IN
from safemind.command_filter.view import CENTRE, View

_SPACING = 0.15
"""Unless that would make too many points [m]."""
_MOST_FOR_EACH, _MOST_IN_ALL = 400, 600


def obstacles_in(
    view: View, fences: np.ndarray, gains: Gains, body: Footprint, tracking_error: float, sight: float
) -> Obstacles:
    """One for each region. Those have points that the duties `fences` bind, within `sight` of their margins."""
    regions, bound = view.regions, view.duties["region"][fences]
    buffers = gains.kappa[fences] * np.hypot(tracking_error / gains.alpha[fences], regions["uncertainty"][bound])
    reaches, homes = np.full(len(regions), -np.inf), np.zeros(len(regions), bool)
    np.maximum.at(reaches, bound, gains.margin[fences] + buffers)
    reaches += view.stale + body.radius + body.half_length / 2
    homes[bound] = view.duties["kind"][fences] == KEEP_IN
    shown = (view.distances[CENTRE] - reaches < sight) & (regions["confidence"] >= HARD_CONFIDENCE / 2)
    shown &= ~(homes & regions["is_circle"])

    taken = shown[view.capsules["region"]]
    capsules, spans = view.capsules.compress(taken), view.spans[taken]
    owners = capsules["region"]
    steps = np.abs(spans) / np.maximum(_SPACING, regions["perimeter"] / _MOST_FOR_EACH)[owners]
    counts = np.maximum(np.ceil(steps / max(1.0, steps.sum() / _MOST_IN_ALL)), 1).astype(int)
    # A chain's next piece gives the point at the end of this one.
    pieces = np.repeat(np.arange(len(counts)), totals := counts + (capsules["whole"] & (spans != 0)))
    points = capsules["start"][pieces] + ranges(np.zeros_like(totals), totals) * (spans / counts)[pieces]
    radii = (reaches + regions["radius"])[owners] + capsules["thickness"]
    passable = ~homes & ~view.surrounds
    return Obstacles(points, owners[pieces], radii[pieces], regions["velocity"], passable, np.zeros_like(passable))
