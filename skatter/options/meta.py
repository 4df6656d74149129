"""The options of `meta`."""

from dataclasses import dataclass

from skatter.options.common import (
    SETS,
    TESTS,
    TRAITS,
    ClusterOptions,
    GridOptions,
    MaskOptions,
    OutputOptions,
)
from skatter.options.declaration import option
from skatter.options.values import FILES, FILES_OR_NAMES, NAMES, TableSource, number, text


@dataclass(frozen=True)
class StudyOptions:
    PANEL = TRAITS

    traits: tuple[str, ...] = option(NAMES, (), "The traits to combine.", "all")
    groups: tuple[str, ...] = option(NAMES, (), "Each study's group, for the het- tests.", "its own")
    condition: tuple[str, ...] = option(
        FILES_OR_NAMES, (), "Variants to condition on, in the sets whose summaries hold them."
    )
    sample_sizes: tuple[str, ...] = option(
        NAMES, (), "For gene tables: each study's N, or CASES/CONTROLS.", "what the table or its name says"
    )


@dataclass(frozen=True)
class GivenSetOptions:
    PANEL = SETS

    sets: tuple[TableSource, ...] = option(
        FILES, (), "Sets for other tools' studies, as in `scan`.", "those of --anno, or of the LD files"
    )
    anno: tuple[TableSource, ...] = option(FILES, (), "Annotations for other tools' studies, as in `scan`.")


@dataclass(frozen=True)
class MetaTestOptions(GridOptions):
    PANEL = TESTS

    tests: tuple[str, ...] = option(
        NAMES, ("burden", "hom-skat", "hom-skato", "het-skat", "het-skato"), "Test names, or 'all'."
    )
    weights: str = option(
        text("RULE"),
        "beta:1,25",
        "beta:A,B, flat, madsen-browning, logistic:A,B, or 'given' for the studies' own.",
    )
    collapse_mac: float | None = option(
        number("K"), None, "Add up the variants whose pooled MAC is at most K, which is much faster.", "0"
    )


@dataclass(frozen=True)
class MetaOptions:
    studies: StudyOptions
    sets: GivenSetOptions
    masks: MaskOptions
    tests: MetaTestOptions
    output: OutputOptions
    where: ClusterOptions
