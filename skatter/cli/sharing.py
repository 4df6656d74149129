"""The commands that write a finished run for others to read."""

from typing import Annotated

import typer

from skatter.cli.parameters import RunDirectory, option

HideCountsBelow = Annotated[
    int | None,
    option("Hide counts of people from 1 to N - 1, and what gives one away. All of Us needs 21.", "N"),
]


def report(
    directory: RunDirectory,
    plots: Annotated[
        str | None, option("Also write each plot to DIR/plots, as png, svg or pdf.", metavar="FORMAT")
    ] = None,
    hide_counts_below: HideCountsBelow = None,
) -> None:
    """Write report.html for a finished run."""
    from skatter.report.figures import check_format, write_plots
    from skatter.report.run import write_report
    from skatter.runs.hiding import Hiding
    from skatter.runs.run_folder import RunFolder

    run, image_format = RunFolder(directory), plots and check_format(plots, "--plots")
    hiding = None if hide_counts_below is None else Hiding(run, hide_counts_below)
    write_report(run, hiding=hiding)
    if image_format:
        write_plots(run, image_format, hiding)


def export(
    directory: RunDirectory,
    out: Annotated[str, option("The folder to write: a path, or an s3:// or gs:// address.", "DIR")],
    format_name: Annotated[
        str, typer.Option("--format", help="tsv, saige, regenie, remeta or gwas-catalog.", metavar="NAME")
    ] = "tsv",
    hide_counts_below: HideCountsBelow = None,
) -> None:
    """Write a finished run's results and report for a consortium, a catalogue or a paper."""
    from skatter.exporting.formats import export_run
    from skatter.io.folder import Folder
    from skatter.runs.run_folder import RunFolder

    export_run(RunFolder(directory), Folder(out), format_name, hide_counts_below)
