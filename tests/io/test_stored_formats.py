"""What a release wrote opens whole in every later one. Never regenerate tests/data/format-1."""

import shutil

import numpy as np
import pandas as pd
import pytest

import skatter
from skatter.io.runs.run_folder import RunFolder
from skatter.report.page import write_report
from tests.cohorts import DATA, assert_same

OPTIONS = {
    "pheno": "pheno.tsv",
    "covariates": "age",
    "anno": "anno.txt",
    "bootstraps": 200,
    "save_summaries": True,
}


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DATA / "format-1", tmp_path / "copy"))


def test_the_store():
    np.testing.assert_array_equal(
        skatter.open_genotypes("store").call_dosage.values, np.loadtxt("dosages.txt")
    )


@pytest.mark.parametrize("name", ["scan", "meta"])
def test_run_folders_open_and_report(name):
    assert_same(
        skatter.read_results(name),
        pd.read_csv(f"{name}/results.tsv", sep="\t").astype(
            {"n": "Int64", "n_variants": "Int64", "mac": float}
        ),
    )
    assert RunFolder(name).status()["state"] == "finished"
    write_report(RunFolder(name))
    assert "G1" in RunFolder(name).folder.read("report.html").decode()


def test_a_run_resumes_from_its_plan_and_models(client, caplog):
    wanted = skatter.read_results("scan")
    RunFolder("scan").folder.remove("parts/00001.parquet")
    assert_same(skatter.run_scan("store", out="scan", client=client, **OPTIONS), wanted)
    assert "Resuming: 1 of 2" in caplog.text


def test_summaries(client):
    assert_same(skatter.run_meta(["scan/summaries"], client=client), skatter.read_results("meta"))
