"""The proportional-odds model, and the ordinal and survival mixed models."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import skatter
from skatter import InputError
from skatter.options.scan import ModelOptions
from skatter.stats.genotypes.calls import Calls
from skatter.stats.models.design import Design
from skatter.stats.models.logistic import LogisticModel
from skatter.stats.models.mixed.families import Families
from skatter.stats.models.mixed.frailty import FrailtyModel
from skatter.stats.models.mixed.linear import LinearMixedModel
from skatter.stats.models.mixed.logistic import LogisticMixedModel
from skatter.stats.models.mixed.ordinal import OrdinalMixedModel
from skatter.stats.models.model import TIME, Observations
from skatter.stats.models.ordinal import OrdinalModel
from tests import dense_ordinal
from tests.cohorts import Cohort, assert_same, random_genotypes
from tests.dense_mixed import heritable, random_kinship

RNG = np.random.default_rng(0)
KINSHIP = random_kinship(RNG, 30)
N = len(KINSHIP)
X, G = RNG.standard_normal((N, 2)), random_genotypes(RNG, N, 12, missing=0, flipped=0)
G = G[:, G.any(axis=0)]
LIABILITY = X @ [0.5, -0.3] + 1.5 * np.linalg.cholesky(KINSHIP + 1e-9 * np.eye(N)) @ RNG.standard_normal(N)
LEVELS = np.searchsorted([-0.5, 1, 2.5], LIABILITY + RNG.logistic(size=N))


def fitted(kind, values, calibration="asymptotic", **columns):
    families = Families.of(sparse.csr_array(KINSHIP)) if "mixed" in kind.kind else None
    observed = Observations(Design.of(X, ["a", "b"]), {"y": 1.0 * values}, families=families, columns=columns)
    model, warnings = kind.fit(observed, ModelOptions(calibration=calibration))
    assert not warnings
    return model


def summary(model):
    found = model.summarise(Calls.of_matrix(G).imputed(np.arange(G.shape[1])))
    return found.scores[:, 0], found.covariance.matrix


def assert_alike(found, expected, tolerance):
    scale = np.sqrt(expected[1].diagonal())
    np.testing.assert_allclose(found[0] / scale, expected[0] / scale, atol=tolerance)
    np.testing.assert_allclose(
        *(pair[1] / np.outer(scale, scale) for pair in (found, expected)), atol=tolerance
    )


def test_the_ordinal_model_matches_its_twin():
    """The twin also projects out the spacing of the cuts."""
    found, expected = summary(fitted(OrdinalModel, LEVELS)), dense_ordinal.summary(LEVELS, X, G)
    np.testing.assert_allclose(found[0], expected[0], atol=1e-5)
    assert_alike(found, expected, 1e-3)


@pytest.mark.parametrize("calibration", ["asymptotic", "carriers"])
@pytest.mark.parametrize("kinds", [(OrdinalModel, LogisticModel), (OrdinalMixedModel, LogisticMixedModel)])
def test_two_levels_give_the_logistic_model(kinds, calibration):
    assert_alike(*(summary(fitted(kind, LEVELS > 1, calibration)) for kind in kinds), 1e-4)


def test_the_ordinal_mixed_model_matches_its_twin():
    def working(eta):
        return dense_ordinal.score_and_information(LEVELS, dense_ordinal.fit(LEVELS, X[:, :0], eta)[0], eta)

    (r, p, tau), model = (
        dense_ordinal.quasi_likelihood(working, X, KINSHIP),
        fitted(OrdinalMixedModel, LEVELS),
    )
    assert model.components["genetic variance"] == pytest.approx(tau, rel=1e-3) and tau > 0.2
    assert_alike(summary(model), (G.T @ r, G.T @ p @ G), 1e-3)


def test_the_frailty_model_matches_its_twin():
    rng = np.random.default_rng(1)
    onset, end = rng.exponential(np.exp(-0.6 * LIABILITY)), rng.uniform(0.3, 2, N)
    time, events = np.minimum(onset, end).round(2), onset < end
    at_risk = time >= time[events, None]

    def working(eta):
        expected = np.sum(at_risk * np.exp(eta) / (at_risk @ np.exp(eta))[:, None], axis=0)
        return events - expected, expected

    r, p, tau = dense_ordinal.quasi_likelihood(working, X, KINSHIP)
    model = fitted(FrailtyModel, events, **{TIME: time})
    assert model.components["genetic variance"] == pytest.approx(tau, rel=1e-2) and tau > 0.1
    assert_alike(summary(model), (G.T @ r, G.T @ p @ G), 3e-3)


def test_the_odds_ratio_is_near_the_maximum_likelihood_and_finite_where_that_is_not():
    rng, n = np.random.default_rng(2), 5000
    x, g = rng.standard_normal((n, 1)), 1.0 * (rng.random((n, 1)) < 0.02)
    levels = np.searchsorted([1.5, 2.5, 4], 0.5 * x[:, 0] + 1.5 * g[:, 0] + rng.logistic(size=n))
    null = skatter.fit_null(levels, x, trait_type="ordinal")
    row = skatter.associate(g, null, tests="burden", weights="flat").iloc[0]
    assert row.beta == pytest.approx(dense_ordinal.fit(levels, np.hstack([x, g]))[1][-1], rel=0.02)
    assert row.method == "carriers+sampled+firth"
    highest = np.eye(n)[:, np.flatnonzero(levels == 3)[:4]]
    assert 4 < skatter.associate(highest, null, tests="burden", weights="flat").beta.item() < 9


def test_carriers_in_a_rare_level_get_their_true_chance():
    levels = np.repeat([0, 1, 2], [19_700, 200, 100])
    g = np.zeros((len(levels), 1))
    g[[0, 1, 2, 3, -1, -2]] = 1

    def p(calibration):
        null = skatter.fit_null(levels, trait_type="ordinal", calibration=calibration)
        return skatter.associate(g, null, tests="burden").p.item()

    # Two of six are above the lowest level with a chance of 0.0032, and both the highest with 0.00037.
    assert p("asymptotic") < 1e-9 and 2e-4 < p("auto") < 3.2e-3


def test_a_scan_reads_words_and_gives_odds_ratios_with_relatives_and_in_meta(tmp_path, caplog):
    cohort, rng = Cohort.make(tmp_path, n=N), np.random.default_rng(3)
    carried = np.nan_to_num(cohort.genotypes[:, :12]) * (np.nanmean(cohort.genotypes[:, :12], axis=0) < 0.2)
    liability = 2 * heritable(KINSHIP, rng) + 2 * carried.sum(axis=1)
    words = np.array(["never", "sometimes", "often"])[np.searchsorted([1, 3], liability)]
    time = rng.exponential(np.exp(-liability / 2))
    people = cohort.people[["IID"]].assign(
        pain=words, two=np.where(words == "often", 7, 3), event=1 * (time < 1), time=time.clip(max=1)
    )
    rows, columns = np.nonzero(np.tril(KINSHIP, -1))
    ids = people.IID.to_numpy()
    pairs = cohort.table(
        "pairs.kin0",
        pd.DataFrame({"IID1": ids[rows], "IID2": ids[columns], "KINSHIP": KINSHIP[rows, columns] / 2}),
    )

    def scan(out, **options):
        given = {"sets": cohort / "sets.txt", "max_maf": 0.1, "out": cohort / out, "save_summaries": True}
        return skatter.run_scan(cohort / "cohort.bed", pheno=options.pop("pheno", people), **given | options)

    def first_hit(out):
        return pd.read_csv(cohort / out / "hits.tsv", sep="\t").iloc[0]

    ordinal = {"traits": "pain", "ordered": "never<sometimes<often", "trait_type": "ordinal"}
    assert set(scan("a", **ordinal, kinship=pairs, tests="all").status) <= {
        "ok",
        "not_for_this_model",
        "no_variance",
    }
    scan("b", traits="event", time="time", kinship=pairs)
    skatter.run_meta([cohort / "a"], max_maf=0.1, out=cohort / "c")
    for out, kind in (("a", "odds ratio"), ("b", "hazard ratio"), ("c", "ratio per allele")):
        assert (hit := first_hit(out)).set == "G0" and hit.effect_kind.startswith(kind) and hit.ci_low > 1.3
    assert "Trait pain: ordinal (never [" in caplog.text
    binary = scan("d", traits="two", pheno=people.assign(two=1 * (people.two == 7)))
    assert_same(scan("e", traits="two", trait_type="ordinal"), binary)
    with pytest.raises(InputError, match="different values, and an ordinal trait may have 30"):
        scan("f", traits="time", trait_type="ordinal")


@pytest.mark.parametrize(
    "kind", [LinearMixedModel, LogisticModel, LogisticMixedModel, OrdinalMixedModel, FrailtyModel]
)
def test_a_fit_that_builds_on_one_with_similar_predictions_is_nearly_the_whole_fit(kind):
    rng, design, families = (
        np.random.default_rng(4),
        Design.of(X, ["a", "b"]),
        Families.of(sparse.csr_array(KINSHIP)),
    )
    values = {LinearMixedModel: LIABILITY + rng.standard_normal(N), OrdinalMixedModel: LEVELS}.get(
        kind, LEVELS > 1
    )
    first = Observations(
        design, {"y": 1.0 * values}, {"y": 0.1 * LIABILITY}, families, columns={TIME: rng.random(N)}
    )
    second = replace(first, predictions={"y": 0.1 * LIABILITY + 0.1 * rng.standard_normal(N)})
    fits = first, second, replace(second, earlier={})
    before, built, whole = (kind.fit(observed, ModelOptions(calibration="carriers"))[0] for observed in fits)
    assert_alike(summary(built), summary(whole), 0.03)
    assert (
        np.abs(summary(built)[0] - summary(whole)[0]).sum()
        < 0.3 * np.abs(summary(before)[0] - summary(whole)[0]).sum()
    )
