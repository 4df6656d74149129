import os
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import stats

import skatter
from skatter.cli.main import app
from skatter.exporting.saige import _p_values as saige_p_values
from tests.cohorts import DATA, ROOT
from tests.test_promises import RELEASE, unpack

VALIDATOR = os.environ.get("GWAS_CATALOG_PYTHON")


def read(path, **options):
    return pd.read_csv(path, **{"sep": "\t"} | options)


def rows_of(run, trait, name="results"):
    rows = pd.read_parquet(run / f"{name}.parquet")
    return rows[(rows.trait == trait) & rows.p.notna()]


def assert_close(found, wanted):
    assert len(wanted)
    np.testing.assert_allclose(np.array(found, float), np.array(wanted, float), 1e-9)


def test_tsv_has_the_runs_own_bytes(run, tmp_path):
    files = skatter.export(run, tmp_path)
    assert files.file.tolist() == ["results.tsv", "hits.tsv", "single_variants.tsv", "report.html"]
    for name, n_rows in zip(files.file[:3], files.rows):
        assert (tmp_path / name).read_bytes() == (run / name).read_bytes()
        assert n_rows == len(read(run / name)) > 0


def test_saige_has_each_masks_tests_side_by_side(run, tmp_path, warned):
    app(["export", str(run), "--format", "saige", "--out", str(tmp_path)], standalone_mode=False)
    found, rows = read(tmp_path / "bt.gene.txt.gz"), rows_of(run, "bt")
    assert " ".join(found) == (
        "Region Group max_MAF Pvalue Pvalue_Burden Pvalue_SKAT BETA_Burden SE_Burden MAC MAC_case "
        "MAC_control Number_rare Number_ultra_rare"
    )
    assert "MAC_case" not in read(tmp_path / "qt.gene.txt.gz")
    masks, burdens = found[found.Group != "Cauchy"], rows[rows.test == "burden"]
    for column, test in {"Pvalue": "skato", "Pvalue_SKAT": "skat", "Pvalue_Burden": "burden"}.items():
        assert_close(masks[column], rows.p[rows.test == test])
    assert masks[["Region", "Group"]].values.tolist() == burdens[["set", "mask"]].values.tolist()
    assert_close(
        masks[["max_MAF", "BETA_Burden", "SE_Burden", "MAC", "Number_rare"]],
        burdens[["max_maf", "beta", "se", "mac", "n_variants"]],
    )
    assert_close(found.Pvalue[found.Group == "Cauchy"], rows.p[rows.test == "cauchy"])
    for named in (
        "these tests: acat-v",
        "no file: rare",
        "columns: MAC_case, MAC_control",
        "rho",
        "no p-value",
    ):
        assert named in warned()


def test_saige_keeps_a_p_value_below_the_smallest_double():
    rows = pa.table(
        {"p": [0.25, None, sys.float_info.min], "mlog10p": [np.log10(4), None, 400 - np.log10(2.5)]}
    )
    assert saige_p_values(rows).to_pylist() == ["0.25", None, "2.5e-400"]


def test_the_variants_frequencies_and_effects_are_of_the_stated_allele(scanned, run, tmp_path):
    skatter.export(run, tmp_path, format="saige")
    skatter.export(run, tmp_path, format="regenie")
    saige, regenie = read(tmp_path / "qt.variant.txt.gz"), read(tmp_path / "variants_qt.regenie", sep=" ")
    assert {*saige.Allele2} == {"A", "G"}
    for ours, theirs in zip(saige[saige.CHR != "X"].itertuples(), regenie.itertuples()):
        calls = scanned.genotypes[:, scanned.variants.id.tolist().index(ours.MarkerID)]
        calls = calls if ours.Allele2 == "G" else 2 - calls
        filled = np.nan_to_num(calls, nan=np.nanmean(calls))
        design = np.column_stack([filled, np.ones(len(calls)), scanned.people.age])
        beta = np.linalg.lstsq(design, scanned.people.qt)[0][0]
        wanted = np.nanmean(calls) / 2, beta, np.nansum(calls), np.isnan(calls).mean()
        np.testing.assert_allclose(
            [ours.AF_Allele2, ours.BETA, ours.AC_Allele2, ours.MissingRate], wanted, 1e-5
        )
        assert (ours.Allele2, ours.AF_Allele2, ours.BETA) == (theirs.ALLELE1, theirs.A1FREQ, theirs.BETA)
        assert np.isfinite(calls).sum() == theirs.N
    binary = read(tmp_path / "bt.variant.txt.gz")
    assert {*binary.N_case} == {scanned.people.bt.sum()} == {*(1000 - binary.N_ctrl)}


def test_regenie_has_every_tested_row_under_its_names(run, tmp_path, warned):
    skatter.export(run, tmp_path, format="regenie")
    found, rows = read(tmp_path / "sets_qt.regenie", sep=" ", skiprows=1), rows_of(run, "qt")
    assert (tmp_path / "sets_qt.regenie").read_text().splitlines()[:2] == [
        '##MASKS=<LoF="LoF";missense;LoF="missense,LoF">',
        "CHROM GENPOS ID ALLELE0 ALLELE1 A1FREQ N TEST BETA SE CHISQ LOG10P EXTRA",
    ]
    assert_close(
        found[["GENPOS", "N", "BETA", "SE", "LOG10P"]], rows[["start", "n", "beta", "se", "mlog10p"]]
    )
    assert_close(found.CHISQ, stats.chi2.isf(rows.p, 1))
    assert dict(zip(rows.test, found.TEST)) == {
        **{"burden": "ADD", "skat": "ADD-SKAT", "skato": "ADD-SKATO"},
        **{"acat-v": "ADD-ACATV", "cauchy": "ADD-CAUCHY"},
    }
    assert {"LDLR.missense;LoF.0.02", "LDLR.LoF.all", "LDLR"} <= {*found.ID}
    assert {*found.CHROM} == {1, 23}
    assert "REGENIE lacks: ADD-CAUCHY" in warned()


def test_the_catalog_gets_only_names_that_it_takes(run, tmp_path, warned):
    skatter.export(run, tmp_path, format="gwas-catalog")
    found, rows = read(tmp_path / "qt.tsv"), rows_of(run, "qt").query("set != 'C1orf112'")
    assert found.hgnc_symbol.tolist() == rows.set.tolist()
    assert_close(
        found[["p_value", "beta", "standard_error", "base_pair_start", "base_pair_end", "n", "n_snps"]],
        rows[["p", "beta", "se", "start", "end", "n", "n_variants"]],
    )
    assert {*found.chromosome} == {1, 23}
    assert "as hgnc_symbol are left out: C1orf112" in warned()


@pytest.fixture
def awkward(scan, cohort):
    """A run with awkward names, and a set of one variant."""
    ids, people = cohort.variants.id.tolist(), cohort.people
    sets = {"LDLR(ENSG00000130164)": ids[:6], "ENSG00000169174.11": ids[7:8], "no gene": ids[8:20]}
    scan(
        pheno=people.assign(**{"../a b": people.qt, "_._A_b": -people.qt}),
        traits=["../a b", "_._A_b"],
        sets=sets,
        out=cohort / "run",
    )
    return cohort / "run"


def test_awkward_names_are_mended_and_named(awkward, tmp_path, warned):
    files = skatter.export(awkward, tmp_path / "out", format="gwas-catalog")
    assert dict(zip(files.trait[:2], files.file)) == {"../a b": "_._a_b.tsv", "_._A_b": "_._A_b_.tsv"}
    found = read(tmp_path / "out" / files.file[0])
    assert {*found.ensembl_gene_id} == {"ENSG00000130164", "ENSG00000169174"}
    assert (found.base_pair_end > found.base_pair_start).all()
    files = skatter.export(awkward, tmp_path / "out", format="regenie")
    assert "no_gene.all.all" in {*read(tmp_path / "out" / files.file[0], sep=" ", skiprows=1).ID}
    for named in (
        "../a b as _._a_b",
        "its start: ENSG00000169174.11",
        "left out: no gene",
        "column: no gene",
    ):
        assert named in warned()


@pytest.mark.skipif(not VALIDATOR, reason="needs GWAS_CATALOG_PYTHON, a Python with gwascatalog-sumstatlib")
@pytest.mark.parametrize("hidden", [None, 21])
def test_the_catalogs_validator_accepts_the_export(run, awkward, tmp_path, hidden):
    for each in (run, awkward):
        skatter.export(each, tmp_path / "out", format="gwas-catalog", hide_counts_below=hidden)
    files = list((tmp_path / "out").glob("*.tsv"))
    done = subprocess.run(
        [VALIDATOR, "-I", ROOT / "validation" / "gwas_catalog.py", *files], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout.count("accepted")) == (0, 5), done.stdout


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    first, second = tmp_path_factory.mktemp("first"), tmp_path_factory.mktemp("second")
    unpack(RELEASE, first)
    unpack(DATA / "release-0.2.0", second)
    return [
        DATA / "format-1" / "scan",
        DATA / "format-2" / "scan",
        first / "finished" / "meta",
        second / "finished",
    ]


@pytest.mark.parametrize("format", ["tsv", "saige", "regenie", "gwas-catalog"])
def test_released_scans_and_meta_analyses_export(released, tmp_path, format):
    for number, folder in enumerate(released):
        hidden = 21 if format == "tsv" else None
        files = skatter.export(folder, tmp_path / str(number), format=format, hide_counts_below=hidden)
        rows = skatter.read_results(folder)
        rows = rows if format == "tsv" else rows[(rows.trait == files.trait[0]) & rows.p.notna()]
        is_regenie = format == "regenie"
        found = read(tmp_path / str(number) / files.file[0], sep="\t "[is_regenie], skiprows=int(is_regenie))
        if format == "saige":
            assert_close(found.Pvalue_Burden.dropna(), rows.p[rows.test == "burden"])
        else:
            assert_close(found["LOG10P" if is_regenie else "mlog10p"], rows.mlog10p)


def test_a_run_without_its_gathered_tables_or_its_parts_exports_the_same(run, tmp_path, monkeypatch):
    skatter.export(run, tmp_path / "whole", format="saige")
    monkeypatch.setattr("skatter.exporting.export.OPEN_FILES", 2)
    monkeypatch.setattr("skatter.runs.tiles.WINDOW_SETS", 2)
    for name, absent in {"tiles": ("results.*", "single_variants.*"), "tables": ("*parts", "shared")}.items():
        copy = shutil.copytree(run, tmp_path / name, ignore=shutil.ignore_patterns(*absent))
        for file in skatter.export(copy, tmp_path / f"{name}-out", format="saige").file:
            assert (tmp_path / f"{name}-out" / file).read_bytes() == (tmp_path / "whole" / file).read_bytes()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"format": "plink"}, "--format must be one of tsv, saige, regenie, gwas-catalog"),
        ({"hide_counts_below": 0}, "--hide-counts-below"),
    ],
)
def test_a_bad_option_is_an_error_and_nothing_is_written(run, tmp_path, options, message):
    with pytest.raises(skatter.InputError, match=message):
        skatter.export(run, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_an_export_cannot_replace_a_runs_files(run):
    with pytest.raises(skatter.InputError, match="holds a run"):
        skatter.export(run, run, hide_counts_below=21)


def test_a_run_that_a_format_can_hold_nothing_of_is_an_error(scan, cohort):
    scan(sets={"gene one": cohort.variants.id[:6]}, tests="acat-v", out=cohort / "run")
    for format, message in {"saige": "none of the tests", "gwas-catalog": "such as 'gene one'"}.items():
        with pytest.raises(skatter.InputError, match=message):
            skatter.export(cohort / "run", cohort / "out", format=format)
