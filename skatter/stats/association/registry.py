"""Every single-study test by name."""

import logging
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from skatter.errors import Untestable
from skatter.stats.association import (
    acat,
    chen,
    collapsed,
    interaction,
    joint,
    kernels,
    lee,
    mist,
    rare_common,
    staar,
)
from skatter.stats.association.mask_scores import MaskScores
from skatter.stats.distributions.tails import cauchy
from skatter.stats.outcome import Outcome, joint_method
from skatter.stats.scores.mask import Mask
from skatter.stats.settings import Settings

logger = logging.getLogger(__name__)

TESTS: dict[str, Callable[[MaskScores], Outcome]] = {
    "burden": lee.burden,
    "skat": lee.skat,
    "skato": lee.skato,
    "skato-lee": partial(lee.skato, published=True),
    "burden-lrt": lee.burden_lrt,
    "skat-ibs": partial(kernels.skat, kernel="ibs"),
    "skat-quadratic": partial(kernels.skat, kernel="quadratic"),
    "chen-c": chen.chen_c,
    "chen-fisher": chen.chen_fisher,
    "mist-f": partial(mist.combined, by="fisher"),
    "mist-t": partial(mist.combined, by="tippett"),
    "mist-mean": mist.mean,
    "mist-var": mist.variance,
    "burden-c": partial(rare_common.combined_sum, form="burden"),
    "skat-c": partial(rare_common.combined_sum, form="skat"),
    "burden-a": partial(rare_common.adaptive, form="burden"),
    "skat-a": partial(rare_common.adaptive, form="skat"),
    "burden-a-reverse": partial(rare_common.adaptive, form="burden", reverse=True),
    "skat-a-reverse": partial(rare_common.adaptive, form="skat", reverse=True),
    "burden-f": partial(rare_common.fisher, form="burden"),
    "skat-f": partial(rare_common.fisher, form="skat"),
    "cmc": rare_common.cmc,
    "acat-v": acat.acat_v,
    "acat-o": acat.acat_o,
    "burden-max": partial(collapsed.burden, is_recessive=False),
    "burden-recessive": partial(collapsed.burden, is_recessive=True),
    "staar-b": partial(staar.combined, forms=[staar.BURDEN]),
    "staar-s": partial(staar.combined, forms=[staar.SKAT]),
    "staar-a": partial(staar.combined, forms=[staar.ACAT_V]),
    "staar-o": partial(staar.combined, forms=[staar.BURDEN, staar.SKAT, staar.ACAT_V]),
    "burden-gxe": interaction.burden,
    "skat-gxe": interaction.skat,
}
JOINT_TESTS: dict[str, Callable[[MaskScores], Outcome]] = {
    "burden": joint.burden,
    "skat": partial(joint.skat, in_units=True),
    "skat-unitless": partial(joint.skat, in_units=False),
}


def register_test(name: str, test: Callable[[MaskScores], Outcome]) -> None:
    """Add a test, which `--tests` then chooses by this name."""
    TESTS[name] = test


def attempt(test: Callable[[], Outcome], name: str) -> Outcome:
    """The test's outcome, or the status that says why it has none."""
    try:
        outcome = test()
        if outcome.status == "ok" and not -math.inf < outcome.log_p <= 0:
            raise ArithmeticError(f"log p is {outcome.log_p}")
        return outcome
    except Exception as error:  # one set must not stop a scan
        if not isinstance(error, Untestable):
            logger.debug("%s failed", name, exc_info=True)
        return Outcome.of_error(error)


def _test_named(name: str, settings: Settings) -> Callable[[MaskScores], Outcome]:
    if settings.is_joint:
        return JOINT_TESTS[name]
    return TESTS.get(name) or partial(mist.characteristic, name=name.partition(":")[2])


def run_tests(mask: Mask | str, tests: Sequence[str], traits: Sequence[int] = (0,)) -> list[list[Outcome]]:
    """Run each test on a mask, for each of the model's `traits`. A string for a mask is the status of all."""
    if isinstance(mask, str):
        return [[Outcome(status=mask)] * len(tests)] * len(traits)
    found = []
    for trait in traits:
        given = MaskScores(mask, trait)
        found.append([attempt(partial(_test_named(name, mask.settings), given), name) for name in tests])
        given.memory.clear()  # what is remembered refers back, and would wait for the cycle collector
    mask.memory.clear()
    return found


def across_masks(outcomes: Iterable[tuple[str, Outcome]]) -> Outcome:
    """The `cauchy` row, from (test, outcome) pairs. MiST's components are already in its combinations."""
    whole = list(outcomes)
    if any(name in ("mist-f", "mist-t") for name, _ in whole):
        whole = [(name, outcome) for name, outcome in whole if not name.startswith(("mist-mean", "mist-var"))]
    usable = [outcome for _, outcome in whole if outcome.status == "ok"]
    if not usable:
        return Outcome(status=whole[0][1].status)
    method = joint_method(str(outcome.method).replace("+firth", "") for outcome in usable)
    return Outcome(cauchy([outcome.log_p for outcome in usable]), method=method)
