"""The choices that decide how a set is tested."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.options.common import DEFAULT_RHOS
from skatter.options.scan import DEFAULT_TESTS, QualityOptions
from skatter.stats.genotypes.weights import Weights

# The tests that have one row for the whole set, after those of its masks.
SET_TESTS = CAUCHY, OMNIBUS = "cauchy", "omnibus"
COLLAPSE_FROM, DEFAULT_COLLAPSE_MAC = 10_000, 10


class Selection(NamedTuple):
    """One mask under one limit. Singletons have no limit."""

    name: str
    max_maf: float | None
    mask: str


@dataclass(frozen=True)
class Settings:
    tests: tuple[str, ...] = DEFAULT_TESTS
    weights: Weights = field(default_factory=Weights)
    rhos: tuple[float, ...] = DEFAULT_RHOS
    collapse_mac: float | None = None
    min_mac: float = 0.0
    rare_maf: float | None = None
    kernel: str = "linear"
    characteristics: tuple[str, ...] = ()
    seed: int = 1
    quick_sampling: bool = False  # for the many rows of a leave-one-out table
    quality: QualityOptions = field(default_factory=QualityOptions)
    is_joint: bool = False
    score_names: tuple[str, ...] = ()  # those of --scores

    @cached_property
    def grid(self) -> Array:
        return np.array(self.rhos, float)

    @cached_property
    def mask_tests(self) -> list[str]:
        """The tests that each mask has a row for."""
        return [test for test in self.tests if test not in SET_TESTS]

    @cached_property
    def set_tests(self) -> list[str]:
        return [test for test in SET_TESTS if test in self.tests]

    def collapse_at(self, n_samples: int | Array) -> Any:
        """Give the MAC up to which variants are collapsed, for one trait or for each."""
        if self.collapse_mac is not None:
            return self.collapse_mac
        return DEFAULT_COLLAPSE_MAC * (n_samples >= COLLAPSE_FROM)

    def rare_below(self, n_samples: int) -> float:
        return (2 * n_samples) ** -0.5 if self.rare_maf is None else self.rare_maf
