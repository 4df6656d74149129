"""Where in the genome each ID is, for stores whose IDs are too many to search again and again."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.io.catalog.excerpt import Excerpt
from skatter.io.sorted_rows import KEY, SortedRows, numbers_of
from skatter.io.text.index import hashes_of


def id_hashes(ids: pa.Array) -> Array:
    """Hash IDs, in any letter case, to numbers from 0 to below 2^63."""
    return np.asarray(hashes_of(pc.ascii_lower(ids)) >> np.uint64(1)).view(np.int64)


def _entries(page: Excerpt) -> pa.Table:
    return pa.table({KEY: id_hashes(page.ids), "place": page.keys}).filter(pc.not_equal(page.ids, "."))


class IdIndex:
    """It holds only hashes, so it says where to look, and a `Matcher` then compares the names themselves."""

    def __init__(self, pages: Iterable[Excerpt]) -> None:
        # After a second sorting the runs do not overlap, so that a hash is sought in only one.
        self._rows = SortedRows(SortedRows(map(_entries, pages)).batches())

    def places(self, hashes: Array) -> Array:
        """List the keys of all the variants whose IDs have these hashes."""
        return numbers_of(self._rows.pairs(np.unique(hashes))[1], "place")

    def bounds(self, hashes: Array) -> tuple[Array, Array]:
        """Give each hash its variants' lowest and highest key. The highest is -1 if there are none."""
        distinct, which = np.unique(hashes, return_inverse=True)
        found, rows = self._rows.pairs(distinct)
        lowest, highest = np.full(len(distinct), np.iinfo(np.int64).max), np.full(len(distinct), -1)
        np.minimum.at(lowest, found, numbers_of(rows, "place"))
        np.maximum.at(highest, found, numbers_of(rows, "place"))
        return lowest[which], highest[which]
