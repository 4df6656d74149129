"""The options of `meta`."""

from dataclasses import dataclass

from skatter.options.common import TESTS, TRAITS, ClusterOptions, GridOptions, MaskOptions, OutputOptions
from skatter.options.declaration import option
from skatter.options.values import NAMES, number, text


@dataclass(frozen=True)
class StudyOptions:
    PANEL = TRAITS

    traits: tuple[str, ...] = option(NAMES, (), "The traits to combine.", "all")
    groups: tuple[str, ...] = option(NAMES, (), "Each study's group, for the het- tests.", "its own")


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
    masks: MaskOptions
    tests: MetaTestOptions
    output: OutputOptions
    where: ClusterOptions
