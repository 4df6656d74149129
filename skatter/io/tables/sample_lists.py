"""Lists of samples: those of --keep and --remove, and a matrix's."""

import logging
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.io.folder import Location, opened
from skatter.io.samples import Samples
from skatter.io.tables.formats import open_table
from skatter.io.tables.table import Table, as_text, plain, sample_columns
from skatter.io.tables.text import Hints, id_headings
from skatter.io.text.decoding import whole_text
from skatter.io.text.lines import TEXT, WHITE_SPACE, Lines
from skatter.io.text.numbers import MISSING_WORDS
from skatter.io.text.records import records

logger = logging.getLogger(__name__)


def listed_in(table: Table) -> Samples:
    """Give a table's samples.

    The table of `skatter qc` has a row for everyone, and lists those with flags.
    """
    if not (table.has("flags") and table.has("missing_rate")):
        return table.load([])[0]
    listed, (read,) = table.load(["flags"])
    flags = pc.ascii_lower(as_text(read().values).fill_null(""))
    is_flagged = pc.invert(pc.is_in(flags, pa.array(sorted({"", *MISSING_WORDS}), flags.type)))
    logger.info(
        f"Samples: {pc.sum(is_flagged).as_py() or 0:,} of the {len(listed):,} in {table.name} have flags"
    )
    return Samples(listed.source, listed.iid.filter(is_flagged), listed.fid and listed.fid.filter(is_flagged))


def read_sample_list(location: Location, genotyped: Samples, id_column: str | None = None) -> Samples:
    """Read a list of samples: a table with a header, or lines that begin with an IID or an FID and IID."""
    with opened(location) as file:
        is_table = file.read(4) in (b"PAR1", b"PK\x03\x04")
    if is_table:
        return listed_in(open_table(location, "sample", Hints(id_column, genotyped)))
    lines = Lines.of_bytes(whole_text(location), str(location)).without("##", "# ")
    headings = re.split(r'[\t,;"]| +(?=\S+$)', lines.text[0].as_py()) if len(lines) else []
    headings += lines.text[0].as_py().split()[:2] if len(lines) else []
    has_header = any(plain(word) in sample_columns(id_column) for word in headings)
    if len(lines.without("#")) <= (has_header and not lines.text[0].as_py().startswith("#")):
        return Samples(str(location), pa.array([], TEXT))
    if has_header:
        return listed_in(open_table(location, "sample", Hints(id_column)))
    several = any(np.median(lines[:100].counts_under(separator)) > 1 for separator in (WHITE_SPACE, ",", ";"))
    fields = records(lines, 1 + several, "FID and IID" if several else "a sample ID")
    paired = several and id_headings(fields, genotyped) != ["IID"]
    iid, fid = fields.column(int(paired)), fields.column(0) if paired else None
    return Samples(str(location), iid, fid, place=lambda row: f"line {fields.numbers[row]}")
