"""BGEN, with an optional Oxford .sample file."""

import logging
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, offsets_of
from skatter.errors import InputError
from skatter.io.folder import is_present, opened
from skatter.io.readers.base import BATCH_ENTRIES, Partition, Reader, batch_of, joined_ranges, partition_count
from skatter.io.readers.batch import MOST_SPLIT_ENTRIES, Batch, after, by_allele, too_many_alleles
from skatter.io.readers.bgen_file import BgenFile, Records
from skatter.io.readers.bgen_index import indexed_records
from skatter.io.readers.bgen_records import FIXED_BYTES, PADDING, read_calls
from skatter.io.samples import Samples
from skatter.io.tables.table import FAMILY_COLUMNS, SAMPLE_COLUMNS, plain
from skatter.io.text.lines import TEXT, WHITE_SPACE, Lines
from skatter.options.values import is_url
from skatter.stats.genotypes.columns import Columns

logger = logging.getLogger(__name__)

UNPACKED_BYTES = 1 << 21  # are decoded at a time, while they are still in the processor's cache
# Finding where a partition starts reads about two records, so it should have many more.
FEWEST_VARIANTS_A_PARTITION = 20
# On a disk, it is quicker to seek past calls of this size than to read through them.
WORTH_SEEKING_BYTES = 1 << 13


def read_sample_file(path: str) -> Samples:
    """Read Oxford's .sample layout, or a plain list of IIDs, or of FIDs and IIDs."""
    fields = Lines.read(path).split(WHITE_SPACE)
    names = [plain(name) for name in fields.row(0)]
    has_types = len(fields) > 1 and fields.row(1)[0] == "0" and set(fields.row(1)) <= set("0DCPB")
    if has_types or set(names) & {*SAMPLE_COLUMNS, "id1"}:
        fields = fields.take(np.arange(1 + has_types, len(fields)))
    else:
        names = ["iid"] if len(names) == 1 else ["fid", "iid"]
    fields.require(len(names), " ".join(names))
    iid = next((names.index(name) for name in SAMPLE_COLUMNS if name in names), 0)
    fid = next(
        (fields.column(k) for k, name in enumerate(names) if name in FAMILY_COLUMNS and k != iid), None
    )
    male = female = None
    if "sex" in names:
        sexes = pc.ascii_lower(fields.column(names.index("sex")))
        male, female = (
            pc.is_in(sexes, pa.array(codes, TEXT)).to_numpy(zero_copy_only=False)
            for codes in (["1", "m", "male"], ["2", "f", "female"])
        )
    return Samples(
        path, fields.column(iid), fid, male, place=lambda row: f"line {fields.numbers[row]}", female=female
    )


class _Part(NamedTuple):
    """Some ranges of whole records, by their bytes, and the number of other records that it stands for."""

    ranges: list[tuple[int, int]]
    n_passed_over: int = 0


class _Decoded(NamedTuple):
    calls: Columns
    counts_reference: Array
    is_excessive: Array  # marks the records whose probabilities sum to more than 1


class BgenReader(Reader):
    """Reads BGEN. A partition is a `_Part`."""

    sample_file: str | None = None
    bytes_a_second = 20e6

    @cached_property
    def _file(self) -> BgenFile:
        return BgenFile.of(self.path)

    def files(self) -> list[str]:
        beside = os.path.splitext(self.path)[0] + ".sample"
        if self.sample_file or is_present(beside):
            return [self.path, self.sample_file or beside]
        return [self.path]

    def samples(self) -> Samples:
        n_samples, ids = self._file.n_samples, self._file.sample_ids()
        embedded = None if ids is None else Samples(self.path, ids)
        if len(self.files()) == 1:
            if embedded is None:
                raise InputError(f"{self.path} holds no sample IDs; name its sample file with --sample")
            return embedded
        listed = read_sample_file(self.files()[1])
        if len(listed) != n_samples:
            raise InputError(
                f"{listed.source} lists {len(listed):,} samples, but {self.path} has {n_samples:,}"
            )
        if embedded and not embedded.iid.equals(listed.iid) and embedded.count_among(listed.iid) == n_samples:
            logger.warning(
                f"{listed.source} lists the samples of {self.path} in another order, and is believed"
            )
        return listed

    def partitions(self, n_samples: int) -> list[Partition]:
        bgen = self._file
        if self.sieve.limits_variants and (indexed := indexed_records(bgen, self.sieve)):
            before = offsets_of(indexed[1] - indexed[0])
            cuts = np.flatnonzero(np.diff(before[:-1] * partition_count(4 * before[-1]) // before[-1])) + 1
            parts = [_Part(joined_ranges(*run)) for run in zip(*(np.split(ends, cuts) for ends in indexed))]
            return [*parts, _Part([], bgen.n_variants - len(indexed[0]))]
        if self.sieve.limits_variants and is_url(self.path):
            logger.warning(
                f"{self.path} is fetched whole, since only a .bgi beside it could say where to read"
            )
        pieces = min(partition_count(4 * bgen.size), bgen.n_variants // FEWEST_VARIANTS_A_PARTITION)
        targets = np.linspace(bgen.first_record, bgen.size, pieces + 1, dtype=np.int64)[1:-1].tolist()
        with opened(self.path) as file:
            starts = {start for at in targets if (start := bgen.start_after(file, at))}
        return [_Part([ends]) for ends in pairwise(sorted({bgen.first_record, *starts, bgen.size}))]

    def check_count(self, n_records: int) -> None:
        if n_records > (counted := self._file.n_variants):
            raise InputError(f"{self.path} goes on after the {counted:,} variants that its header counts")
        if n_records < counted:
            raise InputError(
                f"{self.path}: the file is truncated or damaged (it has {n_records:,} of the {counted:,} "
                "variants that its header counts)"
            )

    def sites(self, partition: Partition, n_samples: int) -> Iterator[pa.Table]:
        for start, stop in _Part._make(partition).ranges:
            with opened(self.path, stop) as file:
                for records in self._file.records_without_calls(file, start, stop):
                    yield by_allele(records.sites)[0]

    def batches(self, partition: Partition, n_samples: int, skipped: int = 0) -> Iterator[Batch]:
        return after(self._all_batches(_Part._make(partition)), skipped)

    def _narrowed(self, file: IO[bytes], part: _Part) -> Iterator[_Part]:
        """Cut a part down to its chosen records, if they can be found without reading the others' calls."""
        bgen = self._file
        has_large_records = bgen.size > WORTH_SEEKING_BYTES * bgen.n_variants
        if not (self.sieve.limits_variants and has_large_records and len(part.ranges) == 1) or is_url(
            self.path
        ):
            yield part
            return
        for records in bgen.records_without_calls(file, *part.ranges[0]):
            passes = self.sieve.passes(records.sites)
            yield _Part(joined_ranges(records.starts[passes], records.stops[passes]), int((~passes).sum()))

    def _all_batches(self, whole: _Part) -> Iterator[Batch]:
        with opened(self.path, whole.ranges[0][1] if whole.ranges else 0) as file:
            for ranges, n_passed_over in self._narrowed(file, whole):
                for start, stop in ranges:
                    for records, data in self._file.records(file, start, stop):
                        passes = self.sieve.passes(records.sites)
                        yield from self._batches(records, data, np.flatnonzero(passes))
                        n_passed_over += int((~passes).sum())
                yield replace(batch_of([], self._file.n_samples), n_records=n_passed_over)

    def _place(self, records: Records, row: int) -> str:
        site = f"{records.sites['chrom'][row]}:{records.sites['position'][row]}"
        return f"{self.path}, the variant at byte {records.starts[row]:,} ({site})"

    def _damage(self, records: Records, row: int, cause: object) -> InputError:
        return InputError(
            f"{self._place(records, row)}: the file is damaged, or a call is not haploid or diploid ({cause})"
        )

    def _batches(self, records: Records, data: bytes, rows: Array) -> Iterator[Batch]:
        """Decode some `rows` of the records that `data` begins with."""
        n_samples, n_alleles = self._file.n_samples, records.n_alleles[rows]
        n_genotypes = n_alleles * (n_alleles + 1) // 2  # each has a probability for each sample
        is_large = (n_alleles > 2) & (n_genotypes * np.maximum(n_samples, n_alleles) > 2 * MOST_SPLIT_ENTRIES)
        if is_large.any():
            raise too_many_alleles(
                self._place(records, rows[is_large.argmax()]), n_alleles[is_large.argmax()]
            )
        starts, stops = (places[rows] - records.starts[0] for places in (records.calls_starts, records.stops))
        sizes = self._file.unpacked_sizes(data, starts, stops)
        if (is_long := sizes > FIXED_BYTES + PADDING + n_samples * (1 + 8 * n_genotypes)).any():
            raise self._damage(records, rows[is_long.argmax()], "its calls are not of the stated length")
        spans, work = np.column_stack([rows, starts, stops, sizes]), np.maximum(sizes, n_samples * n_alleles)
        cuts = np.flatnonzero(np.diff(offsets_of(work)[:-1] // UNPACKED_BYTES)) + 1
        held, first, n_entries = list[_Decoded](), 0, 0
        for start, stop in pairwise([0, *cuts.tolist(), len(rows)] if len(rows) else []):
            held.append(self._decoded(records, memoryview(data), spans[start:stop]))
            if (n_entries := n_entries + len(held[-1].calls.samples)) >= BATCH_ENTRIES or stop == len(rows):
                yield self._batch(records, rows[first:stop], held)
                held, first, n_entries = [], stop, 0

    def _decoded(self, records: Records, data: memoryview, spans: Array) -> _Decoded:
        """Each of `spans` is a record's row, where its calls start and stop, and their unpacked size."""
        bgen, blocks, reached = self._file, [], np.zeros(1, np.int64)
        try:
            for _, start, stop, size in spans.tolist():
                blocks.append(bgen.unpacked(data[start:stop], size))
        except ValueError as error:
            raise self._damage(records, spans[len(blocks), 0], error) from None
        joined = np.frombuffer(b"".join([*blocks, bytes(PADDING)]), np.uint8)
        layout = offsets_of(spans[:, 3]), records.n_alleles[spans[:, 0]], bgen.n_samples, bgen.layout
        try:
            *calls, counts_reference, is_excessive = read_calls(joined, *layout, self.hard_calls, reached)
        except ValueError as error:
            raise self._damage(records, spans[reached[0], 0], error) from None
        return _Decoded(Columns(bgen.n_samples, *calls), counts_reference, is_excessive)

    def _batch(self, records: Records, rows: Array, parts: list[_Decoded]) -> Batch:
        calls, counts_reference, is_excessive = zip(*parts)
        if len(excessive := rows[np.concatenate(is_excessive)]):
            logger.warning(
                f"{self._place(records, excessive[0])}: a sample's probabilities sum to more than 1, so its "
                f"dosage is not reliable ({len(excessive):,} such variants nearby)"
            )
        batch = Batch.of(records.sites.take(rows), Columns.join(calls))
        return replace(batch, counts_reference=np.concatenate(counts_reference))
