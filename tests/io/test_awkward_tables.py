"""Tables of samples: nothing is guessed in silence, ordinary ones are read, and in little memory."""

import csv
import io
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import skatter
from skatter import InputError
from skatter.io.tables.formats import open_table
from skatter.io.text import decoding
from tests.cohorts import assert_same


def test_tables_with_no_header(scan, cohort, warned):
    people, wanted = cohort.people, scan()
    for ids in (["FID", "IID"], ["IID"]):
        pheno = cohort.table("y.txt", people[[*ids, "qt"]], header=False, sep=" ")
        covar = [cohort.table(f"{name}.txt", people[[*ids, name]], header=False) for name in ("age", "sex")]
        assert_same(scan(pheno=pheno, covar=covar, traits=None), wanted)
    assert "sex.txt has no header, and is read as IID, COVAR2" in warned()


def test_rs_row_names(scan, cohort):
    wanted, table = scan(), cohort.people[["IID", "qt"]]
    counted = table.to_csv(sep=" ").removeprefix(" ")
    as_ids = table.set_index("IID").rename_axis(None).to_csv()
    for text in (counted, as_ids, as_ids.removeprefix(",")):
        assert_same(scan(pheno=cohort.text("r.txt", text)), wanted)


@pytest.mark.parametrize("heading", ["f.eid", "participant.eid", "Participant ID", "n_eid"])
def test_uk_biobanks_sample_columns(scan, cohort, caplog, heading):
    pheno = cohort.table("ukb.csv", cohort.people[["qt", "IID"]].rename(columns={"IID": heading}), sep=",")
    assert_same(scan(pheno=pheno), scan())
    assert f"by its column {heading}" in caplog.text


def test_an_id_column_must_exist_and_a_default_index_is_not_one(scan, cohort):
    with pytest.raises(InputError, match="no table has a column 'barcode'"):
        scan(id_column="barcode")
    cohort.people["IID"] = cohort.people.FID = np.arange(400)[::-1].astype(str)
    cohort.save()
    for frame in (cohort.people[["qt"]], cohort.people[["qt"]].query("qt > -1")):
        with pytest.raises(InputError, match="its index only counts rows"):
            scan(pheno=frame)


def test_pedigree_columns_are_told_from_measurements(scan, cohort, caplog):
    people = cohort.people[["IID", "qt"]]
    assert set(scan(pheno=people.assign(PAT=people.qt, MAT=people.qt), traits=None).trait) == {
        "qt",
        "PAT",
        "MAT",
    }
    assert set(scan(pheno=people.assign(PAT=0, MAT=0, eid=range(400)), traits=None).trait) == {"qt"}
    assert "column PAT, MAT, eid is passed over" in caplog.text


def test_a_name_may_hold_commas(scan, cohort):
    pheno = cohort.people.rename(columns={"qt": "LDL, direct", "bt": "HDL, direct"})
    found = scan(pheno=pheno, traits="HDL, direct,LDL, direct")
    assert list(found.trait.unique()) == ["HDL, direct", "LDL, direct"]


def test_a_workbooks_hidden_sheets_and_far_formatted_cells(scan, cohort, caplog):
    with pd.ExcelWriter(cohort / "book.xlsx") as writer:
        cohort.people.assign(qt=cohort.people.age).to_excel(writer, sheet_name="old", index=False)
        cohort.people.to_excel(writer, sheet_name="final", index=False)
        writer.book.active = 1
        writer.sheets["old"].sheet_state = "hidden"
        for corner in ("XFD1", "A1048576"):
            writer.sheets["final"][corner].font = openpyxl.styles.Font(bold=True)
    assert_same(scan(pheno=cohort / "book.xlsx"), scan())
    assert "sheet final is read, and not old (hidden)" in caplog.text


@pytest.mark.parametrize(("offset", "code"), [(0, 9), (0, -1), (1, -3), (1, 99)])
def test_a_stray_code_in_a_binary_trait_stops_the_run(scan, cohort, offset, code):
    stray = cohort.people.assign(bt=(cohort.people.bt + offset).mask(cohort.people.index < 3, code))
    with pytest.raises(InputError, match=f"row 1, column bt.*--missing={code} "):
        scan(pheno=stray, traits="bt")
    options = {"traits": "bt", "calibration": "asymptotic"}
    assert_same(scan(pheno=stray, missing=str(code), **options), scan(pheno=cohort.people[3:], **options))


@pytest.mark.parametrize(("code", "is_stray"), [(999, True), (-1, True), (-3, True), (99, True), (9, False)])
def test_a_stray_code_in_a_measurement_draws_a_warning(scan, cohort, warned, code, is_stray):
    scan(pheno=cohort.people.assign(qt=(cohort.people.qt + 5).mask(cohort.people.index < 3, code)))
    assert (f"{code} (3 rows) is read as a measurement" in warned()) == is_stray


def test_levels_that_look_missing(scan, cohort, warned):
    people = cohort.people.assign(level=cohort.people.index % 3)
    wanted = scan(covar=people, covariates="age", categorical="level")
    for levels, more in ((["+", "-", "x"], {}), (["NA", "EU", "AS"], {"not_missing": "NA"})):
        named = people.assign(level=np.array(levels)[people.level])
        assert_same(scan(covar=named, covariates="age,level", **more), wanted)
    assert scan(covar=named, covariates="age,level").n[0] == 266
    assert (
        "level is missing for 134 of 400 samples, which are left out. If NA is one of its levels" in warned()
    )


def test_a_pandas_category_is_categorical(scan, cohort):
    people = cohort.people.assign(site=pd.Categorical(cohort.people.index % 3))
    wanted = scan(covar=people.astype({"site": int}), covariates="age", categorical="site")
    people.to_parquet(cohort / "people.parquet")
    for covar in (people, cohort / "people.parquet"):
        assert_same(scan(covar=covar, covariates="age,site"), wanted)
    null = skatter.fit_null(people.qt, people[["age", "site"]])
    assert_same(skatter.associate(cohort.gene("G0"), null), wanted[:3], ("mlog10p",))


@pytest.mark.parametrize(
    "layout", [None, "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d-%b-%Y", "%Y-%m-%dT%H:%M:%S"]
)
def test_a_date_is_a_time(scan, cohort, layout):
    days = np.random.default_rng(0).integers(0, 3000, 400)
    dates = pd.Timestamp("2006-03-01") + pd.to_timedelta(days, "D")
    covar = cohort.people.assign(days=days, visit=dates.strftime(layout) if layout else dates)
    assert_same(scan(covar=covar, covariates="visit"), scan(covar=covar, covariates="days"))


def test_an_ambiguous_date_is_refused(scan, cohort):
    visits = [f"{1 + k % 12}/{1 + k % 11}/{1980 + k % 37}" for k in range(400)]
    with pytest.raises(InputError, match="day or the month first"):
        scan(covar=cohort.people.assign(visit=visits), covariates="visit")


def test_sample_lists(scan, cohort, warned):
    gone = cohort.people[:30]
    wanted = scan(pheno=cohort.people[30:])
    for name, table, header in (
        ("reversed", gone[["IID", "FID"]], True),
        ("reasons", gone.assign(why="withdrew")[["IID", "why"]], False),
        ("third", gone[["age", "sex", "IID"]], True),
    ):
        assert_same(scan(remove=cohort.table(name, table, header=header)), wanted)
    for text in ("someone\nelse\n", "", "#FID IID\n"):
        assert_same(scan(remove=cohort.text("nobody.txt", text)), scan())
    assert "nobody in" in warned()
    with pytest.raises(InputError, match="no sample of"):
        scan(remove=cohort.table("families.txt", gone.assign(FID="other")[["FID", "IID"]], header=False))


@given(
    st.lists(st.tuples(*[st.text('ab ,;\t"\n', max_size=5)] * 2), min_size=1, max_size=8),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-16"]),
)
def test_quoted_fields_survive_any_cut_between_blocks(tmp_path, monkeypatch, rows, separator, encoding):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 90)
    text, rows = (
        io.StringIO(),
        [(f"s{k}", *(f"<{own}>".replace("\n", ">\n<") for own in row)) for k, row in enumerate(rows)],
    )
    csv.writer(text, delimiter=separator, quoting=csv.QUOTE_ALL).writerows([("IID", "x", "y"), *rows])
    (tmp_path / "table.csv").write_bytes(text.getvalue().encode(encoding))
    listed, columns = open_table(tmp_path / "table.csv", "trait").load(["x", "y"])
    columns = [read() for read in columns]
    found = zip(listed.iid.to_pylist(), *(column.values.to_pylist() for column in columns))
    assert list(found) == [tuple(own.replace("\n", "") for own in row) for row in rows]


def test_memory_follows_the_wanted_columns(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 1 << 16)
    path, cells = tmp_path / "wide.txt", " 1.25" * 500
    path.write_text(
        '"IID"' + "".join(f' "t{k}"' for k in range(500)) + "".join(f'\n"s{k}"{cells}' for k in range(8000))
    )
    table = open_table(path, "trait")
    table.load(["t7"])
    tracemalloc.start()
    before, (listed, _) = pa.total_allocated_bytes(), table.load(["t7"])
    peak = tracemalloc.get_traced_memory()[1] + pa.total_allocated_bytes() - before
    tracemalloc.stop()
    assert (len(listed), peak < path.stat().st_size / 5) == (8000, True)


def test_a_file_past_the_limit_is_refused_unread(scan, cohort):
    with open(cohort / "huge.tsv", "wb") as file:
        file.truncate(decoding.MAX_BYTES + 1)  # reading these zeros would give another error
    with pytest.raises(InputError, match="past the size limit"):
        scan(pheno=cohort / "huge.tsv")
