"""One mask of one set: its columns, and their summary under one model."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Concatenate, ParamSpec, TypeVar, cast

import numpy as np

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.stats.distributions.covariance import Covariance
from skatter.stats.genotypes.calls import Calls
from skatter.stats.genotypes.columns import Columns
from skatter.stats.models.model import Model
from skatter.stats.scores.summary import Summary
from skatter.stats.settings import Settings

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")
# Weights so far below the largest add nothing, and their squares' squares could underflow.
SMALLEST_WEIGHT = 1e-30


@dataclass(frozen=True)
class Features:
    """What is known of each column, apart from its entries."""

    maf: Array
    mac: Array
    weights: Array
    characteristics: Array  # columns x MiST's
    ranks: Array  # columns x STAAR's scores, from 0 to 1

    def take(self, chosen: Array) -> "Features":
        return Features(*(column[chosen] for column in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Remembering:
    """Keeps what one test has computed for the next."""

    memory: dict[Hashable, object] = field(default_factory=dict, kw_only=True)

    def once(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        if key not in self.memory:
            self.memory[key] = compute()
        return cast(Result, self.memory[key])


Owner = TypeVar("Owner", bound=Remembering)


def computed_once(
    function: Callable[Concatenate[Owner, Arguments], Result],
) -> Callable[Concatenate[Owner, Arguments], Result]:
    """Remember the result of a function of a mask, or of its scores, that several tests call."""

    @wraps(function)
    def remembered(owner: Owner, /, *arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        return owner.once(
            (function, *arguments, *named.items()), lambda: function(owner, *arguments, **named)
        )

    return remembered


@dataclass(frozen=True, eq=False)
class Mask(Remembering):
    """The columns `chosen` of a set. Traits that share a model share this, and its decompositions."""

    source: Columns  # of all the set's masks
    called: Callable[[], Columns]  # `source` with missing calls as 0
    chosen: Array
    summary: Summary
    features: Features
    model: Model
    settings: Settings
    variants: Callable[[], Calls] | None = None  # its members, uncollapsed; None for derived columns

    @classmethod
    def of(
        cls,
        columns: Columns,
        weights: Array,
        model: Model,
        settings: Settings,
        summary: Summary | None = None,
    ) -> "Mask":
        """Make a mask of derived columns, which have no frequency or characteristics."""
        summary = summary or model.summarise(columns)
        blank = np.full(len(columns), np.nan)
        chosen = np.flatnonzero(summary.informative)
        if not len(chosen):
            raise Untestable("no_variance")
        features = Features(blank, blank, weights, *np.empty((2, len(columns), 0))).take(chosen)
        return cls(columns, lambda: columns, chosen, summary.take(chosen), features, model, settings)

    @cached_property
    def columns(self) -> Columns:
        return self.source if len(self.chosen) == len(self.source) else self.source.take(self.chosen)

    def scores(self, trait: int) -> Array:
        """One trait's unweighted score for each column."""
        return np.ascontiguousarray(self.summary.scores[:, trait])

    def weighted_covariance(self, weights: Array) -> tuple[Array, Covariance]:
        """The columns that have weight, and their weighted covariance.

        It refuses missing or all-zero weights.
        """

        def compute() -> tuple[Array, Covariance]:
            if np.isnan(weights).any():
                raise Untestable("missing_weight")
            kept = np.flatnonzero(weights > SMALLEST_WEIGHT * weights.max())
            if not len(kept):
                raise Untestable("zero_weights")
            covariance = self.summary.covariance
            covariance = covariance if len(kept) == len(weights) else covariance.take(kept)
            return kept, covariance.scaled(weights[kept])

        return self.once(weights.tobytes(), compute)

    def spread(self, weights: Array) -> Array:
        """The columns' weights, with 0 for the source's other columns."""
        return np.bincount(self.chosen, weights, len(self.source))

    def combination(self, weights: Array) -> tuple[Array, Array]:
        """The samples and values of a weighted sum of the columns."""
        return self.source.combined(self.spread(weights))
