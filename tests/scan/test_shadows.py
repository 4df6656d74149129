"""Hits that only echo a common variant, against regressions that adjust for it."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skatter.errors import InputError
from skatter.stats.association.conditioning import independent_signals
from tests.cohorts import Cohort

N, COMMON = 3000, -1


@pytest.fixture
def cohort(tmp_path):
    """G1's carriers all carry a common variant that raises the traits. G2 raises them itself."""
    rng, made = np.random.default_rng(2), Cohort.make(tmp_path, n=N)
    made.genotypes = rng.binomial(2, 0.002, made.genotypes.shape).astype(float)
    common = np.maximum(rng.binomial(2, 0.1, N), made.gene("G1").any(axis=1))
    made.genotypes[:, COMMON], made.variants["chrom"] = common, "1"
    made.variants["id"] = "1" + made.variants.id.str[1:]
    liability = 1.5 * common + 1.5 * made.gene("G2").sum(axis=1) + rng.standard_normal(N)
    made.people = made.people.assign(qt=liability.round(4), bt=(liability > 1.8).astype(int))
    made.save().table("pheno.tsv", made.people.drop(columns=["age", "sex"]))
    return made


@pytest.fixture
def hits(scan, cohort):
    def run(**options):
        usual = {"out": cohort / "run", "keep_sets": "G1,G2", "max_maf": 0.01, "hit_p": 1e-4}
        scan(**usual | options)
        return (
            pd.read_csv(cohort / "run" / "hits.tsv", sep="\t")
            .set_index("set")
            .rename(columns={"flags": "flagged"})
        )

    return run


@pytest.mark.parametrize("trait", ["qt", "bt"])
@pytest.mark.parametrize("calibration", ["auto", "asymptotic", "carriers"])
@pytest.mark.parametrize("test", ["burden", "skato", "burden-max", "acat-v"])
def test_a_shadow_is_flagged_and_a_true_hit_is_not(hits, cohort, trait, calibration, test):
    found = hits(traits=trait, calibration=calibration, tests=test, hit_p=1e-3)
    assert set(found.conditioned_on) == {cohort.variants.id.iloc[COMMON]}
    assert found.flagged.map(lambda flags: "common_variant" in str(flags)).to_dict() == {
        "G1": True,
        "G2": False,
    }


def test_a_shadows_p_is_that_of_a_scan_with_the_variant_as_a_covariate(hits, scan, cohort):
    options = {"traits": "qt", "tests": "burden", "calibration": "asymptotic"}
    full = scan(condition=cohort.variants.id.iloc[COMMON], max_maf=0.01, **options).set_index("set")
    plain, found = (scan(max_maf=0.01, **options).set_index("set"), hits(**options))
    # The two differ by the residual variance, which shows in the standard errors of an unlinked gene.
    shrinkage = (full.se["G2"] / plain.se["G2"]) ** 2
    expected = stats.chi2.sf(full.statistic[found.index] * shrinkage, 1)
    assert np.log(found.p_conditional).tolist() == pytest.approx(np.log(expected).tolist(), rel=0.01)


def test_a_binary_shadow_is_tested_under_a_new_fit(hits, scan, cohort):
    options = {"traits": "bt", "tests": "skat", "calibration": "asymptotic"}
    full = scan(condition=cohort.variants.id.iloc[COMMON], max_maf=0.01, **options).set_index("set")
    found = hits(**options)
    assert found.p_conditional.tolist() == pytest.approx(full.p[found.index].tolist(), rel=1e-5)


def test_a_table_replaces_the_search_for_shadows(hits, cohort):
    name = cohort.variants.id.iloc[COMMON]
    table = cohort.text("given.csv", f"Phenotype,gene,SNP\nqt,G1,{name}\n")
    found = hits(traits="qt", condition_hits=table)
    assert found.conditioned_on.dropna().to_dict() == {"G1": name}
    assert hits(traits="qt").conditioned_on.notna().all()
    for row, cause in {"x,G1,": "no trait", "qt,G9,": "no sets named", "qt,G1,x": "is not in"}.items():
        with pytest.raises(InputError, match=f"given.csv.*line 2.*{cause}"):
            hits(traits="qt", condition_hits=cohort.text("given.csv", f"trait,set,variant\n{row}{name}\n"))
    with pytest.raises(InputError, match="needs a header"):
        hits(traits="qt", condition_hits=cohort.text("given.csv", f"set,variant\nG1,{name}\n"))


def test_a_shadow_has_one_signal_for_each_cause():
    covariance = np.array([[1, 0.8, 0, 0], [0.8, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    assert independent_signals(np.array([[8.0], [10], [6], [3]]), covariance) == [1, 2]
