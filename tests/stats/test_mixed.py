"""Mixed models, against dense twins and on untidy kinships."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse

import skatter
from skatter.stats.distributions import covariance
from skatter.stats.genotypes.columns import Columns
from skatter.stats.models.mixed import families
from skatter.stats.models.mixed.families import Families
from skatter.stats.models.mixed.precision import Precision
from tests import dense
from tests.cohorts import random_genotypes
from tests.dense_mixed import SIBLINGS, MixedModel, heritable, random_kinship


def study(seed, binary=False):
    rng = np.random.default_rng(seed)
    kinship = random_kinship(rng)
    covariates = rng.standard_normal((len(kinship), 2))
    y = 0.4 * covariates[:, 0] + heritable(kinship, rng)
    return 1.0 * (y > 0.3) if binary else y, covariates, kinship, random_genotypes(rng, len(y), 12)


def assert_matches(null, twin, genotypes):
    g, _, maf = dense.prepare(genotypes)
    weighted = g * dense.beta_weights(maf)
    found = skatter.associate(genotypes, null, tests="burden,skat,chen-c").p
    wanted = [twin.burden(weighted.sum(axis=1)), twin.skat(weighted), twin.chi_square(g)]
    np.testing.assert_allclose(found, wanted, rtol=2e-3)
    taus = [own for name, own in null.variance_components.items() if name != "heritability"]
    np.testing.assert_allclose(taus, twin.taus, atol=2e-3)


@pytest.mark.parametrize("binary", [False, True])
def test_a_fit_matches_its_dense_twin(binary):
    y, covariates, kinship, genotypes = study(2, binary)
    null = skatter.fit_null(y, covariates, kinship=sparse.csr_array(kinship), calibration="asymptotic")
    assert null.variance_components["genetic variance"] > 0.05
    assert_matches(null, MixedModel(y, covariates, kinship), genotypes)


def test_variance_groups_match_their_dense_twin():
    y, covariates, kinship, genotypes = study(3)
    groups = np.arange(len(y)) % 2
    y += groups * np.random.default_rng(0).normal(0, 2, len(y))
    null = skatter.fit_null(y, covariates, kinship=kinship, variance_groups=groups, calibration="asymptotic")
    assert_matches(null, MixedModel(y, covariates, kinship, groups), genotypes)


def test_without_relatives_the_model_is_the_plain_one(warned):
    y, covariates, _, genotypes = study(4)
    mixed, plain = skatter.fit_null(y, covariates, kinship=np.eye(len(y))), skatter.fit_null(y, covariates)
    assert "no two analysed samples are related" in warned()
    found, wanted = (skatter.associate(genotypes, null, tests="all") for null in (mixed, plain))
    np.testing.assert_allclose(found[["p", "beta"]], wanted[["p", "beta"]], rtol=1e-5)


def test_a_variance_that_heads_below_zero_stops_there():
    y = np.random.default_rng(0).standard_normal(100)
    null = skatter.fit_null(np.ravel([y, -y], "F"), kinship=linalg.block_diag(*[SIBLINGS] * 100))
    assert null.variance_components["heritability"] == 0


@pytest.mark.parametrize(
    ("binary", "calibration"),
    [(False, "auto"), (True, "asymptotic"), (True, "saddlepoint"), (True, "small-sample")],
)
def test_every_test_finds_a_strong_gene(binary, calibration):
    y, covariates, kinship, _ = study(5)
    genotypes = random_genotypes(np.random.default_rng(1), len(y), 12, flipped=0)
    y += 0.9 * np.nansum(genotypes, axis=1)
    y = 1.0 * (y > np.median(y)) if binary else y
    results = skatter.associate(
        genotypes, skatter.fit_null(y, covariates, kinship=kinship, calibration=calibration), tests="all"
    )
    assert results.status.eq("ok").all()
    assert results.set_index("test").p[["burden-lrt", "mist-f", "chen-c", "skat-c"]].max() < 1e-4
    assert results.set_index("test").beta[["burden", "burden-lrt"]].min() > 0


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from([3, 2000]))
def test_the_gram_matrix_is_that_of_the_dense_inverse(seed, largest_dense):
    rng = np.random.default_rng(seed)
    kinship = random_kinship(rng, 6)
    variances, tau = rng.uniform(0.2, 5, len(kinship)), rng.uniform(0, 2)
    g = sparse.csc_array(np.nan_to_num(random_genotypes(rng, len(kinship), 7), nan=0.1))
    columns = Columns(len(kinship), g.indptr.astype(np.int64), g.indices, g.data)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(families, "LARGEST_DENSE", largest_dense)
        precision = Precision.of(Families.of(sparse.csr_array(kinship)), variances, tau)
    inverse = np.linalg.inv(np.diag(variances) + tau * kinship)
    np.testing.assert_allclose(precision.gram(columns), g.T @ inverse @ g, atol=1e-6)
    np.testing.assert_allclose(precision.times_columns(columns).toarray(), inverse @ g, atol=1e-6)
    np.testing.assert_allclose(precision.diagonal, inverse.diagonal(), atol=1e-5)
    assert precision.kinship_trace == pytest.approx(np.vdot(inverse, kinship), rel=1e-5)


@pytest.mark.parametrize("binary", [False, True])
def test_a_family_too_large_to_invert_gives_the_same_fit(binary, monkeypatch, warned):
    rng = np.random.default_rng(6)
    kinship = linalg.toeplitz([1, 0.5, 0.25, 0.125] + [0] * 496)
    y, genotypes = heritable(kinship, rng), random_genotypes(rng, 500, 10)
    y = 1.0 * (y > 0) if binary else y
    wanted = skatter.associate(genotypes, skatter.fit_null(y, kinship=kinship)).p
    monkeypatch.setattr(families, "LARGEST_DENSE", 100)
    np.testing.assert_allclose(
        skatter.associate(genotypes, skatter.fit_null(y, kinship=kinship)).p, wanted, rtol=1e-4
    )
    assert "families of up to 500" in warned()


def test_a_set_too_large_for_a_dense_covariance(monkeypatch):
    y, covariates, kinship, genotypes = study(7)
    null = skatter.fit_null(y, covariates, kinship=kinship)
    wanted = skatter.associate(genotypes, null).p
    monkeypatch.setattr(covariance, "DENSE_LIMIT", 4)
    np.testing.assert_allclose(skatter.associate(genotypes, null).p, wanted, rtol=1e-4)


@pytest.mark.parametrize(
    ("largest_dense", "words"),
    [(2000, "such as that of row 0, are not positive definite"), (4, "solved iteratively")],
)
def test_kinships_that_are_not_positive_definite_give_a_sound_fit(largest_dense, words, monkeypatch, warned):
    y, _, kinship, genotypes = study(8)
    star = np.eye(13)  # a parent of twelve, whose sibling pairs are missing
    star[0, 1:] = star[1:, 0] = 0.5
    monkeypatch.setattr(families, "LARGEST_DENSE", largest_dense)
    null = skatter.fit_null(np.append(y[:13], y), kinship=linalg.block_diag(star, kinship))
    assert words in warned()
    assert 0.2 < null.variance_components["heritability"] < 0.8
    assert skatter.associate(np.vstack([genotypes[:13], genotypes]), null).p.between(1e-3, 1).all()


def test_twins_with_equal_values_are_named(warned):
    y = np.random.default_rng(0).standard_normal(200).repeat(2)
    null = skatter.fit_null(y, kinship=linalg.block_diag(*[np.ones((2, 2))] * 200))
    assert null.variance_components["heritability"] > 0.99
    assert "twins or duplicates with equal values" in warned()


@pytest.mark.parametrize(
    ("kinship", "words"),
    [
        (np.eye(3), "a 50 x 50 matrix"),
        (np.eye(50) / 2, "twice the kinship"),
        (np.eye(50) + np.eye(50, k=1) / 2, "symmetric"),
    ],
)
def test_a_wrong_matrix_is_refused(kinship, words):
    with pytest.raises(skatter.InputError, match=words):
        skatter.fit_null(np.arange(50.0), kinship=kinship)
