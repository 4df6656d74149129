"""SAIGE's single-variant results, and the LD files of its third step."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.catalog.excerpt import is_indel, site_keys
from skatter.io.folder import is_present
from skatter.io.text.lines import WHITE_SPACE, Lines, clip
from skatter.io.text.numbers import require_numbers
from skatter.meta.foreign.files import SAIGE_MARKERS
from skatter.meta.foreign.scores import Correlations, Linkage, VariantScores, chromosomes
from skatter.meta.foreign.text_table import Rows, TextTable

SITE_COLUMNS = ("CHR", "POS", "Allele1", "Allele2")
COLUMNS = (*SITE_COLUMNS, "MarkerID", "AF_Allele2", "Tstat", "var")
BINARY_COLUMNS = ("N_case", "N_ctrl", "AF_case")
# SAIGE writes these with --is_output_moreDetails.
GENOTYPE_COLUMNS = ("N_case_het", "N_ctrl_het", "N_case_hom", "N_ctrl_hom")
MARKER_COLUMNS = ("CHR", "POS", "Major_Allele", "Minor_Allele", "MAC", "N", "Set", "Index")
# In other samples of one study, only a variant as common as this could have the other minor allele.
MAY_TURN_FROM_MAF = 0.3


def _block(rows: Rows) -> VariantScores:
    frequency = rows.numbers("AF_Allele2", 0, 1)
    n_cases = case_copies = np.full(len(rows), np.nan)
    if "N_case" in rows.columns:
        n_cases = rows.numbers("N_case", 0)
        n_called, case_copies = (
            n_cases + rows.numbers("N_ctrl", 0),
            2 * n_cases * rows.numbers("AF_case", 0, 1),
        )
    else:
        n_called = rows.numbers("N", 1)
    if GENOTYPE_COLUMNS[0] in rows.columns:
        n_heterozygous, n_homozygous = np.reshape(
            [rows.numbers(n, 0) for n in GENOTYPE_COLUMNS], (2, 2, -1)
        ).sum(1)
    else:  # as Hardy and Weinberg expect
        minor = np.minimum(frequency, 1 - frequency)
        minor_homozygous = np.round(n_called * minor**2)
        n_heterozygous = np.maximum(np.round(2 * n_called * minor) - 2 * minor_homozygous, 0)
        n_homozygous = np.where(
            frequency > 0.5, n_called - n_heterozygous - minor_homozygous, minor_homozygous
        )
    return VariantScores.of(
        rows,
        SITE_COLUMNS,
        rows["MarkerID"],
        n_called=n_called,
        frequency=frequency,
        n_heterozygous=n_heterozygous,
        n_homozygous=n_homozygous,
        n_cases=n_cases,
        case_copies=case_copies,
        score=rows.numbers("Tstat"),
        variance=rows.numbers("var", 0),
    )


def _blocks(path: str) -> Iterator[Rows]:
    table = TextTable(path, *COLUMNS)
    counts = BINARY_COLUMNS if any(map(table.has, BINARY_COLUMNS)) else ("N",)
    return table.blocks(*COLUMNS, *counts, *GENOTYPE_COLUMNS * any(map(table.has, GENOTYPE_COLUMNS)))


def read_saige_variants(paths: Sequence[str]) -> VariantScores:
    return VariantScores.joined(_block(rows) for path in paths for rows in _blocks(path))


def _triples(lines: Lines) -> Array:
    """Read lines of a row, a column and a value, as lines x 3."""
    fields = lines.split(WHITE_SPACE, quotes=False)
    fields.require(3, "a row, a column and a count")
    return np.column_stack(
        [require_numbers(fields.column(k), fields.error, "each field", 0) for k in range(3)]
    )


def _joined_matrices(prefix: str) -> dict[str, Array]:
    """Read the layout that has every set's triples in one file."""
    index = Lines.read(f"{prefix}.index.txt").split(WHITE_SPACE, quotes=False)
    index.require(3, "a first line, a last line and a set")
    firsts, lasts = (require_numbers(index.column(k), index.error, "a line", -1).astype(int) for k in (0, 1))
    blocks = filter(len, Lines.in_blocks(f"{prefix}.LDmat.txt", any_size=True))
    triples = np.concatenate(
        [np.empty((0, 3), np.float32), *(_triples(b).astype(np.float32) for b in blocks)]
    )
    if lasts.max() + 1 != len(triples):
        raise InputError(
            f"{prefix}.LDmat.txt has {len(triples):,} lines but {index.name} needs {lasts.max() + 1:,}; "
            "it is truncated, or the index is another's"
        )
    return {name: triples[a : b + 1] for name, a, b in zip(index.column(2).to_pylist(), firsts, lasts)}


class _Markers(NamedTuple):
    """A set's lines of the marker file."""

    prefix: str
    rows: Array  # in the scores, or -1
    signs: Array  # -1 where the minor allele is Allele1 there
    copies: Array
    n_samples: float


class SaigeLinkage(Linkage):
    def __init__(self, paths: Sequence[str], scores: VariantScores, chosen: Array) -> None:
        self._sets: dict[str, _Markers] = {}
        self._matrices: tuple[str, dict[str, Array]] = "", {}  # those of one prefix
        for path in filter(SAIGE_MARKERS.search, paths):
            self._add_sets(TextTable(path, *MARKER_COLUMNS).whole(*MARKER_COLUMNS), scores)
        if not self._sets:
            raise InputError(f"{paths[0]}: its name must end in .marker_info.txt, as SAIGE wrote it")

    def _add_sets(self, markers: Rows, scores: VariantScores) -> None:
        rows, signs = _matched(markers, scores)
        n_samples, copies = markers.numbers("N", 1), markers.numbers("MAC", 0)
        copies = np.minimum(copies, 2 * n_samples - copies)  # in spite of its name, it counts ALT
        names = markers["Set"].to_numpy(zero_copy_only=False)
        bounds = np.flatnonzero(np.concatenate([[True], names[1:] != names[:-1], [True]]))
        expected = np.arange(len(markers)) - np.repeat(bounds[:-1], np.diff(bounds))
        markers.refuse(
            markers.numbers("Index") != expected, "Index", "but a set's lines must count up from 0"
        )
        for start, stop in pairwise(bounds.tolist()):
            span, name = slice(start, stop), names[start]
            if earlier := self._sets.get(name):
                raise markers.error(start, f"set {clip(name)} is also in {earlier.prefix}.marker_info.txt")
            if len(np.unique(found := rows[span][rows[span] >= 0])) < len(found):
                raise markers.error(start, f"set {clip(name)} lists a variant twice")
            prefix = SAIGE_MARKERS.sub("", markers.path)
            self._sets[name] = _Markers(prefix, rows[span], signs[span], copies[span], n_samples[start])

    @property
    def sets(self) -> dict[str, Array]:
        return {name: markers.rows for name, markers in self._sets.items()}

    def _products(self, name: str, prefix: str) -> tuple[str, Array]:
        """Read the triples of a set's G'G, and name their file."""
        if not is_present(path := f"{prefix}.LDmat.txt"):
            return f"{prefix}_{name}.txt", _triples(Lines.read(f"{prefix}_{name}.txt"))
        if self._matrices[0] != prefix:
            self._matrices = prefix, _joined_matrices(prefix)
        return path, self._matrices[1].get(name, np.empty((0, 3))).astype(float)

    def of_set(self, name: str, members: Array) -> Correlations | None:
        if (markers := self._sets.get(name)) is None:
            return None
        path, triples = self._products(name, markers.prefix)
        triples = triples[triples[:, 0] >= triples[:, 1]]  # some versions write both triangles
        (first, second), products, size = triples[:, :2].T.astype(int), triples[:, 2], len(markers.rows)
        squares = np.bincount(first[first == second], products[first == second], size)
        are_distinct = len(np.unique(first * size + second)) == len(first)
        if not are_distinct or first.max(initial=0) >= size or _differ(squares, markers.copies):
            raise InputError(
                f"{path}: set {clip(name)} does not fit {markers.prefix}.marker_info.txt; the file is "
                "truncated, or another's"
            )
        means = markers.copies / np.sqrt(markers.n_samples)
        varies = squares > means**2
        scales = markers.signs * varies / np.sqrt(np.where(varies, squares - means**2, 1))
        return Correlations(
            path,
            np.where(varies, markers.rows, -1),
            (first, second, products * scales[first] * scales[second]),
            (squares - means**2) / markers.n_samples,
            (means * scales)[:, None],
        )


def _differ(squares: Array, copies: Array) -> bool:
    """Whether sums of squared calls are impossible for these counts. SAIGE rounds dosages down for them."""
    return bool((((squares < 0.5 * copies) & (copies % 1 == 0)) | (squares > 2.5 * copies)).any())


def _matched(markers: Rows, scores: VariantScores) -> tuple[Array, Array]:
    """Find each marker's row in the scores, and the sign that turns its minor allele into Allele2."""
    place = chromosomes(markers["CHR"]), markers.positions("POS")
    major, minor = (pc.ascii_upper(markers[name]) for name in ("Major_Allele", "Minor_Allele"))
    as_alt, as_ref = (
        scores.by_site.find(site_keys(*place, *pair)) for pair in ((major, minor), (minor, major))
    )
    alt_fits = (as_alt >= 0) & (scores.frequency[as_alt] <= 1 - MAY_TURN_FROM_MAF)
    ref_fits = (as_ref >= 0) & (scores.frequency[as_ref] >= MAY_TURN_FROM_MAF)
    is_swapped = ((as_alt >= 0) | (as_ref >= 0)) & ~(alt_fits | ref_fits | is_indel(major, minor))
    markers.refuse(is_swapped, "Minor_Allele", f"which is the major allele in {scores.file[0].as_py()}")
    return np.where(alt_fits, as_alt, np.where(ref_fits, as_ref, -1)), np.where(alt_fits, 1.0, -1.0)
