"""--keep-annotations: once VCFs are imported, their store gains their annotations."""

import logging
import os
from collections.abc import Sequence

from skatter.engine.cluster.pool import Pool
from skatter.errors import InputError
from skatter.importing.survey import source_fingerprint
from skatter.io.readers.base import Reader
from skatter.io.readers.vcf import VcfReader
from skatter.io.readers.vcf_file import VcfFile
from skatter.io.sets.kept_vcfs import kept_name, remove_others, write_sites
from skatter.io.store.store import Store

logger = logging.getLogger(__name__)


def vcf_readers(readers: Sequence[Reader]) -> list[Reader]:
    if not (found := [reader for reader in readers if isinstance(reader, VcfReader)]):
        raise InputError("--keep-annotations needs genotypes in a VCF or BCF")
    return list(found)


def _fingerprint_in(store: Store, reader: Reader) -> str:
    """Find a file among a store's sources. If only a part of it was imported, that is by its name."""
    sources, mark = store.attributes["sources"], source_fingerprint(reader)
    found = [source for source in sources if source["fingerprint"] == mark]
    found = found or [source for source in sources if source["name"] == os.path.basename(reader.path)]
    if len(found) != 1:
        raise InputError(
            f"--keep-annotations: {len(found)} files of {store.folder} have the name of {reader.path}. "
            "Give it to a scan's --anno instead"
        )
    return found[0]["fingerprint"]


def keep_annotations(vcfs: Sequence[Reader], store: Store, pool: Pool) -> None:
    """Keep those that the store lacks, with a task for each file; and remove any of replaced files."""
    remove_others(store)
    if not vcfs:
        return
    names = [(reader, kept_name(_fingerprint_in(store, reader))) for reader in vcfs]
    missing = [(reader, name) for reader, name in names if not store.folder.exists(name)]
    seconds = sum(VcfFile(reader.path).size / reader.bytes_a_second for reader, _ in missing)
    pool.run(
        "Annotations", write_sites, [(reader.path, store.folder, name) for reader, name in missing], seconds
    )
    logger.info(f"Store: it keeps the annotations of {len(vcfs):,} files", extra={"progress": True})
