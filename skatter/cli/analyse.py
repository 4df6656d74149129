"""The commands that work on real data."""

from typing import Annotated

import typer

from skatter.cli.parameters import (
    SAMPLES,
    SETS,
    TESTS,
    Cluster,
    Genotypes,
    HardCalls,
    MaskLabels,
    Masks,
    MaxMaf,
    Overwrite,
    Report,
    Rho,
    RunDirectory,
    Scheduler,
    Text,
    Workers,
    option,
)
from skatter.errors import InputError

OUT_HELP = "The run folder: a path, or an s3:// or gs:// address."


def import_(
    genotypes: Genotypes,
    out: Annotated[str, option("The store: a path, or an s3:// or gs:// address.", metavar="STORE")],
    hard_calls: HardCalls = False,
    overwrite: Overwrite = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Convert genotypes to a store, once, for any number of scans."""
    arguments = dict(locals())
    import skatter.commands as commands

    commands.import_(**arguments)


def scan(
    genotypes: Genotypes,
    out: Annotated[Text, option(OUT_HELP, metavar="DIR")] = None,
    pheno: Annotated[Text, option("The trait table.", SAMPLES, "FILE", "the .fam or .psam")] = None,
    traits: Annotated[Text, option("Its columns.", SAMPLES, "A,B", "all")] = None,
    covar: Annotated[Text, option("The covariate table.", SAMPLES, "FILE")] = None,
    covariates: Annotated[
        Text,
        option("Columns of --covar, or else of --pheno. PC{1:10} works.", SAMPLES, "A,B", "all of --covar"),
    ] = None,
    categorical: Annotated[Text, option("Covariates whose numbers are categories.", SAMPLES, "A,B")] = None,
    id_column: Annotated[
        Text, option("The sample column, if it is not IID or the like.", SAMPLES, "NAME")
    ] = None,
    missing: Annotated[
        Text, option("More missing codes, or 'none' if -9 is a real value.", SAMPLES, "A,B")
    ] = None,
    trait_type: Annotated[Text, option("binary or quantitative.", SAMPLES, "TYPE", "detected")] = None,
    rank_normal: Annotated[
        bool, option("Rank-normalise quantitative traits.", SAMPLES, None, False, "--rank-normal")
    ] = False,
    keep: Annotated[Text, option("Only these samples.", SAMPLES, "FILE")] = None,
    remove: Annotated[Text, option("Not these samples.", SAMPLES, "FILE")] = None,
    sex: Annotated[
        Text, option("The column that gives sex, for counts on X.", SAMPLES, "NAME", "the genotypes' own")
    ] = None,
    build: Annotated[
        Text, option("The genome build, for X's PARs: 36, 37 or 38.", SAMPLES, "N", "38")
    ] = None,
    loco: Annotated[Text, option("REGENIE's step-1 _pred.list.", SAMPLES, "FILE")] = None,
    condition: Annotated[Text, option("Variants to condition on.", SAMPLES, "FILE|A,B")] = None,
    sets: Annotated[
        Text, option("SetID, set list, group file, BED, GTF or GFF3.", SETS, "FILE", "the sets of --anno")
    ] = None,
    anno: Annotated[Text, option("REGENIE annotations, or a VCF from VEP or SnpEff.", SETS, "FILE")] = None,
    masks: Masks = None,
    mask_labels: MaskLabels = None,
    window: Annotated[int | None, option("Test sliding windows of this width.", SETS, "BASES")] = None,
    step: Annotated[
        int | None, option("The distance between windows.", SETS, "BASES", "half a window")
    ] = None,
    max_maf: MaxMaf = None,
    frequencies: Annotated[Text, option("External frequencies, for the MAF limits.", SETS, "FILE")] = None,
    flagged_singletons: Annotated[
        bool,
        option("Take singletons from column 3 of --frequencies.", SETS, None, False, "--flagged-singletons"),
    ] = False,
    min_mac: Annotated[float | None, option("Skip a mask with fewer minor alleles.", SETS, "K")] = None,
    collapse_mac: Annotated[
        float | None, option("Merge the variants with MAC <= K.", SETS, "K", "10 from 10,000 samples, else 0")
    ] = None,
    keep_sets: Annotated[Text, option("Only these sets.", SETS, "FILE|A,B")] = None,
    remove_sets: Annotated[Text, option("Not these sets.", SETS, "FILE|A,B")] = None,
    keep_variants: Annotated[Text, option("Only these variants.", SETS, "FILE|A,B")] = None,
    remove_variants: Annotated[Text, option("Not these variants.", SETS, "FILE|A,B")] = None,
    regions: Annotated[
        Text, option("Only variants here: a BED file, or 2,7:100-900.", SETS, "FILE|A,B")
    ] = None,
    remove_regions: Annotated[Text, option("No variants here.", SETS, "FILE|A,B")] = None,
    keep_filtered: Annotated[
        bool, option("Keep variants that failed FILTER.", SETS, None, False, "--keep-filtered")
    ] = False,
    hard_calls: HardCalls = False,
    tests: Annotated[Text, option("Test names, or 'all'.", TESTS, "A,B", "burden,skat,skato")] = None,
    weights: Annotated[
        Text,
        option(
            "beta:A,B, flat, madsen-browning, logistic:A,B, anno:COLUMN or a file.",
            TESTS,
            "RULE",
            "the set file's, else beta:1,25",
        ),
    ] = None,
    rho: Rho = None,
    calibration: Annotated[
        Text,
        option(
            "Binary traits: asymptotic, small-sample or saddlepoint.",
            TESTS,
            "NAME",
            "small-sample below 2,000 samples, else saddlepoint",
        ),
    ] = None,
    bootstraps: Annotated[
        int | None, option("For small-sample; 0 adjusts only the variance.", TESTS, "N", "10000")
    ] = None,
    seed: Annotated[int | None, option("For the bootstrap phenotypes.", TESTS, "N", "1")] = None,
    rare_maf: Annotated[
        float | None, option("Where rare ends and common begins.", TESTS, "MAF", "1/sqrt(2n)")
    ] = None,
    kernel: Annotated[
        Text, option("For Chen's tests and MiST: linear, ibs or quadratic.", TESTS, "NAME", "linear")
    ] = None,
    mist_labels: Annotated[Text, option("Labels that MiST uses as characteristics.", TESTS, "A,B")] = None,
    mist_scores: Annotated[Text, option("A table of numeric characteristics.", TESTS, "FILE")] = None,
    detail: Annotated[
        Text, option("Sets to get per-variant and leave-one-out rows.", TESTS, "FILE|A,B")
    ] = None,
    save_summaries: Annotated[
        bool, option("Keep scores and covariances for `meta`.", None, None, False, "--save-summaries")
    ] = False,
    dry_run: Annotated[
        bool, option("Say what matches and how much work there is.", None, None, False, "--dry-run")
    ] = False,
    report: Report = True,
    overwrite: Overwrite = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Test every set for association with every trait. The same command again resumes."""
    arguments = dict(locals())
    if out is None and not dry_run:
        raise InputError("scan needs --out DIR")
    import skatter.commands as commands

    commands.scan(**arguments)


def meta(
    studies: Annotated[
        list[str],
        typer.Argument(
            help="Run folders, their summaries folders, or MetaSKAT .MInfo files.", show_default=False
        ),
    ],
    out: Annotated[str, option(OUT_HELP, metavar="DIR")],
    traits: Annotated[Text, option("The traits to combine.", SAMPLES, "A,B", "all")] = None,
    groups: Annotated[
        Text, option("Each study's group, for the het- tests.", SAMPLES, "a,a,b", "its own")
    ] = None,
    masks: Masks = None,
    mask_labels: MaskLabels = None,
    max_maf: MaxMaf = None,
    tests: Annotated[
        Text, option("Test names, or 'all'.", TESTS, "A,B", "burden and the four SKAT forms")
    ] = None,
    weights: Annotated[
        Text,
        option(
            "beta:A,B, flat, madsen-browning, logistic:A,B, or 'given' for the studies' own.",
            TESTS,
            "RULE",
            "beta:1,25",
        ),
    ] = None,
    rho: Rho = None,
    report: Report = True,
    overwrite: Overwrite = False,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Combine studies from their summary statistics. The same command again resumes."""
    arguments = dict(locals())
    import skatter.commands as commands

    commands.meta(**arguments)


def status(directory: RunDirectory) -> None:
    """Say how far a run has got."""
    from skatter.io.runs.run_folder import RunFolder

    found = RunFolder(directory).status()
    print(f"{found['kind']} {found['state']}: {found['done']:,} of {found['parts']:,} parts done")
    for name, count in found.get("statuses", {}).items():
        print(f"  {name}: {count:,} rows")
    if found["state"] == "interrupted":
        print("Run the same command again to resume.")


def report(
    directory: RunDirectory,
    plots: Annotated[
        Text, option("Also write each plot to DIR/plots, as png, svg or pdf.", metavar="FORMAT")
    ] = None,
) -> None:
    """Write report.html for a finished run."""
    from skatter.io.runs.run_folder import RunFolder
    from skatter.report.page import write_report

    write_report(RunFolder(directory), plots)
