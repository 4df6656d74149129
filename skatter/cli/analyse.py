"""The commands that work on real data."""

from typing import Annotated

import typer

from skatter.cli.examples import META_TESTS, SCAN_TESTS
from skatter.cli.parameters import Genotypes, RunDirectory, merged, option, taking
from skatter.cli.printing import print_hits
from skatter.errors import InputError
from skatter.options.declaration import parse
from skatter.options.importing import ImportOptions
from skatter.options.meta import MetaOptions
from skatter.options.scan import ScanOptions
from skatter.options.steps import KinshipOptions, PcaOptions, PolygenicOptions, QcOptions, StepOptions
from skatter.options.values import as_list
from skatter.printable import printable

OUT_HELP = "The run folder: a path, or an s3:// or gs:// address."


@taking(ImportOptions)
def import_(
    genotypes: Genotypes,
    out: Annotated[str, option("The store: a path, or an s3:// or gs:// address.", "STORE")],
    **given: object,
) -> None:
    """Convert genotypes to a store, once, for any number of scans."""
    from skatter import commands

    commands.import_(genotypes, out, parse(ImportOptions, merged(ImportOptions, given)))


@taking(ScanOptions, SCAN_TESTS)
def scan(
    genotypes: Genotypes,
    out: Annotated[str | None, option(OUT_HELP, "DIR")] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what matches and how much work there is.")
    ] = False,
    **given: object,
) -> None:
    """Test every set for association with every trait. The same command again resumes."""
    if out is None and not dry_run:
        raise InputError("scan needs --out DIR")
    options = parse(ScanOptions, merged(ScanOptions, given))
    from skatter import commands

    if dry_run or out is None:
        commands.dry_run(genotypes, options)
    else:
        commands.scan(genotypes, out, options)
        print_hits(out)


@taking(MetaOptions, META_TESTS)
def meta(
    studies: Annotated[
        list[str],
        typer.Argument(
            help="Run folders, summaries, MetaSKAT .MInfo files, other tools' folders, or gene tables.",
            show_default=False,
        ),
    ],
    out: Annotated[str, option(OUT_HELP, "DIR")],
    **given: object,
) -> None:
    """Combine studies from their summary statistics. The same command again resumes."""
    from skatter import commands

    commands.meta(studies, out, parse(MetaOptions, merged(MetaOptions, given)))
    print_hits(out)


def carriers(
    directory: RunDirectory,
    name: Annotated[str, typer.Option("--set", help="The set.", metavar="NAME", show_default=False)],
    out: Annotated[str, option("The table: a row for each carrier and variant.", "FILE.tsv")],
    traits: Annotated[list[str] | None, option("The traits to show.", "A,B", "all")] = None,
    burden: Annotated[
        str | None, option("Also write every analysed person's burden, for each trait and mask.", "FILE.tsv")
    ] = None,
) -> None:
    """List a set's carriers, with their variants and traits. This is individual data."""
    from skatter.runs.run_folder import RunFolder
    from skatter.scan.outputs.carriers import write_carriers

    wanted = [trait for given in traits for trait in as_list(given)] if traits else None
    write_carriers(RunFolder(directory), name, wanted, out, burden)


def info(
    store: Annotated[str, typer.Argument(metavar="STORE", help="What `import` wrote.", show_default=False)],
    verify: Annotated[bool, typer.Option("--verify", help="Check every chunk against its checksum.")] = False,
) -> None:
    """Describe a store: its samples, variants, frequencies, missing calls and filters."""
    from skatter.importing.info import describe
    from skatter.io.folder import Folder
    from skatter.io.store.store import Store

    opened = Store(Folder(store))
    print("\n".join(map(printable, describe(opened))))
    if verify:
        opened.verify()
        print("\nEvery chunk matches its checksum.")


def status(directory: RunDirectory) -> None:
    """Say how far a run has got."""
    from skatter.runs.run_folder import RunFolder

    found = RunFolder(directory).progress()
    print(f"{found.kind} {found.state}: {found.parts_done:,} of {found.n_parts:,} parts done")
    for name, count in found.statuses.items():
        print(f"  {name}: {count:,} rows")
    if found.state == "interrupted":
        print("Run the same command again to resume.")


def _step(group: type[StepOptions], genotypes: object, out: str, given: dict[str, object]) -> None:
    options = parse(group, merged(group, given))
    from skatter import commands

    commands.step(genotypes, out, options)


@taking(KinshipOptions)
def kinship(
    genotypes: Genotypes,
    out: Annotated[str, option("The table of pairs: a path, or an s3:// or gs:// address.", "FILE.kin0")],
    **given: object,
) -> None:
    """Find relatives from their genotypes, for scan's --kinship. The same command again resumes."""
    _step(KinshipOptions, genotypes, out, given)


@taking(PcaOptions)
def pca(
    genotypes: Genotypes,
    out: Annotated[str, option("The table of covariates: a path, or an s3:// or gs:// address.", "FILE.tsv")],
    **given: object,
) -> None:
    """Find components of ancestry and batches, for scan's --pcs. The same command again resumes."""
    _step(PcaOptions, genotypes, out, given)


@taking(QcOptions)
def qc(
    genotypes: Genotypes,
    out: Annotated[str, option("The table of samples: a path, or an s3:// or gs:// address.", "FILE.tsv")],
    **given: object,
) -> None:
    """Check each sample, and flag those that stand out, for scan's --remove.

    The same command again resumes.
    """
    _step(QcOptions, genotypes, out, given)


@taking(PolygenicOptions)
def polygenic(
    genotypes: Genotypes,
    out: Annotated[str, option("The folder of predictions: a path, or an s3:// or gs:// address.", "DIR")],
    **given: object,
) -> None:
    """Predict each trait from common variants, for scan's --loco. The same command again resumes."""
    _step(PolygenicOptions, genotypes, out, given)
