"""The commands that bring finished runs together."""

from typing import Annotated

import typer

from skatter.cli.parameters import merged, option, taking
from skatter.cli.printing import print_hits
from skatter.options.declaration import parse
from skatter.options.merging import MergeOptions


@taking(MergeOptions)
def merge(
    runs: Annotated[list[str], typer.Argument(help="The folders of finished scans.", show_default=False)],
    out: Annotated[str, option("The merged run's folder: a path, or an s3:// or gs:// address.", "DIR")],
    **given: object,
) -> None:
    """Join scans of other chromosomes or traits into one run. The same command again resumes."""
    from skatter import commands

    commands.merge(runs, out, parse(MergeOptions, merged(MergeOptions, given)))
    print_hits(out)


def replicate(
    run: Annotated[str, typer.Argument(help="The run whose hits are looked up.", show_default=False)],
    other: Annotated[str, typer.Argument(help="A run of other people.", show_default=False)],
    out: Annotated[str, option("The table: a row for each hit.", "FILE.tsv")],
) -> None:
    """Look up one run's hits in another, with their direction and a joint effect."""
    from skatter import replication
    from skatter.runs.named_tables import Destination
    from skatter.runs.run_folder import RunFolder

    destination = Destination.of(out, replication.REPLICATION.names)
    destination.write([replication.replicate(RunFolder(run), RunFolder(other))])
