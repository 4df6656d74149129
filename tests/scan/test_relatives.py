"""Scans with --kinship and --variance-groups."""

import shutil

import numpy as np
import pandas as pd
import pytest

import skatter
from tests.cohorts import DATA, assert_same


@pytest.fixture
def scan(tmp_path, monkeypatch, client):
    monkeypatch.chdir(shutil.copytree(DATA / "families", tmp_path / "families"))
    usual = {"pheno": "pheno.tsv", "covar": "covar.tsv", "sets": "genes.setid", "traits": "qt"}
    usual |= {"kinship": "kinship.kin0", "client": client, "report": False}
    return lambda genotypes="cohort.bed", **options: skatter.run_scan(genotypes, **(usual | options))


def test_the_log_and_report_give_the_variance_components(scan, caplog, tmp_path):
    scan(traits="qt,bt", out=tmp_path / "run", report=True)
    assert "Variance components of qt: residual variance" in caplog.text
    assert "Variance components of bt: genetic variance" in caplog.text
    assert (tmp_path / "run" / "report.html").read_text().count(
        ", heritability 0."
    ) == 4  # a table and the log


@pytest.mark.parametrize("trait", ["qt", "bt"])
def test_one_studys_summaries_give_its_own_results(scan, client, trait):
    own = scan(traits=trait, out="run", save_summaries=True, calibration="asymptotic").dropna(subset="p")
    pooled = skatter.run_meta(["run"], tests="burden,hom-skat,hom-skato", client=client).dropna(subset="p")
    np.testing.assert_allclose(pooled.mlog10p, own.mlog10p, atol=1e-6)


def test_conditioning_is_a_covariate(scan):
    calls = skatter.import_genotypes("cohort.bed", "store").compute()
    chosen = int(
        calls.call_dosage.fillna(0)
        .std("samples")
        .where(calls.call_dosage.notnull().all("samples"))
        .argmax("variants")
    )
    name, column = calls.variant_id.values[chosen], calls.call_dosage.values[chosen]
    covar = pd.read_csv("covar.tsv", sep="\t").merge(pd.DataFrame({"IID": calls.sample_id, "lead": column}))
    assert_same(
        scan("store", condition=name), scan("store", covar=covar, remove_variants=name), tolerance=1e-5
    )


@pytest.mark.parametrize("trait", ["qt", "bt"])
def test_predictions_of_zero_change_nothing(scan, trait, tmp_path):
    people = pd.read_csv("cohort.fam", sep=r"\s+", header=None)
    lines = [["FID_IID", *(people[0] + "_" + people[1])], *([k, *[0] * len(people)] for k in range(1, 24))]
    (tmp_path / "zero.loco").write_text("".join(" ".join(map(str, line)) + "\n" for line in lines))
    (tmp_path / "pred.list").write_text(f"{trait} {tmp_path / 'zero.loco'}\n")
    options = {"traits": trait, "calibration": "asymptotic"}
    assert_same(scan(loco=tmp_path / "pred.list", **options), scan(**options), tolerance=1e-6)


def test_a_changed_list_of_samples_is_another_run(scan):
    scan(kinship="kinship.grm.sp", out="run")
    people = pd.read_csv("kinship.grm.id", sep=r"\s+", header=None)
    people[::-1].to_csv("kinship.grm.id", sep="\t", header=False, index=False)
    with pytest.raises(skatter.InputError, match="the kinship input has changed"):
        scan(kinship="kinship.grm.sp", out="run")


def test_a_pedigree_without_kinship_is_warned_of(scan, warned, caplog):
    scan()
    assert "taken as unrelated" not in warned()
    scan(kinship=None)
    assert "cohort.fam lists" in warned()
    skatter.import_genotypes("cohort.bed", "store")
    scan("store", kinship=None)
    assert "imported from cohort.bed, whose pedigree lists" in warned()


def test_groups_need_no_kinship_and_are_no_trait(scan, caplog):
    pheno = pd.read_csv("pheno.tsv", sep="\t")[["IID", "qt_het", "ancestry"]]
    results = scan(pheno=pheno, traits=None, kinship=None, variance_groups="ancestry")
    assert set(results.trait) == {"qt_het"}
    assert "residual variance in afr" in caplog.text
    pheno.loc[:4, "ancestry"] = "other"
    with pytest.raises(skatter.InputError, match=r"group 'other' has \d analysed samples"):
        scan(pheno=pheno, traits=None, variance_groups="ancestry")


def test_auto_uses_the_relatives_that_it_finds(cohort, client, caplog):
    rng = np.random.default_rng(0)
    array = cohort.make(cohort / "array", genes=250)
    array.variants["chrom"] = "3"
    array.variants["id"] = "rs" + array.variants.index.astype(str)
    array.genotypes = rng.binomial(2, 0.4, array.genotypes.shape).astype(float)
    array.genotypes[1:60:2] = array.genotypes[:60:2]
    options = {"pheno": cohort / "pheno.tsv", "sets": cohort / "sets.txt", "client": client, "report": False}
    genotypes = [cohort / "cohort.bed", array.write_bed("common")]
    found = skatter.run_scan(genotypes, kinship="auto", out=cohort / "run", **options)
    assert "60 of 400 samples have one" in caplog.text
    assert_same(found, skatter.run_scan(genotypes, kinship=cohort / "run" / "kinship.kin0", **options))
    edited = (cohort / "run/kinship.kin0").read_text() + "\n"
    cohort.text("run/kinship.kin0", edited)
    with pytest.raises(
        skatter.InputError, match=r"would replace .*kinship\.kin0, which is not as skatter wrote"
    ):
        skatter.run_scan(genotypes, kinship="auto", out=cohort / "run", overwrite=True, **options)
    assert (cohort / "run/kinship.kin0").read_text() == edited
