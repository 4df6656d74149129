"""Whatever the user gave is used, and whatever is lost is counted."""

import numpy as np
import pytest

import skatter
from skatter import InputError
from skatter.cli.main import app
from tests.cohorts import assert_same


def test_repeated_options_add_up(scan, cohort, monkeypatch):
    monkeypatch.chdir(cohort.folder)
    people, v = cohort.people, cohort.variants
    for name, table in {
        "qt1": people[["IID", "qt"]][:250],
        "qt2": people[["IID", "qt"]][200:],
        "age": people[["IID", "age"]],
        "sex": people[["IID", "sex"]],
        "gone1": people[["IID"]][:10],
        "gone2": people[["IID"]][10:20],
        "sets1": v[["set", "id"]][:18],
        "sets2": v[["set", "id"]][18:],
        "anno1": v[["id", "set", "label"]][:30],
        "anno2": v[["id", "set", "label"]][30:],
    }.items():
        cohort.table(name, table)
    cohort.text("mask1", "lof LoF")
    cohort.text("mask2", "coding LoF,missense")
    cohort.text("first", "G0")
    line = """scan cohort.bed --pheno qt1 --pheno qt2 --covar age --covar sex --remove gone1 --remove gone2
        --sets sets1 --sets sets2 --anno anno1 --anno anno2 --masks mask1 --masks mask2 --keep-sets first
        --keep-sets G1,G2 --tests burden --tests skat --max-maf 0.05 --max-maf 0.5 --out run --no-report"""
    app(line.split(), standalone_mode=False)
    options = {"anno": "anno.txt", "masks": "masks.txt", "max_maf": "0.05,0.5", "tests": "burden,skat"}
    assert_same(skatter.read_results("run"), scan(pheno=people[20:], remove_sets="G3", **options))
    with pytest.raises(InputError, match="--seed takes one value, and is given 2 times"):
        app([*line.split(), "--seed", "1", "--seed=2"], standalone_mode=False)


def test_two_tables_may_not_disagree(scan, cohort):
    other = cohort.table(
        "other.tsv", cohort.people.assign(qt=cohort.people.qt.mask(cohort.people.index == 5, 7))
    )
    with pytest.raises(
        InputError, match=r"other.tsv, line 7, column qt: '7.0' disagrees with .*pheno.tsv, line 7"
    ):
        scan(pheno=[cohort / "pheno.tsv", other])


def test_an_option_that_no_test_uses_draws_a_warning(scan, warned):
    scan(kernel="ibs", rare_maf=0.01, tests="cmc")
    assert warned() == "--kernel has no effect, since no test in --tests uses it"


def test_lost_samples_are_counted_by_cause(scan, cohort, caplog):
    people = cohort.people.copy()
    people.loc[:9, "age"] = people.loc[5:19, "qt"] = np.nan
    found = scan(pheno=people, covar=people, covariates="age", remove=cohort.text("gone.txt", "I399\nI398\n"))
    assert set(found.n) == {378}
    for text in (
        "--remove removes 2, and leaves 398",
        "age is missing for 10 of 398",
        "378 samples; 10 of 388 lack it",
    ):
        assert text in caplog.text


def test_lost_variants_are_counted_by_cause(scan, cohort, caplog, warned):
    cohort.genotypes[:] = np.arange(400)[:, None] % 100 == np.arange(48)
    cohort.genotypes[:100, :7], cohort.genotypes[:, 7:9], cohort.genotypes[:40, 9:12] = np.nan, 0, 1
    records = cohort.records()
    records[12][5] = "LowQual"
    scan(cohort.write_vcf("lossy.vcf", records), max_maf=0.01, remove_variants=records[13][2])
    counts = (
        "34 are tested, 7 are missing in 15% of samples or more, 2 do not vary, 3 are above the MAF limit"
    )
    assert f"of 48 in the sets, {counts}, 1 failed FILTER, 1 are removed by --remove-variants" in warned()


def test_testing_nothing_draws_a_warning(scan, warned):
    assert set(scan(max_maf=0.001).status) == {"no_variants"}
    assert all(text in warned() for text in ("one copy has MAF 0.0013", "nothing was tested"))


def test_an_unusable_trait_gets_a_status_and_the_others_go_on(scan, cohort):
    people = cohort.people
    traits = {
        "no_samples": np.nan,
        "constant_trait": 3.5,
        "too_few_samples": people.qt.where(people.index < 3),
        "too_few_cases": 1 * (people.index < 3),
        "explained": 2 * people.age,
    }
    found = scan(pheno=people[["IID", "qt"]].assign(**traits), traits=None)
    assert_same(found[found.trait == "qt"], scan())
    statuses = {name: name for name in traits} | {"qt": "ok", "explained": "constant_trait"}
    assert dict(zip(found.trait, found.status)) == statuses


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        (
            {"traits": "qt,bt", "rank_normal": True},
            "--rank-normal has no effect on bt: it is for quantitative",
        ),
        ({"traits": "bt", "rank_normal_residuals": True}, "--rank-normal-residuals has no effect on bt"),
        ({"traits": "qt,bt", "calibration": "saddlepoint"}, "--calibration saddlepoint has no effect on qt"),
        ({"bootstraps": 500}, "--bootstraps has no effect"),
        ({"ordered": "low<high"}, "--ordered low<high has no effect"),
        ({"tests": "burden-max", "weights": "flat"}, "--weights has no effect"),
    ],
)
def test_an_option_that_a_trait_ignores_says_so(scan, warned, options, warning):
    scan(**options)
    assert warning in warned() and warned().count("no effect") == 1


def test_variance_groups_remove_nobody_from_a_binary_trait(scan, cohort):
    site = np.where(np.arange(400) < 5, "tiny", np.resize(["north", "south", None], 400))
    people = cohort.people.assign(site=site, large=np.where(site == "tiny", "north", site))
    assert_same(scan(pheno=people, traits="bt", variance_groups="site"), scan(traits="bt"))
    sizes = scan(pheno=people, traits="qt,bt", variance_groups="large").groupby("trait").n.max()
    assert sizes.to_dict() == {"qt": people.large.notna().sum(), "bt": 400}
    assert skatter.fit_null(people.bt, variance_groups=people.site).n == 400
