"""What every null model offers: it turns genotype columns G into scores U = G'r and their covariance V."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeVar, cast

import numpy as np
from scipy import sparse

from skatter.arrays import Array
from skatter.errors import Untestable
from skatter.options.scan import ModelOptions
from skatter.stats.distributions import covariance as covariances
from skatter.stats.distributions.covariance import Covariance, DenseCovariance, ImplicitCovariance
from skatter.stats.genotypes.calls import CARRIER_DOSAGE
from skatter.stats.genotypes.columns import Columns, batches
from skatter.stats.models.covariates import Covariates
from skatter.stats.models.design import Design
from skatter.stats.models.mixed.families import Families
from skatter.stats.outcome import CarrierCounts, Outcome
from skatter.stats.tails.choose import ASYMPTOTIC, departure_from_normal
from skatter.stats.tails.laws import DealtLaw, ResidualLaw

if TYPE_CHECKING:
    from skatter.stats.scores.mask import Mask

Kept = TypeVar("Kept")
HERITABILITY = "heritability"
TIME, ENTRY_TIME, EXPOSURE = "time", "entry time", "exposure"
# A variance below this share of what it was has been explained away.
EXPLAINED = 1e-9


@dataclass(frozen=True)
class Summary:
    scores: Array  # columns x traits
    low_rank: Array  # columns x covariates: V = G'DG - low_rank low_rank'
    covariance: Covariance
    informative: Array  # False for a column that the covariates explain

    def take(self, chosen: Array) -> "Summary":
        if len(chosen) == len(self.scores):
            return self
        parts = self.scores[chosen], self.low_rank[chosen], self.covariance.take(chosen)
        return Summary(*parts, self.informative[chosen])


@dataclass(frozen=True)
class Observations:
    """What a model is fitted to. Each array has a value for each analysed sample."""

    design: Design
    traits: dict[str, Array]
    predictions: dict[str, Array] = field(default_factory=dict)  # by trait, under --loco
    families: Families | None = None
    variance_groups: dict[str, Array] = field(default_factory=dict)  # each one's members are True
    columns: dict[str, Array] = field(default_factory=dict)  # what else a model needs, such as TIME
    # Fits whose predictions hardly differ share this. The first leaves in it what the others can build on.
    earlier: dict[str, Any] = field(default_factory=dict)

    def first(self, name: str, compute: Callable[[], Kept]) -> Kept:
        """Give what the first of those fits computed under this name."""
        if name not in self.earlier:
            self.earlier[name] = compute()
        return cast(Kept, self.earlier[name])


class SampleWeights(NamedTuple):
    """A symmetric samples x samples matrix."""

    diagonal: Array  # empty for ones
    between: sparse.coo_array | None = None  # its lower triangle, if that is not all 0


class Refusal(NamedTuple):
    """Why a trait cannot be tested."""

    status: str
    cause: str


@dataclass(frozen=True)
class Model(ABC):
    """A fitted null model of one trait, or of several that share V.

    Here V = G'DG - (G'DX)(G'DX)', for a diagonal D and covariates X with X'DX = I. A subclass must say how
    it is fitted. It may add array fields, which are stored with it, and override anything else.
    """

    kind: ClassVar[str]  # its name in --trait-type and in run folders
    shares_covariance: ClassVar[bool] = False  # whether traits with the same samples are fitted as one model
    effect_kind: ClassVar[str] = "difference"  # for a ratio, `regression` gives the logarithm

    traits: tuple[str, ...]
    covariates: Covariates  # X
    residuals: Array  # samples x traits: r
    scales: Array  # traits: an effect in a trait's own units is its scale times U / V
    calibrations: tuple[str, ...]  # each trait's, by name
    exposure: Array = field(default_factory=lambda: np.empty(0), kw_only=True)  # samples, for an interaction

    # Fitting and storing

    @classmethod
    @abstractmethod
    def fit(cls, observed: Observations, options: ModelOptions) -> tuple["Model", list[str]]:
        """The model, and any warnings for the user."""

    @classmethod
    def fitted(cls, observed: Observations, options: ModelOptions) -> tuple["Model", list[str]]:
        """`fit`, with any exposure kept for the tests. Shifting that changes nothing, and saves digits."""
        model, warnings = cls.fit(observed, options)
        if (exposure := observed.columns.get(EXPOSURE)) is None:
            return model, warnings
        return replace(model, exposure=exposure - exposure.mean()), warnings

    @classmethod
    def refusal(cls, name: str, values: Array, design: Design | None = None) -> Refusal | None:
        """Asked with a trait's values, and again once its covariates are known."""
        if np.ptp(values) == 0:
            return Refusal(
                "constant_trait", f"trait {name} is constant over its {len(values):,} analysed samples"
            )
        if design and design.explains(values):
            return Refusal(
                "constant_trait", f"trait {name} is constant once the covariates are accounted for"
            )
        return None

    @classmethod
    def count_cases(cls, values: Array) -> int | None:
        return None

    @classmethod
    def expected_calibration(cls, n_samples: int, asked: str) -> str:
        """Name the trait's calibration, as far as it can be told before fitting."""
        return ASYMPTOTIC

    def to_arrays(self) -> dict[str, Array]:
        """All but the covariates, which are stored once for all models."""
        names = (field.name for field in fields(self) if field.name != "covariates")
        return {name: np.asarray(getattr(self, name)) for name in names}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], covariates: Covariates) -> Self:
        return cls._of(arrays, covariates)

    @classmethod
    def _of(cls, arrays: Mapping[str, Any], covariates: Covariates) -> Self:
        names = [field.name for field in fields(cls)[len(fields(Model)) :]]
        added = {name: arrays[name] for name in names if name in arrays}  # an earlier release had fewer
        traits, calibrations = (tuple(arrays[name].tolist()) for name in ("traits", "calibrations"))
        added["exposure"] = arrays.get("exposure", np.empty(0))
        return cls(traits, covariates, arrays["residuals"], arrays["scales"], calibrations, **added)

    @property
    def variance_components(self) -> dict[str, float]:
        """The variance components by name, for the log and the report."""
        return {}

    # Scores and their covariance

    @property
    def n_samples(self) -> int:
        return len(self.covariates.people)

    @property
    def rank(self) -> int:
        """The number of covariates, with the intercept."""
        return int(self.covariates.mixing.shape[1])

    @property
    def residual_df(self) -> int | None:
        """The residual variance's degrees of freedom, where a single score has an exact t test."""
        return None

    @property
    def variances(self) -> Array:
        """D's diagonal; empty for the identity."""
        return np.empty(0)

    @property
    def mean_variance(self) -> float:
        return 1.0

    def project(self, columns: Columns) -> tuple[Array, Array]:
        """G'r, which is columns x traits; and G'DX, which is columns x covariates."""
        return self._scores(columns), self.covariates.project(columns.weighted(self.variances))

    def _scores(self, columns: Columns) -> Array:
        if self.residuals.shape[1] == 1:
            return columns.with_values(columns.values * self.residuals.take(columns.samples)).sums()[:, None]
        return columns.project(self.residuals)

    def gram(self, columns: Columns) -> Array:
        """G'DG, which is columns x columns."""
        return columns.gram(self.variances)

    def gram_diagonal(self, columns: Columns) -> Array:
        if (weights := self.block_weights) and weights.between is None:
            return columns.with_values(columns.values**2).weighted(weights.diagonal).sums()
        parts = batches(np.diff(columns.offsets), columns.n_samples)
        return np.concatenate([np.empty(0), *(self.gram(columns.take(part)).diagonal() for part in parts)])

    def gram_factors(self, columns: Columns) -> tuple[sparse.csr_array, sparse.csc_array]:
        """G'D and G, for a set too large for `gram`."""
        return columns.weighted(self.variances).sparse().T, columns.sparse()

    @property
    def sample_weights(self) -> SampleWeights | None:
        """D, for a model that may be tested in a block of traits, which is several times faster.

        A block does not call `project` or `gram`, nor `with_effect` above `effect_refined_below`.
        """
        return None

    @classmethod
    def outdates(cls, shortcut: str, *methods: str) -> bool:
        """Whether a subclass has overridden one of `methods`, and only inherited a shortcut to them."""
        latest = next(vars(owner) for owner in cls.__mro__ if {shortcut, *methods} & vars(owner).keys())
        return shortcut not in latest

    @cached_property
    def block_weights(self) -> SampleWeights | None:
        """`sample_weights`, unless a block would then pass over a method that a subclass has overridden."""
        is_outdated = self.outdates("sample_weights", "project", "gram", "summarise")
        is_outdated |= self.outdates("effect_refined_below", "with_effect")
        return None if is_outdated else self.sample_weights

    def summarise(self, columns: Columns) -> Summary:
        scores, low_rank = self.project(columns)
        covariance: Covariance
        if len(columns) > covariances.DENSE_LIMIT and not self.outdates("gram_factors", "gram"):
            covariance = ImplicitCovariance(*self.gram_factors(columns), low_rank, np.ones(len(columns)))
        else:
            gram = self.gram(columns)
            gram -= low_rank @ low_rank.T
            covariance = DenseCovariance(gram)
        return Summary(scores, low_rank, covariance, self.is_informative(columns, covariance.diagonal))

    def scores_and_variances(self, columns: Columns) -> tuple[Array, Array]:
        """Give each column's scores, and its variance, which is NaN if the covariates explain it."""
        scores, low_rank = self.project(columns)
        variances = self.gram_diagonal(columns) - np.sum(low_rank**2, axis=1)
        return scores, np.where(self.is_informative(columns, variances), variances, np.nan)

    def conditioned(self, given: Columns) -> "Model":
        """Copy the model, so that what it summarises is conditional on some columns.

        That is one step of its working linear model. For a quantitative trait it is exact, but for the
        residual variance.
        """

        def summarise(columns: Columns) -> Summary:
            both, n = self.summarise(Columns.join([columns, given])), len(columns)
            matrix = both.covariance.matrix
            slopes = matrix[:n, n:] @ np.linalg.pinv(matrix[n:, n:], hermitian=True, rcond=1e-9)
            covariance = DenseCovariance(matrix[:n, :n] - slopes @ matrix[n:, :n])
            scores = both.scores[:n] - slopes @ both.scores[n:]
            return Summary(
                scores, both.low_rank[:n], covariance, self.is_informative(columns, covariance.diagonal)
            )

        copied = copy.copy(self)
        vars(copied)["summarise"] = summarise  # a model of any class keeps all its other methods
        return copied

    def is_informative(self, columns: Columns, variances: Array) -> Array:
        """Mark the columns, whose scores have these variances, that the covariates do not explain."""
        sizes = columns.with_values(columns.values**2).sums() * self.mean_variance
        return np.asarray(variances > EXPLAINED * sizes)

    # What calibrations, weights and some tests need besides

    @cached_property
    def _dealt_laws(self) -> dict[int, ResidualLaw]:
        return {}

    def exchangeable_residuals(self, trait: int) -> Array:
        """Scaled to one variance, so that any sample could have had any of them."""
        return self.residuals[:, trait]

    @property
    def spreads(self) -> Array:
        """Each sample's residual over an exchangeable one; empty if that is the same for all."""
        return np.empty(0)

    def strata_of(self, trait: int) -> Array:
        """Number each sample's stratum, within which residuals have one law; empty if there is only one."""
        return np.empty(0, np.int8)

    def variance_note(self, trait: int) -> str:
        """Describe a trait's variance model for the log, if it has one."""
        return ""

    def residual_law(self, trait: int) -> ResidualLaw:
        """Give the residuals' law: normal if so calibrated, or else their own, dealt at random."""
        if self.calibrations[trait] == ASYMPTOTIC:
            return ResidualLaw(self.n_samples)
        if trait not in self._dealt_laws:
            self._dealt_laws[trait] = DealtLaw(
                self.exchangeable_residuals(trait), self.spreads, self.strata_of(trait)
            )
        return self._dealt_laws[trait]

    def why_calibrated(self, trait: int) -> str:
        """Say for the log what about the trait led to its calibration."""
        departure = departure_from_normal(self.exchangeable_residuals(trait), self.strata_of(trait))
        return f"its residuals have {departure}" if departure else "its residuals look normal"

    @property
    def is_case(self) -> Array | None:
        """Each sample's status, 1 or 0; None if the trait has no cases."""
        return None

    def count_carriers(self, samples: Array, dosages: Array) -> CarrierCounts:
        """Count those of the samples whose dosage makes them carriers."""
        samples = samples[dosages >= CARRIER_DOSAGE]
        if self.is_case is None:
            return CarrierCounts(len(samples))
        n_cases = int(np.count_nonzero(self.is_case.take(samples)))
        return CarrierCounts(len(samples), n_cases, len(samples) - n_cases)

    @property
    def effect_refined_below(self) -> float:
        """The log p below which `with_effect` does more than scale."""
        return -np.inf

    def refines_effect_below(self, trait: int) -> float:
        """Give `effect_refined_below` for one trait."""
        return self.effect_refined_below

    def with_effect(self, mask: "Mask", trait: int, burden: Outcome) -> Outcome:
        """The burden test's outcome, with its effect and standard error on the trait's own scale."""
        scale = float(self.scales[trait])
        return burden._replace(beta=burden.beta * scale, se=burden.se * scale)

    def regression(self, mask: "Mask", trait: int, *, roughly: bool) -> tuple[float, float]:
        """The coefficient and standard error of a mask's one column, once it joins the covariates.

        It may take a fit over everyone, unless it is wanted only `roughly`.
        """
        scale, variance = float(self.scales[trait]), float(mask.summary.covariance.diagonal[0])
        return scale * float(mask.scores(trait)[0]) / variance, scale * variance**-0.5

    def likelihood_ratio(self, mask: "Mask", trait: int, score_test: Outcome) -> Outcome:
        """The likelihood-ratio test of the weighted burden, whose score test is given."""
        raise Untestable("not_for_this_model")

    def refitted(
        self, mask: "Mask", trait: int, mixing: Array, tested: "Mask", link: Array
    ) -> tuple["Mask", str]:
        """`tested` once some sums of `mask`'s columns have joined the covariates; and a note for `method`.

        `mixing` is `mask`'s columns x sums. `link` is `tested`'s columns x sums: their scores' covariance.
        """
        raise Untestable("not_for_this_model")
