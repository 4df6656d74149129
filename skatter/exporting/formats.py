"""The formats, and the command that writes one."""

from collections.abc import Callable
from typing import NamedTuple

import pyarrow as pa

from skatter.errors import InputError
from skatter.exporting import gwas_catalog, regenie, remeta, saige
from skatter.exporting.export import Export
from skatter.io.folder import Folder
from skatter.options.values import choice
from skatter.report.run import REPORT, report_page
from skatter.runs.hiding import Hiding
from skatter.runs.run_folder import MANIFEST, RunFolder


class Format(NamedTuple):
    write: Callable[[Export], None]
    # True only if all that it writes comes from `Export`'s own tables, which have the counts hidden.
    can_hide: bool = False


def _write_tsv(export: Export) -> None:
    export.write_tsv("results.tsv", export.results())
    if (hits := export.hits()) is None:
        export.remark("there is no hits.tsv, since the run has none. Run its command again to add it")
    else:
        export.write_tsv("hits.tsv", [hits])
    if export.has_single_variants:
        export.write_tsv("single_variants.tsv", export.single_variants())


FORMATS = {
    "tsv": Format(_write_tsv, can_hide=True),
    "saige": Format(saige.write, can_hide=True),
    "regenie": Format(regenie.write, can_hide=True),
    "gwas-catalog": Format(gwas_catalog.write, can_hide=True),
    "remeta": Format(remeta.write),
}


def export_run(run: RunFolder, out: Folder, format_name: str, hide_counts_below: int | None) -> pa.Table:
    """Write a finished run's tables and report to `out`, and list the files."""
    chosen = FORMATS[str(choice(*FORMATS).parse(format_name, "--format"))]
    if hide_counts_below is not None and not chosen.can_hide:
        raise InputError(f"--format {format_name} needs every count, so it cannot take --hide-counts-below")
    run.finished_totals()
    if out.exists(MANIFEST):
        raise InputError(f"{out} holds a run, whose files the export would replace; choose another --out")
    export = Export(run, out, None if hide_counts_below is None else Hiding(run, hide_counts_below))
    chosen.write(export)
    out.write(REPORT, report_page(run, export.hiding))
    export.wrote(REPORT)
    return export.finish()
