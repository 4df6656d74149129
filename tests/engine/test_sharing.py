"""What workers do in shares is what one process does alone."""

import io
import itertools
import threading

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skatter import InputError, RunError
from skatter.engine import reading, tables
from skatter.io.folder import Folder
from skatter.io.scratch import Parcel
from skatter.io.tables import text_pieces
from skatter.io.tables.formats import open_table
from skatter.io.tables.text import Hints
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


@settings(max_examples=20)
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


@pytest.fixture
def in_small_pieces(monkeypatch):
    """Have even a tiny table read by workers, and give the functions whose tasks they were sent."""
    monkeypatch.setattr(reading, "WORTH_READERS_SECONDS", 0)
    monkeypatch.setattr(text_pieces, "PIECE_BYTES", 3000)
    sent = []
    monkeypatch.setattr(
        reading.WorkerReaders,
        "read",
        lambda self, function, *rest, read=reading.WorkerReaders.read: (
            sent.append(function.__name__),
            read(self, function, *rest),
        )[1],
    )
    return sent


class Here:
    """Readers that are this process."""

    def __init__(self, folder):
        self.folder = Folder(folder)

    def are_worth(self, seconds):
        return True

    def read(self, function, tasks, seconds):
        return (function(*task.arguments) for task in tasks)


ROWS = ["{},1.5,2", "{},,NA", '{},"3","a,b"', '{},4,"two\nlines"', "", "# note", "{},é,5", "{},6", "{},7,8,"]


@settings(max_examples=40)
@given(
    st.lists(st.sampled_from(ROWS[:3] * 5 + ROWS), max_size=12),
    st.sampled_from(["", "## a title\n\n"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8"] * 4 + ["utf-8-sig", "utf-16", "cp1252"]),
    st.integers(7, 60),
    st.booleans(),
)
def test_a_table_in_pieces_is_the_table(
    tmp_path, monkeypatch, rows, title, ending, encoding, piece, is_ended
):
    monkeypatch.setattr(text_pieces, "PIECE_BYTES", piece)
    lines = [f"{title}IID,x,y", "first,0,0", *(row.format(f"s{k}") for k, row in enumerate(rows))]
    (path := tmp_path / "table.csv").write_bytes(
        ("\n".join(lines) + "\n" * is_ended).replace("\n", ending).encode(encoding)
    )

    def read(readers):
        try:
            listed, columns = open_table(path, "trait", Hints(readers=readers)).load(["y", "x"])
        except InputError as error:
            return str(error)
        places = list(map(listed.place, range(len(listed))))
        return listed.iid.to_pylist(), places, [column().values.to_pylist() for column in columns]

    assert read(Here(tmp_path)) == read(None)


@pytest.mark.parametrize("form", ["tsv", "tsv.gz", "parquet", "unseen"])
def test_workers_read_the_traits_as_the_command_does(
    scan, cohort, client, in_small_pieces, caplog, monkeypatch, form
):
    table = pd.read_csv(cohort / "pheno.tsv", sep="\t").assign(notes="some words")
    table["coded"] = table.qt.abs().where(table.index > 3, -9)
    path = cohort / f"traits.{form}"
    table.to_parquet(path) if form == "parquet" else table.to_csv(path, sep="\t", index=False)
    alone = scan(pheno=path, traits=None, out=cohort / "alone")
    assert not in_small_pieces
    if form == "unseen":
        monkeypatch.setattr(reading, "_stamps", lambda files: [threading.get_ident()])
    pd.testing.assert_frame_equal(scan(pheno=path, traits=None, out=cohort / "shared", client=client), alone)
    assert "read_traits" in in_small_pieces
    assert ("take_from_file" in in_small_pieces) == (form == "tsv.gz")
    assert ("the command reads what a worker could not" in caplog.text) == (form == "unseen")
    first, second = (RunFolder(cohort / name).manifest() for name in ("alone", "shared"))
    assert "-9 is read as missing" in str(second.notes)
    assert (second.id, second.traits) == (first.id, first.traits)
    assert str(second.notes).replace("/shared", "/alone") == str(first.notes)


def test_a_fault_that_a_worker_finds_has_its_line_and_leaves_nothing(scan, cohort, client, in_small_pieces):
    table = pd.read_csv(cohort / "pheno.tsv", sep="\t").astype({"qt": object})
    table.loc[200, "qt"] = "tall"
    table.to_csv(cohort / "pheno.tsv", sep="\t", index=False)
    with pytest.raises(InputError, match="line 202, column qt: 'tall' is not a number"):
        scan(out=cohort / "run", client=client)
    assert "read_traits" in in_small_pieces
    assert not (cohort / "run" / "scratch").exists()
