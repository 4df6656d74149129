"""Gene-level results with no LD: SAIGE's gene table, REGENIE's, and skatter's results.tsv."""

import logging
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.text.lines import Lines, clip
from skatter.meta.foreign.files import Kind, StudyFiles
from skatter.meta.foreign.text_table import Rows, TextTable
from skatter.options.values import SINGLETON
from skatter.runs.summaries import UNNAMED

logger = logging.getLogger(__name__)

BURDEN, LN_10 = "burden", np.log(10)
# What tells one study's rows apart. A limit of 0 is for singletons.
KEY = ["trait", "set", "mask", "limit", "test"]
SAIGE_TESTS = {"Pvalue_Burden": BURDEN, "Pvalue_SKAT": "skat", "Pvalue": "skato"}
SAIGE_COLUMNS = ("Region", "Group", "max_MAF", "BETA_Burden", "SE_Burden", "Pvalue_Burden")
REGENIE_TESTS = {
    "ADD": BURDEN,
    "ADD-SKAT": "skat",
    "ADD-SKATO": "skato",
    "ADD-SKATO-ACAT": "skato-acat",
    "ADD-ACATV": "acat-v",
    "ADD-ACATO": "acat-o",
}
REGENIE_COLUMNS = ("CHROM", "GENPOS", "ID", "ALLELE1", "N", "TEST", "BETA", "SE", "LOG10P")
REGENIE_MASK = r"^(?P<mask>.+?)\.(?P<limit>singleton|all|0\.\d+|\d(?:\.\d+)?e-\d+)$"
SKATTER_COLUMNS = (
    *("trait", "set", "mask", "max_maf", "test", "chrom", "start", "end"),
    *("mlog10p", "beta", "se", "n", "n_cases"),
)
# BRaVa's file names have the cases and controls, or n, before the software's name.
SIZE_IN_NAME = re.compile(r"\.(\d+)(?:\.(\d+))?\.[^.\d][^.]*\.gene\.\d{8}\.txt(?:\.gz)?$")


class Size(NamedTuple):
    n: int
    n_cases: int | None

    @classmethod
    def of(cls, first: str, second: str | None) -> "Size":
        """Read n alone, or the cases and the controls."""
        return cls(int(first), None) if second is None else cls(int(first) + int(second), int(first))

    @classmethod
    def parse(cls, text: str) -> "Size":
        if not (found := re.fullmatch(r"([1-9]\d{0,9})(?:/([1-9]\d{0,9}))?", text)):
            raise InputError(f"--sample-sizes: {clip(text)} is neither a count nor CASES/CONTROLS")
        return cls.of(found[1], found[2])

    @property
    def effective(self) -> float:
        """The size of a study with as many cases as controls, and the same power."""
        return self.n if self.n_cases is None else 4 * self.n_cases * (1 - self.n_cases / self.n)


def _frame(rows: Rows, **columns: object) -> pandas.DataFrame:
    """Keep the rows that have a p-value. A burden's must have an effect too."""
    unknown = dict.fromkeys(("start", "end", "n", "n_cases"), np.nan) | {"trait": UNNAMED, "chrom": None}
    given = {name: each.to_pandas() if isinstance(each, pa.Array) else each for name, each in columns.items()}
    frame = pandas.DataFrame(unknown | given | {"file": rows.path, "line": rows.lines})
    has_effect = np.isfinite(frame.beta) & (frame.se > 0) & np.isfinite(frame.se)
    return frame[
        frame.log_p.notna() & frame.limit.notna() & frame.test.notna() & (has_effect | (frame.test != BURDEN))
    ]


def _log_p(rows: Rows, name: str) -> Array:
    """Read p-values, whose exponents may be too low for a double."""
    p = rows.numbers_or_nan(name)
    rows.refuse((p < 0) | (p > 1), name, "which is not a p-value")
    log_p = np.log(np.maximum(p, np.finfo(float).tiny))
    for row in np.flatnonzero(p < 1e-300):
        if found := re.fullmatch(r"([1-9][\d.]*)e(-\d+)", rows[name][row].as_py().lower()):
            log_p[row] = np.log(float(found[1])) + int(found[2]) * LN_10
    return np.asarray(log_p)


def _from_strength(rows: Rows, name: str) -> Array:
    strength = rows.numbers_or_nan(name)
    rows.refuse((strength < 0) | np.isinf(strength), name, "which is not -log10 of a p-value")
    return np.asarray(-LN_10 * strength)


def _saige(path: str) -> Iterator[pandas.DataFrame]:
    table = TextTable(path, *SAIGE_COLUMNS)
    has_kernels = table.has("Pvalue") or table.has("Pvalue_SKAT")
    for rows in table.blocks(*SAIGE_COLUMNS, *("Pvalue_SKAT", "Pvalue") * has_kernels):
        rows = rows.where(np.asarray(pc.not_equal(rows["Group"], "Cauchy")))
        shared = {"set": rows["Region"], "mask": rows["Group"], "limit": rows.numbers("max_MAF", 1e-12, 0.5)}
        shared |= {"beta": rows.numbers_or_nan("BETA_Burden"), "se": rows.numbers_or_nan("SE_Burden")}
        for column, test in SAIGE_TESTS.items():
            if column in rows.columns:
                yield _frame(rows, test=test, log_p=_log_p(rows, column), **shared)


def _regenie(path: str) -> Iterator[pandas.DataFrame]:
    for rows in TextTable(path, *REGENIE_COLUMNS).blocks(*REGENIE_COLUMNS):
        rows = rows.where(np.asarray(pc.match_substring_regex(rows["ALLELE1"], REGENIE_MASK)))
        masks, limits = pc.extract_regex(rows["ALLELE1"], REGENIE_MASK).flatten()
        names, endings = rows["ID"].to_pylist(), ["." + ending for ending in rows["ALLELE1"].to_pylist()]
        rows.refuse(
            ~np.fromiter(map(str.endswith, names, endings), bool), "ID", "which does not end in its mask"
        )
        yield _frame(
            rows,
            set=list(map(str.removesuffix, names, endings)),
            mask=masks,
            limit=[{SINGLETON: 0.0, "all": 0.5}.get(text, text) for text in limits.to_pylist()],
            test=[REGENIE_TESTS.get(test) for test in rows["TEST"].to_pylist()],
            chrom=rows["CHROM"],
            **dict.fromkeys(("start", "end"), rows.positions("GENPOS")),
            n=rows.numbers("N", 1),
            log_p=_from_strength(rows, "LOG10P"),
            beta=rows.numbers_or_nan("BETA"),
            se=rows.numbers_or_nan("SE"),
        ).astype({"limit": float})


def _skatter(path: str) -> Iterator[pandas.DataFrame]:
    for rows in TextTable(path, *SKATTER_COLUMNS).blocks(*SKATTER_COLUMNS):
        is_singleton = np.asarray(pc.ends_with(rows["mask"], f".{SINGLETON}"))
        yield _frame(
            rows,
            **{name: rows[name] for name in ("trait", "set", "test", "chrom")},
            **{name: rows.numbers_or_nan(name) for name in ("start", "end", "n", "n_cases", "beta", "se")},
            mask=pc.replace_substring_regex(rows["mask"], rf"\.{SINGLETON}$", ""),
            limit=np.where(is_singleton, 0, rows.numbers_or_nan("max_maf")),
            log_p=_from_strength(rows, "mlog10p"),
        )


READERS = {Kind.SAIGE_GENES: _saige, Kind.REGENIE_GENES: _regenie, Kind.SKATTER_GENES: _skatter}


def _log_unused(files: StudyFiles, rows: pandas.DataFrame) -> None:
    n_lines = sum(
        len(lines.without("#")) for path in files.tables for lines in Lines.in_blocks(path, any_size=True)
    )
    if n_unused := n_lines - len(files.tables) - len(rows.drop_duplicates(["file", "line"])):
        logger.info(
            f"{files.name}: {n_unused:,} lines are left out, as they have no p-value of one mask and limit"
        )


@dataclass(frozen=True)
class GeneTable:
    """One study's rows: those of KEY, where each set is, log p, and a burden's effect."""

    rows: pandas.DataFrame
    sizes: dict[str, Size]  # by trait

    @classmethod
    def read(cls, files: StudyFiles, size: Size | None) -> "GeneTable":
        """`size` is that of --sample-sizes, which overrules the files."""
        files.log()
        rows = pandas.concat([frame for path in files.tables for frame in READERS[files.kind](path)])
        if not len(rows):
            remedy = ". For single variants, run REGENIE with --htp" * (files.kind == Kind.REGENIE_GENES)
            raise InputError(f"{files.name} has no p-value of a set and mask{remedy}")
        _log_unused(files, rows)
        if len(again := rows[rows.duplicated(KEY)]):
            row = again.iloc[0]
            raise InputError(
                f"{row.file}, line {row.line}: set {clip(row.set)} already has a row for mask "
                f"{row['mask']} and this limit; a study's tables must be of one trait"
            )
        if size is None and (named := SIZE_IN_NAME.search(os.path.basename(files.tables[0]))):
            size = Size.of(named[1], named[2])
            logger.info(f"{files.name}: {size.n:,} samples, by its name")
        if size is None and rows.n.isna().all():
            raise InputError(f"{files.name} does not say how many people it has; give --sample-sizes")
        if size is None and files.kind == Kind.REGENIE_GENES:
            logger.info(
                f"{files.name} counts no cases. If its trait is binary, give --sample-sizes CASES/CONTROLS"
            )
        largest = rows.groupby("trait", sort=False)[["n", "n_cases"]].max().itertuples()
        sizes = {
            trait: size or Size(int(n), None if np.isnan(cases) else int(cases))
            for trait, n, cases in largest
        }
        return cls(rows.drop(columns=["file", "line", "n", "n_cases"]), sizes)
