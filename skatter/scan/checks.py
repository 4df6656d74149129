"""Checks of a scan's options that need no input."""

import logging

from skatter.errors import InputError
from skatter.io.sets.expressions import parse_masks
from skatter.options.declaration import declared, values_of
from skatter.options.scan import ScanOptions, ScanOutputOptions
from skatter.scan.planning.member_values import WeightChoice
from skatter.stats.association.choosing import Analysis, needing, rows_for
from skatter.stats.association.registry import EXPOSURE, SCORES, TESTS, record_of
from skatter.stats.models.registry import check_trait_type
from skatter.stats.settings import OMNIBUS, SET_TESTS

logger = logging.getLogger(__name__)


def analysis_of(options: ScanOptions) -> Analysis:
    """Scores beside a mask's expression may be meant only for that."""
    is_for_tests = not options.sets.mask or any(
        test.lower() in (*needing(SCORES), OMNIBUS, "all") for test in options.tests.tests
    )
    return Analysis(
        bool(options.variants.scores) and is_for_tests, bool(options.traits.interaction), options.traits.joint
    )


def check_options(options: ScanOptions) -> None:
    check_trait_type(options.traits.trait_type)
    WeightChoice.of(options.variants.weights)
    tests, values = rows_for(options.tests.tests, (), analysis_of(options)), values_of(options)
    records = [record_of(name, is_joint=options.traits.joint) for name in tests if name not in SET_TESTS]
    needs = {record.needs for record in records}
    uses_scores = SCORES in needs or OMNIBUS in tests or options.output.save_summaries
    if not parse_masks(options.sets.mask) and options.variants.scores and not uses_scores:
        logger.warning("--scores has no effect, since no test in --tests uses it")
    if not options.variants.scores and SCORES in needs:
        logger.warning("STAAR has no --scores, so it uses only the frequencies' weights and flat ones")
    if (
        options.output.single_variant_mac != ScanOutputOptions.single_variant_mac
        and not options.output.single_variant
    ):
        raise InputError("--single-variant-mac needs --single-variant")
    if options.traits.interaction and EXPOSURE not in needs:
        listed = " or ".join(needing(EXPOSURE))
        logger.warning(f"--interaction only adjusts for the exposure, unless --tests has {listed}")
    if options.variants.flagged_singletons and 0 not in options.masks.max_maf:
        logger.warning("--flagged-singletons has no effect, since --max-maf lacks the limit singleton")
    idle = {name for test in TESTS.values() for name in test.options}
    idle -= {name for record in records for name in record.options}
    for option in declared(ScanOptions):
        if option.name in idle and values[option.name] != option.default:
            logger.warning(f"{option.flag} has no effect, since no test in --tests uses it")
