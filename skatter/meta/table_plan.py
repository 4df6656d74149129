"""Matching the rows of studies' gene tables, and planning their meta-analysis."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas
import pyarrow as pa

from skatter.errors import InputError
from skatter.io.genome import chromosome
from skatter.io.sets.masks import Masks
from skatter.io.tables.table import some
from skatter.io.text.lines import clip
from skatter.meta.foreign.files import Kind, StudyFiles
from skatter.meta.foreign.gene_tables import BURDEN, KEY, GeneTable, Size
from skatter.meta.planning import Planned, make_plan, trait_entries
from skatter.meta.studies import Study
from skatter.meta.table_job import StudyRows
from skatter.options.declaration import declared, flag_of, values_of
from skatter.options.meta import MetaOptions, MetaTestOptions
from skatter.runs.manifest import STUDY_ROWS, TraitEntry
from skatter.runs.summaries import StudySet, StudyTrait, SummaryIndex
from skatter.stats.settings import Settings
from skatter.stats.tails.choose import CARRIERS

logger = logging.getLogger(__name__)

# The studies have settled these.
NEED_SCORES = (
    "groups",
    "condition",
    "sets",
    "anno",
    "masks",
    "mask_labels",
    "max_maf",
    "weights",
    "collapse_mac",
    "rho",
)
# Burdens' standard errors, for one sample size, that differ by more than this factor suggest other units.
OTHER_UNITS = 3.0
CALIBRATION = "the studies' own, by inverse variance for burdens and otherwise by Stouffer's method"


def _refuse_options_for_scores(options: MetaOptions, study: str) -> None:
    values = values_of(options)
    for option in declared(MetaOptions):
        if option.name in NEED_SCORES and values[option.name] != option.default:
            raise InputError(f"{flag_of(option.name)} needs scores and LD, but {study} is a gene table")


def _as_study(files: StudyFiles, mark: str, table: GeneTable) -> Study:
    """Describe a table as summaries are described, so that its traits and sets are matched as theirs are."""
    places = table.rows.drop_duplicates("set")[["set", "chrom", "start", "end"]].itertuples(index=False)
    index = SummaryIndex(
        id=mark,
        skatter_version="",
        masks={},
        labels=[],
        has_weights=False,
        # A table's p-values have had their study's own calibration.
        traits={trait: StudyTrait(*size, CARRIERS, mark) for trait, size in table.sizes.items()},
        sets=[
            StudySet(name, None, None, None, 1)
            if np.isnan(start)
            else StudySet(name, chromosome(chrom), int(start), int(end), 1)
            for name, chrom, start, end in places
        ],
        stages=[],
        names_traits=files.kind == Kind.SKATTER_GENES,
    )
    return Study(files.name, files.name, index)


@dataclass(frozen=True)
class MatchedRows:
    """Every study's rows, under the meta-analysis's names for traits."""

    rows: pandas.DataFrame
    traits: list[str]

    @classmethod
    def of(
        cls,
        tables: Sequence[GeneTable],
        studies: Sequence[Study],
        traits: dict[str, TraitEntry],
        tests: Sequence[str],
    ) -> "MatchedRows":
        rows = pandas.concat(
            table.rows[table.rows.trait == name].assign(
                trait=trait, study=number, size=table.sizes[name].effective
            )
            for trait, entry in traits.items()
            for number, (table, name) in enumerate(zip(tables, entry.names))
            if name
        )
        if tests != MetaTestOptions.tests and "all" not in tests:
            if absent := [test for test in tests if not rows.test.eq(test).any()]:
                raise InputError(
                    f"--tests: no table has {clip(absent[0])}. They have {some(list(rows.test.unique()))}"
                )
            rows = rows[rows.test.isin(tests)]
        _warn_of_lone_rows(rows, studies)
        _warn_of_units(rows[rows.test == BURDEN], studies)
        return cls(rows, list(traits))

    @property
    def masks(self) -> Masks:
        return dict.fromkeys(self.rows["mask"].unique())

    @property
    def limits(self) -> list[float]:
        return sorted(self.rows.limit.unique().tolist())

    @property
    def tests(self) -> tuple[str, ...]:
        return tuple(self.rows.test.unique())

    def for_workers(self) -> StudyRows:
        rows = self.rows.sort_values(["set", "study"], kind="stable")
        kinds = pandas.MultiIndex.from_product([list(self.masks), self.limits, self.tests])
        return StudyRows(
            set=pa.array(rows.set.tolist()),
            trait=pandas.Index(self.traits).get_indexer(rows.trait),
            kind=kinds.get_indexer(pandas.MultiIndex.from_frame(rows[["mask", "limit", "test"]])),
            **{name: rows[name].to_numpy() for name in ("study", "size", "log_p", "beta", "se")},
        )


def _warn_of_lone_rows(rows: pandas.DataFrame, studies: Sequence[Study]) -> None:
    """Masks match by name and limit. Say which match no other study's."""
    masks = rows[["mask", "limit", "study"]].drop_duplicates()
    lone = masks[~masks.duplicated(["mask", "limit"], keep=False)]
    shown = [
        f"{mask} at {limit:g} in {studies[study].name}" for mask, limit, study in lone.itertuples(index=False)
    ]
    if len(studies) > 1 and len(lone) == len(masks):
        raise InputError(
            f"no mask is in two studies under one name and limit (such as {shown[0]}, and {shown[-1]})"
        )
    if len(studies) > 1 and shown:
        logger.warning(f"Masks: some are in one study only: {some(shown, 5)}")


def _warn_of_units(burdens: pandas.DataFrame, studies: Sequence[Study]) -> None:
    spreads = burdens.assign(spread=np.log(burdens.se) + np.log(burdens["size"]) / 2)
    by_study = spreads.pivot(index=KEY, columns="study", values="spread").dropna(thresh=2)
    typical = by_study.sub(by_study.mean(axis=1), axis=0).median().dropna()
    if len(typical) and (ratio := np.exp(typical.max() - typical.min())) > OTHER_UNITS:
        logger.warning(
            "Burden effects seem to be in other units: for their sizes, standard errors are "
            f"{ratio:.0f} times as large in {studies[typical.idxmax()].name} as in "
            f"{studies[typical.idxmin()].name}, which then outweighs it. Use one scale of trait and one rule "
            "of weights"
        )


def plan_for_tables(found: Sequence[StudyFiles], marks: Sequence[str], options: MetaOptions) -> Planned:
    """`marks` are hashes of each study's files."""
    _refuse_options_for_scores(options, found[0].name)
    if (sizes := options.studies.sample_sizes) and len(sizes) != len(found):
        raise InputError(
            f"--sample-sizes has {len(sizes)} sizes for {len(found)} studies; give one for each, in order"
        )
    tables = list(map(GeneTable.read, found, map(Size.parse, sizes) if sizes else [None] * len(found)))
    studies = list(map(_as_study, found, marks, tables))
    entries = trait_entries(studies, options.studies.traits)
    traits = {name: replace(entry, calibration=CALIBRATION) for name, entry in entries.items()}
    matched, (sets, costs) = (
        MatchedRows.of(tables, studies, traits, options.tests.tests),
        make_plan(studies, False),
    )
    logger.info(f"Masks: {', '.join(matched.masks)}. Tests: {', '.join(matched.tests)}")
    files = {STUDY_ROWS: matched.for_workers().encode()}
    return Planned(traits, sets, costs, matched.masks, matched.limits, Settings(matched.tests), files)
