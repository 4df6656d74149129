"""Import, scan and meta-analysis, as the command line and the Python API both call them."""

from typing import Any

from skatter.engine.cluster.pool import Pool
from skatter.io.folder import Folder, Location
from skatter.io.runs.run_folder import RunFolder

WHERE = ("workers", "scheduler", "cluster", "client")


def _pool(options: dict[str, Any]) -> Pool:
    """Takes the cluster options out of `options`."""
    return Pool(**{name: options.pop(name, None) for name in WHERE})


def _report(run: RunFolder) -> None:
    from skatter.report.page import write_report

    write_report(run)


def import_(genotypes: Any, out: Location, hard_calls: bool, overwrite: bool, **where: Any) -> None:
    from skatter.importing.run import import_store
    from skatter.io.readers.registry import reader_for
    from skatter.scan.cohort import as_sequence

    readers = [reader_for(item, hard_calls) for item in as_sequence(genotypes)]
    with _pool(where) as pool:
        import_store(readers, Folder(out), pool, overwrite=overwrite)


def scan(
    genotypes: Any,
    out: Location,
    overwrite: bool,
    report: bool,
    detail: Any,
    dry_run: bool = False,
    **given: Any,
) -> None:
    from skatter.scan import preparation
    from skatter.scan import run as scanning
    from skatter.scan.options import ScanOptions, as_list

    with _pool(given) as pool:
        options = ScanOptions.of(given)
        if dry_run:
            return preparation.dry_run(genotypes, options)
        run = RunFolder(out)
        scanning.scan(genotypes, options, run, pool, overwrite=overwrite, detail=as_list(detail or ()))
    if report:
        _report(run)


def meta(studies: Any, out: Location, overwrite: bool, report: bool, **given: Any) -> None:
    from skatter.meta.run import MetaOptions, meta_analyse

    run = RunFolder(out)
    with _pool(given) as pool:
        meta_analyse(studies, MetaOptions.of(given), run, pool, overwrite=overwrite)
    if report:
        _report(run)
