"""SKAT's null distribution when cases are few, by convolving binomial components.

Rescaling the variants that happen to be extreme, as Zhao et al. do, leaves out that any other rare
variant could have been. With 1% cases that makes p up to four times too small at 1e-4.
"""

import math

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import kernel

FEWEST_BINS, MOST_BINS = 256, 4096
# A count in the tail is spread this far either way, so that a tie with the observed one counts half.
SPREAD = 0.25


def binomial_log_p(variances: Array, carriers: Array, risks: Array, squares: float, floor: float) -> float:
    """log P(sum of squares > `squares`), where each component is an independent, centred, scaled binomial.

    Chances below exp(`floor`) may be left out.
    """
    # Rounding to bins adds variance, which this many keep to a few percent of the true one.
    bins = int(np.clip(16 * squares * variances.sum() / (variances @ variances), FEWEST_BINS, MOST_BINS))
    smallest = max(math.exp(floor) * 1e-3 / len(variances), 1e-300)
    chance = _convolve(
        variances * bins / squares,
        np.maximum(np.rint(carriers), 1),
        risks.clip(1e-12, 1 - 1e-12),
        bins,
        smallest,
    )
    return math.log(min(chance, 1.0)) if chance > 0 else -math.inf


@kernel
def _square_masses(variance: float, size: float, risk: float, bins: int, smallest: float) -> Array:
    """One component's square on the grid, keeping its mean. The last entry is all that lies beyond."""
    masses = np.zeros(bins + 2)
    mean = size * risk
    spread = size * risk * (1.0 - risk)
    mode = math.floor(mean)
    peak = math.lgamma(size + 1.0) - math.lgamma(mode + 1.0) - math.lgamma(size - mode + 1.0)
    peak = math.exp(peak + mode * math.log(risk) + (size - mode) * math.log1p(-risk))
    for direction in (1.0, -1.0):
        count, chance = float(mode), peak
        while chance > smallest and 0.0 <= count <= size:
            distance = count - mean
            pieces = 8 if distance * distance > 4.0 * spread else 1
            for piece in range(pieces if direction > 0.0 or count < mode else 0):
                at = min(
                    variance / spread * (distance + SPREAD * ((2 * piece + 1) / pieces - 1.0)) ** 2,
                    bins + 1.0,
                )
                below = min(int(at), bins)
                masses[below] += chance / pieces * (below + 1 - at)
                masses[below + 1] += chance / pieces * (at - below)
            if direction > 0.0:
                chance *= (size - count) / (count + 1.0) * risk / (1.0 - risk)
            else:
                chance *= count / (size - count + 1.0) * (1.0 - risk) / risk
            count += direction
    return masses


@kernel
def _convolve(variances: Array, sizes: Array, risks: Array, bins: int, smallest: float) -> float:
    """Convolve on a grid. Only positive terms are summed, so tiny chances keep their accuracy."""
    current, beyond = np.zeros(bins + 1), 0.0
    current[0] = 1.0
    for k in range(len(variances)):
        masses = _square_masses(variances[k], sizes[k], risks[k], bins, smallest)
        updated = np.zeros(bins + 1)
        spilled = 0.0
        for step in range(bins + 2):
            if step:
                spilled += current[bins + 1 - step]
            mass = masses[step]
            if mass > 0.0:
                beyond += mass * spilled
                target = updated[step:]
                for i in range(len(target)):
                    target[i] += mass * current[i]
        current = updated
    return float(beyond + 0.5 * current[bins])
