"""The annotations that a store keeps: each imported VCF's header and INFO, as a VCF with no samples."""

import gzip
import logging
import re

import pyarrow as pa
import pyarrow.compute as pc

from skatter.io.folder import Folder
from skatter.io.readers.vcf_file import VcfFile
from skatter.io.sets.vcf_sites import site_batches
from skatter.io.store.store import Store
from skatter.io.tables.table import some
from skatter.io.text.buffers import buffers_of
from skatter.io.text.lines import TEXT

logger = logging.getLogger(__name__)

FOLDER, SUFFIX = "annotations", ".v1.vcf.gz"
COLUMNS = "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO"


def kept_name(fingerprint: str) -> str:
    """Name a file by that of the source that it was made from, so that no other source can meet it."""
    return f"{FOLDER}/{fingerprint}{SUFFIX}"


def write_sites(path: str, folder: Folder, name: str) -> None:
    vcf, (dot, tab, newline) = VcfFile(path), pa.array([".", "\t", "\n"], TEXT)
    with folder.writing(name) as file, gzip.GzipFile("", "wb", 1, file, mtime=0) as packed:
        packed.write(f"{vcf.header}\n{COLUMNS}\n".encode())
        for sites in site_batches(vcf):
            positions, infos = pc.cast(pa.array(sites.positions), TEXT), sites.infos
            lines = pc.binary_join_element_wise(
                sites.chroms, positions, dot, sites.refs, sites.alts, dot, dot, infos, tab
            )
            offsets, text = buffers_of(pc.binary_join_element_wise(lines, pa.scalar("", TEXT), newline))
            packed.write(text[: offsets[-1]].data)


def remove_others(store: Store) -> None:
    """Remove what was kept of files that the store no longer holds."""
    held = "|".join(source["fingerprint"] for source in store.attributes["sources"])
    store.folder.remove_matching(FOLDER, rf"(?!({held})\.)\w+{re.escape(SUFFIX)}")


def kept_vcfs(store: Store) -> list[str]:
    """List the files that a store keeps, in the order of its sources."""
    sources, present = (
        store.attributes["sources"],
        {f"{FOLDER}/{name}" for name in store.folder.names(FOLDER)},
    )
    names = [kept_name(source["fingerprint"]) for source in sources]
    kept = [f"{store.folder}/{name}" for name in names if name in present]
    if kept and (others := [source["name"] for source, name in zip(sources, names) if name not in present]):
        logger.warning(
            f"{store.folder} keeps no annotations for {some(others, 5)}, as it does for other files"
        )
    return kept
