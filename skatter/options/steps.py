"""The options of the steps' own commands."""

from dataclasses import dataclass

from skatter.options.common import ClusterOptions, GenotypeOptions, OverwriteOptions
from skatter.options.declaration import option
from skatter.options.scan import PhenotypeOptions, RankOptions
from skatter.options.values import FLAG, choice, number, text, whole_number


@dataclass(frozen=True)
class SearchOptions:
    PANEL = "Relatives"

    min_kinship: float | None = option(
        number("X", 0.01, 0.5),
        None,
        "List every measured pair that reaches this kinship, even by chance.",
        "0.0442, raised to keep chance pairs out",
    )
    max_variants: int = option(
        whole_number("N", 100, 10**7), 100_000, "Measure kinship at no more than this many common variants."
    )


@dataclass(frozen=True)
class KinshipOptions:
    search: SearchOptions
    genotypes: GenotypeOptions
    output: OverwriteOptions
    where: ClusterOptions


@dataclass(frozen=True)
class ProjectionOptions:
    PANEL = "Components"

    project: str | None = option(
        text("FILE"), None, "Project the samples on another cohort's components, from its .loadings.tsv."
    )


@dataclass(frozen=True)
class PcaOptions:
    projection: ProjectionOptions
    genotypes: GenotypeOptions
    output: OverwriteOptions
    where: ClusterOptions


@dataclass(frozen=True)
class SexOptions:
    PANEL = "Samples"

    build: str = option(choice("36", "37", "38"), "38", "The genome build, for the PARs: 36, 37 or 38.")


@dataclass(frozen=True)
class QcOptions:
    sex: SexOptions
    genotypes: GenotypeOptions
    output: OverwriteOptions
    where: ClusterOptions


@dataclass(frozen=True)
class PredictionOptions(OverwriteOptions):
    regenie: bool = option(FLAG, False, "Also write REGENIE's .loco files, and their list for its --pred.")


@dataclass(frozen=True)
class PolygenicOptions:
    genotypes: GenotypeOptions
    traits: PhenotypeOptions
    ranks: RankOptions
    output: PredictionOptions
    where: ClusterOptions


StepOptions = KinshipOptions | PcaOptions | QcOptions | PolygenicOptions
