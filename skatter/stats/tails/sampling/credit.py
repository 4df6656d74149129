"""How the credit for a draw is shared among the tilts that could have made it.

Any shares that add up to 1 leave the estimate unbiased, and those near the true posterior make it precise. So
a rough exponential serves, as long as each share and their total use the same one.
"""

import math

from skatter.arrays import Array
from skatter.compiled.kernel import inner_kernel, tiny_kernel
from skatter.compiled.lanes import LANES, Lanes, any_of, load, power_of_two, spread, store, where
from skatter.stats.distributions.elementary import exp, larger, log
from skatter.stats.tails.sampling.proposal import CHANCE, INTERCEPT, STEP, Directions, Proposal


@tiny_kernel
def _rough_exp(x: Lanes) -> Lanes:
    """Raise e to numbers that are not positive, to within 6%."""
    return power_of_two(larger(x * (1.0 / math.log(2.0)), spread(-300.0)))


@inner_kernel
def _explain(
    proposal: Proposal, directions: Directions, component: int, sums: Array, drawn: Array, left: Array
) -> Lanes:
    """Weigh each direction's rungs in turn, as causes of eight draws, and follow one of them.

    With no rungs as `drawn` it follows the likeliest, and gives about the log of the ladders' density over
    the null law's. Following those that were drawn, it gives their log chance given the draw, less that
    before it.
    """
    result, product = spread(0.0), spread(1.0)
    for k in range(len(sums)):
        store(left, k * LANES, load(sums, k * LANES))
    for j in range(proposal.n_rungs.shape[1]):
        n_rungs, rungs = proposal.n_rungs[component, j], proposal.rungs[component, j]
        if n_rungs == 1:
            continue
        span, along = range(directions.offsets[j], directions.offsets[j + 1]), spread(0.0)
        for e in span:
            along += directions.loadings[e] * load(left, directions.members[e] * LANES)
        largest, total = spread(rungs[0, INTERCEPT]), spread(0.0)
        for rung in range(1, n_rungs):
            largest = larger(largest, rungs[rung, INTERCEPT] + rungs[rung, STEP] * along)
        for rung in range(n_rungs):
            total += _rough_exp(rungs[rung, INTERCEPT] + rungs[rung, STEP] * along - largest)
        if len(drawn):
            step, chance = load(drawn[j], STEP * LANES), load(drawn[j], CHANCE * LANES)
            product *= _rough_exp(load(drawn[j], INTERCEPT * LANES) + step * along - largest) / (
                total * chance
            )
            is_tilted = abs(step) > 0.0
        else:
            result, product, is_tilted = result + largest, product * total, largest > rungs[0, INTERCEPT]
        if any_of((product > 1e100) | (product < 1e-100)):
            result, product = result + log(product), spread(1.0)
        for e in span:
            at = directions.members[e] * LANES
            store(left, at, where(is_tilted, 0.0, load(left, at)))
    return result + log(product)


@inner_kernel
def log_credit(
    proposal: Proposal, directions: Directions, component: int, sums: Array, drawn: Array, left: Array
) -> Lanes:
    """Find the log of the chosen tilts' share of the credit, over their chance of being chosen.

    `sums` is classes x lanes, `drawn` holds each direction's chosen rungs, and `left` is room for a copy of
    `sums`.
    """
    highest, total, chosen = spread(-1e300), spread(0.0), spread(0.0)
    for other in range(len(proposal.shares)):
        log_density = _explain(proposal, directions, other, sums, drawn[:0], left) - proposal.log_base[other]
        for k in range(len(sums)):
            log_density += proposal.base[other, k] * load(sums, k * LANES)
        earlier, highest = highest, larger(highest, log_density)
        total = total * exp(earlier - highest) + proposal.shares[other] * exp(log_density - highest)
        chosen = log_density if other == component else chosen
    return chosen - highest - log(total) + _explain(proposal, directions, component, sums, drawn, left)
