"""Masks, crossed with frequency limits."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

from skatter.errors import InputError
from skatter.io.folder import Location
from skatter.io.sets.annotations import parse_masks, read_masks
from skatter.scan.options import SINGLETON

logger = logging.getLogger(__name__)

EVERYTHING = "all"
LABELS_SHOWN = 12
# Each mask's labels; None takes every variant.
Masks = dict[str, list[str] | None]


class Selection(NamedTuple):
    """One mask under one limit. Singletons have no limit."""

    name: str
    max_maf: float | None
    mask: str


def crossed(masks: Masks, limits: Sequence[float]) -> list[Selection]:
    return [
        Selection(mask if limit else f"{mask}.{SINGLETON}", limit or None, mask)
        for mask in masks
        for limit in limits
    ]


def spelled_as_in(wanted: Sequence[str], labels: Sequence[str], owner: str) -> list[str]:
    """The labels that are meant, whatever their letter case; a label that is nowhere draws a warning."""
    found = []
    for name in wanted:
        same = [name] if name in labels else [label for label in labels if label.lower() == name.lower()]
        if same != [name]:
            known = ", ".join(labels[:LABELS_SHOWN]) + ", ..." * (len(labels) > LABELS_SHOWN)
            logger.warning(
                f"{owner}: label {name} "
                + (
                    f"is read as {' and '.join(same)}"
                    if same
                    else f"is on no variant. The labels are {known}"
                )
            )
        found += same
    return found


def choose_masks(file: Location | None, inline: tuple[str, ...] | None, labels: Sequence[str]) -> Masks:
    if not file and not inline:
        return {EVERYTHING: None}
    written = read_masks(file) if file else parse_masks(inline or ())
    source, example = file or "--mask-labels", next(iter(written.values()))[:1]
    if not {label.lower() for label in labels} & {
        label.lower() for wanted in written.values() for label in wanted
    }:
        others = [label for label in labels if label != "NULL"]
        cause = (
            f"in the annotations (such as {others[0]})"
            if others
            else "known, because no annotations were given"
        )
        raise InputError(f"no label of {source} (such as {''.join(example)}) is {cause}")
    return {name: spelled_as_in(wanted, labels, f"Mask {name}") for name, wanted in written.items()}
