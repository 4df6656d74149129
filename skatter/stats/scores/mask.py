"""One mask of one set: its columns, and their summary under one model."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Concatenate, ParamSpec, TypeVar, cast

import numpy as np

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.stats.distributions.covariance import Covariance, DenseCovariance
from skatter.stats.genotypes.calls import Calls
from skatter.stats.genotypes.collapsing import Features
from skatter.stats.genotypes.columns import Columns
from skatter.stats.genotypes.weights import check_weights, have_weight
from skatter.stats.models.model import Model, Summary
from skatter.stats.settings import Settings

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")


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
    """What either back end gives a test. Traits that share a model share this, and its decompositions.

    Most tests need only the summary, so the genotypes are gathered when they are first asked for.
    """

    summary: Summary
    features: Features
    model: Model
    settings: Settings
    gather: Callable[[bool], Columns]  # gives the columns, with their missing calls imputed or as 0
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
        """Make a mask of derived columns, which have no frequency or characteristics.

        Those that the covariates explain are left out.
        """
        summary = summary or model.summarise(columns)
        if not len(chosen := np.flatnonzero(summary.informative)):
            raise Untestable("no_variance")
        kept = columns.take(chosen)
        blank = np.full(len(chosen), np.nan)
        no_scores = np.empty((len(chosen), 0))
        features = Features(blank, blank, kept.sums(), weights[chosen], no_scores, no_scores)
        return cls(summary.take(chosen), features, model, settings, lambda _: kept)

    @property
    def n_columns(self) -> int:
        return len(self.summary.scores)

    @cached_property
    def columns(self) -> Columns:
        """The genotypes that the summary is of."""
        return self.gather(True)

    @cached_property
    def called(self) -> Columns:
        """The same, with missing calls as 0."""
        return self.gather(False)

    @cached_property
    def carriers(self) -> Array:
        """The samples that have a called allele in any column."""
        return self.called.largest(np.ones(self.n_columns))[0]

    def scores(self, trait: int) -> Array:
        """One trait's unweighted score for each column."""
        return np.ascontiguousarray(self.summary.scores[:, trait])

    def summed(self, weights: Array) -> "Mask":
        """Make a mask whose one column is a weighted sum of these."""
        summary, blank, no_scores = self.summary, np.full(1, np.nan), np.empty((1, 0))
        variance = DenseCovariance(np.array([[weights @ summary.covariance.times(weights)]]))
        # One product for all traits would make a trait's last digit depend on its neighbours.
        scores = np.array([[weights @ self.scores(trait) for trait in range(summary.scores.shape[1])]])
        summed = Summary(scores, weights[None] @ summary.low_rank, variance, np.ones(1, bool))
        features = Features(
            blank, blank, weights[None] @ self.features.copies, np.ones(1), no_scores, no_scores
        )

        def gather(is_imputed: bool) -> Columns:
            columns = self.columns if is_imputed else self.called
            return Columns.of_entries(columns.n_samples, [columns.combined(weights)])

        return Mask(summed, features, self.model, self.settings, gather)

    def weighted_covariance(self, weights: Array) -> tuple[Array, Covariance]:
        """The columns that have weight, and their weighted covariance.

        It refuses missing or all-zero weights.
        """

        def compute() -> tuple[Array, Covariance]:
            check_weights(weights)
            kept = np.flatnonzero(have_weight(weights))
            covariance = self.summary.covariance
            covariance = covariance if len(kept) == len(weights) else covariance.take(kept)
            return kept, covariance.scaled(weights[kept])

        return self.once(weights.tobytes(), compute)
