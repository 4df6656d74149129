"""`scan --strata`: a scan of each group of people, and then their meta-analysis.

The run's folder holds the meta-analysis, and its `strata` folder the scans.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple
from urllib.parse import quote

import pyarrow as pa

from skatter.engine.cluster.pool import Pool
from skatter.engine.run_log import TRAITS_DESCRIBED
from skatter.errors import InputError
from skatter.importing.sources import Source, open_sources, shared_samples
from skatter.io.lock import locked
from skatter.io.tables.sample_choice import selected_samples
from skatter.io.tables.table import some
from skatter.meta.run import meta_analyse
from skatter.options.declaration import flag_of, parse, values_of
from skatter.options.meta import MetaOptions
from skatter.options.scan import ScanOptions
from skatter.report.run import write_report
from skatter.runs.results import write_tables
from skatter.runs.run_folder import MANIFEST, RunFolder
from skatter.scan.checks import check_options
from skatter.scan.run import scan_sources
from skatter.stats.meta.association import META_TESTS
from skatter.stats.settings import OMNIBUS, Settings
from skatter.traits.phenotypes import NoTraitLeftError
from skatter.traits.strata import Strata
from skatter.traits.tables import choose_columns

logger = logging.getLogger(__name__)

STRATA = pa.schema(
    {
        **dict.fromkeys(["stratum", "trait"], pa.string()),
        **dict.fromkeys(["n", "n_cases"], pa.int64()),
        "status": pa.string(),
    }
)
# The scan's options that the meta-analysis takes too; and those that only the strata's own scans can follow.
PASSED_ON = ("max_maf", "rho", "hit_p", "tables", "overwrite")
NOT_POOLED = ("frequencies", "min_mac", "single_variant", "detail", "condition_hits")


class StratumTrait(NamedTuple):
    """A row of sizes.tsv."""

    stratum: str
    trait: str
    n: int | None
    n_cases: int | None
    status: str  # ok, or why the trait was not tested


def _names_of_strata(options: ScanOptions, sources: list[Source]) -> tuple[list[str], list[str]]:
    """Name the strata that have anyone, and give a warning for those who are in none."""
    people, samples = options.traits, sources[0].samples
    strata = Strata.read(choose_columns(people, samples, None).strata, people, samples)
    selected = selected_samples(people, samples, shared_samples(sources).min(axis=0) >= 0)
    if len(names := strata.among(selected)) < 2:
        raise InputError(
            f"--strata needs two strata or more, but {strata.source} gives {some(names) or 'none'}"
        )
    logger.info(f"Strata: {some(names, TRAITS_DESCRIBED)}")
    n_outside = int((selected & ~strata.only(None)).sum())
    return names, [f"Strata: {n_outside:,} samples are in none, and are left out"] * bool(n_outside)


def _scan_stratum(
    name: str, sources: list[Source], options: ScanOptions, run: RunFolder, common: RunFolder, pool: Pool
) -> list[StratumTrait]:
    logger.info(f"Stratum {name}: scanning it in {run}")
    traits = replace(options.traits, strata=f"{options.traits.strata}={name}")
    output = replace(options.output, save_summaries=True)
    try:
        scan_sources(sources, replace(options, traits=traits, output=output), run, common.folder, pool)
    except NoTraitLeftError as error:
        logger.warning(f"Stratum {name}: {error}")
        return [StratumTrait(name, trait, None, None, why.status) for trait, why in error.refusals.items()]
    if output.report:
        write_report(run, pool)
    entries = run.manifest().traits.items()
    return [
        StratumTrait(name, trait, entry.n, entry.n_cases, entry.refused or "ok") for trait, entry in entries
    ]


def _counterparts(test: str) -> list[str]:
    """Name the meta-analysis's tests that stand for one of a scan's."""
    return [name for name in (test, f"hom-{test}", f"het-{test}") if name in (*META_TESTS, OMNIBUS)]


def _meta_options(options: ScanOptions, settings: Settings, tested: Sequence[StratumTrait]) -> MetaOptions:
    """Ask the meta-analysis for what the scans did. Heterogeneity is on its burden rows."""
    sizes: dict[str, int] = {}
    for row in tested:
        sizes[row.trait] = sizes.get(row.trait, 0) + (row.n or 0)
    given = {name: values_of(options)[name] for name in PASSED_ON}
    given["traits"] = list(sizes)  # else strata with one trait each would be taken to have the same
    given["tests"] = ["burden", *(name for test in settings.tests for name in _counterparts(test))]
    given["weights"] = "given" if settings.weights.uses_given else str(settings.weights)
    given["collapse_mac"] = settings.collapse_at(max(sizes.values())) or None
    return parse(MetaOptions, given)


def _cautions(options: ScanOptions, settings: Settings, rows: Sequence[StratumTrait]) -> list[str]:
    """Say what the meta-analysis lacks."""
    untested: dict[tuple[str, str], list[str]] = {}
    for row in rows:
        if row.status != "ok":
            untested.setdefault((row.stratum, row.status), []).append(row.trait)
    cautions = [
        f"Strata: {stratum} is not in the meta-analysis of {some(traits)} ({status}). See strata/sizes.tsv"
        for (stratum, status), traits in untested.items()
    ]
    unpooled = [flag_of(name) for name in NOT_POOLED if values_of(options)[name]]
    unpooled += [f"the test {test}" for test in settings.tests if not _counterparts(test)]
    unpooled += ["the rule that multiplies the set file's weights"] * settings.weights.times_given
    if unpooled:
        cautions.append(f"Strata: each one's scan has {', '.join(unpooled)}, but the meta-analysis does not")
    if options.traits.kinship:
        cautions.append(
            "Strata: the meta-analysis takes them to be independent. If people have relatives in another "
            "stratum, its p-values are too small"
        )
    return cautions


def _keep_cautions(run: RunFolder, cautions: list[str]) -> None:
    """Show warnings, and add them to the meta-analysis's log and to the messages that its report has."""
    with locked(run.folder):
        manifest = run.manifest()
        notes = [(logging.WARNING, caution) for caution in cautions]
        manifest.notes = notes + [note for note in manifest.notes if not note[1].startswith("Strata: ")]
        run.write_manifest(manifest)
        run.log([f"WARNING {caution}" for caution in cautions])
    for caution in cautions:
        logger.warning(caution)


def scan_strata(genotypes: Sequence[object], options: ScanOptions, run: RunFolder, pool: Pool) -> None:
    check_options(options)
    if run.folder.exists(MANIFEST) and not options.output.overwrite and not run.folder.names("strata"):
        raise run.different_run("it was made without --strata")
    sources, common = open_sources(genotypes, options.genotypes), RunFolder(run.folder / "strata")
    names, cautions = _names_of_strata(options, sources)
    runs = {name: RunFolder(common.folder / quote(f"{options.traits.strata}-{name}", "")) for name in names}
    with locked(common.folder):
        rows = [
            row for name in names for row in _scan_stratum(name, sources, options, runs[name], common, pool)
        ]
        if not (tested := [row for row in rows if row.status == "ok"]):
            raise InputError("--strata: no trait can be tested in any stratum")
        studies = [runs[name] for name in dict.fromkeys(row.stratum for row in tested)]
        settings = studies[0].manifest().settings
        meta_analyse(list(map(str, studies)), _meta_options(options, settings, tested), run, pool)
        table = pa.Table.from_pylist([row._asdict() for row in rows], STRATA)
        write_tables(common.folder, "sizes", STRATA, [table])
        _keep_cautions(run, cautions + _cautions(options, settings, rows))
