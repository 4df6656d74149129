"""Variant weights."""

import math
from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array
from skatter.errors import InputError, Untestable

FORMS = "beta:A,B, flat, madsen-browning or logistic:A,B"

MADSEN_BROWNING_WARNING = (
    "Weights: madsen-browning's depend on who is a case, so a binary trait's p-values are too small. "
    "beta:0.5,0.5 has the same form, from everyone's frequencies, and is valid"
)
# Weights so far below the largest add nothing, and their squares' squares could underflow.
SMALLEST_WEIGHT = 1e-30


def have_weight(weights: Array) -> Array:
    """Mark the columns, along the last axis, whose weight counts. None does if any is missing."""
    return np.asarray(weights > SMALLEST_WEIGHT * weights.max(axis=-1, keepdims=True, initial=0.0))


def check_weights(weights: Array) -> None:
    """Raise Untestable if a mask's weights are missing, or all 0."""
    if not (largest := weights.max()) > 0:
        raise Untestable("missing_weight" if np.isnan(largest) else "zero_weights")


@dataclass(frozen=True)
class Weights:
    """`given` stands for weights that come with the variants."""

    kind: str = "beta"
    a: float = 1.0
    b: float = 25.0
    times_given: bool = False  # the rule is multiplied by weights that come with the variants

    @classmethod
    def parse(cls, text: str) -> "Weights | None":
        """Parse a rule of weights, or return None for a text that may be a file's name."""
        kind, _, numbers = text.lower().partition(":")
        if kind in ("flat", "madsen-browning") and not numbers:
            return cls(kind)
        if kind not in ("beta", "logistic"):
            return None
        try:
            a, b = (float(x) for x in (numbers or {"beta": "1,25", "logistic": "0.07,150"}[kind]).split(","))
        except ValueError:
            a = b = math.nan
        if not (0 < a < math.inf and 0 < b < math.inf):
            raise InputError(f"--weights {text}: write {kind}:A,B with two positive numbers")
        return cls(kind, a, b)

    def __str__(self) -> str:
        rule = f"{self.kind}:{self.a:g},{self.b:g}" if self.kind in ("beta", "logistic") else self.kind
        return rule + " times the set file's" * self.times_given

    @property
    def uses_given(self) -> bool:
        return self.kind == "given" or self.times_given

    def at(self, maf: Array) -> Array:
        """Give the rule's weight at each frequency, before any that come with the variants."""
        if self.kind == "beta":
            log_norm = math.lgamma(self.a + self.b) - math.lgamma(self.a) - math.lgamma(self.b)
            return np.exp(log_norm + (self.a - 1) * np.log(maf) + (self.b - 1) * np.log1p(-maf))
        if self.kind == "logistic":
            return np.exp(-np.logaddexp(0, (maf - self.a) * self.b))
        if self.kind == "madsen-browning":
            return np.asarray(1 / np.sqrt(maf * (1 - maf)))
        return np.ones(maf.shape)
