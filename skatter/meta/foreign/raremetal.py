"""The scores and covariances of RAREMETALWORKER and of rvtests."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, expand_ranges, offsets_of
from skatter.errors import InputError
from skatter.io.catalog.excerpt import site_keys
from skatter.io.text.index import TextIndex
from skatter.meta.foreign.scores import Correlations, Linkage, VariantScores, chromosomes
from skatter.meta.foreign.text_table import Rows, TextTable

SITE_COLUMNS = ("CHROM", "POS", "REF", "ALT")
COUNT_COLUMNS = ("N_REF", "N_HET", "N_ALT", "INFORMATIVE_ALT_AC")
COLUMNS = (*SITE_COLUMNS, *COUNT_COLUMNS, "N_INFORMATIVE", "CALL_RATE", "U_STAT", "SQRT_V_STAT")
# The chromosome, the position, the positions in the window, and their covariances over n.
WORKER_COLUMNS = ("CHROM", "CURRENT_POS", "MARKERS_IN_WINDOW", "COV_MATRICES")
RVTESTS_COLUMNS = ("CHROM", "START_POS", "MARKER_POS", "COV")
# The two files' variances may differ by this factor. Most must, since they are the same numbers.
VARIANCE_SLACK = 1.1


def _part(rows: Rows, names: Sequence[str], part: int) -> Rows:
    """Take one part of some columns. For a binary trait, rvtests writes everyone:cases:controls."""
    pattern = f"^(?:[^:]*:){{{part}}}(?P<value>[^:]*)"
    found = {name: pc.extract_regex(rows[name], pattern).flatten()[0].fill_null("NA") for name in names}
    return rows.with_columns(**found)


def _block(rows: Rows) -> VariantScores:
    everyone = _part(rows, [*COUNT_COLUMNS, "CALL_RATE"], 0)
    n_ref, n_heterozygous, n_homozygous, copies = (everyone.numbers(name, 0) for name in COUNT_COLUMNS)
    n_called = np.round(rows.numbers("N_INFORMATIVE", 0) * everyone.numbers("CALL_RATE", 0, 1))
    n_cases = case_copies = np.full(len(rows), np.nan)
    if ":" in rows["N_REF"][0].as_py():
        *genotypes, case_copies = map(_part(rows, COUNT_COLUMNS, 1).numbers, COUNT_COLUMNS)
        n_cases = np.sum(genotypes, axis=0)
    score, spread = rows.numbers_or_nan("U_STAT"), rows.numbers_or_nan("SQRT_V_STAT")
    is_tested = np.isfinite(score) & np.isfinite(spread)
    # With dosages, RAREMETALWORKER counts no genotypes.
    n_heterozygous = np.where(n_ref + n_heterozygous + n_homozygous > 0, n_heterozygous, np.round(copies))
    return VariantScores.of(
        rows,
        SITE_COLUMNS,
        None,
        n_called=n_called,
        frequency=np.minimum(copies / np.maximum(2 * n_called, 1), 1),
        n_heterozygous=n_heterozygous,
        n_homozygous=n_homozygous,
        n_cases=n_cases,
        case_copies=case_copies,
        score=np.where(is_tested, score, 0),
        variance=np.where(is_tested, spread**2, 0),
    )


def read_raremetal_scores(paths: Sequence[str]) -> VariantScores:
    return VariantScores.joined(
        _block(rows) for path in paths for rows in TextTable(path, *COLUMNS).blocks(*COLUMNS)
    )


def _covariance_table(path: str) -> tuple[TextTable, Sequence[str]]:
    try:
        return TextTable(path, *RVTESTS_COLUMNS), RVTESTS_COLUMNS
    except InputError:
        table = TextTable(path, *WORKER_COLUMNS)
    if table.has("EXP"):
        raise InputError(f"{path}: RAREMETALWORKER's compressed covariances, with EXP, cannot be read")
    return table, WORKER_COLUMNS


def _numbered(places: pa.Array) -> pa.Array:
    """Tell apart the alleles at one place, by their order."""
    first = TextIndex(places).first
    order = np.argsort(first, kind="stable")
    numbers = np.empty(len(first), int)
    numbers[order] = np.arange(len(first)) - np.searchsorted(first[order], first[order])
    return site_keys(places, numbers)


class _Band:
    """One file of covariances. A line has those of its variant with itself and with the next lines'."""

    def __init__(self, path: str) -> None:
        table, (chrom, position, window, covariances) = _covariance_table(path)
        parts = []
        for rows in table.blocks(chrom, position, window, covariances):
            (listed, offsets), (values, bounds) = (
                rows.lists(window),
                _part(rows, [covariances], 0).lists(covariances),
            )
            rows.refuse(np.diff(offsets) != np.diff(bounds), covariances, f"which is not as long as {window}")
            totals = np.add.reduceat(listed.astype(np.int64), offsets[:-1])
            site = chromosomes(rows[chrom]).to_numpy(zero_copy_only=False), rows.positions(position)
            parts.append((*site, rows.lines, np.diff(offsets), totals, values.astype(np.float32)))
        chroms, positions, self.lines, self.lengths, totals, self.values = map(np.concatenate, zip(*parts))
        self.path, self.offsets = path, offsets_of(self.lengths)[:-1]
        self.places = site_keys(pa.array(chroms), positions)
        stops, sums = np.arange(len(positions)) + self.lengths, np.append(0, np.cumsum(positions))
        if len(odd := np.flatnonzero(sums[np.minimum(stops, len(positions))] - sums[:-1] != totals)):
            raise self.error(
                odd[0], f"{window} is not the positions of the next lines; is the file truncated?"
            )

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {cause}")

    def rows_in(self, scores: VariantScores) -> Array:
        """Find each line's row in the scores, and check that both files give it the same variance."""
        varying = np.flatnonzero((scores.variance > 0) | (scores.genotype_variance > 0))
        index = TextIndex(_numbered(site_keys(scores.chrom, scores.position).take(varying)))
        has_variance = self.values[self.offsets] > 0
        rows = np.full(len(self.lines), -1)
        rows[has_variance] = np.append(varying, -1)[index.find(_numbered(self.places.filter(has_variance)))]
        if not len(known := np.flatnonzero((rows >= 0) & (scores.variance[rows] > 0))):
            raise self.error(0, f"no variant of this file, such as {self.places[0]}, has a score")
        ratios = self.values[self.offsets[known]] * scores.n_called.max() / scores.variance[rows[known]]
        if np.mean(differs := np.abs(np.log(ratios)) > np.log(VARIANCE_SLACK)) > 1 / 3:
            raise self.error(
                known[differs.argmax()],
                f"the variances are not those of {scores.file[0].as_py()}; is it another trait's or study's?",
            )
        return rows


class RaremetalLinkage(Linkage):
    """Variants that are further apart than the files' window are taken as independent."""

    def __init__(self, paths: Sequence[str], scores: VariantScores, chosen: Array) -> None:
        self._bands, self._chosen = [_Band(path) for path in paths], chosen
        self._band_of, self._line_of = np.full((2, len(scores)), -1)
        for number, band in enumerate(self._bands):
            lines = np.flatnonzero((rows := band.rows_in(scores)) >= 0)
            if len(again := lines[self._band_of[rows[lines]] >= 0]):
                other = self._bands[self._band_of[rows[again[0]]]].path
                raise band.error(again[0], f"the variant at {band.places[again[0]]} is also in {other}")
            self._band_of[rows[lines]], self._line_of[rows[lines]] = number, lines

    def of_set(self, name: str, members: Array) -> Correlations | None:
        if not len(members := members[self._band_of[members] >= 0]):
            return None
        number = self._band_of[members[0]]
        band, rows = self._bands[number], np.union1d(members, self._chosen)
        rows = rows[self._band_of[rows] == number]
        rows = rows[np.argsort(self._line_of[rows])]
        lines, places = self._line_of[rows], np.arange(len(rows))
        counts = np.searchsorted(lines, lines + band.lengths[lines]) - places
        first, second = np.repeat(places, counts), expand_ranges(places, counts)
        values = band.values[band.offsets[lines[first]] + lines[second] - lines[first]].astype(float)
        spreads = np.sqrt(values[first == second])
        # A chosen variant is of use only if its window reaches a member.
        is_member = np.isin(rows, members)
        is_near = np.isin(places, np.append(first[is_member[second]], second[is_member[first]]))
        pairs = first, second, values / (spreads[first] * spreads[second])
        return Correlations(band.path, np.where(is_near, rows, -1), pairs)
