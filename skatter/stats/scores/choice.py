"""The choice of back end for each test, and the reason for it.

calls --+-> block of traits --+-> normal p-values of many traits --> those in doubt --+
        |                     +-> a Mask for each trait -----------------------------+-> test, calibration
        +-> one model alone ----> a Mask --------------------------------------------+
"""

import os
from typing import NamedTuple

from skatter.stats.association.registry import record_of
from skatter.stats.models.model import Model
from skatter.stats.settings import Settings
from skatter.stats.tails.choose import NORMAL_NOWHERE
from skatter.stats.tails.registry import CALIBRATIONS

SWITCH = "SKATTER_NO_BLOCK"  # set in the environment, to compare the two back ends
# From the fastest to the slowest.
IN_BLOCK, FROM_BLOCK, ALONE = "for many traits at once", "a trait at a time", "with no block, which is slower"


class Route(NamedTuple):
    back_end: str
    reason: str = ""  # why it is not a faster one


def route_of(
    test: str | None, settings: Settings | None, model: Model | None = None, trait: int = 0
) -> Route:
    """Choose how a test is run for one of a model's traits. What is given as None is taken to be no obstacle.

    A block may still leave one set to a model alone; `BlockColumns` says when.
    """
    if os.environ.get(SWITCH):
        return Route(ALONE, f"{SWITCH} is set")
    if settings and settings.is_joint:
        return Route(ALONE, "the traits are tested jointly")
    if settings and settings.weights.kind == "madsen-browning":
        return Route(ALONE, "Madsen and Browning's weights depend on each trait's controls")
    if model and model.block_weights is None:
        return Route(ALONE, "its model's covariance is not that of weights on samples and a few pairs")
    if test and not record_of(test).in_block:
        return Route(FROM_BLOCK, "a block gives it only scores and their covariance")
    if model and CALIBRATIONS[model.calibrations[trait]].normal_range(model, trait) == NORMAL_NOWHERE:
        return Route(FROM_BLOCK, f"the calibration {model.calibrations[trait]} keeps no normal p-value")
    return Route(IN_BLOCK)
