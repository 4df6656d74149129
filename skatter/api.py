"""The Python API for whole cohorts. Options have the command line's names, with _ for -.

The examples follow `import skatter`, in a folder that holds a cohort of 400 people: cohort.bed; pheno.tsv,
with the columns ldl and age; sets.txt, with two genes, of which GENE1 raises ldl; and north.txt, which
lists half of the people.
"""

import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

from skatter import commands
from skatter.errors import InputError
from skatter.io.folder import Folder, Location
from skatter.options.collections import as_tables
from skatter.options.declaration import Group, parse
from skatter.options.importing import ImportOptions
from skatter.options.merging import MergeOptions
from skatter.options.meta import MetaOptions
from skatter.options.scan import ScanOptions
from skatter.options.values import as_number
from skatter.runs.results import as_dataframe
from skatter.runs.run_folder import RunFolder

if TYPE_CHECKING:
    import pandas
    import xarray
    from distributed import Client
    from matplotlib.axes import Axes

Names = str | Sequence[str] | None
Files = Location | Sequence[Location] | None
Tables: TypeAlias = "Location | pandas.DataFrame | Sequence[Location | pandas.DataFrame] | None"
Genotypes: TypeAlias = "Location | xarray.Dataset | Sequence[Location | xarray.Dataset]"
Groups = Mapping[str, str | Iterable[str]] | Sequence[Sequence[str]]
People: TypeAlias = "Tables | Iterable[str | int | tuple[str, str]]"
Numbers = float | str | Sequence[float | str] | None


def import_genotypes(
    genotypes: Genotypes,
    out: Location,
    *,
    hard_calls: bool = False,
    sample: Files = None,
    min_gq: int | None = None,
    min_dp: int | None = None,
    min_dp_indel: int | None = None,
    min_ab: float | None = None,
    min_ab_indel: float | None = None,
    keep: People = None,
    remove: People = None,
    id_column: str | None = None,
    keep_variants: Location | Names = None,
    remove_variants: Location | Names = None,
    regions: Location | Names = None,
    remove_regions: Location | Names = None,
    add: bool = False,
    keep_annotations: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: Location | None = None,
    client: "Client | None" = None,
) -> "xarray.Dataset":
    """Convert genotypes to a store, once, for any number of scans. The same call again resumes.

    Parameters
    ----------
    genotypes : path, xarray.Dataset, or a list of them
        .bed, .pgen, .bgen, VCF, BCF or VCF Zarr files, or sgkit-style datasets, of the same samples.
        A name may be a pattern with `*`, or a .txt or .list file of names.
    out : path
        The store: a folder, or an s3:// or gs:// address.
    hard_calls : bool
        Use genotype calls even where there are dosages.
    sample : path or list of paths, optional
        The samples of the BGEN files: one file for all, or one for each. By default, the .sample beside it.
    min_gq, min_dp, min_ab : optional
        A VCF's call becomes missing if its GQ or DP is lower, or a heterozygote's share of ALT reads.
    min_dp_indel, min_ab_indel : optional
        Other limits for the sites that have an indel.
    keep, remove, id_column, keep_variants, remove_variants, regions, remove_regions : optional
        Import only some samples and variants, which are chosen as in `run_scan`.
    add, overwrite : bool
        Add the files to the store in `out`; or replace that store.
    keep_annotations : bool
        Keep each VCF's INFO in the store, so that a scan needs the VCF no more.
    workers, scheduler, cluster, client : optional
        Where to run; give at most one. A number of processes on this machine, a Dask scheduler's address,
        a cluster file, or a `distributed.Client`. By default, all usable cores.

    Returns
    -------
    xarray.Dataset
        The new store, as `open_genotypes` gives it.

    Examples
    --------
    >>> store = skatter.import_genotypes("cohort.bed", "cohort.zarr")
    >>> store.sizes["variants"], store.sizes["samples"]
    (12, 400)
    """
    commands.import_(genotypes, out, parse(ImportOptions, locals()), client)
    return open_genotypes(out)


def open_genotypes(store: Location) -> "xarray.Dataset":
    """Open a store as a lazy dataset. Each chunk is checked against its checksum when it is read.

    Parameters
    ----------
    store : path
        What `import_genotypes` or `skatter import` wrote.

    Returns
    -------
    xarray.Dataset
        The store's arrays, under sgkit's names. `call_dosage`, of shape (variants, samples), counts the
        ALT allele, has NaN for a missing call, and is decoded on demand. `sample_id` and `variant_id` are
        coordinates, and `.sel(sample_id=[...])` chooses samples.

    Examples
    --------
    >>> _ = skatter.import_genotypes("cohort.bed", "cohort.zarr")
    >>> dataset = skatter.open_genotypes("cohort.zarr")
    >>> dataset.call_dosage[:2].values.shape
    (2, 400)
    """
    from skatter.io.store.dataset import as_dataset
    from skatter.io.store.store import Store

    return as_dataset(Store(Folder(store)))


def read_results(
    directory: Location,
    *,
    traits: Names = None,
    sets: Names = None,
    max_p: float | None = None,
    lazy: bool = False,
) -> "pandas.DataFrame":
    """Read the result table of a finished scan or meta-analysis, or a part of it.

    Only the files that hold the wanted rows are read.

    Parameters
    ----------
    directory : path
        The run folder.
    traits, sets : names, optional
        Only these traits, and these sets.
    max_p : float, optional
        Only the rows whose p-value is at most this.
    lazy : bool
        Give a Dask dataframe, for a table that may not fit in memory.

    Returns
    -------
    pandas.DataFrame or dask.dataframe.DataFrame
        The table that `run_scan` or `run_meta` returned, in its order.

    Raises
    ------
    InputError
        If the folder holds no run, or an unfinished one; or the run lacks a trait or a set that is named.

    Examples
    --------
    >>> _ = skatter.run_scan("cohort.bed", pheno="pheno.tsv", traits="ldl", sets="sets.txt", out="run")
    >>> skatter.read_results("run", max_p=1e-6)["set"].unique().tolist()
    ['GENE1']
    """
    run, limit = RunFolder(directory), None if max_p is None else as_number(max_p, "max_p", 0, 1)
    if lazy:
        from skatter.runs.lazy import lazy_rows

        return lazy_rows(run, _names(traits), _names(sets), limit)
    from skatter.runs.tiles import read_rows

    return as_dataframe(read_rows(run, traits=_names(traits), sets=_names(sets), max_p=limit))


def _names(given: Names) -> list[str] | None:
    if isinstance(given, str):
        return [name.strip() for name in given.split(",")]
    return None if given is None else [str(name) for name in given]


def _results_of(
    command: Callable[..., None],
    inputs: object,
    out: Location | None,
    group: type[Group],
    given: dict[str, object],
) -> "pandas.DataFrame":
    """Run a command with the options `given`, in a temporary folder if there is no `out`."""
    with tempfile.TemporaryDirectory(prefix="skatter-", ignore_cleanup_errors=True) as scratch:
        if out is None:
            if not given["tables"]:
                raise InputError("tables=False needs out, where the results then stay")
            if given.get("single_variant"):
                raise InputError("single_variant=True needs out, where its table then stays")
            out, given = scratch, given | {"report": False}
        command(inputs, out, parse(group, as_tables(given)), given["client"])
        return read_results(out, lazy=not given["tables"])


def run_scan(
    genotypes: Genotypes,
    *,
    out: Location | None = None,
    pheno: Tables = None,
    traits: Names = None,
    trait_sheet: Tables = None,
    covar: Tables = None,
    covariates: Names = None,
    categorical: Names = None,
    id_column: str | None = None,
    missing: Names = None,
    not_missing: Names = None,
    trait_type: str = "auto",
    time: Names = None,
    entry_time: Names = None,
    event_codes: Names | int | Sequence[int] = None,
    rank_normal: bool = False,
    rank_normal_residuals: bool = False,
    ordered: Names = None,
    keep: People = None,
    remove: People = None,
    sex: str | None = None,
    only_sex: str | None = None,
    build: int | str = 38,
    loco: Files = None,
    kinship: Files = None,
    pcs: Files = None,
    variance_groups: str | None = None,
    joint: bool = False,
    interaction: str | None = None,
    strata: str | None = None,
    condition: Location | Names = None,
    sets: "Tables | Groups" = None,
    anno: Tables = None,
    masks: Files | Groups = None,
    mask_labels: Names = None,
    mask: str | Sequence[str] | Mapping[str, str] | None = None,
    window: int | None = None,
    step: int | None = None,
    cache: Location | None = None,
    max_maf: Numbers = 0.5,
    frequencies: Files = None,
    flagged_singletons: bool = False,
    min_mac: float = 0,
    collapse_mac: float | None = None,
    keep_sets: Location | Names = None,
    remove_sets: Location | Names = None,
    keep_variants: Location | Names = None,
    remove_variants: Location | Names = None,
    regions: Location | Names = None,
    remove_regions: Location | Names = None,
    keep_filtered: bool = False,
    max_missing: float | None = None,
    hwe: float | None = None,
    min_info: float | None = None,
    hard_calls: bool = False,
    sample: Files = None,
    min_gq: int | None = None,
    min_dp: int | None = None,
    min_dp_indel: int | None = None,
    min_ab: float | None = None,
    min_ab_indel: float | None = None,
    tests: Names = ("burden", "skat", "skato"),
    weights: Files = None,
    rho: Numbers = None,
    calibration: str = "auto",
    bootstraps: int = 10_000,
    seed: int = 1,
    rare_maf: float | None = None,
    kernel: str = "linear",
    mist_labels: Names = None,
    mist_scores: Files = None,
    scores: Location | Names = None,
    detail: Location | Names = None,
    condition_hits: Files = None,
    single_variant: bool = False,
    single_variant_mac: float = 5,
    save_summaries: bool = False,
    summary_variants: Location | Names = None,
    null_models: Location | None = None,
    hit_p: float | None = None,
    report: bool = True,
    tables: bool = True,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: Location | None = None,
    client: "Client | None" = None,
) -> "pandas.DataFrame":
    """Test every set of variants for association with every trait.

    A list of names may be a sequence or a string with commas. Where an option takes a file, it also takes
    a list of files. docs/commands.md has every default, and docs/inputs.md the formats.

    Parameters
    ----------
    genotypes : path, xarray.Dataset, or a list of them
        Stores, or anything that `import_genotypes` takes.
    out : path, optional
        The run folder. With it, the same call again resumes, and one with more traits or sets does only
        the new work. Without it, nothing is kept.
    pheno, covar : path or DataFrame, optional
        The tables of traits and of covariates. A dataframe has its samples in an IID column or its index.
        Without `pheno`, the trait is that of the .fam or .psam.
    traits, covariates : names, optional
        The columns to use; by default, all of `pheno` and all of `covar`. Covariates may be in either table,
        and may be powers and products, such as "age^2" and "age*sex".
    trait_sheet : path or DataFrame, optional
        A row for each trait, with the columns trait and any of type, transform, sex, covariates, time,
        entry_time and event_codes.
    categorical, id_column, missing, not_missing : optional
        How to read the tables: covariates whose numbers are categories; the sample column; codes that mean
        missing; and words, such as NA, that do not.
    trait_type : {"auto", "binary", "quantitative", "ordinal"}
        By default, each trait's values decide.
    time, entry_time : names, optional
        For Cox's model, with the events in `traits`: the column of each one's time, in the same order; and
        of when follow-up began, for delayed entry.
    event_codes : names or numbers, optional
        The values that mean the event, where a trait has other codes too. Those are censored.
    rank_normal, rank_normal_residuals : bool
        Rank-normalise quantitative traits: before the covariates; or after them, and then adjust again.
    ordered : names, optional
        The answers of ordered traits, each list from lowest to highest, as in "never<sometimes<often".
    keep, remove : path, DataFrame or IDs, optional
        Samples to analyse, and to leave out: files, IIDs, (FID, IID) pairs, or booleans indexed by IID.
    sex, build : optional
        For chromosome X: the column that gives sex, and the genome build (36, 37 or 38) that places the PARs.
    only_sex : {"male", "female"}, optional
        Analyse only these samples.
    loco : path or "auto", optional
        Polygenic scores that leave each chromosome out: "auto" to make them, the folder of `skatter
        polygenic`, or a list of REGENIE's or LDAK-KVIK's files.
    kinship : path or "auto", optional
        Relatives, for a linear or logistic mixed model: a file of kinships or a pedigree, or "auto" to find
        them from the genotypes. docs/relatives.md lists the formats.
    pcs : path or "auto", optional
        Components of ancestry and batches to adjust for: the table of `skatter pca`, or "auto" to find them.
    variance_groups : str, optional
        A column of groups, each of which gets its own residual variance in a quantitative trait's model.
    joint : bool
        Test all the traits together, in the samples that have every one. They must be quantitative.
    interaction : str, optional
        The column of an exposure, for the tests burden-gxe and skat-gxe. It becomes a covariate too.
    strata : str, optional
        A column of groups, each of which is scanned apart. The result is then their meta-analysis, as
        `run_meta` gives it. "ancestry=EUR" scans only one group.
    condition : path or names, optional
        Variants to condition on.
    sets, anno : path or DataFrame, optional
        The sets, and the variants' labels. Either is enough. A dataframe has the columns set and variant,
        and may have label and weight. `sets` may also be a dict of each set's variants, or a list of lists.
    window, step : int, optional
        Test sliding windows of this many bases instead, this far apart (by default, half a window).
    cache : path, optional
        A folder that keeps the sets, annotations and scores once they are read, for later scans.
    masks, mask_labels : optional
        The labels that each mask admits: REGENIE's file, a dict such as {"coding": ["lof", "missense"]}, or
        a list of such lists; or, for `mask_labels`, SAIGE's "lof,missense;lof".
    mask : str, list or dict, optional
        Masks as expressions over the annotations' fields, each with a name: "damaging: REVEL > 0.7".
    max_maf : float, "singleton", or a list of them
        Limits on the minor allele frequency. Each is crossed with each mask.
    frequencies, flagged_singletons : optional
        A file of external frequencies for those limits, and whether its third column marks singletons.
    min_mac : float
        Skip a mask with fewer minor alleles.
    collapse_mac : float, optional
        Merge the variants with at most this many minor alleles. By default 10 from 10,000 samples, else 0.
    keep_sets, remove_sets, keep_variants, remove_variants, regions, remove_regions : path or names, optional
        What to test, and what to leave out. Regions are a BED file, or such as "2,7:100-900".
    keep_filtered : bool
        Keep variants that failed FILTER.
    max_missing, hwe, min_info : float, optional
        Leave out variants with a higher missing rate (by default, 0.15 or more), a lower exact Hardy-Weinberg
        p-value, or dosages with a lower imputation r-squared.
    hard_calls, sample, min_gq, min_dp, min_dp_indel, min_ab, min_ab_indel : optional
        For genotypes that are not yet a store; see `import_genotypes`.
    tests : names
        Test names, or "all". docs/tests.md describes each, and cites its paper.
    weights : str or path, optional
        "beta:A,B", "flat", "madsen-browning", "logistic:A,B", "anno:COLUMN" or a file. By default the set
        file's weights, or else "beta:1,25".
    rho : list of float, optional
        The grid of SKAT-O (Lee et al. 2012), from 0 (SKAT) to 1 (burden).
    calibration : {"auto", "asymptotic", "carriers", "small-sample", "saddlepoint"}
        How p-values are found. "auto" is "carriers", which uses the residuals' true law; but "asymptotic"
        if they look normal, and "small-sample" for a binary trait with fewer than 2,000 samples.
    bootstraps, seed : int
        The number of the small-sample calibration's bootstrap phenotypes; and the seed of those, and of
        sampled tails.
    rare_maf : float, optional
        Where rare ends and common begins, in the tests that combine them. By default 1 / sqrt(2n).
    kernel : {"linear", "ibs", "quadratic"}
        The kernel of Chen's tests and of MiST.
    mist_labels, mist_scores : optional
        MiST's characteristics of variants: labels, and a table of numbers.
    scores : path or names, optional
        Scores for the omnibus test, or PHRED ones for STAAR's: a table of them, or fields of the
        annotations or of the VCF.
    detail : path or names, optional
        Sets that get per-variant and leave-one-out tables in `out`.
    condition_hits : path, optional
        A table of trait, set and variant. Hits are conditioned on these, and not on the common signals near
        them.
    single_variant, single_variant_mac : optional
        Also test each variant that has at least so many minor alleles, in single_variants.parquet in `out`.
    save_summaries : bool
        Keep scores and covariances in `out`, for `run_meta`.
    summary_variants : path or names, optional
        Variants to keep in the summaries of the sets near them, for `run_meta` to condition on.
    null_models : path, optional
        A folder that keeps the null models, so that scans of other chromosomes need not fit them again.
    hit_p : float, optional
        The threshold for hits.tsv in `out`. By default, 0.05 divided by the number of each trait's p-values.
    report, overwrite : bool
        Write report.html in `out`; replace an earlier run there.
    tables : bool
        Gather results.tsv and results.parquet in `out`. If not, the result is a Dask dataframe.
    workers, scheduler, cluster, client : optional
        Where to run; give at most one. A number of processes on this machine, a Dask scheduler's address,
        a cluster file, or a `distributed.Client`. By default, all usable cores.

    Returns
    -------
    pandas.DataFrame
        A row for each trait, set, mask, MAF limit and test, in genome order. Where `p` is missing, `status`
        says why. docs/results.md describes the columns.

    Raises
    ------
    InputError
        If an input or option is wrong, or `out` holds a different run.
    RunError
        If the machines fail. The same call again resumes.

    References
    ----------
    Lee et al. (2012). Optimal unified approach for rare-variant association testing with application
    to small-sample case-control whole-exome sequencing studies. Am J Hum Genet 91, 224-237.

    Examples
    --------
    >>> results = skatter.run_scan("cohort.bed", pheno="pheno.tsv", covariates="age", sets="sets.txt")
    >>> results.assign(hit=results.p < 1e-6)[["trait", "set", "test", "n_variants", "hit"]]
      trait    set    test  n_variants    hit
    0   ldl  GENE1  burden           6   True
    1   ldl  GENE1    skat           6   True
    2   ldl  GENE1   skato           6   True
    3   ldl  GENE2  burden           6  False
    4   ldl  GENE2    skat           6  False
    5   ldl  GENE2   skato           6  False
    """
    return _results_of(commands.scan, genotypes, out, ScanOptions, dict(locals()))


def merge(
    runs: Sequence[Location],
    *,
    out: Location | None = None,
    hit_p: float | None = None,
    report: bool = True,
    tables: bool = True,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: Location | None = None,
    client: "Client | None" = None,
) -> "pandas.DataFrame":
    """Join scans of other chromosomes or traits into the run that one scan would have made.

    Parameters
    ----------
    runs : list of paths
        The folders of finished scans. The traits keep the order in which they first appear.
    out : path, optional
        The merged run's folder. With it, the same call again resumes. Without it, nothing is kept.
    hit_p : float, optional
        The threshold for hits.tsv. By default that of the scans, or else as in `run_scan`.
    report, tables, overwrite, workers, scheduler, cluster, client : optional
        As in `run_scan`.

    Returns
    -------
    pandas.DataFrame
        The table that `run_scan` would have returned.

    Raises
    ------
    InputError
        If the runs overlap, are unfinished, or differ in an option or an input.

    Examples
    --------
    >>> inputs = {"pheno": "pheno.tsv", "traits": "ldl", "sets": "sets.txt"}
    >>> _ = skatter.run_scan("cohort.bed", keep_sets="GENE1", out="first", **inputs)
    >>> _ = skatter.run_scan("cohort.bed", keep_sets="GENE2", out="second", **inputs)
    >>> skatter.merge(["first", "second"])["set"].unique().tolist()
    ['GENE1', 'GENE2']
    """
    return _results_of(commands.merge, runs, out, MergeOptions, dict(locals()))


def run_meta(
    studies: Sequence[Location],
    *,
    out: Location | None = None,
    traits: Names = None,
    groups: Names = None,
    condition: Location | Names = None,
    sample_sizes: Names = None,
    sets: Files = None,
    anno: Files = None,
    masks: Files | Groups = None,
    mask_labels: Names = None,
    max_maf: Numbers = 0.5,
    tests: Names = None,
    weights: str = "beta:1,25",
    collapse_mac: float | None = None,
    rho: Numbers = None,
    hit_p: float | None = None,
    report: bool = True,
    tables: bool = True,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: Location | None = None,
    client: "Client | None" = None,
) -> "pandas.DataFrame":
    """Combine studies from their summary statistics, as in Lee et al. (2013).

    Parameters
    ----------
    studies : list of paths
        Folders of scans that were run with `save_summaries`, their summaries folders, MetaSKAT's
        .MInfo files, folders of other tools' scores and LD, or gene tables.
    out : path, optional
        The run folder. With it, the same call again resumes. Without it, nothing is kept.
    traits : names, optional
        The traits to combine; by default, all.
    groups : names, optional
        Each study's group. The het- tests let effects differ between groups; by default, between studies.
    condition : path or names, optional
        Variants to condition on, in the sets whose summaries hold them.
    sample_sizes : names, optional
        For gene tables, each study's size, as "5000", or its cases and controls, as "800/7200".
    sets, anno : paths, optional
        Sets and annotations for other tools' studies, as in `run_scan`.
    masks, mask_labels, max_maf, rho : optional
        As in `run_scan`. The masks and limits need not be those of the studies' own scans.
    tests : names, optional
        Test names, or "all". By default burden, hom-skat, hom-skato, het-skat and het-skato.
    weights : str
        "beta:A,B", "flat", "madsen-browning", "logistic:A,B", or "given" for the studies' own.
    collapse_mac : float, optional
        Add up the variants with at most this many minor alleles over all studies. By default, none.
    hit_p : float, optional
        The threshold for hits.tsv in `out`. By default, 0.05 divided by the number of each trait's p-values.
    report, overwrite : bool
        Write report.html in `out`; replace an earlier run there.
    tables : bool
        Gather results.tsv and results.parquet in `out`. If not, the result is a Dask dataframe.
    workers, scheduler, cluster, client : optional
        Where to run; give at most one. A number of processes on this machine, a Dask scheduler's address,
        a cluster file, or a `distributed.Client`. By default, all usable cores.

    Returns
    -------
    pandas.DataFrame
        A row for each trait, set, mask, MAF limit and test. docs/meta-analysis.md describes the columns.

    Raises
    ------
    InputError
        If an input or option is wrong, or `out` holds a different run.
    RunError
        If the machines fail. The same call again resumes.

    References
    ----------
    Lee, Teslovich, Boehnke and Lin (2013). General framework for meta-analysis of rare variants in
    sequencing association studies. Am J Hum Genet 93, 42-53.

    Examples
    --------
    >>> inputs = {"pheno": "pheno.tsv", "traits": "ldl", "sets": "sets.txt", "save_summaries": True}
    >>> _ = skatter.run_scan("cohort.bed", keep="north.txt", out="north", **inputs)
    >>> _ = skatter.run_scan("cohort.bed", remove="north.txt", out="south", **inputs)
    >>> results = skatter.run_meta(["north", "south"], tests="hom-skato")
    >>> results.assign(hit=results.p < 1e-6)[["set", "n", "hit"]]
         set    n    hit
    0  GENE1  400   True
    1  GENE2  400  False
    """
    return _results_of(commands.meta, studies, out, MetaOptions, dict(locals()))


def export(
    directory: Location, out: Location, *, format: str = "tsv", hide_counts_below: int | None = None
) -> "pandas.DataFrame":
    """Write a finished run's results and report for a consortium, a catalogue or a paper.

    Whatever the format cannot hold is named in a warning. docs/sharing.md describes the files.

    Parameters
    ----------
    directory : path
        The run folder of a scan or a meta-analysis.
    out : path
        The folder to write.
    format : str
        "tsv", "saige", "regenie", "remeta" or "gwas-catalog".
    hide_counts_below : int, optional
        Hide the counts of people that are below this, but for 0, and what would give one away.

    Returns
    -------
    pandas.DataFrame
        A row for each `file` that was written, with its `trait` if it has only one, and its number of `rows`.

    Examples
    --------
    >>> _ = skatter.run_scan("cohort.bed", pheno="pheno.tsv", traits="ldl", sets="sets.txt", out="run")
    >>> skatter.export("run", "shared", format="saige", hide_counts_below=21).file.tolist()
    ['ldl.gene.txt.gz', 'report.html']
    """
    from skatter.exporting.formats import export_run

    return as_dataframe(export_run(RunFolder(directory), Folder(out), format, hide_counts_below))


def replicate(run: Location, other: Location) -> "pandas.DataFrame":
    """Look up one run's hits in a run of other people, with their direction and a joint effect.

    Parameters
    ----------
    run, other : path
        The folders of two finished scans or meta-analyses.

    Returns
    -------
    pandas.DataFrame
        A row for each hit of `run`. Where `other` lacks it, `status` says why. docs/splitting.md describes
        the columns.

    Examples
    --------
    >>> inputs = {"pheno": "pheno.tsv", "traits": "ldl", "sets": "sets.txt"}
    >>> _ = skatter.run_scan("cohort.bed", keep="north.txt", out="discovery", **inputs)
    >>> _ = skatter.run_scan("cohort.bed", remove="north.txt", out="other", **inputs)
    >>> skatter.replicate("discovery", "other")[["set", "direction", "status"]]
         set direction status
    0  GENE1      same     ok
    """
    from skatter import replication

    return as_dataframe(replication.replicate(RunFolder(run), RunFolder(other)))


def plot(
    results: "Location | pandas.DataFrame",
    kind: str = "manhattan",
    *,
    trait: str | None = None,
    test: str | None = None,
    set: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw one of the report's plots.

    Parameters
    ----------
    results : path or DataFrame
        A finished run's folder, or its result table.
    kind : {"manhattan", "qq", "variants", "forest"}
        The last two need a run folder, and show one of its top sets: each variant's own test after a scan,
        or each study's effect after a meta-analysis.
    trait, test, set : str, optional
        What to show. The defaults are those of the smallest p-value.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> results = skatter.run_scan("cohort.bed", pheno="pheno.tsv", traits="ldl", sets="sets.txt")
    >>> axes = skatter.plot(results, "manhattan", test="skato")
    >>> axes.get_title()
    'ldl: skato'
    >>> axes.figure.savefig("manhattan.png")
    """
    from skatter.report.figures import draw
    from skatter.report.findings import one_chart

    return draw(one_chart(results, kind, trait, test, set), ax)
