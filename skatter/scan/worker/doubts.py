"""Signs in a hit's carriers and missing calls that it may be an artefact. docs/results.md lists the flags."""

import math
import re
from collections.abc import Iterator, Mapping

import numpy as np
from scipy import special

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.io.tables.covariates import Covariate
from skatter.stats.association.registry import run_tests
from skatter.stats.genotypes.calls import CARRIER_DOSAGE, Calls
from skatter.stats.genotypes.columns import Columns
from skatter.stats.models.model import Model
from skatter.stats.models.strata import beyond_gap
from skatter.stats.scores.mask import Mask
from skatter.stats.settings import Settings

FLAGGED_BELOW, FEWEST_CARRIERS = 1e-4, 5
# Carriers cluster if this share of them are in a group that holds at most that share of the people.
OF_CARRIERS, OF_PEOPLE = 0.8, 0.4
OLDER_BY_SDS, PEOPLE_COMPARED = 0.5, 4000
AGE = re.compile(r"age([ _.]?(at.*|in.*|years?|yrs?))?", re.IGNORECASE)


def _missing_calls_follow_trait(calls: Calls, model: Model, trait: int, settings: Settings) -> bool:
    """Test each person's number of missing calls as if it were a burden."""
    missing = calls.missing.with_values(np.ones(len(calls.missing.samples)))
    column = Columns.of_entries(calls.n_samples, [missing.combined(np.ones(len(missing)))])
    try:
        mask = Mask.of(column, np.ones(1), model, settings)
    except Untestable:
        return False
    return run_tests(mask, {trait: ["burden"]})[trait][0].log_p < math.log(FLAGGED_BELOW)


def _cluster(covariate: Covariate, carriers: Array, people: Array) -> bool:
    """Whether carriers crowd into one level of a category, or one side of a gap in a number."""
    groups = covariate.values[np.append(carriers, people)]
    if covariate.levels is None:
        if covariate.is_imputed or (side := beyond_gap(groups, FEWEST_CARRIERS)) is None:
            return False
        groups = side
    of_carriers, of_people = np.split(groups.astype(int), [len(carriers)])
    counts = np.bincount(of_carriers)
    count, share = int(counts.max()), float(np.mean(of_people == counts.argmax()))
    is_large = count >= OF_CARRIERS * len(carriers) and share <= OF_PEOPLE
    return is_large and bool(special.bdtrc(count - 1, len(carriers), share) < FLAGGED_BELOW)


def _are_older(ages: Array, carriers: Array, people: Array) -> bool:
    gap = (ages[carriers].mean() - ages[people].mean()) / (ages[people].std() or np.inf)
    return bool(gap > OLDER_BY_SDS and special.ndtr(-gap * len(carriers) ** 0.5) < FLAGGED_BELOW)


def doubts(
    calls: Calls, model: Model, trait: int, settings: Settings, covariates: Mapping[str, Covariate]
) -> Iterator[str]:
    """Yield the flags that a mask's calls earn. `covariates` are the trait's, by name."""
    if _missing_calls_follow_trait(calls, model, trait, settings):
        yield "missing_calls_differ"
    samples, dosages = calls.carriers.largest(np.ones(len(calls.carriers)))
    everyone = model.covariates.people
    carriers, people = (
        everyone[samples[dosages >= CARRIER_DOSAGE]],
        everyone[:: -(-len(everyone) // PEOPLE_COMPARED)],
    )
    if len(carriers) < FEWEST_CARRIERS:
        return
    if any(_cluster(covariate, carriers, people) for covariate in covariates.values()):
        yield "clustered_carriers"
    ages = (
        covariate.values
        for name, covariate in covariates.items()
        if AGE.fullmatch(name) and not covariate.levels
    )
    if any(_are_older(values, carriers, people) for values in ages):
        yield "older_carriers"
