"""What workers do in shares is what one process does alone."""

import io
import itertools

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skatter import RunError
from skatter.engine import tables
from skatter.io.folder import Folder
from skatter.io.scratch import Parcel
from skatter.report.run import write_report
from skatter.runs import tiles
from skatter.runs.joined_parquet import join_parquet
from skatter.runs.run_folder import RunFolder

OUTPUTS = [f"{stem}.{suffix}" for stem in ("results", "hits", "verdicts") for suffix in ("tsv", "parquet")]
SCHEMA = pa.schema({"x": pa.float64(), **{f"n{k}": pa.int64() for k in range(15)}, "word": pa.string()})


def parquet_of(groups):
    with pq.ParquetWriter(
        file := io.BytesIO(), SCHEMA, compression="zstd", use_dictionary=["word"]
    ) as writer:
        for group in groups:
            writer.write_table(group)
    return file


@given(st.lists(st.lists(st.integers(1, 300), max_size=9), min_size=1, max_size=4))
def test_joined_parquet_files_are_the_file_that_arrow_would_write(sizes):
    rng = np.random.default_rng(0)

    def group(n):
        numbers = [rng.integers(-(2**62), 2**62, n) for _ in range(15)]
        return pa.table(
            [pa.array(rng.random(n), mask=rng.random(n) < 0.5), *numbers, rng.choice(["a", "é"], n)],
            schema=SCHEMA,
        )

    pieces = [list(map(group, piece)) for piece in sizes]
    join_parquet(map(parquet_of, pieces), joined := io.BytesIO())
    assert joined.getvalue() == parquet_of(itertools.chain(*pieces)).getvalue()


def test_workers_write_the_same_files_in_any_shares(scan, cohort, client, monkeypatch):
    monkeypatch.setattr(tiles, "WINDOW_SETS", 1)
    monkeypatch.setattr("skatter.nulls.scheduling.traits_a_block", lambda *_: 1)
    options = {"traits": "qt,bt", "report": True, "hit_p": 0.3}
    scan(out=cohort / "shared", client=client, **options)
    monkeypatch.setattr(tables, "LEAST_SHARES", 1)
    scan(out=cohort / "alone", **options)
    for name in OUTPUTS:
        assert (cohort / "shared" / name).read_bytes() == (cohort / "alone" / name).read_bytes()
    assert not (cohort / "shared" / "scratch").exists()
    page = (cohort / "shared" / "report.html").read_bytes()
    write_report(RunFolder(cohort / "shared"))
    assert (cohort / "shared" / "report.html").read_bytes() == page


def test_a_parcel_that_was_changed_is_not_opened(tmp_path):
    parcel, other = (Parcel.of(content, Folder(tmp_path)) for content in ([1], [2]))
    assert parcel.open() == [1]
    (tmp_path / other.name).replace(tmp_path / parcel.name)
    for spoilt in (parcel, other):
        with pytest.raises(RunError, match="missing or damaged"):
            spoilt.open()
