import re
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import skatter
from skatter import InputError
from skatter.stats.distributions import covariance
from skatter.stats.meta.association import reml_variance
from tests.cohorts import Cohort, assert_same

BOUNDS = (0, 700, 1700, 3000)


@pytest.fixture
def cohort(tmp_path):
    return Cohort.make(tmp_path, n=3000)


@pytest.fixture
def meta():
    return lambda studies, **options: skatter.run_meta(studies, report=False, **options)


@pytest.fixture
def study(scan, cohort):
    def run(number, bed=None, **options):
        genotypes = cohort.write_bed(f"study{number}", slice(*BOUNDS[number : number + 2]), **(bed or {}))
        scan(
            genotypes,
            **{
                "save_summaries": True,
                "out": cohort / f"s{number}",
                "overwrite": True,
                "calibration": "asymptotic",
                **options,
            },
        )
        return cohort / f"s{number}"

    return run


@pytest.mark.parametrize("trait", ["qt", "bt"])
def test_one_study_equals_its_scan(study, meta, cohort, trait):
    folder = study(2, traits=trait, anno=cohort / "anno.txt", masks=cohort / "masks.txt", max_maf="0.02,0.5")
    own = skatter.read_results(folder)
    for tests in (
        "burden,hom-skat,hom-skato",
        "burden-re,het-skat,het-skato",
        "burden,hom-skat,fisher",
        "burden,hom-skat,stouffer",
    ):
        assert_same(
            meta([folder], tests=tests, max_maf="0.02,0.5"),
            own,
            ("set", "mask", "status", "mlog10p", "beta", "n", "n_variants", "mac"),
            1e-6,
        )


@pytest.mark.parametrize(("trait", "tolerance"), [("bt", 1e-6), ("qt", 0.02)])
def test_a_split_cohort_matches_the_joint_analysis(study, meta, scan, cohort, trait, tolerance):
    """Exactly for a binary trait. For a quantitative one, each study estimates its own residual variance."""
    cohort.genotypes = np.nan_to_num(cohort.genotypes)
    which = np.searchsorted(BOUNDS, np.arange(3000), "right")
    cohort.people["qt"] += 0.15 * cohort.gene("G0") @ (cohort.gene("G0").mean(0) < 0.1)
    if trait == "qt":
        for k in (1, 2, 3):
            design = np.column_stack([np.ones(3000), cohort.covariates])[which == k]
            own = cohort.people.qt[which == k]
            cohort.people.loc[which == k, "qt"] = own / np.sqrt(
                np.linalg.lstsq(design, own)[1][0] / (len(own) - 3)
            )
    cohort.save()
    specific = {
        f"{name}{k}": (which == k) * values
        for k in (1, 2, 3)
        for name, values in (("study", 1), ("age", cohort.people.age), ("sex", cohort.people.sex))
    }
    joint = scan(traits=trait, covar=cohort.people[["IID"]].assign(**specific), calibration="asymptotic")
    assert_same(
        meta([study(k, traits=trait) for k in range(3)], tests="burden,hom-skat,hom-skato"),
        joint,
        ("mlog10p", "beta", "mac"),
        min(tolerance, 1e-6),
    )


def test_studies_may_differ_in_alleles_contigs_variants_and_sets(study, meta, cohort, caplog):
    wanted = meta([study(0), study(1, {"chosen": slice(3, 40)})], tests="all")
    renamed = {
        "chosen": slice(3, 40),
        "swap": True,
        "chromosome": ("chr" + cohort.variants.chrom)[3:40],
        "sid": [f"rs{k}" for k in range(37)],
    }
    pd.testing.assert_frame_equal(meta([study(0), study(1, renamed)], tests="all"), wanted)
    assert "37 matched across studies, of which 37 were flipped; 0 conflicted" in caplog.text
    other = study(1, {"allele_1": ["T", *"G" * 47]}, keep_sets="G0,G1")
    results = meta([study(0), other], tests="burden")
    assert (list(results.n_studies), list(results.direction.str[1] == "?")) == (
        [2, 2, 1, 1],
        [False, False, True, True],
    )
    assert "2 conflicted" in caplog.text


def test_masks_and_limits_apply_at_meta_time(study, meta, cohort):
    plain = [study(k, anno=cohort / "anno.txt", max_maf=0.001, collapse_mac=20) for k in range(2)]
    results = meta(plain, masks=cohort / "masks.txt", max_maf=0.05, tests="burden")
    calls = np.where(np.nanmean(cohort.genotypes, 0) > 1, 2 - cohort.genotypes, cohort.genotypes)[:1700]
    frequency = np.nanmean(calls, 0) / 2
    members = (frequency <= 0.05) & (frequency > 0) & (cohort.variants.label == "LoF")
    assert list(results[results["mask"] == "lof"].n_variants) == list(
        members.groupby(cohort.variants.set).sum()
    )


def test_the_tests_that_combine_studies_results(study, meta):
    folders = [study(k, weights="flat") for k in range(3)]
    own = pd.concat(map(skatter.read_results, folders)).groupby(["set", "test"])
    for name, rows in meta(folders, tests="burden-re,fisher,stouffer", weights="flat").groupby("set"):
        burdens = own.get_group((name, "burden"))
        skatos = own.get_group((name, "skato"))
        b = burdens.beta.to_numpy()
        v = burdens.se.to_numpy() ** 2

        def restricted(tau2, b=b, v=v):
            w = 1 / (v + tau2)
            return -np.log(w).sum() + np.log(w.sum()) + w @ (b - np.average(b, weights=w)) ** 2

        w = 1 / (v + optimize.minimize_scalar(restricted, bounds=(0, 1), options={"xatol": 1e-12}).x)
        q = (b - np.average(b, weights=1 / v)) ** 2 @ (1 / v)
        wanted = [
            stats.chi2.sf((w @ b) ** 2 / w.sum(), 1),
            stats.combine_pvalues(skatos.p).pvalue,
            stats.combine_pvalues(skatos.p, "stouffer", weights=np.sqrt(skatos.n.to_numpy(float))).pvalue,
        ]
        assert list(rows.p) == pytest.approx(wanted, rel=1e-4)
        assert (rows.cochran_q.iloc[0], rows.i2.iloc[0]) == pytest.approx((q, max(0, 1 - 2 / q)))
        assert rows.direction.iloc[0] == "".join(np.where(b > 0, "+", "-"))


@given(st.floats(-50, 50), st.floats(1e-3, 10), st.floats(1e-3, 10), st.sampled_from([1e-8, 1, 1e8]))
def test_the_variance_between_two_studies_has_a_closed_form(difference, first, second, unit):
    found = reml_variance(np.array([0, difference]) * unit, np.array([first, second]) * unit**2) / unit**2
    assert first + found == pytest.approx(first + max(0, (difference**2 - first - second) / 2), rel=1e-11)


def test_one_group_is_the_homogeneous_test(study, meta):
    folders = [study(k) for k in range(3)]
    assert_same(
        meta(folders, tests="het-skat,het-skato", groups="a,a,a"),
        meta(folders, tests="hom-skat,hom-skato"),
        ("mlog10p",),
    )


def test_large_sets_stay_sparse(study, meta, monkeypatch):
    wanted = meta([study(k) for k in range(2)])
    monkeypatch.setattr(covariance, "DENSE_LIMIT", 5)
    monkeypatch.setattr("skatter.scan.worker.summaries.DENSE_LIMIT", 5)
    results = meta([study(k) for k in range(2)])
    assert "asymptotic+lanczos" in set(results.method)
    assert_same(results, wanted, tolerance=1e-5)


def test_the_saddlepoint_carries_over_or_a_warning_says_why_not(study, meta, cohort, caplog):
    carries = (cohort.gene("G0")[:, np.nanmean(cohort.gene("G0"), 0) < 0.01] > 0).any(1)
    people = cohort.people.assign(bt=np.random.default_rng(0).random(3000) < np.where(carries, 0.3, 0.02))
    options = {"pheno": people, "traits": "bt", "keep_sets": "G0", "max_maf": 0.005}
    liberal = meta([study(2, **options)], tests="burden,hom-skat", max_maf=0.005)
    assert "is unbalanced" in caplog.text
    folder = study(2, calibration="saddlepoint", **options)
    corrected = meta([folder], tests="burden,hom-skat", max_maf=0.005)
    own = skatter.read_results(folder)[:2]
    assert (liberal.mlog10p > 1.5 * corrected.mlog10p).all()
    assert list(corrected.mlog10p) == pytest.approx(list(own.mlog10p), rel=0.1)


def test_the_summaries_folder_stands_alone_and_names_nobody(study, meta, cohort):
    sent = shutil.copytree(study(0) / "summaries", cohort / "sent")
    assert_same(meta([sent]), meta([cohort / "s0"]))
    text = (sent / "index.json").read_text() + "".join(
        pd.read_parquet(path).to_json() for path in sent.glob("*.parquet")
    )
    assert '"I1' not in text
    assert "1:100:A:G" in text


def test_meta_and_summaries_resume(study, meta, scan, cohort, caplog):
    folders = [study(k) for k in range(2)]
    wanted = meta(folders, out=cohort / "meta")
    (cohort / "meta" / "parts" / "00001.parquet").unlink()
    part = folders[1] / "summaries" / "00001.parquet"
    part.write_bytes(part.read_bytes()[:-50])
    with pytest.raises(InputError, match=r"00001\.parquet is missing or damaged"):
        meta(folders, out=cohort / "meta")
    study(1, overwrite=False)
    pd.testing.assert_frame_equal(meta(folders, out=cohort / "meta"), wanted, check_exact=True)
    assert "Resuming: 3 of 4" in caplog.text


def test_studies_that_cannot_be_combined(study, meta, cohort):
    first = study(0)
    with pytest.raises(InputError, match="are the same study"):
        meta([first, shutil.copytree(first, cohort / "copy")])
    with pytest.raises(InputError, match=r"binary in .* but quantitative in"):
        meta([first, study(1, traits="bt")])
    with pytest.raises(InputError, match="holds no summaries"):
        meta([first, study(1, save_summaries=False)])
    with pytest.raises(InputError, match="2 groups for 1 studies"):
        meta([first], groups="a,b")
    (first / "summaries" / "index.json").unlink()
    with pytest.raises(InputError, match="unfinished study"):
        meta([first])


@pytest.mark.parametrize("trait", ["qt", "bt"])
def test_collapsing_adds_up_the_rarest_variants(study, meta, cohort, trait):
    """The twin is a study in which their sum is one variant."""
    rng, rare = np.random.default_rng(0), cohort.variants.index % 4 == 0
    cohort.genotypes = 1.0 * (rng.random(cohort.genotypes.shape) < np.where(rare, 0.002, 0.05))
    cohort.genotypes[7, rare] = [1, 1, 0] * 4
    options = {"traits": trait, "anno": cohort / "anno.txt", "masks": cohort / "masks.txt"}
    found = meta([study(k, **options) for k in range(3)], collapse_mac=25, tests="all").query(
        "mask == 'coding'"
    )
    assert set(found.n_collapsed) == {2} and set(found.n_variants) == {8}
    cohort.genotypes[:, 0::12] += cohort.genotypes[:, 4::12]
    cohort.genotypes[:, 4::12] = 0
    wanted = meta([study(k, **options) for k in range(3)], tests="all").query("mask == 'coding'")
    assert_same(found, wanted, ("set", "test", "status", "mlog10p", "beta", "mac", "direction"), 1e-6)


def test_a_study_on_another_scale_is_named(study, meta, cohort, warned):
    studies = [study(0), study(1)]
    meta(studies)
    assert "scale" not in warned()
    meta([*studies, study(2, pheno=cohort.people.assign(qt=38.67 * cohort.people.qt))])
    assert re.search(
        r"qt has a residual standard deviation of [\d.]+ in .*s[01] but 3\d\.\d in .*s2", warned()
    )
    meta([*studies, study(2, rank_normal=True)])
    assert re.search(r"qt was rank-normalised in .*s2 but not in .*s1", warned())


def test_a_study_on_another_build_is_named(study, meta, cohort, warned):
    studies = [study(0), study(1, {"swap": True})]
    meta(studies)
    assert "build" not in warned()
    meta([study(2, {"bp_position": cohort.variants.position + 64_000}), *studies])
    assert re.search(r"hardly any variant of \S*s2 is in \S*s0, \S*s1, .* genome build", warned())
