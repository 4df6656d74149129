"""A VCF or BCF file as a header and batches of whole records, which htslib then parses."""

import gzip
import os
import re
import struct
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import closing, suppress
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from skatter.arrays import Array
from skatter.compiled.kernel import kernel
from skatter.errors import InputError
from skatter.io.folder import opened
from skatter.io.readers import bgzf
from skatter.io.text.decoding import Cleaner

if TYPE_CHECKING:
    import cyvcf2

BCF_MAGIC = b"BCF\2"
PLAIN_BLOCK = 1 << 16
BATCH_BYTES, BATCH_BYTES_A_SAMPLE = 8 << 20, 300
EIGHT_COLUMNS = re.compile(rb'([^\s,<>"\[]+)(\t[^\t]*){7}')
LEADING_PHASE = re.compile(rb"(?:^|(?<=\t))[|/](?=[\d.])")
MAX_HEADER_BYTES = 1 << 30
# A block's byte in the file, and a byte of its content.
Place = tuple[int, int]
STRUCTURED = re.compile(r"^##(contig|FILTER|INFO|FORMAT)=(.*)", re.MULTILINE)
KEY_AND_VALUE = re.compile(r'(\w+) *= *(?:"((?:[^"\\]|\\.)*)"|([^,]*))')


class Declaration(NamedTuple):
    """One line, such as ##INFO=<ID=AC,Number=A,Type=Integer>. A key that it lacks is empty here."""

    kind: str
    name: str
    number: str
    type: str
    description: str
    idx: str  # the number by which a BCF's records name it
    start: int  # its place in the header's text


def declarations_in(header: str) -> list[Declaration]:
    found = []
    for line in STRUCTURED.finditer(header):
        inside = line[2].strip().removeprefix("<").removesuffix(">")
        pairs = reversed(KEY_AND_VALUE.findall(inside))  # the first of a repeated key counts, as in htslib
        values = {key: quoted or plain.strip() for key, quoted, plain in pairs}
        name, number, type_, description, idx = (
            values.get(key, "") for key in ("ID", "Number", "Type", "Description", "IDX")
        )
        found.append(Declaration(line[1], name, number, type_, description, idx, line.start()))
    return found


@kernel
def _bounds(data: Array) -> Array:
    """A record begins with two lengths of four bytes, which count the rest of it."""
    bounds, start = [0], 0
    while start + 8 <= len(data):
        length = 8
        for byte in range(8):
            length += data[start + byte] << 8 * (byte % 4)
        start += length
        if start <= len(data):
            bounds.append(start)
    return np.array(bounds)


def bcf_bounds(content: bytes) -> Array:
    """Where each whole record starts, and then where the last one ends."""
    return _bounds(np.frombuffer(content, np.uint8))


def _header_parts(text: bytes) -> tuple[bytes, bytes]:
    """Split a header into the lines above the samples, and their line after #CHROM."""
    above, _, columns = text.rpartition(b"\n#CHROM")
    return above, columns.rstrip()


class _Block(NamedTuple):
    start: int
    stop: int
    packed_content: bytes


class VcfFile:
    """Holds the header without the samples' names, and is small enough to travel in a task."""

    def __init__(self, path: str) -> None:
        self.path = path
        with opened(path) as file:
            start = file.read(bgzf.HEADER_BYTES)
            self.size = file.seek(0, os.SEEK_END)
            file.seek(max(self.size - len(bgzf.END), 0))
            end = file.read()
        self.in_blocks = bgzf.block_size(start) is not None
        self.one_stream = start[:2] == bgzf.END[:2] and not self.in_blocks
        if self.in_blocks and end != bgzf.END:
            raise InputError(f"{path}: the file is truncated (it lacks the block that ends a bgzip file)")
        *others, last = end.replace(b"|", b"/").split(b"\t")
        if (
            start.startswith(b"##")
            and b"/" in b"".join(others[-1:])
            and b"/" not in last
            and b"\n" not in last
        ):
            raise InputError(f"{path}: the file is truncated (it ends inside its last call)")
        self.bcf_version, self._first_block = "", _Block(-1, -1, b"")
        self.is_bcf, text, self.first_record = self._read_header()
        above, columns = _header_parts(text)
        self._packed_header, self._n_columns = zlib.compress(above, 1), columns.count(b"\t") + 1
        self._fixed_columns = b"\t".join(columns.split(b"\t", 9)[:9]).decode(errors="replace")
        self.n_samples = max(self._n_columns - 9, 0)

    def __getstate__(self) -> dict[str, object]:
        """Leave out what is worked out on demand."""
        return {name: value for name, value in vars(self).items() if not hasattr(VcfFile, name)}

    def _blocks(self, start: int, wanted_until: int = 0) -> Iterator[tuple[int, int, bytes]]:
        """Yield where each block starts and stops, and its content.

        Plain gzip has no blocks, so its places count unpacked bytes.
        """
        with opened(self.path, wanted_until) as file:
            if file.seek(0, os.SEEK_END) != self.size:
                raise InputError(f"{self.path} has changed while it was being read")
            file.seek(0)
            if self.in_blocks:
                yield from bgzf.blocks(file, start, self.path)
                return
            content = gzip.GzipFile(fileobj=file) if self.one_stream else file
            try:
                content.seek(start)
                while data := content.read(PLAIN_BLOCK):
                    yield start, start + len(data), data
                    start += len(data)
            except (EOFError, zlib.error, OSError) as error:
                raise InputError(f"{self.path}: the file is truncated or damaged ({error})") from None

    def _record_blocks(self, start: int, stop: int) -> Iterator[tuple[int, bytes]]:
        """Yield each block's place and content. The one in which the header ends is not read again."""
        if start == self._first_block.start:
            yield start, zlib.decompress(self._first_block.packed_content)
            start = self._first_block.stop
        yield from ((offset, data) for offset, _, data in self._blocks(start, stop))

    def _read_header(self) -> tuple[bool, bytes, Place]:
        """Whether this is a BCF, the header's text, and where the records begin."""
        held, columns = bytearray(), -1

        def first_record(start: int, stop: int, data: bytes, at: int) -> Place:
            self._first_block = _Block(start, stop, zlib.compress(bytes(at) + data[at:], 1))
            return start, at

        for offset, stop, data in self._blocks(0):
            before = len(held)
            held += data
            if held.startswith(BCF_MAGIC):
                end = 9 + int.from_bytes(held[5:9], "little")
                if len(held) >= end:
                    self.bcf_version = f"2.{held[4]}"
                    if self.bcf_version not in ("2.1", "2.2"):
                        raise InputError(f"{self.path} is BCF {self.bcf_version}; only 2.1 and 2.2 are read")
                    return (
                        True,
                        bytes(held[9:end]).rstrip(b"\0"),
                        first_record(offset, stop, data, end - before),
                    )
            elif not held.removeprefix(b"\xef\xbb\xbf").startswith(b"##fileformat=VCF"[: len(held) - 3]):
                break
            else:
                columns = columns if columns >= 0 else held.find(b"\n#CHROM", max(before - 7, 0))
                if columns >= 0 and (end := held.find(b"\n", max(columns + 1, before)) + 1):
                    return False, bytes(held[:end]), first_record(offset, stop, data, end - before)
            if len(held) > MAX_HEADER_BYTES:
                break
        raise InputError(
            f"{self.path}: the header is not that of a VCF or BCF file, or is cut short or damaged"
        )

    @cached_property
    def header(self) -> str:
        """The lines above the samples."""
        return zlib.decompress(self._packed_header).decode(errors="replace").lstrip("\ufeff")

    @cached_property
    def declarations(self) -> list[Declaration]:
        return declarations_in(self.header)

    def declared(self, kind: str, name: str) -> list[Declaration]:
        """List the header's lines for one INFO or FORMAT key. There may be several."""
        return [line for line in self.declarations if (line.kind, line.name) == (kind, name)]

    @cached_property
    def formats(self) -> dict[str, str]:
        """The declared FORMAT keys' types. The first declaration counts, as in htslib."""
        return {line.name: line.type for line in reversed(self.declarations) if line.kind == "FORMAT"}

    def sample_names(self) -> list[str]:
        names = b"".join(_header_parts(self._read_header()[1])[1].split(b"\t", 9)[9:])
        return Cleaner(self.path)(names).decode().split("\t")[: self.n_samples]

    def starts_near(self, targets: list[int]) -> list[Place]:
        """Places past the header, near these bytes, at which partitions can meet."""
        if self.is_bcf:
            return self._indexed_starts(targets)
        with opened(self.path) as file:
            found = [
                bgzf.next_block(file, at) if self.in_blocks else at // PLAIN_BLOCK * PLAIN_BLOCK
                for at in (() if self.one_stream else targets)
            ]
        return sorted({(at, 0) for at in found if at and at > self.first_record[0]})

    def _indexed_starts(self, targets: list[int]) -> list[Place]:
        """Places near these bytes at which, by the index, a BCF's records begin.

        Nothing in the file marks them, so each partition checks that it ends on the next one.
        """
        index = bgzf.Index.beside(self.path) if targets else None
        hints = [start for start in index.record_starts if start > self.first_record] if index else []
        if not hints or not self.in_blocks:
            return []
        chosen = sorted({min(hints, key=lambda start: abs(start[0] - at)) for at in targets})
        with opened(self.path) as file:
            return chosen if all(bgzf.next_block(file, block) == block for block, _ in chosen) else []

    def _bytes_between(self, start: Place, stop: Place | None) -> Iterator[tuple[bytes, bool]]:
        """The content from `start` on, in pieces, and whether each lies past `stop`."""
        reached = False
        for offset, data in self._record_blocks(start[0], stop[0] if stop else self.size):
            first = start[1] if offset == start[0] else 0
            if stop and not reached and offset >= stop[0]:
                if offset > stop[0]:
                    raise InputError(
                        f"{self.path}, byte {stop[0]:,}: the file is damaged; no block begins there"
                    )
                yield data[first : stop[1]], False
                reached, first = True, stop[1]
            yield data[first:], reached

    def _partition_bytes(self, start: Place, stop: Place | None) -> Iterator[bytes]:
        """The bytes of a partition's records. In text, it has the lines that follow its own line ends."""
        seeking = not self.is_bcf and start != self.first_record
        for data, beyond in self._bytes_between(start, stop):
            if beyond and (seeking or self.is_bcf):
                return
            if seeking or beyond:
                head, newline, tail = data.partition(b"\n")
                data, seeking = (head + newline, False) if beyond else (tail, not newline)
                if beyond and newline:
                    yield data
                    return
            yield data

    @property
    def _batch_bytes(self) -> int:
        """Large where htslib may be needed, since it parses the header again for each batch."""
        is_plain_bcf = self.is_bcf and "DS" not in self.formats
        return BATCH_BYTES if is_plain_bcf else max(BATCH_BYTES, BATCH_BYTES_A_SAMPLE * self.n_samples)

    def batches(self, start: Place, stop: Place | None) -> Iterator[bytes]:
        """Yield a partition as the bytes of some whole records at a time."""
        held: list[bytes] = []
        n_held, size = 0, self._batch_bytes
        for data in self._partition_bytes(start, stop):
            held.append(data)
            if (n_held := n_held + len(data)) < size:
                continue
            if self.is_bcf:
                held = [data := b"".join(held)]
            if cut := int(bcf_bounds(data)[-1]) if self.is_bcf else data.rfind(b"\n") + 1:
                yield b"".join([*held[:-1], data[:cut]])
                held = [data[cut:]]
            n_held = 0 if cut or self.is_bcf else n_held
        rest = b"".join(held)
        if self.is_bcf and bcf_bounds(rest)[-1] < len(rest):
            raise InputError(
                f"{self.path} is truncated, or its index does not fit it; if it has one, remove it"
            )
        if rest:
            yield rest if self.is_bcf or rest.endswith(b"\n") else rest + b"\n"

    def record_bounds(self, batch: bytes) -> Array:
        """Find where each record of a batch starts, and then where the last one ends."""
        if self.is_bcf:
            return bcf_bounds(batch)
        return np.append(0, np.flatnonzero(np.frombuffer(batch, np.uint8) == ord("\n")) + 1)

    @cached_property
    def _header_for_htslib(self) -> bytes:
        """The header with numbers for sample names, since htslib fails on names that are not UTF-8."""
        numbers = "".join(f"\t{k:x}" for k in range(self.n_samples))
        text = f"{self.header}\n#CHROM{self._fixed_columns}{numbers}\n".encode()
        return BCF_MAGIC + struct.pack("<BI", 2, len(text) + 1) + text + b"\0" if self.is_bcf else text

    def parsed(self, batch: bytes, *, calls: bool = True) -> Iterator["cyvcf2.Variant"]:
        """Parse a batch with cyvcf2. Records are counted, since htslib takes some faults for the end."""
        import cyvcf2

        contigs = set[bytes]()
        if self.is_bcf:
            count = len(bcf_bounds(batch)) - 1
        else:
            lines = [_without_leading_phase(line) for line in batch.split(b"\n") if line not in (b"", b"\r")]
            batch, count = b"\n".join([*lines, b""]), len(lines)
            for number, line in enumerate(lines):
                if not (columns := EIGHT_COLUMNS.match(line)) or b"\0" in line or _lacks_its_calls(line):
                    raise self.malformed(batch, number)
                contigs.add(columns[1])
        # On a contig that the header lacks, cyvcf2 overlooks htslib's errors, and reads half a record.
        header = self._header_for_htslib.replace(
            b"\n#CHROM", b"".join(b"\n##contig=<ID=%s>" % contig for contig in contigs) + b"\n#CHROM", 1
        )
        cyvcf2.cyvcf2.set_htslib_log_level(0)
        with tempfile.NamedTemporaryFile(prefix="skatter-") as staged:
            staged.writelines([header, batch])
            staged.flush()
            try:
                vcf = cyvcf2.VCF(staged.name, samples=None if calls else [])
            except Exception:  # cyvcf2 raises bare Exceptions
                raise InputError(f"{self.path}: the header is malformed") from None
            with closing(vcf):
                for number in range(count):
                    try:
                        record = next(vcf)
                    except Exception:
                        raise self.malformed(batch, number) from None
                    yield record

    def malformed(self, batch: bytes, number: int) -> InputError:
        if self.is_bcf:
            return InputError(f"{self.path}: a record is malformed, or the index does not fit the file")
        fields = batch.split(b"\n", number + 1)[number].split(b"\t")
        site = b":".join(fields[:2])[:60].decode(errors="replace")
        width = self._n_columns
        miscounted = f"has {len(fields):,} columns where the header has {width:,}"
        cause = miscounted if len(fields) != width else "is malformed"
        return InputError(f"{self.path}: the record at {site} {cause}; the file may be truncated or damaged")

    def records(
        self, start: Place | None = None, stop: Place | None = None, *, calls: bool = True
    ) -> Iterator["cyvcf2.Variant"]:
        for batch in self.batches(start or self.first_record, stop):
            yield from self.parsed(batch, calls=calls)


def _without_leading_phase(line: bytes) -> bytes:
    """Turn VCF 4.4's |0|1 into 0|1, which every htslib reads."""
    if b"\t|" not in line and b"\t/" not in line:
        return line
    *site, calls = line.split(b"\t", 9)
    return b"\t".join([*site, LEADING_PHASE.sub(b"", calls)]) if len(site) == 9 else line


def _lacks_its_calls(line: bytes) -> bool:
    """Whether GT is a later field that every sample leaves out, on which htslib ends the process."""
    columns = line.rstrip(b"\r").split(b"\t", 9)
    keys = columns[8].split(b":") if len(columns) > 9 else []
    place = keys.index(b"GT") if b"GT" in keys else 0
    return place > 0 and all(call.count(b":") < place for call in columns[9].split(b"\t"))


def format_field(record: "cyvcf2.Variant", key: str, place: str) -> Array:
    """One of its FORMAT fields, with a row for each sample."""
    with suppress(Exception):  # cyvcf2 raises bare Exceptions
        if key == "GT" and record.ploidy > 0:  # it crashes on a GT of no alleles
            return cast(Array, record.genotype.array()[:, :-1])
        if key != "GT" and (values := record.format(key)) is not None:
            return cast(Array, values)
    raise InputError(f"{place}: its {key} is malformed")
