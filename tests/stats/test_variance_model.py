"""A trait whose spread or shape follows its covariates."""

import numpy as np
import pandas as pd
import pytest

import skatter
from skatter.stats.models.strata import find_strata
from tests.cohorts import Cohort

N = 6000
RNG = np.random.default_rng(0)
IS_MINORITY, SEX = np.arange(N) < 900, RNG.integers(0, 2, N)
COVARIATES = pd.DataFrame({"age": RNG.normal(55, 8, N), "sex": SEX, "PC1": RNG.normal(IS_MINORITY, 0.02)})


def private_genes(rng, count, carriers=30):
    for _ in range(count):
        yield np.bincount(rng.choice(900, carriers, replace=False), minlength=N)


def test_a_trait_with_no_pattern_keeps_its_p_values():
    rng = np.random.default_rng(1)
    for _ in range(20):
        assert not len(skatter.fit_null(np.exp(rng.standard_normal(N)), COVARIATES)._model.varied)
    trait, gene = rng.standard_normal(N), next(private_genes(rng, 1))
    default, plain = (
        skatter.fit_null(trait, COVARIATES, calibration=name) for name in ("auto", "asymptotic")
    )
    pd.testing.assert_frame_equal(skatter.associate(gene, default), skatter.associate(gene, plain))


def test_a_noisy_minoritys_own_variants_are_calibrated_unless_asymptotic_is_asked_for():
    rng = np.random.default_rng(2)
    trait = rng.standard_normal(N) * np.where(IS_MINORITY, 2, 1) * (1 + 0.3 * SEX)
    genes = list(private_genes(rng, 400))
    for calibration, low, high in (("auto", 0.8, 1.2), ("asymptotic", 2, 4)):
        null = skatter.fit_null(trait, COVARIATES, calibration=calibration)
        assert (
            low
            < np.mean([skatter.associate(gene, null, tests="burden").statistic[0] for gene in genes])
            < high
        )


def test_the_effect_stays_in_the_traits_units():
    rng = np.random.default_rng(3)
    gene = next(private_genes(rng, 1, carriers=200))
    null = skatter.fit_null(rng.standard_normal(N) * np.where(IS_MINORITY, 3, 1) + 1.5 * gene, COVARIATES)
    found = skatter.associate(gene, null, tests="burden", weights="flat").iloc[0]
    assert found.se == pytest.approx(3 * (1 / 200 + 1 / 700) ** 0.5, rel=0.15)
    assert abs(found.beta - 1.5) < 2.5 * found.se


def test_a_stratum_with_its_own_shape_has_its_own_tail():
    rng = np.random.default_rng(4)
    skewed = np.exp(rng.standard_normal(N))
    trait = np.where(IS_MINORITY, (skewed - skewed.mean()) / skewed.std(), rng.standard_normal(N))
    null = skatter.fit_null(trait, COVARIATES)
    residuals = null._model.residuals[:900, 0]
    order = np.argsort(-residuals)
    carriers = np.append(order[[1, 12]], order[400:408])
    dealt = residuals[rng.integers(0, 900, (1_000_000, 10))].sum(axis=1)
    found = skatter.associate(np.bincount(carriers, minlength=N), null, tests="burden").p[0]
    assert np.log10(found) == pytest.approx(
        np.log10(np.mean(np.abs(dealt) >= residuals[carriers].sum())), abs=0.35
    )


def test_strata_follow_gaps_in_the_covariates_whatever_the_samples_order():
    columns, features = COVARIATES.to_numpy().T, RNG.standard_normal((2, N))
    strata, order = find_strata(columns, features), RNG.permutation(N)
    assert len({*zip(strata, IS_MINORITY, SEX)}) == 4 == strata.max() + 1
    np.testing.assert_array_equal(find_strata(columns[:, order], features[:, order]), strata[order])


def test_a_group_with_no_spread_at_all_leaves_the_others_their_signal():
    rng = np.random.default_rng(5)
    gene = 1.0 * (rng.random(N) < 0.02)
    null = skatter.fit_null(SEX * (rng.standard_normal(N) + gene), COVARIATES)
    assert 1e-20 < skatter.associate(gene, null, tests="burden").p[0] < 1e-4


def test_a_scan_says_so_and_its_summaries_carry_the_model(tmp_path, caplog):
    cohort = Cohort.make(tmp_path, n=2000)
    people = cohort.people
    noise = np.random.default_rng(6).standard_normal(2000)
    cohort.table("varied.tsv", people[["FID", "IID"]].assign(y=noise * np.where(people.sex == 1, 3, 1)))
    inputs = {"pheno": cohort / "varied.tsv", "covar": cohort / "covar.tsv", "sets": cohort / "sets.txt"}
    scan = skatter.run_scan(cohort / "cohort.bed", out=tmp_path / "run", save_summaries=True, **inputs)
    assert "Variance model of y: standard deviations from" in caplog.text
    assert "each residual was divided" in (tmp_path / "run" / "report.html").read_text()
    pooled = skatter.run_meta([tmp_path / "run"], tests="burden")
    np.testing.assert_allclose(pooled.p, scan.query("test == 'burden'").p, rtol=1e-4)
