"""Before any set is tested: every input read and matched, the plan made and the models fitted."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.engine.background import in_background
from skatter.engine.cluster.pool import Pool
from skatter.engine.reading import WorkerReaders
from skatter.engine.run_log import RunLog
from skatter.engine.stages import Growth, SharedFiles, Work
from skatter.errors import InputError
from skatter.importing.cohort import Cohort
from skatter.importing.sources import Source, catalog_of, shared_samples
from skatter.io.catalog.by_variant import ByVariant
from skatter.io.catalog.catalog import Catalog
from skatter.io.folder import Folder
from skatter.io.sets.variant_lists import named_variants
from skatter.io.store.store import Store
from skatter.nulls.loading import EVERYWHERE
from skatter.nulls.scheduling import ModelFitter
from skatter.options.scan import ScanOptions
from skatter.runs.manifest import Block, Manifest, ScanManifest, Stage, TraitEntry
from skatter.runs.plan import encode_plan
from skatter.runs.request import Request, digest_of_cohort
from skatter.runs.run_folder import RunFolder
from skatter.scan.costs import single_variant_seconds
from skatter.scan.planning.filters import Filters
from skatter.scan.planning.member_values import MemberValues
from skatter.scan.planning.plan import Plan, make_plan
from skatter.scan.planning.planner import Planner
from skatter.scan.planning.reading import SetReading, vcfs_of
from skatter.scan.planning.set_inputs import (
    NO_SETS,
    annotated_vcfs,
    annotations_are_vcf,
)
from skatter.scan.planning.stretches import Sets
from skatter.stats.association.registry import TESTS
from skatter.stats.tails.choose import ASYMPTOTIC
from skatter.steps.sequence import AutomaticSteps, read_people
from skatter.traits.phenotypes import Phenotypes
from skatter.traits.relatives import Relatives, warn_of_pedigrees

logger = logging.getLogger(__name__)


class _Variants(NamedTuple):
    catalog: Catalog
    sets: Sets
    filters: Filters
    conditioned: Array
    scores: dict[str, ByVariant]


def _variants(
    options: ScanOptions, sources: list[Source], n_samples: int, import_files: Callable[[], object] | None
) -> _Variants:
    vcfs = [path for source in sources for path in vcfs_of(source)]
    if not (options.sets.sets or options.sets.anno or options.sets.window or annotated_vcfs(vcfs)):
        raise InputError(NO_SETS)
    if import_files:
        import_files()
    catalog, conditioned = catalog_of(sources), np.empty(0, int)
    logger.info(f"Genotypes: {n_samples:,} samples and {len(catalog):,} variants in {catalog.name}")
    if options.model.condition:
        conditioned = named_variants(options.model.condition, "--condition", catalog, require_all=True)
    filters = Filters(options.filters, catalog)
    reading = SetReading(options, sources, catalog, vcfs, filters.inside)
    sets, scores, _ = reading.sets_and_scores(may_write=import_files is not None)
    return _Variants(catalog, sets, filters, conditioned, scores)


@dataclass(frozen=True)
class Prepared:
    rows: Array  # each sample's row in each source
    phenotypes: Phenotypes
    plan: Plan
    conditioned: dict[str, int]
    knows_reference: bool
    chromosomes: list[str]
    relatives: Relatives | None  # from files

    @classmethod
    def of(
        cls,
        options: ScanOptions,
        sources: list[Source],
        import_files: Callable[[], object] | None,
        share: Callable[[str, memoryview], str],
        readers: WorkerReaders | None = None,
    ) -> "Prepared":
        """Tables come first, so that a mistake in them costs no import.

        A dry run has no `import_files`, and writes nothing. `share` stores a file of the plan.
        """
        rows = shared_samples(sources)
        # A mistake in a table waits for this thread, so it is not used for slow reads.
        quick = all(source.store for source in sources) and not annotations_are_vcf(options.sets)
        with in_background(
            lambda: _variants(options, sources, rows.shape[1], import_files), start=quick
        ) as variants:
            phenotypes, relatives = read_people(options.traits, options.model, sources, readers)
            warn_of_pedigrees(sources, options.traits, phenotypes.analysed(*phenotypes.traits))
            catalog, sets, filters, conditioned, scores = variants()
        any_male = phenotypes.male is not None and bool(phenotypes.male.any())
        values = MemberValues(options.variants, sets.like, catalog, scores, any_male)
        plan = make_plan(sets, Planner(options, catalog, phenotypes, filters, values, conditioned, share))
        by_name = {catalog.shown(k): k for k in conditioned.tolist()}
        # A VCF's header may name contigs that have no variant.
        chroms = [catalog.chroms[code] for code in np.unique(catalog.chrom_of_contig[catalog.spans[:, 2]])]
        return cls(rows, phenotypes, plan, by_name, bool(catalog.knows_reference.all()), chroms, relatives)


def _trait_entries(fitter: ModelFitter, earlier: Manifest | None, request: Request) -> dict[str, TraitEntry]:
    entries, refused = {}, fitter.phenotypes.refused
    for name, trait in fitter.phenotypes.traits.items():
        fit = fitter.fits.get(name)
        entry = (earlier and earlier.traits.get(name)) or TraitEntry(
            n=trait.n,
            n_cases=trait.n_cases,
            calibration=fit.calibrations.get(name, ASYMPTOTIC) if fit else ASYMPTOTIC,
            refused=refused[name].status if name in refused else None,
            cohort=digest_of_cohort(request.inputs["genotypes"], trait.analysed),
            variance_components=fit.variance_components if fit else {},
            digest=trait.digest,
            model=trait.model.kind,
            covariates=[*trait.covariates, *fitter.conditioned],
            is_ranked=trait.is_ranked,
            has_variance_model=bool(fit and name in fit.varied),
        )
        entries[name] = replace(entry, notes=trait.notes)
    return entries


def _extensions(phenotypes: Phenotypes, tests: Sequence[str]) -> list[str]:
    """The modules outside skatter that a worker must import to know the run's models and tests."""
    used = [
        *(trait.model for trait in phenotypes.traits.values()),
        *(TESTS[name].run for name in tests if name in TESTS),
    ]
    modules = {getattr(extension, "func", extension).__module__ for extension in used}
    return sorted(module for module in modules if module.partition(".")[0] not in ("skatter", "__main__"))


def _for_chromosomes(blocks: list[Block], chroms: list[str], fitter: ModelFitter) -> list[Block]:
    """Fit the further models that sets on a new chromosome need under --loco."""
    fitted = [model.files for block in blocks for model in block.models]
    if all(EVERYWHERE in files or set(chroms) <= set(files) for files in fitted):
        return blocks
    return fitter.blocks([name for block in blocks for name in block.traits], chroms)


def _variant_stage(plan: Plan, blocks: list[Block], share: SharedFiles) -> Stage | None:
    if (parts := plan.single_variants) is None:
        return None
    name = share("plan.arrow", encode_plan(parts, np.arange(len(parts) + 1)))
    blocks = [block for block in blocks if block.models]
    seconds = sum(single_variant_seconds(plan.single_entries, len(block.traits)) for block in blocks)
    return Stage(name, len(parts), blocks, seconds, {}, columns=["haploid"])


def begin(
    options: ScanOptions,
    sources: list[Source],
    run: RunFolder,
    common: Folder,
    pool: Pool,
    request: Request,
    log: RunLog,
    earlier: Manifest | None,
) -> ScanManifest:
    """Write everything that the workers will read, and return the manifest. An `earlier` run is added to.

    Imports, and the steps that need only the genotypes, go to `common`.
    """

    def stores() -> list[Store]:
        return [source.stored(common, pool) for source in sources]

    steps = AutomaticSteps(options.traits, sources, run.folder, options.output.overwrite, common)
    share = SharedFiles(run, earlier)
    prepared = Prepared.of(options, sources, stores, share, WorkerReaders(pool, run.folder))
    plan, phenotypes = prepared.plan, prepared.phenotypes

    def costs(names: Sequence[str]) -> Array:
        return plan.costs.of([phenotypes.traits[name] for name in names])

    digests = {name: trait.digest for name, trait in phenotypes.traits.items()}
    work = Work(plan.sets, digests, costs, plan.settings, plan.masks, plan.labels, plan.columns)
    growth = Growth.of(work, earlier, request, run)
    pool.start(float(work.costs(growth.new_traits).sum()))  # they start while the models' inputs are written
    relatives = steps.run(phenotypes, prepared.relatives, pool)
    given = sources[0].samples, Cohort(stores()), prepared.rows, prepared.conditioned, relatives
    null_models = RunFolder(options.output.null_models) if options.output.null_models else None
    fitter = ModelFitter(phenotypes, *given, share, pool, options.output.overwrite, null_models)
    earlier_blocks = _for_chromosomes(growth.earlier_blocks, plan.chroms(growth.is_new_set), fitter)
    new_blocks = fitter.blocks(growth.new_traits, plan.chroms())
    whole_plan, stages = growth.stages(earlier_blocks, new_blocks, share)
    manifest = ScanManifest(
        id=earlier.id if earlier else request.id,
        **vars(request),
        traits=_trait_entries(fitter, earlier, request),
        settings=plan.settings,
        masks=plan.masks,
        limits=list(options.masks.max_maf),
        plan=whole_plan,
        stages=stages,
        shared=share.checksums,
        notes=log.lasting(earlier.notes if earlier else []),
        extensions=_extensions(phenotypes, plan.settings.tests),
        labels=plan.labels,
        store_fingerprints=[store.fingerprint for store in stores()],
        left_out=plan.left_out,
        knows_reference=prepared.knows_reference,
        chromosomes=prepared.chromosomes,
        single_variants=_variant_stage(plan, [*earlier_blocks, *new_blocks], share),
    )
    run.begin(manifest, keep_imports=[store.folder.location for store in stores()], grows=earlier is not None)
    plan.write_unmatched(run.folder)
    return manifest
