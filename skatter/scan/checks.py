"""Checks of a scan's options that need no input."""

import logging
import re

from skatter.options.declaration import declared, values_of
from skatter.options.scan import ScanOptions
from skatter.scan.member_values import WeightChoice
from skatter.stats.association.registry import rows_for
from skatter.stats.models.registry import check_trait_type

logger = logging.getLogger(__name__)

# The tests that use each of these options.
USED_BY = {
    "rho": "skato.*",
    "kernel": "(chen|mist)-.*",
    "mist_labels": "mist-.*",
    "mist_scores": "mist-.*",
    "rare_maf": "(burden|skat)-[acf](-reverse)?|cmc",
}


def check_options(options: ScanOptions) -> None:
    check_trait_type(options.traits.trait_type)
    WeightChoice.of(options.variants.weights)
    tests, values = rows_for(options.tests.tests, ()), values_of(options)
    for option in declared(ScanOptions):
        pattern = USED_BY.get(option.name)
        if (
            pattern
            and values[option.name] != option.default
            and not any(re.fullmatch(pattern, t) for t in tests)
        ):
            logger.warning(f"{option.flag} has no effect, since no test in --tests uses it")
