"""Which reader a genotype file needs."""

import glob
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import cast

from skatter.errors import InputError
from skatter.io.folder import Folder, Location, is_present
from skatter.io.readers.base import Reader
from skatter.io.readers.bed import BedReader
from skatter.io.readers.bgen import BgenReader
from skatter.io.readers.dataset import DatasetReader, is_dataset
from skatter.io.readers.pgen import PgenReader
from skatter.io.readers.vcf import VcfReader
from skatter.io.text.lines import Lines
from skatter.options.common import GenotypeOptions
from skatter.options.declaration import flag_of
from skatter.options.values import is_url

READERS: dict[str, type[Reader]] = {
    ".pgen": PgenReader,
    ".bed": BedReader,
    ".bgen": BgenReader,
    ".bcf": VcfReader,
    ".vcf.gz": VcfReader,
    ".vcf.bgz": VcfReader,
    ".vcf": VcfReader,
}
COMPANIONS = {".bim": ".bed", ".fam": ".bed", ".pvar": ".pgen", ".psam": ".pgen"}
LISTS = (".txt", ".list", ".lst")


def _in_natural_order(names: Iterable[str]) -> list[str]:
    """Sort names so that block 2 comes before block 10."""
    return sorted(
        names, key=lambda name: [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]
    )


def _matching(name: str) -> list[str]:
    if not re.search(r"[*?\[]", name) or (not is_url(name) and os.path.exists(name)):
        return [name]
    found = Folder(name).matching() if is_url(name) else glob.glob(os.path.expanduser(name), recursive=True)
    if not found:
        raise InputError(f"{name}: no file matches this pattern")
    return _in_natural_order(found)


def _listed(location: str) -> Iterator[str]:
    """A relative name is sought beside the list, and else in the working folder."""
    lines, folder = Lines.read(location).without("#"), Folder(location).location.rpartition("/")[0]
    for name, number in zip(lines.text.to_pylist(), lines.numbers):
        name = name.strip().strip('"')
        beside = name if is_url(name) or name.startswith(("/", "~")) else f"{folder}/{name}"
        name = beside if is_url(beside) or glob.glob(glob.escape(beside) + "*") or glob.glob(beside) else name
        try:
            yield from _matching(name)
        except InputError as error:
            raise InputError(f"{location}, line {number}: {error}") from None


def spelled_out(sources: Sequence[object]) -> list[object]:
    """Replace each pattern and each list of files by its files."""
    found: list[object] = []
    for source in sources:
        if not isinstance(source, str | os.PathLike):
            found.append(source)
        else:
            found += _listed(str(source)) if str(source).lower().endswith(LISTS) else _matching(str(source))
    return found


def reader_for(source: object, hard_calls: bool = False) -> Reader:
    """The reader of a dataset, or of a file named by itself, by a companion or by their prefix."""
    if is_dataset(source):
        return DatasetReader("the genotype dataset", hard_calls, source)
    source = cast(Location, source)
    path = Folder(source).location
    stem, suffix = os.path.splitext(path)
    if os.path.isdir(path):
        return DatasetReader(path, hard_calls)
    options = [stem + COMPANIONS[suffix]] if suffix in COMPANIONS else [path, *(path + s for s in READERS)]
    found = next(filter(is_present, options), None)
    if is_url(source) and suffix not in COMPANIONS and not (found or path).lower().endswith(tuple(READERS)):
        raise InputError(f"{path}: there is no skatter store there, and VCF Zarr must be on a disk")
    if found is None:
        raise InputError(f"{options[0] if suffix in COMPANIONS else source}: there is no such file")
    for suffix, reader in READERS.items():
        if found.lower().endswith(suffix):
            return reader(found, hard_calls)
    raise InputError(f"{source}: genotypes must be a skatter store, VCF Zarr, or end in {', '.join(READERS)}")


def readers_for(sources: Sequence[object], options: GenotypeOptions) -> list[Reader]:
    """A reader for each source, with the BGEN files' sample files from --sample."""
    readers = [reader_for(source, options.hard_calls) for source in spelled_out(sources)]
    for reader in readers if options.filters.given else ():
        if not isinstance(reader, VcfReader):
            flag = flag_of(next(iter(options.filters.given)))
            raise InputError(f"{flag} filters the calls of a VCF or BCF, and {reader.path} is neither")
        reader.filters = options.filters
    bgens = [reader for reader in readers if isinstance(reader, BgenReader)]
    if options.sample and not bgens:
        raise InputError("--sample is for BGEN files, and none is given")
    if len(options.sample) not in (0, 1, len(bgens)):
        raise InputError(f"--sample names {len(options.sample)} files for {len(bgens)} BGEN files")
    for reader, name in zip(bgens, itertools.cycle(options.sample)):
        reader.sample_file = name if is_url(name) else os.path.abspath(os.path.expanduser(name))
    return readers
