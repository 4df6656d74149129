"""Options that several commands take."""

from dataclasses import dataclass, field

from skatter.options.declaration import option, refuse_both
from skatter.options.values import (
    FILES,
    FLAG,
    FREQUENCY_LIMITS,
    NAMES,
    SHARES,
    TableSource,
    number,
    text,
    whole_number,
)

TRAITS, SETS, TESTS = "Traits and samples", "Sets and variants", "Tests"
DEFAULT_RHOS = (0.0, 0.01, 0.04, 0.09, 0.25, 0.5, 1.0)


@dataclass(frozen=True)
class CallFilters:
    """A VCF's call that fails one of these becomes missing."""

    PANEL = "Genotypes"
    min_gq: int | None = option(
        whole_number("N", 0, 10**6), None, "Make a VCF's calls with a lower GQ missing."
    )
    min_dp: int | None = option(whole_number("N", 0, 10**6), None, "Make those with a lower DP missing.")
    min_dp_indel: int | None = option(whole_number("N", 0, 10**6), None, "The same, for indels.", "--min-dp")
    min_ab: float | None = option(
        number("F", 0, 0.5), None, "Make heterozygous calls with a lower share of ALT reads missing."
    )
    min_ab_indel: float | None = option(number("F", 0, 0.5), None, "The same, for indels.", "--min-ab")

    @property
    def given(self) -> dict[str, float]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def limits(self, is_indel: bool) -> tuple[float, float, float]:
        """Give the limits of GQ, DP and the allele balance."""
        depth = self.min_dp_indel if is_indel and self.min_dp_indel is not None else self.min_dp
        balance = self.min_ab_indel if is_indel and self.min_ab_indel is not None else self.min_ab
        return float(self.min_gq or 0), float(depth or 0), float(balance or 0)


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
    filters: CallFilters = field(default_factory=CallFilters)


@dataclass(frozen=True)
class MaskOptions:
    PANEL = SETS

    masks: tuple[TableSource, ...] = option(
        FILES, (), "REGENIE's mask definitions.", "one mask of every variant"
    )
    mask_labels: tuple[str, ...] = option(NAMES, (), "Masks as SAIGE writes them: 'lof,missense;lof'.")
    max_maf: tuple[float, ...] = option(
        FREQUENCY_LIMITS, (0.5,), "MAF limits, or 'singleton'. Each is crossed with each mask."
    )

    def __post_init__(self) -> None:
        refuse_both(self, "masks", "mask_labels")

    @property
    def source(self) -> str:
        """Where the masks come from, for messages."""
        return ", ".join(mask if isinstance(mask, str) else "masks" for mask in self.masks) or "--mask-labels"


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
    hit_p: float | None = option(
        number("P", 1e-300, 1),
        None,
        "The threshold for hits.tsv.",
        "0.05 divided by the number of a trait's p-values",
        affects_results=False,
    )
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
        text("FILE"), None, "A cluster file, for a batch system or Kubernetes.", affects_results=False
    )
