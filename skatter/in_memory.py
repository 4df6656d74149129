"""Testing one genotype matrix in memory."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from skatter.arrays import Array, offsets_of
from skatter.errors import InputError
from skatter.io.labels import as_pandas, check_order, in_order_of, shared_index
from skatter.io.tables.codings import Trait, read_trait
from skatter.io.tables.covariate_table import CovariateTable
from skatter.io.tables.covariates import Covariate, as_exposure, read_covariate
from skatter.io.tables.formats import open_table
from skatter.io.tables.table import Column
from skatter.io.tables.times import NEVER_AT_RISK, read_events, read_follow_up
from skatter.options.common import MaskOptions
from skatter.options.declaration import parse
from skatter.options.scan import AssociationOptions, ModelOptions, QualityOptions, TraitOptions
from skatter.runs.results import RESULTS, as_dataframe, results_table
from skatter.runs.rows import ResultRow, Subject
from skatter.stats.association.choosing import Analysis, settings_for
from skatter.stats.association.registry import across_masks, run_tests
from skatter.stats.genotypes.calls import Calls
from skatter.stats.genotypes.columns import Columns
from skatter.stats.genotypes.quality import Quality
from skatter.stats.genotypes.variants import Variants, VariantScores
from skatter.stats.genotypes.weights import FORMS, MADSEN_BROWNING_WARNING, Weights
from skatter.stats.models.cox import CoxModel
from skatter.stats.models.joint import JointModel
from skatter.stats.models.linear import LinearModel
from skatter.stats.models.mixed.families import Families
from skatter.stats.models.model import EXPOSURE, Model
from skatter.stats.models.registry import check_trait_type, options_without_effect
from skatter.stats.scores.alone import ModelMasks
from skatter.stats.settings import CAUCHY, OMNIBUS
from skatter.traits.analysis import choose, observe

logger = logging.getLogger(__name__)

PLACE_COLUMNS = ["trait", "set", "mask", "chrom", "start", "end"]
Matrix: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix


@dataclass(frozen=True)
class NullModel:
    """Made by `fit_null`, for `associate`."""

    n: int
    n_cases: int | None
    calibration: str
    _analysed: Array = field(repr=False)
    _model: Model = field(repr=False)
    _seed: int = field(repr=False)
    _index: pd.Index | None = field(default=None, repr=False)

    @property
    def variance_components(self) -> dict[str, float]:
        """A mixed model's variance components and heritability; empty for any other model."""
        return dict(self._model.variance_components)


def _loaded(values: ArrayLike | pd.DataFrame, what: str) -> list[Column]:
    frame = pd.DataFrame(values).reset_index(drop=True)
    names = [f"{what} {name + 1}" if isinstance(name, int) else str(name) for name in frame.columns]
    table = open_table(frame.set_axis(names, axis=1).assign(IID=frame.index), what)
    return [read() for read in table.load(names)[1]]


def _covariates(
    given: ArrayLike | pd.DataFrame | None, what: str, n: int, *, categorical: bool = False
) -> dict[str, Covariate]:
    columns = [] if given is None else _loaded(given, what)
    if columns and len(columns[0].values) != n:
        raise InputError(f"there are {n:,} trait values but {len(columns[0].values):,} rows of {what}s")
    return {column.name: read_covariate(column, (), categorical=categorical) for column in columns}


def _follow_up(events: Array, time: ArrayLike | None, entry_time: ArrayLike | None) -> dict[str, Array]:
    sources = {"time": time, "entry": entry_time}
    given = [_loaded(source, what)[0] for what, source in sources.items() if source is not None]
    if time is None:
        raise InputError("a survival trait needs time")
    if any(len(column.values) != len(events) for column in given):
        raise InputError(f"time and entry_time need a value for each of the {len(events):,} samples")
    return read_follow_up(events, given[0], given[1] if given[1:] else None, ()).columns


def _one_trait(
    trait: ArrayLike, options: TraitOptions, time: ArrayLike | None, entry_time: ArrayLike | None
) -> tuple[str, Trait, dict[str, Array]]:
    """Read a trait's name, its values, and what else its model needs."""
    table, kind = _loaded(trait, "trait"), options.trait_type
    if len(table) != 1:
        raise InputError(f"fit_null takes one trait, not {len(table)} columns, unless joint=True")
    if time is None and entry_time is None and not options.event_codes and kind != CoxModel.kind:
        return table[0].name, read_trait(table[0], kind, ()), {}
    events = read_events(table[0], options.event_codes, ())
    return table[0].name, events, _follow_up(events.values, time, entry_time)


def _joint_traits(traits: ArrayLike) -> tuple[str, Trait, dict[str, Array]]:
    read = {column.name: read_trait(column, "auto", ()) for column in _loaded(traits, "trait")}
    if len(read) < 2 or any(trait.kind != LinearModel.kind for trait in read.values()):
        raise InputError("joint=True needs two or more quantitative traits")
    return "+".join(read), next(iter(read.values())), {name: trait.values for name, trait in read.items()}


def _families(kinship: Matrix, analysed: Array) -> Families:
    if np.shape(kinship) != (len(analysed),) * 2:
        raise InputError(
            f"kinship must be a {len(analysed):,} x {len(analysed):,} matrix; got {np.shape(kinship)}"
        )
    if isinstance(kinship, pd.DataFrame):
        check_order(kinship.index, kinship.columns, "kinship's columns")
    matrix = sparse.csr_array(kinship, dtype=float, copy=True)
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all() or abs(matrix - matrix.T).max() > 1e-6:
        raise InputError("kinship must be finite and symmetric, with both of its triangles")
    if matrix.diagonal().min() <= 0 or np.median(matrix.diagonal()) < 0.75:
        raise InputError("kinship must be twice the kinship coefficients, with about 1 on the diagonal")
    rows = np.flatnonzero(analysed)
    families = Families.of(matrix[rows][:, rows])
    for warning in families.warnings(lambda member: f"row {rows[member]}"):
        logger.warning(warning)
    return families


def fit_null(
    trait: ArrayLike,
    covariates: ArrayLike | pd.DataFrame | None = None,
    *,
    time: ArrayLike | None = None,
    entry_time: ArrayLike | None = None,
    event_codes: str | int | Sequence[str | int] | None = None,
    kinship: Matrix | None = None,
    variance_groups: ArrayLike | None = None,
    interaction: ArrayLike | None = None,
    joint: bool = False,
    trait_type: str = "auto",
    rank_normal_residuals: bool = False,
    calibration: str = "auto",
    bootstraps: int = 10_000,
    seed: int = 1,
) -> NullModel:
    """Fit a trait on covariates, once, for any number of calls to `associate`.

    Parameters
    ----------
    trait : array of shape (samples,)
        Measurements, or 1 for a case and 0 for a control. A sample with any NaN is left out.
    covariates : array or dataframe of shape (samples, covariates), optional
        Text and category columns are categorical. An intercept is always added. Rows go by position, and
        it is an error if the labels of pandas or xarray objects disagree.
    time, entry_time : arrays of shape (samples,), optional
        For Cox's model, with `trait` marking the events: when follow-up ended, and when it began.
    kinship : SciPy sparse or dense array of shape (samples, samples), optional
        Twice the kinship, as in a GRM, for a mixed model: symmetric, with about 1 on the diagonal.
    variance_groups : array of shape (samples,), optional
        Labels of groups, each of which gets its own residual variance.
    interaction : array of shape (samples,), optional
        An exposure, for the tests burden-gxe and skat-gxe. It becomes a covariate too.
    joint : bool
        Test several quantitative traits together. `trait` then has the shape (samples, traits).
    event_codes, trait_type, rank_normal_residuals, calibration, bootstraps, seed
        As in `run_scan`.

    Returns
    -------
    NullModel
        With the attributes `n`, `n_cases`, `calibration` and `variance_components`.

    Examples
    --------
    >>> import numpy as np, skatter
    >>> rng = np.random.default_rng(0)
    >>> skatter.fit_null(np.arange(500) < 100, rng.standard_normal((500, 2)))
    NullModel(n=500, n_cases=100, calibration='small-sample')
    """
    options = parse(ModelOptions, locals())
    trait, covariates, time, entry_time, kinship, variance_groups, interaction = map(
        as_pandas, (trait, covariates, time, entry_time, kinship, variance_groups, interaction)
    )
    others = {"time": time, "kinship": kinship, "variance_groups": variance_groups}
    others["interaction"] = interaction
    index = shared_index({"trait": trait, "covariates": covariates, "entry_time": entry_time} | others)
    flags = {name: name for name, given in others.items() if given is not None}
    coding = parse(
        TraitOptions, flags | {"trait_type": trait_type, "joint": joint, "event_codes": event_codes}
    )
    check_trait_type(coding.trait_type)
    name, coded, further = _joint_traits(trait) if joint else _one_trait(trait, coding, time, entry_time)
    n = len(coded.values)
    columns = _covariates(covariates, "covariate", n)
    groups = _covariates(variance_groups, "variance group", n, categorical=True)
    for flag, reason in options_without_effect(coded.kind, options, variance_groups=bool(groups)).items():
        logger.warning(f"{flag} has no effect on {name}: {reason}")
    for label, exposure in _covariates(interaction, "exposure", n).items():
        columns[label], further[EXPOSURE] = exposure, as_exposure(label, exposure)
    needs = {f"lack {part}": ~np.isnan(values) for part, values in further.items()} if joint else {}
    analysed, losses, kind = choose(
        coded, further, columns, groups, needs, options, has_relatives=kinship is not None
    )
    if never := losses.get(NEVER_AT_RISK):
        logger.warning(f"{never:,} samples {NEVER_AT_RISK}, and are left out")
    if not len(rows := np.flatnonzero(analysed)):
        raise InputError("no sample has the trait and every covariate")
    kind, values = JointModel if joint else kind, coded.values[rows]
    design = CovariateTable(columns, n).design(list(columns), rows)
    by_group = next(iter(groups.values()), None) if coded.kind == LinearModel.kind else None
    observed, refusals, warnings = observe(kind, {name: values}, design, by_group)
    if refusals:
        raise InputError(refusals[name].cause)
    families = None if kinship is None else _families(kinship, analysed)
    further = {label: column[rows] for label, column in further.items()}
    model, of_the_fit = kind.fitted(replace(observed, families=families, columns=further), options)
    for warning in (*warnings, *of_the_fit):
        logger.warning(warning)
    return NullModel(
        len(rows), kind.count_cases(values), model.calibrations[0], analysed, model, options.seed, index
    )


def _calls(genotypes: Matrix, analysed: Array) -> Calls:
    is_sparse = sparse.issparse(genotypes)
    matrix = sparse.csc_array(genotypes, copy=True) if is_sparse else np.asarray(genotypes, float)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or matrix.shape[0] != len(analysed):
        raise InputError(
            f"genotypes must be samples x variants, with the null model's {len(analysed):,} rows; "
            f"got {matrix.shape}"
        )
    if isinstance(matrix, sparse.csc_array):
        matrix.sum_duplicates()
        offsets, samples, values = matrix.indptr, matrix.indices, matrix.data
    else:
        variants, samples = np.nonzero(matrix.T)
        offsets = offsets_of(np.bincount(variants, minlength=matrix.shape[1]))
        values = matrix[samples, variants]
    entries = Columns(len(analysed), offsets.astype(np.int64), samples.astype(np.int32), values.astype(float))
    if len(bad := np.flatnonzero((entries.values < 0) | (entries.values > 2))):
        column = np.searchsorted(offsets, bad[0], "right") - 1
        raise InputError(
            f"genotypes[{samples[bad[0]]}, {column}] is {values[bad[0]]:g}; use 0 to 2, "
            "and NaN for a missing call"
        )
    calls = Calls(entries.where(entries.values > 0), entries.where(np.isnan(entries.values)))
    return calls.renumbered(
        np.where(analysed, np.cumsum(analysed) - 1, -1).astype(np.int32), int(analysed.sum())
    )


def _per_variant(values: ArrayLike, size: int, what: str) -> Array:
    numbers = np.asarray(values, float)
    if numbers.shape != (size,) or not np.isfinite(numbers).all():
        raise InputError(f"{what} needs a finite number for each of the {size} variants")
    return numbers


def associate(
    genotypes: Matrix,
    null: NullModel,
    *,
    tests: str | Sequence[str] = ("burden", "skat", "skato"),
    weights: str | ArrayLike = "beta:1,25",
    max_maf: float = 0.5,
    collapse_mac: float | None = None,
    min_mac: float = 0,
    rho: str | Sequence[float] | None = None,
    rare_maf: float | None = None,
    kernel: str = "linear",
    characteristics: Mapping[str, ArrayLike] | None = None,
    scores: Mapping[str, ArrayLike] | None = None,
    max_missing: float | None = None,
    hwe: float | None = None,
    min_info: float | None = None,
) -> pd.DataFrame:
    """Test one set of variants against a fitted null model.

    Parameters
    ----------
    genotypes : dense or SciPy sparse array of shape (samples, variants)
        From 0 to 2, with NaN for a missing call. It has a row for each sample that `fit_null` was given.
        An xarray DataArray, such as a store's `call_dosage`, may lie either way round, and its samples are
        matched by label if `fit_null` was given labels. A dataframe's index must agree with those.
    null : NullModel
        From `fit_null`.
    weights : str or array of shape (variants,)
        A rule, as in `run_scan`, or each variant's own weight.
    characteristics : dict of arrays of shape (variants,), optional
        MiST's characteristics, by name.
    scores : dict of arrays of shape (variants,), optional
        STAAR's PHRED scores, by name.
    tests, max_maf, collapse_mac, min_mac, rho, rare_maf, kernel, max_missing, hwe, min_info
        As in `run_scan`.

    Returns
    -------
    pandas.DataFrame
        A row for each test, with the columns of a scan's results that do not say where a set is.

    References
    ----------
    Lee S et al. (2012). Optimal unified approach for rare-variant association testing. AJHG 91:224.

    Examples
    --------
    >>> import numpy as np, skatter
    >>> rng = np.random.default_rng(0)
    >>> genotypes = rng.binomial(2, 0.01, (2000, 10))
    >>> null = skatter.fit_null(genotypes.sum(axis=1) / 2 + rng.standard_normal(2000))
    >>> results = skatter.associate(genotypes, null)
    >>> list(results.test), bool((results.p < 1e-6).all())
    (['burden', 'skat', 'skato'], True)
    """
    options, limits = parse(AssociationOptions, locals()), parse(MaskOptions, {"max_maf": max_maf}).max_maf
    genotypes = in_order_of(null._index, genotypes)
    if isinstance(genotypes, pd.DataFrame):
        for name, values in {"weights": weights, **(characteristics or {}), **(scores or {})}.items():
            check_order(
                genotypes.columns, getattr(as_pandas(values), "index", None), f"the variants of {name}"
            )
    filters, calls = parse(QualityOptions, locals()), _calls(genotypes, null._analysed)
    size = len(calls.carriers)
    named = {} if characteristics is None else dict(characteristics)
    rule = Weights.parse(weights) if isinstance(weights, str) else Weights("given")
    given_weights = None if isinstance(weights, str) else _per_variant(weights, size, "weights")
    if rule is None or (given_weights is not None and (given_weights < 0).any()):
        raise InputError(f"weights must be {FORMS}, or numbers that are not negative")
    if rule.kind == "madsen-browning" and null.n_cases is not None:
        logger.warning(MADSEN_BROWNING_WARNING)
    if len(limits) > 1:
        raise InputError("associate takes one max_maf")
    numbers, phred = (
        np.column_stack(
            [np.empty((size, 0)), *(_per_variant(values, size, name) for name, values in given.items())]
        )
        for given in (named, {} if scores is None else dict(scores))
    )
    if (phred < 0).any():
        raise InputError("scores are on the PHRED scale, and so are never negative")
    analysis = Analysis(
        scores is not None, bool(len(null._model.exposure)), isinstance(null._model, JointModel)
    )
    settings = settings_for(options, filters, analysis, rule, list(named), null._seed)
    given = VariantScores(np.ones(size) if given_weights is None else given_weights, numbers, phred)
    variants, (limit,) = Variants.of(calls, given, None, Quality.of(calls, filters)), limits
    members = variants.counts.within(limit) if limit else variants.counts.singletons
    masks = ModelMasks(variants, [members], null._model, settings)
    outcomes = dict(zip(settings.mask_tests, run_tests(masks.mask(), {0: settings.mask_tests})[0]))
    if CAUCHY in settings.tests:
        outcomes[CAUCHY] = across_masks(outcomes.items())
    if OMNIBUS in settings.tests:
        raise InputError("the test omnibus searches over a set's masks, and so needs run_scan")
    subject = Subject(max_maf=limit or None, n=null.n, n_cases=null.n_cases)
    counts = masks.counts(0)
    rows = [ResultRow(subject, test, outcome, counts) for test, outcome in outcomes.items()]
    return as_dataframe(results_table(rows, RESULTS).drop_columns(PLACE_COLUMNS))
