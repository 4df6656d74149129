"""Reading a scan's sets and scores, or finding them in --cache."""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from skatter.errors import InputError, RunError
from skatter.importing.sources import Source
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.places import Intervals
from skatter.io.folder import Folder, fingerprint, on_disk
from skatter.io.readers.vcf import VcfReader
from skatter.io.sets.fields import LABEL
from skatter.io.sets.kept_vcfs import kept_vcfs
from skatter.options.scan import ScanOptions
from skatter.options.values import is_file
from skatter.runs.request import VCF_SUFFIXES, digest, digest_of_arrays
from skatter.scan.checks import analysis_of
from skatter.scan.planning import cache
from skatter.scan.planning.cache import SetsAndScores
from skatter.scan.planning.member_values import WeightChoice
from skatter.scan.planning.set_inputs import read_given_sets
from skatter.scan.planning.variant_fields import VariantFields
from skatter.version import __version__

logger = logging.getLogger(__name__)


def vcfs_of(source: Source) -> list[str]:
    """List the VCFs that a source is, or whose annotations it keeps."""
    if source.store and not source.readers:
        return kept_vcfs(source.store)
    return [reader.path for reader in source.readers if isinstance(reader, VcfReader)]


class _Recorder(logging.Handler):
    """Keeps this thread's messages. Those of a thread that it starts are logged again in this one."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.messages: list[tuple[int, str]] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if threading.get_ident() == self._thread and not hasattr(record, "progress"):
            self.messages.append((record.levelno, record.getMessage()))


@contextmanager
def _recording() -> Iterator[list[tuple[int, str]]]:
    logging.getLogger("skatter").addHandler(recorder := _Recorder())
    try:
        yield recorder.messages
    finally:
        logging.getLogger("skatter").removeHandler(recorder)


@dataclass(frozen=True)
class SetReading:
    options: ScanOptions
    sources: Sequence[Source]
    catalog: Catalog
    vcfs: list[str]  # the genotypes' own
    inside: Intervals | None

    @property
    def _choices(self) -> tuple[bool, bool, int | None]:
        """Whether scores are needed; whether masks name labels; and the annotations' column of weights."""
        options = self.options
        names_labels = bool(options.masks.masks or options.masks.mask_labels)
        return analysis_of(options).has_scores, names_labels, WeightChoice.of(options.variants.weights).column

    def _read(self) -> SetsAndScores:
        options, (for_staar, names_labels, weight_column) = self.options, self._choices
        fields = VariantFields(options.sets.mask, options.variants.scores, self.catalog, for_staar=for_staar)
        sets = read_given_sets(
            options.sets,
            self.catalog,
            self.vcfs,
            fields,
            needs_labels=names_labels or LABEL in fields.wanted,
            weight_column=weight_column,
            inside=self.inside,
        )
        return SetsAndScores(sets, fields.scores() if for_staar else {}, [])

    def _inputs(self) -> str | None:
        """Hash all that decides what `_read` gives. None if there is a dataframe, or no store yet."""
        options, stores = self.options.sets, [source.store for source in self.sources]
        given = [options.sets, options.anno, self.options.variants.scores, self.vcfs]
        names = [name for listed in given for name in listed if isinstance(name, str)]
        if len(names) < sum(map(len, given)) or not all(stores):
            return None
        files = [
            fingerprint(name, sample_large=name.endswith(VCF_SUFFIXES)) for name in names if is_file(name)
        ]
        windows = options.window and (options.window, options.step, digest_of_arrays(*self.inside or ()))
        genotypes = [store.fingerprint for store in stores if store], self.catalog.knows_reference.tolist()
        return digest(
            [cache.VERSION, __version__, given, files, genotypes, options.mask, windows, self._choices]
        )

    def _from_cache(self, folder: Folder, name: str) -> SetsAndScores | None:
        if not folder.exists(name):
            return None
        with on_disk(folder.path(name)) as path, open(path, "rb") as file:
            found = cache.load(file, self.catalog)
        if found is None:
            logger.warning(f"{folder}/{name} is damaged, so the sets and scores are read again")
            return None
        logger.info(f"Cache: the sets and scores are read from {folder}/{name}", extra={"progress": True})
        for level, message in found.messages:
            logger.log(level, message)
        return found

    def sets_and_scores(self, *, may_write: bool) -> SetsAndScores:
        """Read them, unless --cache has them. A file there is named by its inputs, so it is never stale."""
        if self.options.sets.cache is None:
            return self._read()
        if (inputs := self._inputs()) is None:
            logger.info("Cache: it is not used with dataframes, or before the genotypes are imported")
            return self._read()
        # What has been said already is not among the messages that are kept.
        folder, name = Folder(self.options.sets.cache), f"{digest([inputs, self.catalog.told])}.sets"
        if found := self._from_cache(folder, name):
            return found
        with _recording() as messages:
            found = self._read()._replace(messages=messages)
        if may_write and self._inputs() == inputs:  # no file changed while it was read
            try:
                with folder.writing(name) as file:
                    cache.save(found, file)
                logger.info(
                    f"Cache: the sets and scores are kept in {folder}/{name}", extra={"progress": True}
                )
            except (InputError, RunError) as error:
                logger.warning(f"Cache: {error}, so nothing is kept for later scans")
        return found
