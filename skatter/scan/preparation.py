"""Before any set is tested: every input read and matched, the plan made and the models fitted."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array
from skatter.engine.background import in_background
from skatter.engine.cluster.pool import Pool
from skatter.engine.run_log import RunLog
from skatter.errors import InputError
from skatter.importing.sources import Source, open_sources, shared_samples
from skatter.io.catalog import Catalog
from skatter.io.readers.vcf import VcfReader
from skatter.io.readers.vcf_file import VcfFile
from skatter.io.runs.manifest import ScanManifest, TraitEntry
from skatter.io.runs.plan import encode_plan
from skatter.io.runs.request import Request, digest
from skatter.io.runs.results import tsv_header, tsv_rows
from skatter.io.runs.run_folder import RunFolder
from skatter.io.sets.vcf_consequences import consequence_field
from skatter.io.store.store import Store
from skatter.options.scan import AUTO, ScanOptions
from skatter.scan.checks import check_options
from skatter.scan.cohort import Cohort
from skatter.scan.filters import named_variants
from skatter.scan.losses import log_losses
from skatter.scan.member_values import WeightChoice
from skatter.scan.members import Members
from skatter.scan.models import ModelFitter
from skatter.scan.phenotypes import Phenotypes, read_phenotypes
from skatter.scan.plan import Plan, make_plan
from skatter.scan.relatives import Relatives, warn_of_pedigrees
from skatter.scan.set_inputs import NO_SETS, annotations_are_vcf, read_members
from skatter.stats.association.registry import CAUCHY, TESTS
from skatter.stats.models.model import ASYMPTOTIC

logger = logging.getLogger(__name__)


def _variants(
    options: ScanOptions, sources: list[Source], n_samples: int, import_files: Callable[[], object]
) -> tuple[Catalog, Members, Array, Array]:
    """The catalog, the sets' members, the conditioning variants, and each variant's stored samples."""
    vcfs = [reader.path for source in sources for reader in source.readers if isinstance(reader, VcfReader)]
    annotated = [path for path in vcfs if consequence_field(VcfFile(path))]
    if not (options.sets.sets or options.sets.anno or options.sets.window or annotated):
        raise InputError(NO_SETS)
    import_files()
    catalogs = [source.catalog() for source in sources]
    catalog = Catalog.join(catalogs)
    logger.info(f"Genotypes: {n_samples:,} samples and {len(catalog):,} variants in {catalog.name}")
    conditioned = np.empty(0, int)
    if options.model.condition:
        conditioned = named_variants(options.model.condition, "--condition", catalog, require_all=True)
    sizes = np.array([len(source.samples) for source in sources], np.int32)
    n_stored = sizes.repeat([len(part) for part in catalogs])
    members = read_members(
        options.sets,
        catalog,
        annotated,
        needs_labels=bool(options.masks.masks or options.masks.mask_labels),
        weight_column=WeightChoice.of(options.variants.weights).column,
    )
    return catalog, members, conditioned, n_stored


@dataclass(frozen=True)
class Prepared:
    rows: Array  # each sample's row in each source
    phenotypes: Phenotypes
    plan: Plan
    conditioned: dict[str, int]
    knows_reference: bool
    relatives: Relatives | None  # from files

    @classmethod
    def of(
        cls, options: ScanOptions, sources: list[Source], import_files: Callable[[], object]
    ) -> "Prepared":
        """Tables come first, so that a mistake in them costs no import."""
        rows = shared_samples(sources)
        # A mistake in a table waits for this thread, so it is not used for slow reads.
        quick = all(source.store for source in sources) and not annotations_are_vcf(options.sets)
        with in_background(
            lambda: _variants(options, sources, rows.shape[1], import_files), start=quick
        ) as variants:
            phenotypes = read_phenotypes(
                options.traits, options.model, sources[0].samples, rows.min(axis=0) >= 0
            )
            relatives = Relatives.read(options.traits, sources[0].samples)
            warn_of_pedigrees(sources, options.traits, list(phenotypes.analysed.values()))
            catalog, members, conditioned, n_stored = variants()
        plan = make_plan(options, members, catalog, phenotypes, conditioned, n_stored)
        return cls(
            rows,
            phenotypes,
            plan,
            {catalog.shown(k): k for k in conditioned.tolist()},
            bool(catalog.knows_reference.all()),
            relatives,
        )


def dry_run(genotypes: Sequence[object], options: ScanOptions) -> None:
    """Say what matches and how much work there is. Nothing is imported, fitted or written."""
    check_options(options)
    sources = open_sources(genotypes, options.genotypes)
    prepared = Prepared.of(options, sources, lambda: None)
    plan = prepared.plan
    if plan.unmatched:
        examples = plan.unmatched["variant"].unique()[:10].to_pylist()
        logger.warning(f"Unmatched, for example: {', '.join(examples)}")
    log_losses(
        plan.left_out
        | {"go on to the missing-rate and MAF filters": len(plan.sets["variants"].combine_chunks().values)}
    )
    selections = len(plan.masks) * len(options.masks.max_maf)
    rows_a_set = sum(1 if test == CAUCHY else selections for test in plan.settings.tests)
    n_rows = len(plan.sets) * len(prepared.phenotypes.traits) * rows_a_set
    logger.info(
        f"Work: {len(plan.sets):,} sets ({np.sum(~plan.filled):,} with no variant to test), "
        f"{n_rows:,} result rows, {len(plan.parts) - 1:,} parts"
    )
    caveat = "" if all(source.store for source in sources) else ", apart from reading the genotypes"
    logger.info(f"Estimate: about {max(plan.costs.sum(), 1):,.0f} s on one core{caveat}. Nothing was written")


def _trait_entries(phenotypes: Phenotypes, fitter: ModelFitter, request: Request) -> dict[str, TraitEntry]:
    return {
        name: TraitEntry(
            n=int(analysed.sum()),
            n_cases=phenotypes.model_of(name).count_cases(phenotypes.traits[name].values[analysed]),
            calibration=fitter.calibrations.get(name, ASYMPTOTIC),
            refused=phenotypes.refused.get(name),
            cohort=digest([request.inputs["genotypes"], np.packbits(analysed).tobytes().hex()]),
            variance_components=fitter.variance_components.get(name, {}),
        )
        for name, analysed in phenotypes.analysed.items()
    }


def _extensions(phenotypes: Phenotypes, tests: Sequence[str]) -> list[str]:
    """The modules outside skatter that a worker must import to know the run's models and tests."""
    used = [*map(phenotypes.model_of, phenotypes.traits), *(TESTS[name] for name in tests if name in TESTS)]
    modules = {getattr(own, "func", own).__module__ for own in used}
    return sorted(module for module in modules if module.partition(".")[0] not in ("skatter", "__main__"))


def begin(
    options: ScanOptions, sources: list[Source], run: RunFolder, pool: Pool, request: Request, log: RunLog
) -> ScanManifest:
    """Write everything that the workers will read, and return the manifest."""

    def stores() -> list[Store]:
        return [source.stored(run.folder, pool) for source in sources]

    def share(name: str, data: memoryview) -> str:
        name = f"{request.id}-{name}"
        checksums[name] = run.write_shared(name, data)
        return name

    checksums: dict[str, int] = {}
    prepared = Prepared.of(options, sources, stores)
    plan, phenotypes = prepared.plan, prepared.phenotypes
    chroms = plan.sets["chrom"].filter(plan.filled).unique().to_pylist()
    relatives = (
        Relatives.found(sources, run.folder, pool) if AUTO in options.traits.kinship else prepared.relatives
    )
    fitter = ModelFitter(
        options.model, phenotypes, Cohort(stores()), prepared.rows, prepared.conditioned, relatives, share
    )
    groups = fitter.fit_all(chroms)
    manifest = ScanManifest(
        id=request.id,
        **vars(request),
        traits=_trait_entries(phenotypes, fitter, request),
        settings=plan.settings,
        masks=plan.masks,
        limits=list(options.masks.max_maf),
        plan=share("plan.arrow", encode_plan(plan.sets, plan.parts)),
        n_parts=len(plan.parts) - 1,
        seconds=float(plan.costs.sum()),
        shared=checksums,
        notes=log.lasting(),
        extensions=_extensions(phenotypes, plan.settings.tests),
        labels=plan.labels,
        columns=plan.columns,
        groups=groups,
        store_fingerprints=[store.fingerprint for store in stores()],
        left_out=plan.left_out,
        knows_reference=prepared.knows_reference,
    )
    run.begin(manifest, keep_imports=[store.folder.location for store in stores()])
    if plan.unmatched:
        run.folder.write("unmatched.tsv", tsv_header(plan.unmatched.schema) + tsv_rows(plan.unmatched))
    return manifest
