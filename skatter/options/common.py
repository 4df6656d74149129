"""Options that several commands take."""

from dataclasses import dataclass

from skatter.options.declaration import option, refuse_both
from skatter.options.values import FILES, FLAG, FREQUENCY_LIMITS, NAMES, SHARES, text, whole_number

TRAITS, SETS, TESTS = "Traits and samples", "Sets and variants", "Tests"
DEFAULT_RHOS = (0.0, 0.01, 0.04, 0.09, 0.25, 0.5, 1.0)


@dataclass(frozen=True)
class GenotypeOptions:
    PANEL = "Genotypes"

    hard_calls: bool = option(FLAG, False, "Use genotype calls even where there are dosages.")
    sample: tuple[str, ...] = option(
        FILES,
        (),
        "The samples of the BGEN files: one file for all, or one for each.",
        "the .sample beside it",
    )


@dataclass(frozen=True)
class MaskOptions:
    PANEL = SETS

    masks: tuple[str, ...] = option(FILES, (), "REGENIE's mask definitions.", "one mask of every variant")
    mask_labels: tuple[str, ...] = option(NAMES, (), "Masks as SAIGE writes them: 'lof,missense;lof'.")
    max_maf: tuple[float, ...] = option(
        FREQUENCY_LIMITS, (0.5,), "MAF limits, or 'singleton'. Each is crossed with each mask."
    )

    def __post_init__(self) -> None:
        refuse_both(self, "masks", "mask_labels")


@dataclass(frozen=True)
class GridOptions:
    PANEL = TESTS

    rho: tuple[float, ...] = option(SHARES, DEFAULT_RHOS, "The SKAT-O grid.")


@dataclass(frozen=True)
class OverwriteOptions:
    PANEL = "Output"

    overwrite: bool = option(
        FLAG, False, "Replace what an earlier run wrote in --out.", affects_results=False
    )


@dataclass(frozen=True)
class OutputOptions(OverwriteOptions):
    report: bool = option(FLAG, True, "Write report.html.", affects_results=False)
    tables: bool = option(
        FLAG,
        True,
        "Gather results.tsv and results.parquet. read_results needs neither.",
        affects_results=False,
    )


@dataclass(frozen=True)
class ClusterOptions:
    PANEL = "Where to run"

    workers: int | None = option(
        whole_number("N", 1), None, "Processes on this machine.", "all usable cores", affects_results=False
    )
    scheduler: str | None = option(text("ADDRESS"), None, "A running Dask scheduler.", affects_results=False)
    cluster: str | None = option(
        text("FILE"), None, "A SLURM or Kubernetes cluster file.", affects_results=False
    )
