"""The compiled ways to read and write text give what Python's give."""

import re

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skatter import InputError
from skatter.io.spool import Spool, SpooledColumns
from skatter.io.tables.formats import open_table
from skatter.io.tables.plain_blocks import plain_block
from skatter.io.tables.text_pieces import take_columns
from skatter.io.text import decoding
from skatter.io.text.header import Layout, picked_fields
from skatter.io.text.lines import TEXT, Lines
from skatter.io.text.numbers import parse_numbers
from skatter.runs.tsv import tsv_rows


def test_numbers_are_written_with_ten_digits():
    rng = np.random.default_rng(0)
    powers = 10.0 ** np.arange(-307, 308)
    edges = [0, np.inf, 5e-324, 0.5, 1234567890.5, 9999999999.5, 0.00009999999999, 12345.678905, *powers]
    scattered = rng.standard_normal(20_000) * 10.0 ** rng.integers(-15, 15, 20_000)
    values = np.concatenate(
        [edges, powers * (1 - 1e-16), powers * (1 - 7e-11), scattered, scattered.round(3)]
    )
    for own in (values, -values):
        assert tsv_rows(pa.table({"x": own})).decode().split() == [f"{value:.10g}" for value in own]


@given(
    st.lists(
        st.from_regex(r"-?[0-9]{0,12}\.?[0-9]{0,12}(e-[0-9])?|NA|\+1|--1|1\.2\.3", fullmatch=True), max_size=6
    )
)
def test_numbers_are_read_as_python_reads_them(words):
    def number(word):
        try:
            return float(word)
        except ValueError:
            return np.nan

    values, is_text = parse_numbers(pa.array(words, TEXT), None)
    np.testing.assert_array_equal(values, [number(word) for word in words])
    assert is_text.tolist() == [word not in ("", ".", "-", "NA") and np.isnan(number(word)) for word in words]


@given(
    st.lists(st.lists(st.text("ab ", max_size=3), min_size=3, max_size=4), max_size=4),
    st.sampled_from("\t, "),
)
def test_picked_fields_are_those_of_a_full_split(rows, separator):
    lines = Lines.of_bytes("\n".join(map(separator.join, rows)).encode(), "table")
    if (picked := picked_fields(lines, separator, 3, np.array([2, 0]))) is not None:
        fields = lines.split(separator)
        assert set(fields.counts) == {3}
        assert picked.to_pylist() == fields.column(2).to_pylist() + fields.column(0).to_pylist()


def test_a_wide_table_may_pass_the_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "MAX_BYTES", 10_000)
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 5000)
    for name, width, height in (("wide", 300, 50), ("long", 3, 5000)):
        rows = [
            ["IID", *(f"t{k}" for k in range(width))],
            *([f"s{row}", *[str(row)] * width] for row in range(height)),
        ]
        (tmp_path / name).write_text("\n".join(map("\t".join, rows)))
    _, (read,) = open_table(tmp_path / "wide", "trait").load(["t299"])
    assert read().values.to_pylist() == [str(row) for row in range(50)]
    with pytest.raises(InputError, match="past the size limit"):
        open_table(tmp_path / "long", "trait")


@given(st.data(), st.sampled_from("\t,; "), st.integers(1, 70))
def test_a_plain_block_has_the_fields_that_its_lines_have(data, separator, n_rows):
    words = st.sampled_from(
        ["1", "NA", "-0.25", "é", "x" * 255] * 30 + ["", " ", "#", '"', ";", "a,b", "y" * 256]
    )
    rows = [[f"s{k}", "1.5", "NA"] for k in range(n_rows)]
    for row in data.draw(st.lists(st.integers(0, n_rows - 1), max_size=4)):
        rows[row] = data.draw(st.lists(words, min_size=3, max_size=3) | st.lists(words, max_size=4))
    text = "".join(separator.join(row) + "\n" for row in rows).encode()
    layout, positions = Layout(0, separator, ["IID", "x", "y"]), np.array([2, 0])
    block = plain_block(text, layout, positions, Spool())
    is_plain = all(
        len(row) == 3 and all(re.fullmatch(r"[-.\w]{1,255}", word) for word in row) for row in rows
    )
    assert block or not is_plain
    if block:
        (slow,) = take_columns([Lines.of_bytes(text, "table")], layout, positions, Spool())
        ours, theirs = (SpooledColumns([each], 2) for each in (block, slow.block))
        assert [ours.column(k) for k in (0, 1)] == [theirs.column(k) for k in (0, 1)]
        assert list(slow.numbers) == list(range(1, n_rows + 1))
