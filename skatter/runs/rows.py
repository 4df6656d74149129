"""The rows of a run's tables. docs/results.md says what each column means."""

import sys
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from skatter.arrays import Array
from skatter.stats.outcome import Counts, Outcome


def p_columns(log_p: ArrayLike) -> tuple[Array, Array]:
    """p and -log10 p. A p below the smallest double is written as that, never as 0."""
    return np.maximum(np.exp(log_p), sys.float_info.min), 0.0 - np.divide(log_p, np.log(10))


class RowKind(NamedTuple):
    """What tells one trait's rows for one set apart."""

    mask: str
    max_maf: float | None
    test: str


class Subject(NamedTuple):
    """What a row is about, apart from its test."""

    trait: str | None = None
    set: str | None = None
    mask: str | None = None
    max_maf: float | None = None
    chrom: str | None = None
    start: int | None = None
    end: int | None = None
    n: int | None = None
    n_cases: int | None = None


class AcrossStudies(NamedTuple):
    n_studies: int | None = None
    direction: str | None = None
    cochran_q: float | None = None
    i2: float | None = None


class ResultRow(NamedTuple):
    """A row of leave_one_out.tsv, or of what `associate` returns."""

    subject: Subject
    test: str
    outcome: Outcome
    counts: Counts = Counts()
    left_out: str | None = None


class VariantRow(NamedTuple):
    """One variant's own test."""

    trait: str
    set: str
    variant: str
    chrom: str
    position: int
    minor_allele: str
    major_allele: str
    label: str
    maf: float
    mac: float
    n_carriers: int
    weight: float
    beta: float
    se: float
    p: float
    mlog10p: float


class StudyEffectRow(NamedTuple):
    """One study's burden effect, or with no study the pooled one."""

    trait: str
    set: str
    mask: str
    max_maf: float | None
    study: str | None
    beta: float
    se: float


DetailRow = VariantRow | StudyEffectRow
