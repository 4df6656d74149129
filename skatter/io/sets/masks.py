"""Masks, crossed with frequency limits."""

import logging
import os
import re
from collections.abc import Collection, Sequence
from functools import lru_cache

from skatter.errors import InputError
from skatter.io.sets.headers import read_headed
from skatter.io.tables.table import some
from skatter.io.text.lines import Lines, clip
from skatter.io.text.records import records
from skatter.options.common import MaskOptions
from skatter.options.values import SINGLETON, TableSource
from skatter.stats.settings import Selection

logger = logging.getLogger(__name__)

EVERYTHING, UNLABELLED = "all", "NULL"
# Joins the labels of a variant that has several. It is in each mask that has any of them.
AND = " & "
LABELS_SHOWN = 12
SYNONYMOUS = re.compile(r"(mask:)?(syn|silent|synonymous([ _](variant|snv))?)", re.IGNORECASE)
LOSS_OF_FUNCTION = re.compile(
    r"(mask:)?((hc[ _]?)?p?lof([ _]?hc)?|ptv|nonsense|stop[ _]?gain(ed)?|frameshift([ _]\w+)?"
    r"|splice[ _](acceptor|donor)([ _]variant)?|transcript_ablation)",
    re.IGNORECASE,
)
# Begins the label of the variants for which the expression of a --mask holds.
MEETS = "mask:"
# Each mask's labels; None takes every variant.
Masks = dict[str, list[str] | None]


def crossed(masks: Masks, limits: Sequence[float]) -> list[Selection]:
    return [
        Selection(mask if limit else f"{mask}.{SINGLETON}", limit or None, mask)
        for mask in masks
        for limit in limits
    ]


def negative_controls(masks: Masks) -> list[str]:
    """List the masks of synonymous variants alone, which should show nothing."""
    found = []
    for name, labels in masks.items():
        # The labels of a --mask are all joined to its own.
        singles = [label for label in labels or () if len(labels_in(label)) == 1] or [MEETS + name]
        if labels and all(map(SYNONYMOUS.fullmatch, singles)):
            found.append(name)
    return found


def labels_in(label: str) -> list[str]:
    """Split a variant's joined label into single ones. No mask file could name one that holds a comma."""
    return [part.strip() for part in re.split(f"{AND}|,", label)]


@lru_cache(10_000)
def is_loss_of_function(label: str) -> bool:
    return any(map(LOSS_OF_FUNCTION.fullmatch, labels_in(label)))


def single_labels(labels: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(part for label in labels for part in labels_in(label)))


def spelled_as_in(
    wanted: Sequence[str], labels: Sequence[str], owner: str, claimed: Collection[str] = ()
) -> list[str]:
    """The `labels` that match `wanted` in any letter case, apart from other spellings that are `claimed`."""
    singles, found = single_labels(labels), []
    for name in wanted:
        same = [
            single
            for single in singles
            if single.lower() == name.lower()
            and (single == name or name not in singles or single not in claimed)
        ]
        if same != [name]:
            reading = f"is read as {' and '.join(same)}"
            absence = f"is on no variant. The labels are {some(singles, LABELS_SHOWN)}"
            logger.warning(f"{owner}: label {name} {reading if same else absence}")
        found += same
    return found + [label for label in labels if label not in singles and set(labels_in(label)) & set(found)]


def _split_labels(text: str, marks: str, known: Collection[str]) -> list[str]:
    """Split at these marks, except inside a known label."""
    pieces, labels = re.split(f"([{marks}])", text), []
    while pieces:
        runs = range(len(pieces), 0, -2)
        size = next((size for size in runs if "".join(pieces[:size]).lower() in known), 1)
        labels.append("".join(pieces[:size]))
        pieces = pieces[size + 1 :]
    return [label for label in labels if label]


def read_masks(locations: Sequence[TableSource], known: Collection[str] = ()) -> dict[str, list[str]]:
    """Each mask's labels, from REGENIE's files. `known` are the annotations' labels, in lower case."""

    def is_mask(line: str) -> bool:
        words = re.split(r"[\s,;]+", line.lower())[1:]
        return sum(word in known for word in words) > len(words) / 2

    masks: dict[str, list[str]] = {}
    for location in locations:
        if not isinstance(location, str | os.PathLike):
            if not {"mask", "label"} <= set(location.columns):
                raise InputError("the masks dataframe needs the columns mask and label")
            for name, label in zip(location["mask"], location["label"]):
                masks.setdefault(str(name), []).append(str(label))
            continue
        lines = Lines.read(location)
        table = read_headed(lines, lambda roles: {"mask", "label"} <= set(roles), "label")
        fields = table.fields if table else records(lines, 2, "a mask and its labels", is_record=is_mask)
        for row in range(len(fields)):
            name, *listed = fields.row(row)
            if table and (table.roles["mask"] != 0 or len(table.headings) > 2):
                name, listed = fields.row(row)[table.roles["mask"]], [fields.row(row)[table.roles["label"]]]
            if name in masks:
                raise fields.error(row, f"mask {clip(name)} is defined twice")
            items = (item.strip() for item in ",".join(listed).split(","))
            masks[name] = [label for item in items for label in _split_labels(item, "; ", known)]
    return masks


def choose_masks(
    options: MaskOptions, labels: Sequence[str], labelled_by: str = "", expressions: Sequence[str] = ()
) -> Masks:
    """The masks that the options ask for, and then those of some `expressions`, which have left their labels.

    `labelled_by` says how labels were read, in case none matches.
    """
    masks = _listed_masks(options, labels, labelled_by) if options.masks or options.mask_labels else {}
    for name in expressions:
        if name in masks:
            raise InputError(f"--mask: {name} is also a mask of {options.source}")
        masks[name] = [label for label in labels if MEETS + name in labels_in(label)]
        if not masks[name]:
            logger.warning(f"--mask: no variant is in {name}")
    return masks or {EVERYTHING: None}


def _listed_masks(options: MaskOptions, labels: Sequence[str], labelled_by: str) -> Masks:
    singles = single_labels(labels)
    known = {label.lower() for label in singles}
    # SAIGE's way: each mask is its labels, joined by ; or :
    written = {mask: _split_labels(mask, ";:", known) for mask in options.mask_labels}
    written |= read_masks(options.masks, known)
    claimed = {label for wanted in written.values() for label in wanted}
    if not known & {label.lower() for label in claimed}:
        others = [label for label in singles if label != UNLABELLED]
        cause = "known, because no annotations were given"
        if others:
            cause = f"in the annotations (such as {others[0]})"
        source = f". They are {labelled_by}" if others and labelled_by else ""
        raise InputError(
            f"no label of {options.source} (such as {min(claimed, default='')}) is {cause}{source}"
        )
    masks = {name: spelled_as_in(wanted, labels, f"Mask {name}", claimed) for name, wanted in written.items()}
    if unused := sorted(
        set(singles).difference(
            [UNLABELLED], *masks.values(), (single for single in singles if single.startswith(MEETS))
        )
    ):
        logger.info(f"Labels in no mask: {some(unused, LABELS_SHOWN)}")
    return dict(masks)
