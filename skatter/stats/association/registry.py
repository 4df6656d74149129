"""Every single-study test by name."""

import logging
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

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

logger = logging.getLogger(__name__)

Given = TypeVar("Given")
SCORES, EXPOSURE = "--scores", "--interaction"
WEIGHTED = ("weights", "collapse_mac")


@dataclass(frozen=True)
class AssociationTest(Generic[Given]):
    """What is known of a test, apart from its name."""

    run: Callable[[Given], Outcome]
    description: str  # for a paper's methods, with its citation
    options: tuple[str, ...] = WEIGHTED  # those that it heeds, of the options that only some tests do
    needs: str = ""  # SCORES or EXPOSURE, without which `all` leaves it out
    is_default: bool = False  # it joins the default tests once what it needs is given
    in_all: bool = True  # False for later additions, so that `all` means the same in every release
    parts: tuple[str, ...] = ()  # the tests that it combines, which get rows too
    in_block: bool = False  # a block has its p-value under the normal law for many traits at once
    is_recessive: bool = False  # a carrier has two alleles


ScanTest = AssociationTest[MaskScores]
SKAT_O, KERNEL = "SKAT-O (Lee et al. 2012)", "SKAT with a non-linear kernel"
_chen = partial(ScanTest, description="chi-square tests (Chen et al. 2017)", options=(*WEIGHTED, "kernel"))
_mist = partial(
    ScanTest,
    description="MiST (Sun et al. 2013)",
    options=(*WEIGHTED, "kernel", "mist_labels", "mist_scores"),
)
_rare_common = partial(
    ScanTest,
    description="tests of rare with common variants (Ionita-Laza et al. 2013)",
    options=(*WEIGHTED, "rare_maf"),
)
_acat = partial(ScanTest, description="ACAT (Liu et al. 2019)")
_collapsing = partial(ScanTest, options=(), in_all=False)
_staar = partial(ScanTest, description="STAAR (Li et al. 2020)", needs=SCORES)
_gxe = partial(
    ScanTest, description="tests of gene-environment interaction (Wang et al. 2020)", needs=EXPOSURE
)

TESTS: dict[str, ScanTest] = {
    "burden": ScanTest(lee.burden, "a weighted burden test", in_block=True),
    "skat": ScanTest(lee.skat, "SKAT", in_block=True),
    "skato": ScanTest(lee.skato, SKAT_O, (*WEIGHTED, "rho"), in_block=True),
    "skato-lee": ScanTest(partial(lee.skato, published=True), SKAT_O, (*WEIGHTED, "rho")),
    "burden-lrt": ScanTest(lee.burden_lrt, "a likelihood-ratio burden test"),
    "skat-ibs": ScanTest(partial(kernels.skat, kernel="ibs"), KERNEL),
    "skat-quadratic": ScanTest(partial(kernels.skat, kernel="quadratic"), KERNEL),
    "chen-c": _chen(chen.chen_c),
    "chen-fisher": _chen(chen.chen_fisher),
    "mist-f": _mist(partial(mist.combined, by="fisher"), parts=("mist-mean", "mist-var")),
    "mist-t": _mist(partial(mist.combined, by="tippett"), parts=("mist-mean", "mist-var")),
    "mist-mean": _mist(mist.mean),
    "mist-var": _mist(mist.variance),
    "burden-c": _rare_common(partial(rare_common.combined_sum, form="burden")),
    "skat-c": _rare_common(partial(rare_common.combined_sum, form="skat")),
    "burden-a": _rare_common(partial(rare_common.adaptive, form="burden")),
    "skat-a": _rare_common(partial(rare_common.adaptive, form="skat")),
    "burden-a-reverse": _rare_common(partial(rare_common.adaptive, form="burden", reverse=True)),
    "skat-a-reverse": _rare_common(partial(rare_common.adaptive, form="skat", reverse=True)),
    "burden-f": _rare_common(partial(rare_common.fisher, form="burden")),
    "skat-f": _rare_common(partial(rare_common.fisher, form="skat")),
    "cmc": _rare_common(rare_common.cmc),
    "acat-v": _acat(acat.acat_v),
    "acat-o": _acat(acat.acat_o),
    "burden-max": _collapsing(
        partial(collapsed.burden, is_recessive=False),
        "a collapsing test of each person's largest allele count",
        in_block=True,
    ),
    "burden-recessive": _collapsing(
        partial(collapsed.burden, is_recessive=True),
        "a recessive collapsing test, without phase",
        is_recessive=True,
    ),
    "staar-b": _staar(partial(staar.combined, forms=[staar.BURDEN])),
    "staar-s": _staar(partial(staar.combined, forms=[staar.SKAT])),
    "staar-a": _staar(partial(staar.combined, forms=[staar.ACAT_V])),
    "staar-o": _staar(
        partial(staar.combined, forms=[staar.BURDEN, staar.SKAT, staar.ACAT_V]), is_default=True
    ),
    "burden-gxe": _gxe(interaction.burden, is_default=True),
    "skat-gxe": _gxe(interaction.skat, is_default=True),
}
JOINT_TESTS: dict[str, ScanTest] = {
    "burden": ScanTest(joint.burden, "a weighted burden test"),
    "skat": ScanTest(partial(joint.skat, in_units=True), "SKAT"),
    "skat-unitless": ScanTest(partial(joint.skat, in_units=False), "SKAT of the whitened traits"),
}


def register_test(name: str, test: Callable[[MaskScores], Outcome]) -> None:
    """Add a test, which `--tests` then chooses by this name."""
    TESTS[name] = ScanTest(test, name)


def record_of(name: str, *, is_joint: bool = False) -> ScanTest:
    """Find the record of a row's test. `mist-mean:NAME` tests one of MiST's characteristics."""
    if name.startswith("mist-mean:"):
        return _mist(partial(mist.characteristic, name=name.partition(":")[2]))
    return (JOINT_TESTS if is_joint else TESTS)[name]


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


def run_tests(mask: Mask | str, tests: Mapping[int, Sequence[str]]) -> dict[int, list[Outcome]]:
    """Run the tests that each of a model's traits needs on a mask.

    A string for a mask is the status of all.
    """
    if isinstance(mask, str):
        return {trait: [Outcome(status=mask)] * len(names) for trait, names in tests.items()}
    found, is_joint = {}, mask.settings.is_joint
    for trait, names in tests.items():
        given = MaskScores(mask, trait)
        found[trait] = [
            attempt(partial(record_of(name, is_joint=is_joint).run, given), name) for name in names
        ]
        given.memory.clear()  # what is remembered refers back, and would wait for the cycle collector
    mask.memory.clear()
    return found


def across_masks(outcomes: Iterable[tuple[str, Outcome]]) -> Outcome:
    """Make the `cauchy` row from (test, outcome) pairs.

    A test's parts are in it already, and are left out.
    """
    whole = list(outcomes)
    parts = {part for name, _ in whole if name in TESTS for part in TESTS[name].parts}
    whole = [(name, outcome) for name, outcome in whole if name.partition(":")[0] not in parts]
    usable = [outcome for _, outcome in whole if outcome.status == "ok"]
    if not usable:
        return Outcome(status=whole[0][1].status)
    method = joint_method(str(outcome.method).replace("+firth", "") for outcome in usable)
    return Outcome(cauchy([outcome.log_p for outcome in usable]), method=method)
