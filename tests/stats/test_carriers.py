"""The `carriers` calibration, against enumeration and plain permutation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

import skatter
from skatter.stats.meta.pooled_people import haplotypes
from skatter.stats.models.linear import rank_normal
from skatter.stats.tails.sampling.sampler import Sampler
from tests import dense

N = 3000


def rare_genotypes(rng, counts, n=N):
    genotypes = np.zeros((n, len(counts)))
    for column, count in enumerate(counts):
        genotypes[rng.choice(n, count, replace=False), column] = 1
    return genotypes


def permuted_ps(genotypes, y, rng, count=200_000):
    """Burden, SKAT and SKAT-O with flat weights, from permutations of the residuals."""
    carriers, residuals = genotypes.any(axis=1), y - y.mean()
    people = rng.integers(0, len(y), (2 * count, carriers.sum()), np.int16)
    people = people[np.diff(np.sort(people), axis=1).all(axis=1)][:count]
    scores = np.vstack([residuals[carriers], residuals[people]]) @ genotypes[carriers]
    mixtures = [(1 - rho) * np.sum(scores**2, 1) + rho * scores.sum(1) ** 2 for rho in dense.RHOS]
    ps = np.array([stats.rankdata(-own.round(7)) / len(own) for own in mixtures])
    return [ps[-1, 0], ps[0, 0], stats.rankdata(ps.min(axis=0))[0] / ps.shape[1]]


TRAITS = {
    "log-normal": lambda rng: rng.lognormal(0, 1, N),
    "counts": lambda rng: rng.poisson(0.1 * rng.lognormal(0, 1, N)) + rng.normal(0, 0.05, N),
    "outliers": lambda rng: rng.standard_normal(N) + 10 * (np.arange(N) < 3),
    "left-skewed": lambda rng: -rng.exponential(1, N),
}


@pytest.mark.parametrize("kind", TRAITS)
def test_tails_match_permutation(kind):
    rng = np.random.default_rng(1)
    y, genotypes = TRAITS[kind](rng), rare_genotypes(rng, [1, 1, 2, 3, 8, 15])
    extreme = np.argsort(-y * np.sign(stats.skew(y)))
    genotypes[extreme[[1, 12, 30]], [4, 4, 5]] = 1
    null = skatter.fit_null(y)
    results = skatter.associate(genotypes, null, weights="flat")
    assert null.calibration == "carriers"
    assert results.method.eq("carriers+sampled").all()
    np.testing.assert_allclose(np.log10(results.p), np.log10(permuted_ps(genotypes, y, rng)), atol=0.22)


@pytest.mark.parametrize(
    ("n_cases", "carriers", "carrier_cases"), [(30, 40, 6), (12, 300, 8), (300, 200, 150), (2970, 40, 34)]
)
def test_a_binary_burden_has_the_hypergeometric_tail(n_cases, carriers, carrier_cases):
    y = np.zeros(N)
    y[:carrier_cases] = y[carriers : carriers + n_cases - carrier_cases] = 1
    law, genotypes = stats.hypergeom(N, n_cases, carriers), 1.0 * (np.arange(N) < carriers)
    counts = np.arange(carriers + 1)
    beyond = np.abs(counts - law.mean()) > abs(carrier_cases - law.mean())
    wanted = np.log10(law.pmf(counts[beyond]).sum() + law.pmf(carrier_cases) / 2)
    found = -skatter.associate(genotypes, skatter.fit_null(y), tests="burden").mlog10p[0]
    assert found == pytest.approx(wanted, abs=0.15, rel=0.08 * (wanted < -50))


def test_one_outlier_is_no_discovery():
    rng = np.random.default_rng(2)
    y, genotypes = rng.standard_normal(N), rare_genotypes(rng, [2, 2, 2])
    y[genotypes[:, 0].argmax()] = 60
    assert skatter.associate(genotypes, skatter.fit_null(y, calibration="asymptotic")).p.max() < 1e-50
    assert skatter.associate(genotypes, skatter.fit_null(y)).p.between(2e-4, 6e-3).all()


def test_hundreds_of_carriers_keep_a_tiny_p_value():
    rng = np.random.default_rng(3)
    genotypes = rare_genotypes(rng, [40] * 10, 20_000)
    y = rng.lognormal(1.0 * genotypes.sum(axis=1), 0.8)
    results = skatter.associate(genotypes, skatter.fit_null(y), tests="all").set_index("test")
    assert results.status.eq("ok").all()
    assert results.p[["burden", "skat", "skato", "chen-c", "mist-f", "acat-o"]].max() < 1e-20


def test_a_normal_trait_keeps_its_asymptotic_p_values():
    rng = np.random.default_rng(4)
    genotypes = rare_genotypes(rng, [5, 10, 30])
    y = rng.standard_normal(N) + genotypes.sum(axis=1) / 2
    found, wanted = (
        skatter.associate(genotypes, skatter.fit_null(y, calibration=own)) for own in ("auto", "asymptotic")
    )
    pd.testing.assert_frame_equal(found, wanted)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.booleans())
def test_the_order_of_samples_and_tests_changes_nothing(seed, binary):
    rng = np.random.default_rng(seed)
    genotypes, order = rare_genotypes(rng, [3, 6, 12, 40]), rng.permutation(N)
    y = rng.lognormal(0.8 * genotypes.sum(axis=1), 1)
    y = 1.0 * (y > 5) if binary else y
    first = skatter.associate(genotypes, skatter.fit_null(y))
    second = skatter.associate(genotypes[order], skatter.fit_null(y[order]), tests="skato,skat,burden")
    np.testing.assert_allclose(second.set_index("test").p[first.test], first.p, rtol=1e-6)


def test_ranked_residuals_are_adjusted_again():
    rng = np.random.default_rng(5)
    covariates, genotypes = rng.standard_normal((N, 2)), rare_genotypes(rng, [30, 60])
    y = covariates[:, 0] + rng.lognormal(0.5 * covariates[:, 1], 1)
    twin = dense.Model(rank_normal(dense.Model(y, covariates).r), covariates)
    null = skatter.fit_null(y, covariates, rank_normal_residuals=True, calibration="asymptotic")
    found = skatter.associate(genotypes, null, weights="flat", tests="burden").p[0]
    assert found == pytest.approx(twin.burden(genotypes.sum(axis=1)), rel=1e-6)


def test_linked_variants_are_put_on_the_same_people():
    shared = {0: {1: 1, 2: 1}, 1: {0: 1, 2: 4}, 2: {0: 1, 1: 4}}
    found = {tuple(sorted(together)): count for together, count in haplotypes(np.array([1, 5, 9, 2]), shared)}
    assert found == {(0, 1, 2): 1, (1, 2): 3, (1,): 1, (2,): 5, (3,): 2}


def test_a_gene_that_many_carry_keeps_its_tail_when_cases_are_few():
    """A case who carries several variants counts in each."""
    rng = np.random.default_rng(4)
    genotypes, n_cases = rare_genotypes(rng, rng.integers(11, 25, 250), 9000), 40
    chosen = np.array([rng.choice(9000, n_cases, replace=False) for _ in range(40_000)])
    rows = sparse.csr_array((np.ones(chosen.size), chosen.ravel(), n_cases * np.arange(len(chosen) + 1)))
    scores = (rows @ sparse.csr_array(genotypes)).toarray() - n_cases * genotypes.mean(axis=0)
    extreme = chosen[np.argsort(-np.sum(scores**2, axis=1))[20]]
    null = skatter.fit_null(np.isin(np.arange(9000), extreme))
    assert 3e-4 < skatter.associate(genotypes, null, tests="skat", weights="flat").p[0] < 1.5e-3


@pytest.mark.parametrize("most_classes", [3000, 400])
def test_the_draws_of_a_gene_that_many_carry_have_the_true_moments(most_classes, monkeypatch):
    """With too many classes, a carrier of several variants stands in several."""
    rng, samplers = np.random.default_rng(3), []
    genotypes, y = rare_genotypes(rng, rng.integers(20, 50, 90)), TRAITS["log-normal"](rng)
    y += 0.45 * genotypes.sum(axis=1)
    monkeypatch.setattr("skatter.stats.tails.carriers.calibration.MOST_CLASSES", most_classes)
    monkeypatch.setattr(
        Sampler, "aimed", lambda *given, aimed=Sampler.aimed: samplers.append(given[0]) or aimed(*given)
    )
    skatter.associate(genotypes, skatter.fit_null(y), tests="skat", weights="flat")
    sampler = samplers[0]
    assert sampler.populations[0].is_whole == (most_classes == 3000)
    burdens = sampler.draw(sampler.aimed(None, None), 8000, rng).scores.sum(axis=0)
    assert abs(burdens.mean()) < 0.04 * burdens.std()
    assert burdens.var() == pytest.approx(sampler.burden_variance, rel=0.05)
    assert burdens.var() == pytest.approx(N * genotypes.sum(axis=1).var(), rel=0.35)


def test_chens_test_has_its_size_when_half_are_cases():
    """A singleton's squared score is then a constant, and far from a chi-square."""
    rng = np.random.default_rng(5)
    genotypes = rare_genotypes(rng, [1] * 15 + [2] * 6 + [4, 6, 10, 30, 80])
    traits = rng.permuted(np.tile(np.arange(N) < N // 2, (20_000, 1)), axis=1)
    centred, carriers = genotypes - genotypes.mean(axis=0), genotypes.any(axis=1)
    scores = (traits[:, carriers] - 0.5) @ genotypes[carriers]
    order = np.argsort(-np.sum(scores @ np.linalg.inv(centred.T @ centred) * scores, axis=1))
    found = skatter.associate(genotypes, skatter.fit_null(traits[order[40]]), tests="chen-c")
    assert found.p[0] == pytest.approx(0.002, rel=0.6)


@pytest.mark.parametrize(
    "prevalence", [0.01, 0.05, 0.1, 0.15, 0.18, 0.2, 0.21, 0.22, 0.3, 0.5, 0.79, 0.9, 0.99]
)
def test_the_normal_law_is_kept_only_where_it_is_near_the_truth(prevalence):
    """At 21% and 79% the kurtosis is 0, and only the skewness shows that the law is not normal."""
    n, n_cases = 10_000, round(10_000 * prevalence)
    null, ratios = skatter.fit_null(np.arange(n) < n_cases), []
    for carriers in (2, 4, 8, 20, 50, 150, 1000):
        law, counts = stats.hypergeom(n, n_cases, carriers), np.arange(carriers + 1)
        squares = (counts - law.mean()) ** 2 / law.var()
        for cases in counts[(squares > 4) & (squares < 11)][:: 1 + carriers // 100]:
            is_tie = np.abs(squares / squares[cases] - 1) < 0.05
            exact = law.pmf(counts) @ np.where(is_tie, 0.5, squares > squares[cases])
            genotypes = np.zeros(n)
            genotypes[:cases] = genotypes[n_cases : n_cases + carriers - cases] = 1
            row = skatter.associate(genotypes, null, tests="burden").iloc[0]
            ratios.append((exact / row.p, "sampled" in row.method))
    assert len(ratios) > 3
    assert all(ratio < (2 if is_sampled else 1.35) for ratio, is_sampled in ratios)


def test_genes_have_independent_sampling_errors():
    """Genes that differ only slightly would err alike if they shared a stream."""
    rng = np.random.default_rng(6)
    y, genotypes = rng.lognormal(0, 1, N), rare_genotypes(rng, [10, 20, 30])
    y[genotypes.any(axis=1)] *= 2.6
    other, carrier = genotypes.copy(), genotypes[:, 0].argmax()
    other[[carrier, np.abs(y - y[carrier] - 0.1).argmin()], 0] = 0, 1
    nulls = [skatter.fit_null(y, seed=seed) for seed in range(40)]
    rows = [
        pd.concat(skatter.associate(gene, null, tests="burden") for null in nulls)
        for gene in (genotypes, other)
    ]
    assert all(gene.method.eq("carriers+sampled").all() for gene in rows)
    assert abs(np.corrcoef(rows[0].mlog10p, rows[1].mlog10p)[0, 1]) < 0.45


def test_a_second_try_with_the_cases_free_shows_in_the_method(monkeypatch):
    y, genotypes = np.arange(N) < 30, 1.0 * (np.arange(N) % 75 < 1) + (np.arange(N) % 3000 < 5)
    null = skatter.fit_null(y)
    assert skatter.associate(genotypes, null, tests="burden").method[0] == "carriers+sampled+firth"
    draw = Sampler.draw

    def fails_if_fixed(sampler, *arguments):
        if sampler.fixes_cases:
            raise ArithmeticError
        return draw(sampler, *arguments)

    monkeypatch.setattr(Sampler, "draw", fails_if_fixed)
    assert skatter.associate(genotypes, null, tests="burden").method[0] == "carriers+sampled+free-cases+firth"


def test_columns_that_are_taken_as_normal_show_in_the_method():
    rng = np.random.default_rng(7)
    linked = rng.uniform(0, 0.5, (9000, 1)) + rng.uniform(0, 0.5, (9000, 6))
    genotypes, y = (
        np.column_stack([rare_genotypes(rng, [3, 5], 9000), linked]),
        rng.lognormal(0.07 * linked.sum(axis=1)),
    )
    found = skatter.associate(genotypes, skatter.fit_null(y), tests="skat", weights="flat")
    assert found.method[0] == "carriers+sampled+part-normal"


def test_mist_says_when_only_the_mean_is_left_to_test():
    rng = np.random.default_rng(8)
    null = skatter.fit_null(rng.standard_normal(N))
    assert (
        skatter.associate(rare_genotypes(rng, [9]), null, tests="mist-f").method[0] == "asymptotic+mean-only"
    )
