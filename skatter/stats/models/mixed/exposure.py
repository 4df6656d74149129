"""Groups of samples whose residual variance may differ because their exposure does."""

import numpy as np

from skatter.arrays import Array

# The extremes of an exposure have most of the say in an interaction, so groups are narrow there.
CUTS = (0.001, 0.005, 0.02, 0.06, 0.15, 0.35, 0.65, 0.85, 0.94, 0.98, 0.995, 0.999)
FEWEST_IN_A_GROUP = 20


def _cuts(exposure: Array) -> list[float]:
    """Each group but the last ends at one of these."""
    ordered, levels = np.sort(exposure), np.unique(exposure)
    candidates = (
        levels if len(levels) <= len(CUTS) else ordered[(np.array(CUTS) * (len(ordered) - 1)).astype(int)]
    )
    cuts, below = [], 0
    for cut, count in zip(candidates.tolist(), np.searchsorted(ordered, candidates, "right").tolist()):
        if min(count - below, len(ordered) - count) >= FEWEST_IN_A_GROUP:
            cuts.append(cut)
            below = count
    return cuts


def split_by_exposure(groups: dict[str, Array], exposure: Array) -> dict[str, Array]:
    """Each group marks its members, as in `Observations.variance_groups`."""
    found = {}
    for label, members in groups.items():
        bounds = [-np.inf, *_cuts(exposure[members]), np.inf]
        for low, high in zip(bounds, bounds[1:]):
            inside = members & (exposure > low) & (exposure <= high)
            span = " to ".join(
                f"{value:g}" for value in dict.fromkeys([exposure[inside].min(), exposure[inside].max()])
            )
            found[f"{label} exposure {span}".strip()] = inside
    return found
