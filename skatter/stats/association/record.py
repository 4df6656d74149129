"""What is known of a test, apart from its name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from skatter.stats.outcome import Outcome

Given = TypeVar("Given")
SCORES, EXPOSURE = "--scores", "--interaction"
WEIGHTED = ("weights", "collapse_mac")


@dataclass(frozen=True)
class AssociationTest(Generic[Given]):
    run: Callable[[Given], Outcome]
    description: str  # for a paper's methods, with its citation
    options: tuple[str, ...] = WEIGHTED  # those that it heeds, of the options that only some tests do
    needs: str = ""  # SCORES or EXPOSURE, without which `all` leaves it out
    is_default: bool = False  # it joins the default tests once what it needs is given
    in_all: bool = True  # False for later additions, so that `all` means the same in every release
    parts: tuple[str, ...] = ()  # the tests that it combines, which get rows too
    in_block: bool = False  # a block has its p-value under the normal law for many traits at once
    is_recessive: bool = False  # a carrier has two alleles
