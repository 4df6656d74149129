"""Text inputs as people really save them."""

import gzip
import re

import pandas as pd
import pytest

from skatter import InputError
from skatter.io.text import decoding
from tests.cohorts import assert_same


def each_field(content, change):
    return "".join("\t".join(map(change, line.split("\t"))) + "\n" for line in content.splitlines())


def as_csv(content, separator):
    return each_field(content, lambda field: f'"{field}"' if separator in field else field).replace(
        "\t", separator
    )


SAVED_AS = {
    "gzip": lambda t: gzip.compress(t.encode()),
    "BOM": lambda t: t.encode("utf-8-sig"),
    "UTF-16": lambda t: t.encode("utf-16"),
    "UTF-16 without a mark": lambda t: t.encode("utf-16-be"),
    "a legacy code page": lambda t: ("# Données\n" + t).encode("cp1252"),
    "CRLF": lambda t: t.replace("\n", "\r\n"),
    "CR": lambda t: t.replace("\n", "\r"),
    "no last newline": lambda t: t.rstrip(),
    "spaces": lambda t: t.replace("\t", "   "),
    "tabs and spaces": lambda t: re.sub(r"\t([^\t]*\n)", r" \1", t),
    "commas": lambda t: as_csv(t, ","),
    "commas and spaces": lambda t: t.replace("\t", ", "),
    "semicolons and decimal commas": lambda t: as_csv(re.sub(r"(\d)\.(\d)", r"\1,\2", t), ";"),
    "quotes": lambda t: each_field(t, lambda field: f'"{field}"'),
    "quoted CSV": lambda t: each_field(t, lambda field: f'"{field}"').replace("\t", ","),
    "padding": lambda t: each_field(t, lambda field: f" {field} "),
    "blank rows": lambda t: "\n" + t.replace("\n", "\n\n \t\n", 3) + "\t\t\n",
    "trailing separators": lambda t: t.replace("\n", "\t\t\n"),
    "a title": lambda t: "Export\n\n" + t,
    "a padded title": lambda t: "Study report\t\t\n\t\t\n" + t,
    "a title with spaces": lambda t: "Study data, exported on 1 May\n" + t,
    "a lower-case header": lambda t: t.replace("FID\tIID", "#fid\tiid"),
    "an upper-case header": lambda t: t.replace("qt", "QT").replace("age", "AGE"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_resaved_files_give_the_same_result(scan, cohort, form):
    cohort.people.loc[3, "qt"] = None
    cohort.save().table(
        "weights.txt", cohort.variants[["id"]].assign(weight=cohort.variants.position / 7), header=False
    )
    files = {
        "pheno": "pheno.tsv",
        "covar": "covar.tsv",
        "sets": "sets.txt",
        "anno": "anno.txt",
        "masks": "masks.txt",
        "weights": "weights.txt",
    }
    options = {option: cohort / name for option, name in files.items()}
    wanted = scan(**options)
    for path in options.values():
        content = SAVED_AS[form](path.read_text())
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    assert_same(scan(**options), wanted)


def test_parquet_xlsx_r_and_dataframes(scan, cohort):
    wanted, people = scan(), cohort.people
    people.to_parquet(cohort / "traits.parquet")
    people.to_excel(cohort / "traits.xlsx", startrow=2, index=False)
    from_r = people.to_csv(sep=" ", quoting=2).removeprefix('"" ')
    cohort.text("r.txt", re.sub(r"^(\d+)", r'"\1"', from_r, flags=re.MULTILINE))
    for pheno in (
        cohort / "traits.parquet",
        cohort / "traits.xlsx",
        cohort / "r.txt",
        people.set_index("IID").qt,
    ):
        assert_same(scan(pheno=pheno), wanted)
    assert_same(
        scan(
            pheno=people.rename(columns={"IID": "barcode"}),
            id_column="barcode",
            covar=None,
            covariates="age,sex",
        ),
        wanted,
    )


def test_a_total_row_and_a_column_of_remarks_change_nothing(scan, cohort, caplog):
    wanted = scan(traits=None)
    table = cohort.people[["FID", "IID", "qt", "bt"]].assign(remarks="checked")
    table.loc[400] = ["Total", "", table.qt.sum(), table.bt.sum(), ""]
    assert_same(scan(pheno=cohort.table("totals.tsv", table), traits=None), wanted)
    assert "column remarks is text" in caplog.text


def test_labels_and_levels_that_vary_in_spelling(scan, cohort, caplog):
    wanted = scan(anno=cohort / "anno.txt", mask_labels="LoF")
    cohort.variants.loc[3, "label"] = "LOF"
    assert_same(scan(anno=cohort.save() / "anno.txt", mask_labels="LoF"), wanted)
    assert len(set(scan(anno=cohort / "anno.txt", mask_labels="LoF,LOF", keep_sets="G0").n_variants)) == 2
    scan(covar=cohort.people.assign(site=["Malmo", *["Malmö", "Lund", "LUND"] * 133]), covariates="site")
    assert all(text in caplog.text for text in ("site (3 levels)", "such as 'malmo', have one sample"))


def test_numbered_categories_and_column_ranges(scan, cohort):
    people = cohort.people.assign(
        site=cohort.people.index % 3, PC1=cohort.people.index % 3 == 1, PC2=cohort.people.index % 3 == 2
    )
    assert_same(
        scan(covar=people, covariates="age", categorical="site"), scan(covar=people, covariates="age,PC{1:2}")
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda t: t.replace("\nF4\tI4\t", "\nF4\tI4\tabout "),
            r"line 6, column age: 'about .*' is not a number",
        ),
        (lambda t: t.replace("\nF4\tI4\t", "\nF4\tI4\t1\t"), "line 6: it has 5 fields but the header has 4"),
        (lambda t: t[:-4], "line 401: it has 3 fields.*truncated"),
        (lambda t: t.replace("\nF4\t", '\n"F4\t'), "line 6: a quote is opened"),
        (lambda t: t.replace("sex", "age"), "columns 3 and 4 are both named"),
        (lambda t: re.sub(r"-?\d\.\d+", "1,234", t), "could be a decimal mark or group thousands"),
        (lambda t: t.replace("FID\tIID", "clan\tbarcode"), "read as a table of samples, but has no header"),
        (lambda t: t.replace("\nF", "\nX"), r"no sample of .*'X0 I0'.*'F0 I0'"),
        (lambda t: re.sub(r"(I\d+)\t[^\t]+", r"\1\tbarcode\1", t), "400 levels in 400 rows.*look like IDs"),
    ],
)
def test_an_ambiguous_table_gets_a_message(scan, cohort, change, message):
    with pytest.raises(InputError, match=f"covar.tsv.*{message}|{message}"):
        scan(covar=cohort.text("covar.tsv", change((cohort / "covar.tsv").read_text())))


def test_limits(scan, cohort, monkeypatch):
    for name, value in (("BOMB_BYTES", 1 << 20), ("MAX_LINE_BYTES", 1 << 16), ("BLOCK_BYTES", 1 << 16)):
        monkeypatch.setattr(decoding, name, value)
    for content, message in (
        (gzip.compress(b"IID qt\n" + b"a 1\n" * 5_000_000), "past the size limit"),
        (b"IID qt\n" + b"x" * 10**6, "longer than the limit"),
        (gzip.compress((cohort / "pheno.tsv").read_bytes())[:500], "truncated or damaged"),
        ((cohort / "cohort.bed").read_bytes()[3:] + b"\0", "binary or damaged"),
        ((cohort / "cohort.bed").read_bytes(), "this is a PLINK genotype file"),
    ):
        (cohort / "bad").write_bytes(content)
        with pytest.raises(InputError, match=message):
            scan(pheno=cohort / "bad")
    with pytest.raises(InputError, match="may have 500 levels"):
        scan(
            covar=pd.concat([cohort.people, pd.DataFrame({"IID": range(5000)})]).assign(
                site=[f"s{k % 600}" for k in range(5400)]
            ),
            covariates="site",
        )
