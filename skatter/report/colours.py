"""The colours of the page and of the plot files. Each has one meaning, in every plot."""

import re
from collections import Counter
from collections.abc import Iterable

from skatter.io.sets.masks import LOSS_OF_FUNCTION, SYNONYMOUS, UNLABELLED

RESULT, PALE_RESULT = "#1f5fa8", "#7fabd8"  # the second is for every other chromosome
HIT = "#d1560f"
CONTROL = "#1b8a6b"  # synonymous variants, and masks of them
POOLED = "#000000"
GREY, PALE_GREY = "#555555", "#e4e4e4"
# For what has no colour of its own, and is named in a legend.
SPARE = "#e377c2", "#17becf", "#7a4a21"
_OF_LABELS = {LOSS_OF_FUNCTION: "#7b2d9e", re.compile("(?i).*missense.*"): "#d9a800", SYNONYMOUS: CONTROL}


def label_colours(labels: Iterable[str]) -> dict[str, str]:
    """Choose a colour for the commonest labels among all the variants that a run's plots show."""
    counts = Counter(label for label in labels if label != UNLABELLED)
    left, colours = sorted(counts, key=lambda label: (-counts[label], label)), {}
    for kind, colour in _OF_LABELS.items():
        if label := next(filter(kind.fullmatch, left), None):
            colours[label] = colour
            left.remove(label)
    return colours | dict(zip(left, SPARE))
