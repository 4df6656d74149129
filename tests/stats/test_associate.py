"""Every test against its dense twin."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

from skatter import InputError, associate, fit_null, import_genotypes
from skatter.stats.distributions import covariance
from skatter.stats.effects import logistic_refit
from skatter.stats.genotypes import columns
from skatter.stats.genotypes.calls import Calls
from tests import dense
from tests.cohorts import assert_same, random_genotypes, random_traits

NUMBERS = ("test", "status", "mlog10p", "beta", "n_variants", "mac")


class Case:
    def __init__(self, binary, seed=1, n=300, m=14):
        rng = np.random.default_rng(seed)
        self.raw = random_genotypes(rng, n, m)
        covariates, qt, bt = random_traits(rng, n)
        self.null = fit_null(bt if binary else qt, covariates, calibration="asymptotic")
        self.model = dense.Model(bt if binary else qt, covariates)
        self.g, self.called, self.maf = dense.prepare(self.raw)
        self.w, self.rare = dense.beta_weights(self.maf), self.maf < (2 * n) ** -0.5

    def rows(self, tests, **options):
        return associate(self.raw, self.null, tests=tests, **options).set_index("test")

    def p(self, test, **options):
        return pytest.approx(self.rows(test, **options).p[test], rel=2e-5)


@pytest.fixture(params=[False, True], ids=["quantitative", "binary"])
def case(request):
    return Case(request.param)


@given(
    st.integers(0, 10**6),
    st.booleans(),
    st.integers(1, 25),
    st.sampled_from([0, 3, 10]),
    st.sampled_from([0.05, 0.5]),
)
def test_burden_and_skat(seed, binary, m, collapse, max_maf):
    case = Case(binary, seed, 151, m)
    rows = case.rows("burden,skat", collapse_mac=collapse, max_maf=max_maf)
    g, _, maf = dense.prepare(case.raw, max_maf, collapse)
    if not len(maf):
        assert set(rows.status) == {"no_variants"}
        return
    weighted = g * dense.beta_weights(maf)
    (u,), ((v,),) = case.model.summary(weighted.sum(1, keepdims=True))
    assert (rows.beta["burden"], rows.se["burden"]) == pytest.approx((u / v, v**-0.5), rel=1e-6)
    assert rows.p["burden"] == pytest.approx(case.model.burden(weighted.sum(1)), rel=1e-6)
    assert rows.p["skat"] == pytest.approx(case.model.skat(weighted), abs=1e-6)


def test_counts(case):
    row = case.rows("burden", collapse_mac=5).iloc[0]
    assert (row.n, row.n_variants, row.mac) == (300, len(case.maf), case.called.sum())
    assert (row.n_collapsed, row.n_carriers) == (np.sum(case.called.sum(0) <= 5), case.called.any(1).sum())


def test_weights(case):
    controls = case.model.y == 0 if case.model.binary else np.ones(300, bool)
    called = np.sum((case.g == case.called)[controls], 0)
    frequency = (case.called[controls].sum(0) + 1) / (2 * called + 2)
    for rule, weights in {
        "flat": 1,
        "beta:0.5,0.5": dense.beta_weights(case.maf, 0.5, 0.5),
        "logistic:0.07,150": 1 / (1 + np.exp((case.maf - 0.07) * 150)),
        "madsen-browning": (frequency * (1 - frequency)) ** -0.5,
    }.items():
        assert case.model.skat(case.g * weights) == case.p("skat", weights=rule)
    assert set(case.rows("all", weights=np.zeros(14)).status) == {"ok", "zero_weights"}


def test_likelihood_ratio(case):
    gain = case.model.with_columns(case.g @ case.w).log_likelihood - case.model.log_likelihood
    assert stats.chi2.sf(2 * gain, 1) == case.p("burden-lrt")


def test_kernels_from_their_definitions(case):
    kernels = {
        "ibs": dense.ibs_kernel(case.called, case.w),
        "quadratic": (1 + case.called @ case.called.T) ** 2,
    }
    for name, kernel in kernels.items():
        assert case.model.kernel_test(kernel) == case.p(f"skat-{name}")
        assert case.model.with_columns(case.g @ case.w).kernel_test(kernel) == case.p("mist-var", kernel=name)
    kernels["ibs"] = dense.ibs_kernel(case.called, np.ones(len(case.w)))
    for name, kernel in kernels.items():
        z = case.model.kernel_components(kernel)[1]
        assert stats.chi2.sf(z @ z, len(z)) == case.p("chen-c", kernel=name)


def test_chen(case):
    assert case.model.chi_square(case.g) == case.p("chen-c") == case.rows("chen-c", weights="flat").p.iloc[0]
    weighted = case.g * dense.beta_weights(case.maf, 1, 5)
    z = case.model.kernel_components(weighted @ weighted.T)[1]
    assert stats.combine_pvalues(stats.chi2.sf(z**2, 1)).pvalue == case.p("chen-fisher", weights="beta:1,5")


def test_mist_with_characteristics(case):
    score = np.linspace(-1, 2, 14)
    kept = [dense.prepare(case.raw[:, [j]])[2].size == 1 for j in range(14)]
    z = np.column_stack([case.w, score[kept]])
    rows = case.rows("mist-f,mist-t", characteristics={"cadd": score, "twice": 2 * score, "none": 0 * score})
    mean = case.model.chi_square(case.g @ z)
    variance = case.model.with_columns(case.g @ z).skat(case.g * case.w)
    fisher = stats.combine_pvalues([mean, variance]).pvalue
    tippett = 1 - (1 - min(mean, variance)) ** 2
    own = case.model.burden(case.g @ z[:, 1])
    assert list(rows.p[:-1]) == pytest.approx([fisher, tippett, mean, variance, own, own], rel=2e-5)
    assert rows.status["mist-mean:none"] == "no_variants"


@pytest.mark.parametrize("form", ["burden", "skat"])
def test_rare_and_common(case, form):
    parts = [
        (case.g * case.w)[:, case.rare],
        (case.g * dense.beta_weights(case.maf, 0.5, 0.5))[:, ~case.rare],
    ]
    parts = [part.sum(1, keepdims=True) for part in parts] if form == "burden" else parts

    def balanced(columns):
        return [g / np.sum(case.model.summary(g)[1] ** 2) ** 0.25 for g in columns]

    both = np.hstack(balanced(parts))
    assert case.model.skat(both) == case.p(f"{form}-c")
    r = np.sum(case.model.summary(both)[1][: parts[0].shape[1], parts[0].shape[1] :] ** 2)
    variance = 8 + 2 * r * (3.25 + 0.75 * r)
    total = -2 * np.log([case.model.skat(g) for g in parts]).sum()
    assert stats.chi2.sf(total, 32 / variance, scale=variance / 8) == case.p(f"{form}-f")

    rng = np.random.default_rng(0)
    shares = np.linspace(0, 1, 5)
    parts = balanced(parts)  # before the projection, and not again after it
    for test, (moved, fixed) in ((f"{form}-a", parts), (f"{form}-a-reverse", parts[::-1])):
        root = np.sqrt(case.model.d)[:, None]
        moved = moved - fixed @ np.linalg.lstsq(root * case.model.adjusted(fixed), root * moved)[0]
        summaries = [case.model.summary(g) for g in (moved, fixed)]
        draws = [
            np.append(u @ u, rng.standard_normal((200_000, len(u))) ** 2 @ np.linalg.eigvalsh(v))
            for u, v in summaries
        ]
        highest = (np.outer(draws[0], 1 - shares) + np.outer(draws[1], shares)).argsort(0).argsort(0).max(1)
        assert case.rows(test).p[test] == pytest.approx(np.mean(highest >= highest[0]), abs=0.006)


def test_cmc_and_the_threshold(case):
    rare = case.maf < 0.1
    collapsed = np.column_stack([case.called[:, rare].any(1), case.g[:, ~rare]])
    assert case.model.chi_square(collapsed) == case.p("cmc", rare_maf=0.1)


def test_acat(case):
    def acat_v(a, b):
        few = case.called.sum(0) <= 10
        w = dense.beta_weights(case.maf, a, b)
        maf = np.append(case.maf[~few], case.maf[few].mean())
        ps = [*map(case.model.burden, case.g.T[~few]), case.model.burden(case.g @ (w * few))]
        return dense.cauchy(ps, dense.beta_weights(maf, a, b) ** 2 * maf * (1 - maf))

    assert acat_v(1, 25) == case.p("acat-v")
    six = [
        p
        for w, b in ((case.w, 25), (np.ones(len(case.w)), 1))
        for p in (case.model.burden(case.g @ w), case.model.skat(case.g * w), acat_v(1, b))
    ]
    assert dense.cauchy(six) == case.p("acat-o")


def degenerate_sets(cases):
    n, rng = len(cases), np.random.default_rng(3)
    rare = np.zeros(n)
    common = rng.binomial(2, 0.3, (n, 2)).astype(float)
    in_cases = np.zeros((n, 3))
    rare[:4], in_cases[np.flatnonzero(cases)[:6], [0, 0, 0, 1, 1, 2]] = 1, 1
    return {
        "nothing": np.empty((n, 0)),
        "monomorphic": np.column_stack([np.zeros(n), np.ones(n), np.full(n, np.nan)]),
        "one singleton": np.eye(n, 1),
        "singletons": np.eye(n, 5),
        "identical": np.column_stack([rare] * 3),
        "only common": common,
        "identical common and a rare": np.column_stack([common[:, 0], common[:, 0], rare]),
        "opposite": np.column_stack([np.arange(n) % 2, 1 - np.arange(n) % 2]).astype(float),
        "only cases carry": in_cases,
        "the trait itself": np.column_stack([cases, rare]),
    }


@pytest.mark.parametrize("calibration", ["quantitative", "asymptotic", "small-sample", "saddlepoint"])
@pytest.mark.parametrize("kernel", ["linear", "ibs", "quadratic"])
def test_degenerate_sets_give_a_p_value_or_a_reason(calibration, kernel):
    covariates, qt, bt = random_traits(np.random.default_rng(0), 300, 0.2)
    null = (
        fit_null(qt, covariates)
        if calibration == "quantitative"
        else fit_null(bt, covariates, calibration=calibration, bootstraps=1000)
    )
    for name, genotypes in {**degenerate_sets(bt), "a covariate": covariates[:, 1:]}.items():
        rows = associate(genotypes, null, tests="all", kernel=kernel)
        assert set(rows.status) <= {"ok", "no_variants", "no_variance"}, (
            name,
            rows[rows.status == "failed"][["test", "method"]].values,
        )
        assert (rows.p.between(1e-308, 1) == (rows.status == "ok")).all(), name
        assert (rows.status[1] == "ok") == (name not in ("nothing", "monomorphic", "a covariate")), name


def test_sparse_input_and_missing_samples(case):
    assert_same(associate(sparse.csr_array(case.raw), case.null), associate(case.raw, case.null), NUMBERS)
    y = case.model.y
    x = pd.DataFrame(
        {"age": case.model.x[:, 1], "site": np.array(["a", "b"])[case.model.x[:, 2].astype(int)]}
    )
    gaps = fit_null(np.where(np.arange(300) < 20, np.nan, y), x, calibration="asymptotic")
    assert_same(
        associate(case.raw, gaps),
        associate(case.raw[20:], fit_null(y[20:], case.model.x[20:, 1:], calibration="asymptotic")),
        NUMBERS,
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [(lambda g: g[1:], "300 rows"), (lambda g: np.nan_to_num(g, nan=9), "is 9; use 0 to 2")],
)
def test_bad_matrices_are_refused(case, change, message):
    with pytest.raises(InputError, match=message):
        associate(change(case.raw), case.null)


def test_the_blas_path_for_common_variants(monkeypatch):
    rng = np.random.default_rng(0)
    monkeypatch.setattr(columns, "DENSE_ELEMENTS", 1)
    matrix = rng.binomial(2, rng.choice([0.005, 0.4], 40), (700, 40)).astype(float)
    variance = rng.random(700)
    assert np.count_nonzero(matrix) > columns.COMMON_OVERLAP * 700
    assert Calls.of_matrix(matrix).carriers.gram(variance) == pytest.approx(
        matrix.T @ (matrix * variance[:, None])
    )


def test_refits_over_carriers_match_full_refits(monkeypatch):
    rng = np.random.default_rng(2)
    genotypes = rng.binomial(2, 0.002, (12_000, 8)).astype(float)
    covariates, _, bt = random_traits(rng, 12_000, 0.1, genotypes @ rng.uniform(0, 1, 8))
    null = fit_null(bt, covariates)
    tests = "burden,burden-lrt,mist-var"
    quick = associate(genotypes, null, tests=tests)
    monkeypatch.setattr(logistic_refit, "EXACT_UP_TO", 10**6)
    full = associate(genotypes, null, tests=tests)
    assert ["carrier-refit" in method for method in (*quick.method[1:], *full.method)] == [True] * 2 + [
        False
    ] * 3
    assert_same(quick, full, ("mlog10p", "beta", "se"), 1e-3)


@pytest.mark.parametrize("effect", [0, 0.25])
def test_lanczos_matches_the_dense_spectrum(monkeypatch, effect):
    rng = np.random.default_rng(4)
    genotypes = rng.binomial(2, np.minimum(rng.random(1200) ** (-1 / 0.7), 60) / 12_000, (6000, 1200)).astype(
        float
    )
    covariates, qt, _ = random_traits(rng, 6000, signal=genotypes @ (effect * rng.normal(0.1, 1, 1200)))
    null = fit_null(qt, covariates)
    exact = associate(genotypes, null)
    monkeypatch.setattr(covariance, "DENSE_LIMIT", 100)
    rows = associate(genotypes, null, tests="burden,skat,skato,chen-c")
    assert list(rows.method[:3]) == ["asymptotic", "asymptotic+lanczos", "asymptotic+lanczos"]
    assert rows.status[3] == "too_many_variants"
    assert list(rows.mlog10p[:3]) == pytest.approx(list(exact.mlog10p), rel=1e-3)
    assert (exact.mlog10p[1] > 10) == (effect > 0)


def test_a_data_array_is_matched_by_its_sample_labels(cohort):
    store = import_genotypes(cohort / "cohort.bed", cohort / "store")
    people, gene = cohort.people.set_index("IID"), store.call_dosage[:12]
    assert gene.sel(samples=[2]).equals(gene.sel(sample_id=["I2"]))
    some = people[50:].sample(frac=1, random_state=0)
    null = fit_null(some.qt, some[["age", "sex"]])
    wanted = associate(cohort.gene("G0")[50:], fit_null(people.qt[50:], cohort.covariates[50:]))
    for genotypes in (gene, gene.T, gene.reset_coords(drop=True).rename(sample_id="IID")):
        assert_same(associate(genotypes, null), wanted, ["test", "n", "mlog10p", "beta"])
    with pytest.raises(InputError, match=r"300 samples of the null model, such as I.*, are not in"):
        associate(gene[:, :100], null)
    with pytest.raises(InputError, match="the variants of weights are in another order"):
        associate(gene, null, weights=pd.Series(np.arange(12), gene.variant_id.values[::-1]))
    with pytest.raises(InputError, match="trait and covariates have different indexes"):
        fit_null(people.qt[::-1], gene[:2])
