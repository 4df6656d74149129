"""Checks of a scan's options that need no input."""

import logging
import re

from skatter.errors import InputError
from skatter.io.sets.expressions import parse_masks
from skatter.options.declaration import declared, values_of
from skatter.options.scan import ScanOptions, ScanOutputOptions
from skatter.scan.planning.member_values import WeightChoice
from skatter.stats.association.choosing import INTERACTIONS, STAAR, Analysis, rows_for
from skatter.stats.models.registry import check_trait_type

logger = logging.getLogger(__name__)

# The tests that use each of these options.
USED_BY = {
    "rho": "skato.*",
    "kernel": "(chen|mist)-.*",
    "mist_labels": "mist-.*",
    "mist_scores": "mist-.*",
    "weights": "(?!burden-(max|recessive)$).*",
    "collapse_mac": "(?!burden-(max|recessive)$).*",
    "rare_maf": "(burden|skat)-[acf](-reverse)?|cmc",
}


def analysis_of(options: ScanOptions) -> Analysis:
    """Scores beside a mask's expression may be meant only for that."""
    is_for_staar = not options.sets.mask or any(
        test.lower() in (*STAAR, "all") for test in options.tests.tests
    )
    return Analysis(
        bool(options.variants.scores) and is_for_staar, bool(options.traits.interaction), options.traits.joint
    )


def check_options(options: ScanOptions) -> None:
    check_trait_type(options.traits.trait_type)
    WeightChoice.of(options.variants.weights)
    tests, values = rows_for(options.tests.tests, (), analysis_of(options)), values_of(options)
    if not parse_masks(options.sets.mask) and options.variants.scores and not set(STAAR) & set(tests):
        logger.warning("--scores has no effect, since no test in --tests uses it")
    if not options.variants.scores and set(STAAR) & set(tests):
        logger.warning("STAAR has no --scores, so it uses only the frequencies' weights and flat ones")
    if (
        options.output.single_variant_mac != ScanOutputOptions.single_variant_mac
        and not options.output.single_variant
    ):
        raise InputError("--single-variant-mac needs --single-variant")
    if options.traits.interaction and not set(INTERACTIONS) & set(tests):
        logger.warning(
            f"--interaction only adjusts for the exposure, unless --tests has {' or '.join(INTERACTIONS)}"
        )
    if options.variants.flagged_singletons and 0 not in options.masks.max_maf:
        logger.warning("--flagged-singletons has no effect, since --max-maf lacks the limit singleton")
    for option in declared(ScanOptions):
        pattern = USED_BY.get(option.name)
        if (
            pattern
            and values[option.name] != option.default
            and not any(re.fullmatch(pattern, t) for t in tests)
        ):
            logger.warning(f"{option.flag} has no effect, since no test in --tests uses it")
