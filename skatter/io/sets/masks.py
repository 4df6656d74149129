"""Masks, crossed with frequency limits."""

import logging
from collections.abc import Collection, Sequence
from typing import NamedTuple

from skatter.errors import InputError
from skatter.io.folder import Location
from skatter.io.sets.annotations import parse_masks, read_masks

logger = logging.getLogger(__name__)

EVERYTHING, SINGLETON = "all", "singleton"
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


def _some(labels: Sequence[str]) -> str:
    return ", ".join(labels[:LABELS_SHOWN]) + ", ..." * (len(labels) > LABELS_SHOWN)


def spelled_as_in(
    wanted: Sequence[str], labels: Sequence[str], owner: str, claimed: Collection[str] = ()
) -> list[str]:
    """The labels that are meant, in any letter case, apart from other spellings that are `claimed`."""
    found = []
    for name in wanted:
        same = [
            own
            for own in labels
            if own.lower() == name.lower() and (own == name or name not in labels or own not in claimed)
        ]
        if same != [name]:
            logger.warning(
                f"{owner}: label {name} "
                + (
                    f"is read as {' and '.join(same)}"
                    if same
                    else f"is on no variant. The labels are {_some(labels)}"
                )
            )
        found += same
    return found


def choose_masks(file: Location | None, inline: tuple[str, ...] | None, labels: Sequence[str]) -> Masks:
    if not file and not inline:
        return {EVERYTHING: None}
    written = read_masks(file) if file else parse_masks(inline or ())
    source = file or "--mask-labels"
    example = next(iter(written.values()))[:1]
    claimed = {label for wanted in written.values() for label in wanted}
    if not {label.lower() for label in labels} & {label.lower() for label in claimed}:
        others = [label for label in labels if label != "NULL"]
        cause = (
            f"in the annotations (such as {others[0]})"
            if others
            else "known, because no annotations were given"
        )
        raise InputError(f"no label of {source} (such as {''.join(example)}) is {cause}")
    masks = {name: spelled_as_in(wanted, labels, f"Mask {name}", claimed) for name, wanted in written.items()}
    if unused := sorted(set(labels).difference(["NULL"], *masks.values())):
        logger.info(f"Labels in no mask: {_some(unused)}")
    return dict(masks)
