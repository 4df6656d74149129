"""Before any set is tested: whether the studies have one scale for each trait, and one genome build."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
from scipy.sparse import csgraph

from skatter.arrays import Array
from skatter.engine.run_log import LOG_ONLY, TRAITS_DESCRIBED
from skatter.io.tables.table import some
from skatter.meta.alignment import variant_keys
from skatter.meta.studies import OpenParts, Study, opening_parts
from skatter.runs.manifest import TraitEntry

logger = logging.getLogger(__name__)

# Residual standard deviations that differ by more than this factor suggest other units.
OTHER_SCALE = 1.5
# Each study is compared with the others in this many of its sets. Cohorts of one build share a tenth of
# their rare variants or more, and builds agree on the positions of under one gene in a hundred.
SETS_COMPARED, LEAST_SHARED = 30, 0.02


def _residual_sd(study: Study, trait: str, held: OpenParts) -> float | None:
    """Read a quantitative trait's residual standard deviation, from the first summary that the study has."""
    for listed in study.index.sets:
        if listed.n_variants and (found := study.read(trait, listed.name, held)):
            summary, column = found
            return float(summary.scales[column])
    return None


def _warn_of_scales(studies: Sequence[Study], traits: Mapping[str, TraitEntry], held: OpenParts) -> None:
    n_warned = 0
    for trait, entry in traits.items():
        # MetaSKAT's files do not record a scale.
        holders = [(study, name) for study, name in zip(studies, entry.names) if name and not study.metaskat]
        if len(holders) < 2 or any(study.traits[name].kind != "quantitative" for study, name in holders):
            continue
        sds = sorted((sd, study.name) for study, name in holders if (sd := _residual_sd(study, name, held)))
        ranked = {study.traits[name].is_ranked: study.name for study, name in holders}
        if sds and sds[-1][0] > OTHER_SCALE * sds[0][0]:
            difference = "has a residual standard deviation of " + " but ".join(
                f"{sd:.3g} in {name}" for sd, name in (sds[0], sds[-1])
            )
        elif {True, False} <= set(ranked):
            difference = f"was rank-normalised in {ranked[True]} but not in {ranked[False]}"
        else:
            continue
        n_warned += 1
        logger.warning(
            f"Trait {trait} {difference}. Effects are combined as if on one scale, so a study in smaller "
            "units counts for less than it should. Scan all in the same units, or all with --rank-normal",
            extra=LOG_ONLY if n_warned > TRAITS_DESCRIBED else None,
        )
    if n_warned > TRAITS_DESCRIBED:
        logger.warning(f"Traits: {n_warned:,} differ in scale between studies. run.log names each")


def _compared_sets(studies: Sequence[Study]) -> list[str]:
    """Choose, evenly over each study, some of the sets in which another has variants too."""
    filled = [[listed.name for listed in study.index.sets if listed.n_variants] for study in studies]
    n_holders = Counter(name for names in filled for name in names)
    shared = ([name for name in names if n_holders[name] > 1] for names in filled)
    chosen: dict[str, None] = {}
    for names in shared:
        if sum(name in chosen for name in names) < min(len(names), SETS_COMPARED // 2):
            chosen |= dict.fromkeys(names[:: len(names) // SETS_COMPARED + 1])
    return list(chosen)


def _overlaps(studies: Sequence[Study], held: OpenParts) -> tuple[Array, Array]:
    """Count the variants that each pair of studies shares, and the most that they could."""
    by_id = any(study.metaskat for study in studies)
    shared, possible = np.zeros((2, len(studies), len(studies)))
    for name in _compared_sets(studies):
        keys = {
            number: set(variant_keys(found[0], by_id).tolist())
            for number, study in enumerate(studies)
            if (found := study.read(next(iter(study.traits)), name, held)) and len(found[0].position)
        }
        for first, second in combinations(keys, 2):
            shared[first, second] += len(keys[first] & keys[second])
            possible[first, second] += min(len(keys[first]), len(keys[second]))
    return shared, possible


def _warn_of_builds(studies: Sequence[Study], held: OpenParts) -> None:
    shared, possible = _overlaps(studies, held)
    _, group = csgraph.connected_components(shared > LEAST_SHARED * possible, directed=False)
    is_main = group == np.bincount(group).argmax()
    was_compared = (possible + possible.T)[is_main].any(axis=0)
    if apart := [study.name for study, is_apart in zip(studies, was_compared & ~is_main) if is_apart]:
        others = [study.name for study, is_other in zip(studies, is_main) if is_other]
        logger.warning(
            f"Studies: hardly any variant of {some(apart)} is in {some(others, 5)}, even in the sets that "
            "they share, so each counts as two. Check that all have one genome build and strand"
        )


def compare_studies(studies: Sequence[Study], traits: Mapping[str, TraitEntry]) -> None:
    """Warn where the studies seem to differ in a trait's units, or in their genome builds."""
    with opening_parts() as held:
        _warn_of_scales(studies, traits, held)
        _warn_of_builds(studies, held)
