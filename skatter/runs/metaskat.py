"""MetaSKAT's summary files: scores in a text .MInfo, covariances in a binary .MSSD."""

import os
import re
import struct
import zlib

import numpy as np

from skatter.arrays import offsets_of
from skatter.errors import InputError
from skatter.io.folder import opened
from skatter.io.text.lines import WHITE_SPACE, Lines, clip
from skatter.io.text.numbers import require_numbers, require_positions
from skatter.runs.summaries import SetSummary
from skatter.stats.genotypes.quality import MAX_MISSING_RATE

SUFFIX = re.compile(r"\.(minfo|mssd)(\.txt|\.gz)?$", re.IGNORECASE)
MAGIC = b"\x11"
MAX_VARIANTS = 20_000
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def crc32_mpeg2(data: bytes) -> int:
    """zlib's CRC has the same polynomial, with the bits reflected and the result inverted."""
    return int(f"{zlib.crc32(data.translate(_REVERSED_BITS)) ^ 0xFFFFFFFF:032b}"[::-1], 2)


class MetaSkatFiles:
    def __init__(self, path: str) -> None:
        stem = SUFFIX.sub("", path)
        self.info = f"{stem}.MInfo" if path.lower().endswith(".mssd") else path
        self.matrices = next(
            (name for name in (f"{stem}.MSSD", f"{stem}.mssd") if os.path.exists(name)), f"{stem}.MSSD"
        )
        lines = Lines.read(self.info)
        first_lines = "\n".join(lines.text[:10].to_pylist())
        header = dict(re.findall(r"^#([\w.]+)=(\d{1,12}(?:e\+?\d{1,2})?)$", first_lines, re.MULTILINE))
        body = lines.without("#")
        if not float(header.get("N", 0)) or len(body) < 2:
            raise InputError(
                f"{self.info}: this is not a MetaSKAT MInfo file, which has a line #N=... "
                "and rows of variants"
            )
        self.n = int(float(header["N"]))
        names = body.text[0].as_py().split()
        fields = body[1:].split(WHITE_SPACE, quotes=False)
        alleles = ["MajorAllele"] if "MajorAllele" in names else ["Allele1", "Allele2"]
        if absent := [
            n
            for n in ("SetID", "SNPID", "Score", "MAF", "MissingRate", "MinorAllele", "StartPOS", *alleles)
            if n not in names
        ]:
            raise body[:1].split(WHITE_SPACE, quotes=False).error(0, f"there is no {absent[0]} column")
        fields.require(len(names), " ".join(names))
        if float(header.get("nSNPs", len(fields))) != len(fields):
            raise InputError(
                f"{self.info} has {len(fields):,} variants but its header says {header['nSNPs']}; "
                "is it truncated?"
            )
        columns = {name: fields.column(k) for k, name in enumerate(names)}
        self._ids, self._minor, sets, *listed = (
            columns[n].to_numpy(zero_copy_only=False) for n in ("SNPID", "MinorAllele", "SetID", *alleles)
        )
        self._major = np.where(listed[0] == self._minor, listed[-1], listed[0])
        self._scores = require_numbers(columns["Score"], fields.error, "the score")
        self._maf, self._missing = (
            require_numbers(columns[n], fields.error, n, 0, 1) for n in ("MAF", "MissingRate")
        )
        self._bounds = np.flatnonzero(np.concatenate([[True], sets[1:] != sets[:-1], [True]]))
        self._starts = require_positions(columns["StartPOS"], fields.error)[self._bounds[:-1]]
        self.sets, self.sizes = sets[self._bounds[:-1]].tolist(), np.diff(self._bounds)
        self._check()

    def _check(self) -> None:
        if len(set(self.sets)) < len(self.sets):
            raise InputError(f"{self.info}: the lines of a set must be adjacent")
        if self.sizes.max() > MAX_VARIANTS:
            raise InputError(
                f"{self.info}: set {clip(self.sets[self.sizes.argmax()])} is past the limit of "
                f"{MAX_VARIANTS:,} variants"
            )
        with opened(self.matrices) as file:
            magic = file.read(1)
            size = file.seek(0, os.SEEK_END)
        if magic != MAGIC:
            raise InputError(f"{self.matrices}: this is not a MetaSKAT MSSD file")
        if (needed := (self._starts + 4 + 2 * self.sizes * (self.sizes + 1)).max()) > size:
            raise InputError(
                f"{self.matrices} has {size:,} bytes but {self.info} needs {needed:,}; it is truncated, "
                "or another study's"
            )

    def read(self, index: int) -> SetSummary:
        size = int(self.sizes[index])
        span = slice(*self._bounds[index : index + 2])
        with opened(self.matrices) as file:
            file.seek(self._starts[index])
            (checksum,), payload = struct.unpack("<I", file.read(4)), file.read(2 * size * (size + 1))
        values = np.frombuffer(payload, "<f4")
        if crc32_mpeg2(payload) != checksum or not np.isfinite(values).all():
            raise InputError(
                f"{self.matrices}, byte {self._starts[index]:,}: the checksum of set "
                f"{clip(self.sets[index])} is wrong; the file is damaged, or another study's"
            )
        upper = np.zeros((size, size), np.float32)
        upper[~np.tri(size, k=-1, dtype=bool)] = values
        kept = np.flatnonzero(self._missing[span] <= MAX_MISSING_RATE)
        lower = upper[np.ix_(kept, kept)].T
        rows, columns = np.nonzero(lower)
        ids = self._ids[span][kept]
        count = len(kept)
        nothing = np.empty(0)
        return SetSummary(
            id=ids,
            chrom=np.full(count, "", object),
            position=np.zeros(count, int),
            allele=self._minor[span][kept],
            other_allele=self._major[span][kept],
            label=np.full(count, "NULL", object),
            is_alt=np.ones(count, bool),
            weight=np.ones(count),
            n_called=np.full(count, self.n),
            copies=2 * self.n * self._maf[span][kept],
            n_carriers=nothing,
            n_homozygous=nothing,
            carrier_risk=nothing,
            scales=np.ones(1),
            scores=self._scores[span][kept],
            low_rank=nothing,
            pair_offsets=offsets_of(np.bincount(rows, minlength=count)),
            pair_columns=columns,
            pair_values=lower[rows, columns].astype(float),
        )
