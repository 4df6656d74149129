"""The Python API for whole cohorts. Options have the command line's names, with _ for -."""

import tempfile
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from skatter import commands
from skatter.io.folder import Folder, Location
from skatter.io.runs.results import as_dataframe
from skatter.io.runs.run_folder import RunFolder
from skatter.options.declaration import Group, parse
from skatter.options.importing import ImportOptions
from skatter.options.meta import MetaOptions
from skatter.options.scan import ScanOptions

if TYPE_CHECKING:
    import pandas
    import xarray

Names = str | Sequence[str] | None
Files = Location | Sequence[Location] | None
Tables: TypeAlias = "Location | pandas.DataFrame | Sequence[Location | pandas.DataFrame] | None"
Numbers = float | str | Sequence[float | str] | None


def import_genotypes(
    genotypes: Any,
    out: Location,
    *,
    hard_calls: bool = False,
    sample: Files = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: Location | None = None,
    client: Any = None,
) -> "xarray.Dataset":
    """Convert a genotype file, a list of them or an sgkit-style dataset to a store, and open it."""
    commands.import_(genotypes, out, parse(ImportOptions, locals()), client)
    return open_genotypes(out)


def open_genotypes(store: Location) -> "xarray.Dataset":
    """A store's arrays, lazily, with `call_dosage` (variants x samples) decoded on demand."""
    from skatter.io.store.dataset import as_dataset
    from skatter.io.store.store import Store

    return as_dataset(Store(Folder(store)))


def read_results(directory: Location) -> "pandas.DataFrame":
    """The result table of a finished scan or meta-analysis."""
    return as_dataframe(RunFolder(directory).results())


def _results_of(
    command: Callable[..., None], inputs: object, group: type[Group], given: dict[str, Any]
) -> "pandas.DataFrame":
    with tempfile.TemporaryDirectory(prefix="skatter-", ignore_cleanup_errors=True) as scratch:
        if given["out"] is None:
            given |= {"out": scratch, "report": False}
        command(inputs, given["out"], parse(group, given), given["client"])
        return read_results(given["out"])


def run_scan(
    genotypes: Any,
    *,
    out: Location | None = None,
    pheno: Tables = None,
    traits: Names = None,
    covar: Tables = None,
    covariates: Names = None,
    categorical: Names = None,
    id_column: str | None = None,
    missing: Names = None,
    not_missing: Names = None,
    trait_type: str = "auto",
    rank_normal: bool = False,
    keep: Files = None,
    remove: Files = None,
    sex: str | None = None,
    build: int | str = 38,
    loco: Files = None,
    condition: Location | Names = None,
    sets: Tables = None,
    anno: Tables = None,
    masks: Files = None,
    mask_labels: Names = None,
    window: int | None = None,
    step: int | None = None,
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
    hard_calls: bool = False,
    sample: Files = None,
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
    detail: Location | Names = None,
    save_summaries: bool = False,
    report: bool = True,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: Location | None = None,
    client: Any = None,
) -> "pandas.DataFrame":
    """Test every set for association with every trait.

    `genotypes` is a store, a genotype file or an xarray dataset, or a list of those. A dataframe of
    traits or covariates has its samples in an IID column or its index. A dataframe of sets has the
    columns set and variant, and may have label and weight. `client` is a `distributed.Client`.
    Without `out`, nothing is kept. With it, the same call again resumes.
    """
    return _results_of(commands.scan, genotypes, ScanOptions, dict(locals()))


def run_meta(
    studies: Sequence[Location],
    *,
    out: Location | None = None,
    traits: Names = None,
    groups: Names = None,
    masks: Files = None,
    mask_labels: Names = None,
    max_maf: Numbers = 0.5,
    tests: Names = None,
    weights: str = "beta:1,25",
    rho: Numbers = None,
    report: bool = True,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: Location | None = None,
    client: Any = None,
) -> "pandas.DataFrame":
    """Combine scans that were run with `save_summaries`, or MetaSKAT's .MInfo files."""
    return _results_of(commands.meta, studies, MetaOptions, dict(locals()))


def plot(
    results: "Location | pandas.DataFrame",
    kind: str = "manhattan",
    *,
    trait: str | None = None,
    test: str | None = None,
    set: str | None = None,
    ax: Any = None,
) -> Any:
    """Draw one of the report's plots, and return its matplotlib axes.

    `kind` is manhattan or qq; or, for one of a run folder's top sets, variants (of a scan) or
    forest (of a meta-analysis). The defaults are those of the smallest p-value.
    """
    from skatter.report.figures import draw
    from skatter.report.findings import one_chart

    return draw(one_chart(results, kind, trait, test, set), ax)
