"""Rows that were sorted a run at a time are those of one stable sort."""

import tempfile
from itertools import chain

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skatter import RunError
from skatter.io import sorted_rows
from skatter.io.sorted_rows import SortedRows

KEYS = st.lists(st.integers(-4, 9), max_size=12)


@pytest.fixture(autouse=True)
def _short_runs(monkeypatch):
    monkeypatch.setattr(sorted_rows, "RUN_ROWS", 5)


def table_of(rows):
    return pa.Table.from_pylist(rows, pa.schema({"key": pa.int64(), "text": pa.large_string()}))


@given(st.lists(KEYS, min_size=1, max_size=4), KEYS)
def test_rows_are_found_and_read_in_order(parts, wanted):
    tables = [
        [{"key": key, "text": f"{n} {k}"} for k, key in enumerate(keys)] for n, keys in enumerate(parts)
    ]
    rows, plain = SortedRows(map(table_of, tables)), sorted(chain(*tables), key=lambda row: row["key"])
    batches = [batch.to_pylist() for batch in rows.batches()]
    assert list(chain(*batches)) == plain and len(rows) == len(plain)
    assert sum(len({row["key"] for row in batch}) for batch in batches) == len(set(chain(*parts)))
    assert rows.between(0, 5).to_pylist() == [row for row in plain if 0 <= row["key"] < 5]
    places, found = rows.pairs(np.array(wanted, int))
    assert sorted(zip(places.tolist(), found["text"].to_pylist())) == sorted(
        (place, row["text"]) for place, key in enumerate(wanted) for row in plain if row["key"] == key
    )


def test_a_missing_temporary_folder_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(RunError, match=r"absent: No such file.*TMPDIR"):
        SortedRows([table_of([{"key": 1, "text": "a"}] * 6)])
