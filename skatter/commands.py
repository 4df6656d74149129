"""The commands, as the command line and the Python API both call them.

Each imports its own job, so that no command pays for loading the others.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

from skatter.engine.cluster.pool import Pool
from skatter.io.folder import Folder, Location
from skatter.options.declaration import values_of
from skatter.options.importing import ImportOptions
from skatter.options.merging import MergeOptions
from skatter.options.meta import MetaOptions
from skatter.options.scan import ScanOptions
from skatter.options.steps import KinshipOptions, PcaOptions, PolygenicOptions, QcOptions, StepOptions
from skatter.options.values import each

if TYPE_CHECKING:
    from distributed import Client

    from skatter.runs.run_folder import RunFolder

# What workers would otherwise each import at their first table, and first task.
FOR_TABLES = "pandas", "scipy.linalg"


def _report(run: "RunFolder", pool: Pool) -> None:
    from skatter.report.run import write_report

    write_report(run, pool)


def import_(genotypes: object, out: Location, options: ImportOptions, client: "Client | None" = None) -> None:
    """Convert genotypes to the store `out`, or finish an earlier attempt."""
    from skatter.importing.annotations import keep_annotations, vcf_readers
    from skatter.importing.choice import Choice
    from skatter.importing.run import import_store
    from skatter.io.readers.registry import readers_for

    readers = readers_for(each(genotypes), options.genotypes)
    vcfs = vcf_readers(readers) if options.output.keep_annotations else []
    choice = Choice(options.choice) if any(values_of(options.choice).values()) else None
    with Pool(options.where, client) as pool:
        store = import_store(
            readers, Folder(out), pool, choice, overwrite=options.output.overwrite, add=options.output.add
        )
        keep_annotations(vcfs, store, pool)


def step(genotypes: object, out: Location, options: StepOptions, client: "Client | None" = None) -> None:
    """Write `out` by the step that these options are of, or finish an earlier attempt."""
    from skatter.importing.sources import open_sources
    from skatter.steps.kinship.run import Kinship
    from skatter.steps.pca.run import Pca
    from skatter.steps.polygenic.command import write_polygenic
    from skatter.steps.qc.run import SampleChecks

    sources, overwrite = open_sources(each(genotypes), options.genotypes), options.output.overwrite
    with Pool(options.where, client) as pool:
        match options:
            case KinshipOptions():
                Kinship(sources, options.search).write(out, pool, overwrite=overwrite)
            case PcaOptions():
                Pca(sources, options.projection.project).write(out, pool, overwrite=overwrite)
            case QcOptions():
                SampleChecks(sources, options.sex.build).write(out, pool, overwrite=overwrite)
            case PolygenicOptions():
                write_polygenic(sources, options, Folder(out), pool)


def dry_run(genotypes: object, options: ScanOptions) -> None:
    """Read a scan's inputs, and log what matches and how much work there is."""
    from skatter.scan.outputs.dry_run import dry_run

    with Pool(options.where):
        dry_run(each(genotypes), options)


def scan(genotypes: object, out: Location, options: ScanOptions, client: "Client | None" = None) -> None:
    """Run or resume a scan in the folder `out`, and write its report."""
    with Pool(options.where, client, ["skatter.scan.run", *FOR_TABLES]) as pool:
        from skatter.runs.conditions import condition_names
        from skatter.runs.run_folder import RunFolder
        from skatter.scan.run import scan

        # Workers find these by name, in the manifest.
        names = condition_names(options.output.summary_variants, "--summary-variants")
        run, options = (
            RunFolder(out),
            replace(options, output=replace(options.output, summary_variants=names)),
        )
        if options.traits.strata and not options.traits.stratum:
            from skatter.strata import scan_strata

            scan_strata(each(genotypes), options, run, pool)
        else:
            scan(each(genotypes), options, run, pool)
        if options.output.report:
            _report(run, pool)


def merge(runs: object, out: Location, options: MergeOptions, client: "Client | None" = None) -> None:
    """Run or resume a merge of finished scans in the folder `out`, and write its report."""
    with Pool(options.where, client, ["skatter.scan.merging.run", *FOR_TABLES]) as pool:
        from skatter.runs.run_folder import RunFolder
        from skatter.scan.merging.run import merge

        run = RunFolder(out)
        merge([str(piece) for piece in each(runs)], options.output, run, pool)
        if options.output.report:
            _report(run, pool)


def meta(studies: object, out: Location, options: MetaOptions, client: "Client | None" = None) -> None:
    """Run or resume a meta-analysis in the folder `out`, and write its report."""
    with Pool(options.where, client, ["skatter.meta.run", *FOR_TABLES]) as pool:
        from skatter.meta.run import meta_analyse
        from skatter.runs.run_folder import RunFolder

        run = RunFolder(out)
        meta_analyse([str(study) for study in each(studies)], options, run, pool)
        if options.output.report:
            _report(run, pool)
