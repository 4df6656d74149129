"""What a block may test. Each function says why something is tested alone, or gives an empty text."""

import os

from skatter.stats.models.model import Model
from skatter.stats.settings import Settings
from skatter.stats.tails.registry import CALIBRATIONS

TESTS = ("burden", "skat", "skato")
SWITCH = "SKATTER_NO_BLOCK"  # set in the environment, to compare the two back ends


def why_tests_go_alone(settings: Settings) -> str:
    if others := [test for test in settings.mask_tests if test not in TESTS]:
        return f"only {', '.join(TESTS)} can be run for many traits at once, and not {others[0]}"
    if settings.weights.kind == "madsen-browning":
        return "Madsen and Browning's weights depend on each trait's controls"
    return ""


def why_trait_goes_alone(model: Model, trait: int) -> str:
    if os.environ.get(SWITCH):
        return f"{SWITCH} is set"
    if model.block_weights is None:
        return "its model's covariance is not that of weights on samples and pairs"
    calibration = model.calibrations[trait]
    if not CALIBRATIONS[calibration].normal_range(model, trait).always_above < 0:
        return f"under the calibration {calibration}, none of its p-values is the normal law's"
    return ""
