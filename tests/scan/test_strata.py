"""A scan by strata, against scans of each group and their meta-analysis."""

import numpy as np
import pandas as pd
import pytest

import skatter
from skatter import InputError


@pytest.fixture
def pheno(cohort):
    """Two large groups, of which one has no case; one person alone; and three in no group."""
    group = np.array(["North", "South"] * 198 + ["Isle", None, None, None], object)
    people = cohort.people.assign(group=group)
    return people.assign(bt=people.bt * (people.group == "North"))[["IID", "qt", "bt", "group"]]


def test_it_is_the_meta_analysis_of_each_groups_scan(scan, cohort, pheno, warned, monkeypatch):
    options = {"pheno": pheno, "traits": None, "tests": "skat", "calibration": "asymptotic", "max_maf": 0.1}
    found = scan(strata="group", out=cohort / "run", **options)
    (store,) = (cohort / "run").rglob("genotypes-*.zarr")  # the strata share one import
    for name in ("North", "South"):
        own = options | {"traits": "qt,bt", "keep": pheno.IID[pheno.group == name], "save_summaries": True}
        alone = scan(store, out=cohort / name, **own)
        pd.testing.assert_frame_equal(
            alone, skatter.read_results(cohort / f"run/strata/group-{name.lower()}")
        )
    pooled = skatter.run_meta(
        [cohort / "North", cohort / "South"], tests="burden,hom-skat,het-skat", max_maf=0.1
    )
    pd.testing.assert_frame_equal(found, pooled)
    assert found.query("trait == 'qt' and test == 'burden'").cochran_q.notna().all()

    statuses = pd.read_csv(cohort / "run/strata/sizes.tsv", sep="\t").set_index(["stratum", "trait"]).status
    assert statuses[statuses != "ok"].to_dict() == {
        ("isle", "qt"): "constant_trait",
        ("isle", "bt"): "too_few_cases",
        ("south", "bt"): "too_few_cases",
    }
    for caution in ("south is not in the meta-analysis of bt", "3 samples are in none"):
        assert caution in warned() and caution in (cohort / "run/manifest.json").read_text()

    monkeypatch.setattr("skatter.scan.worker.job.ScanJob.rows", None)
    pd.testing.assert_frame_equal(scan(strata="group", out=cohort / "run", **options), found)


def test_strata_with_a_trait_each_stay_apart_and_the_genotypes_give_the_sexes(scan, cohort):
    people = cohort.people
    pheno = pd.DataFrame(
        {"IID": people.IID, "his": people.qt.where(people.sex == 1), "hers": people.qt.where(people.sex == 2)}
    )
    genotypes = cohort.write_bed("sexed", sex=people.sex)
    found = scan(genotypes, pheno=pheno, covar=None, traits=None, strata="sex", tests="burden")
    assert found.groupby("trait").n.max().to_dict() == {"his": pheno.his.count(), "hers": pheno.hers.count()}


def test_one_stratum_can_be_scanned_and_its_column_is_no_covariate(scan, cohort, warned):
    found = scan(strata="sex=2", tests="burden")
    expected = scan(keep=cohort.people.IID[cohort.people.sex == 2], covariates="age", tests="burden")
    pd.testing.assert_frame_equal(found, expected)
    assert "collinear" not in warned()


def test_mistakes_are_refused(scan, cohort, pheno):
    with pytest.raises(InputError, match="has no stratum west, only isle, north, south"):
        scan(pheno=pheno, strata="group=west")
    with pytest.raises(InputError, match=r"needs two strata or more, but .* gives north"):
        scan(pheno=pheno, strata="group", keep=pheno.IID[pheno.group == "North"])
