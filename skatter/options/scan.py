"""The options of `scan`."""

from dataclasses import dataclass

from skatter.errors import InputError
from skatter.options.common import (
    SETS,
    TESTS,
    TRAITS,
    ClusterOptions,
    GenotypeOptions,
    GridOptions,
    MaskOptions,
    OutputOptions,
)
from skatter.options.declaration import option, refuse_both, require_with
from skatter.options.values import (
    EXPRESSIONS,
    FILES,
    FILES_OR_AUTO,
    FILES_OR_NAMES,
    FILES_OR_RULE,
    FLAG,
    NAMES,
    ORDERS,
    TableSource,
    choice,
    number,
    text,
    whole_number,
)

DEFAULT_TESTS = ("burden", "skat", "skato")
AUTO = "auto"


@dataclass(frozen=True)
class PhenotypeOptions:
    """What a scan and the polygenic step both need of the samples."""

    PANEL = TRAITS

    pheno: tuple[TableSource, ...] = option(FILES, (), "The trait table.", "the .fam or .psam")
    traits: tuple[str, ...] = option(NAMES, (), "Its columns.", "those of --trait-sheet, else all")
    trait_sheet: tuple[TableSource, ...] = option(
        FILES, (), "A table of traits, with each one's type, transform, sex and extra covariates."
    )
    covar: tuple[TableSource, ...] = option(FILES, (), "The covariate table.")
    covariates: tuple[str, ...] | None = option(
        NAMES, None, "Columns of --covar or --pheno. PC{1:10}, age^2 and age*sex work.", "all of --covar"
    )
    categorical: tuple[str, ...] = option(NAMES, (), "Covariates whose numbers or dates are categories.")
    id_column: str | None = option(text("NAME"), None, "The sample column, if it is not IID or the like.")
    missing: tuple[str, ...] | None = option(NAMES, None, "Missing codes, or 'none' if -9 is a real value.")
    not_missing: tuple[str, ...] = option(NAMES, (), "Words, such as NA, that are levels of a covariate.")
    trait_type: str = option(
        text("TYPE", lower=True),
        "auto",
        "binary, quantitative or ordinal.",
        "binary or quantitative, as detected",
    )
    time: tuple[str, ...] = option(NAMES, (), "For each of --traits, the column of its time to the event.")
    entry_time: tuple[str, ...] = option(
        NAMES, (), "The column of when follow-up began: one for all traits, or one for each."
    )
    event_codes: tuple[str, ...] = option(
        NAMES,
        (),
        "With --time, the values that mean the event. Any other is censored.",
        "a binary trait's case",
    )
    ordered: tuple[str, ...] = option(ORDERS, (), "A trait's answers, lowest first: 'never<sometimes<often'.")
    keep: tuple[TableSource, ...] = option(FILES, (), "Only these samples.")
    remove: tuple[TableSource, ...] = option(
        FILES, (), "Not these samples, or those that `skatter qc` flagged."
    )
    sex: str | None = option(text("NAME"), None, "The column that gives sex.", "the genotypes' own")
    only_sex: str | None = option(choice("male", "female"), None, "Analyse only male or only female samples.")
    kinship: tuple[str, ...] = option(
        FILES_OR_AUTO, (), "Relatives, for a mixed model: a file, or 'auto' to find them."
    )
    pcs: tuple[str, ...] = option(
        FILES_OR_AUTO, (), "Components to adjust for: the table of `skatter pca`, or 'auto' to find them."
    )

    def __post_init__(self) -> None:
        if not all(isinstance(source, str) for source in self.kinship):
            raise InputError(
                "kinship takes files, or 'auto'. Save a dataframe with the columns IID1, IID2 and KINSHIP"
            )
        if AUTO in self.kinship and len(self.kinship) > 1:
            raise InputError("--kinship takes files or auto, not both")
        if len(self.pcs) > 1 or not all(isinstance(source, str) for source in self.pcs):
            raise InputError("--pcs takes one file, or auto. Other components can be given to --covar")


@dataclass(frozen=True)
class TraitOptions(PhenotypeOptions):
    loco: tuple[str, ...] = option(
        FILES_OR_AUTO,
        (),
        "Polygenic scores: 'auto' to make them, the folder of `skatter polygenic`, or a list of REGENIE's "
        "or LDAK-KVIK's.",
    )
    variance_groups: str | None = option(
        text("NAME"), None, "A column of groups that each get their own residual variance."
    )
    joint: bool = option(FLAG, False, "Test the quantitative traits together, in those who have them all.")
    interaction: str | None = option(text("NAME"), None, "A column of exposures, for gene by environment.")
    strata: str | None = option(
        text("NAME"), None, "A column of groups to scan apart and then combine; or NAME=GROUP to scan one."
    )

    @property
    def stratum(self) -> str | None:
        """The one group that is scanned, if --strata names it."""
        return (self.strata or "").partition("=")[2] or None

    def __post_init__(self) -> None:
        for other in ("time", "interaction", "kinship", "loco", "variance_groups", "strata"):
            refuse_both(self, "joint", other)
        super().__post_init__()
        if self.strata is not None and not all(self.strata.split("=", 1)):
            raise InputError(f"--strata takes a column's name or NAME=GROUP, not '{self.strata}'")
        if not all(isinstance(source, str) for source in self.loco):
            raise InputError("loco takes a folder, a list of files or 'auto', and not a dataframe")
        if AUTO in self.loco and len(self.loco) > 1:
            raise InputError("--loco takes files or auto, not both")


@dataclass(frozen=True)
class RankOptions:
    PANEL = "Null model"

    rank_normal: bool = option(FLAG, False, "Rank-normalise quantitative traits, before the covariates.")
    rank_normal_residuals: bool = option(
        FLAG, False, "Rank-normalise them after the covariates, and then adjust for those again."
    )

    def __post_init__(self) -> None:
        refuse_both(self, "rank_normal", "rank_normal_residuals")


@dataclass(frozen=True)
class ModelOptions(RankOptions):
    condition: tuple[str, ...] = option(FILES_OR_NAMES, (), "Variants to condition on.")
    calibration: str = option(
        choice("auto", "asymptotic", "carriers", "small-sample", "saddlepoint"),
        "auto",
        "asymptotic or carriers; for binary traits also small-sample or saddlepoint.",
        "carriers; asymptotic for normal residuals; small-sample for a binary trait in under 2,000 people",
    )
    bootstraps: int = option(
        whole_number("N", 0, 1_000_000), 10_000, "For small-sample; 0 adjusts only the variance."
    )
    seed: int = option(whole_number("N", 0, 2**53), 1, "For sampled tails and bootstrap phenotypes.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if 0 < self.bootstraps < 100:
            raise InputError("--bootstraps must be 0, or at least 100 to say anything about kurtosis")


@dataclass(frozen=True)
class SetOptions:
    PANEL = SETS

    sets: tuple[TableSource, ...] = option(
        FILES, (), "SetID, set list, group file, BED, GTF, GFF3 or refFlat.", "the sets of --anno"
    )
    anno: tuple[TableSource, ...] = option(FILES, (), "REGENIE's annotations, or VEP's or SnpEff's output.")
    mask: tuple[str, ...] = option(
        EXPRESSIONS, (), "A mask over the annotations' fields: 'damaging: LoF == HC or REVEL > 0.7'."
    )
    window: int | None = option(whole_number("BASES", 1, 2**32), None, "Test sliding windows of this width.")
    step: int | None = option(
        whole_number("BASES", 1, 2**32), None, "The distance between windows.", "half a window"
    )
    cache: str | None = option(
        text("DIR"), None, "Keep the sets and scores here once read, for later scans.", affects_results=False
    )

    def __post_init__(self) -> None:
        refuse_both(self, "sets", "window")
        require_with(self, "step", "window")


@dataclass(frozen=True)
class FilterOptions:
    PANEL = "Filters"

    keep_sets: tuple[str, ...] = option(FILES_OR_NAMES, (), "Only these sets.")
    remove_sets: tuple[str, ...] = option(FILES_OR_NAMES, (), "Not these sets.")
    keep_variants: tuple[str, ...] = option(FILES_OR_NAMES, (), "Only these variants.")
    remove_variants: tuple[str, ...] = option(FILES_OR_NAMES, (), "Not these variants.")
    regions: tuple[str, ...] = option(FILES_OR_NAMES, (), "Only variants here: a BED file, or 2,7:100-900.")
    remove_regions: tuple[str, ...] = option(FILES_OR_NAMES, (), "No variants here.")
    keep_filtered: bool = option(FLAG, False, "Keep variants that failed FILTER.")


@dataclass(frozen=True)
class QualityOptions:
    PANEL = "Filters"
    max_missing: float | None = option(
        number("RATE", 0, 1), None, "Leave out variants with a higher missing rate.", "just under 0.15"
    )
    hwe: float | None = option(
        number("P", 0, 1), None, "Leave out variants whose exact Hardy-Weinberg p-value is lower."
    )
    min_info: float | None = option(
        number("R2", 0, 1), None, "Leave out imputed variants whose dosages have a lower r-squared."
    )


@dataclass(frozen=True)
class VariantOptions:
    """What is known of each variant beyond its calls."""

    PANEL = SETS

    weights: tuple[str, ...] = option(
        FILES_OR_RULE,
        (),
        "beta:A,B, flat, madsen-browning, logistic:A,B, anno:COLUMN or a file.",
        "the set file's, else beta:1,25",
    )
    frequencies: tuple[str, ...] = option(FILES, (), "External frequencies, for the MAF limits.")
    flagged_singletons: bool = option(FLAG, False, "Take singletons from column 3 of --frequencies.")
    build: str = option(choice("36", "37", "38"), "38", "The genome build, for the PARs: 36, 37 or 38.")
    mist_labels: tuple[str, ...] = option(NAMES, (), "Labels that MiST uses as characteristics.")
    mist_scores: tuple[str, ...] = option(FILES, (), "A table of numeric characteristics, for MiST.")
    scores: tuple[str, ...] = option(
        FILES_OR_NAMES,
        (),
        "Scores for omnibus, or PHRED ones for STAAR: a table, or fields of the annotations or the VCF.",
    )

    def __post_init__(self) -> None:
        require_with(self, "flagged_singletons", "frequencies")


@dataclass(frozen=True)
class AssociationOptions(GridOptions):
    PANEL = TESTS

    tests: tuple[str, ...] = option(NAMES, DEFAULT_TESTS, "Test names, or 'all'.")
    min_mac: float = option(number("K"), 0.0, "Skip a mask with fewer minor alleles.")
    collapse_mac: float | None = option(
        number("K"), None, "Merge the variants with MAC <= K.", "10 from 10,000 samples, else 0"
    )
    rare_maf: float | None = option(
        number("MAF", 0, 1), None, "Where rare ends and common begins.", "1/sqrt(2n)"
    )
    kernel: str = option(
        choice("linear", "ibs", "quadratic"), "linear", "For Chen's tests and MiST: linear, ibs or quadratic."
    )


@dataclass(frozen=True)
class ScanOutputOptions(OutputOptions):
    single_variant: bool = option(FLAG, False, "Also test every variant alone, in single_variants.tsv.")
    single_variant_mac: float = option(number("K"), 5.0, "The fewest minor alleles for that.")
    save_summaries: bool = option(FLAG, False, "Keep scores and covariances for `meta`.")
    summary_variants: tuple[str, ...] = option(
        FILES_OR_NAMES, (), "Variants to keep in the summaries of sets within 1 Mb, for `meta --condition`."
    )
    null_models: str | None = option(
        text("DIR"),
        None,
        "Keep the null models here, or take them from here if they are the same.",
        affects_results=False,
    )
    detail: tuple[str, ...] = option(
        FILES_OR_NAMES, (), "Sets to get per-variant and leave-one-out rows.", affects_results=False
    )
    condition_hits: tuple[str, ...] = option(
        FILES,
        (),
        "A table of trait, set and variant, on which to condition the hits.",
        "the common signals near each hit",
        affects_results=False,
    )


@dataclass(frozen=True)
class ScanOptions:
    genotypes: GenotypeOptions
    traits: TraitOptions
    model: ModelOptions
    sets: SetOptions
    masks: MaskOptions
    variants: VariantOptions
    filters: FilterOptions
    quality: QualityOptions
    tests: AssociationOptions
    output: ScanOutputOptions
    where: ClusterOptions

    def __post_init__(self) -> None:
        require_with(self.output, "summary_variants", "save_summaries")
        if self.traits.joint and self.output.save_summaries:
            raise InputError(
                "give --joint or --save-summaries, not both: `meta` combines one trait at a time"
            )
        if self.output.null_models and AUTO in self.traits.loco:
            raise InputError(
                "--null-models cannot keep the scores of --loco auto; run `skatter polygenic` first"
            )
        if self.traits.joint and self.model.calibration not in ("auto", "asymptotic"):
            raise InputError(f"--joint has no {self.model.calibration} calibration; leave that to auto")
