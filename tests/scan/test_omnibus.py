"""The omnibus test, against a plain twin, through both back ends, and in a meta-analysis."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import skatter
from skatter import InputError
from skatter.stats.scores.choice import SWITCH
from skatter.stats.tails.sums import SumTails
from tests.cohorts import Cohort, assert_same

N, SIZE = 3000, 45
MASKS = {"lof": ["LoF"], "coding": ["LoF", "missense"], "control": ["synonymous"]}


@pytest.fixture
def cohort(tmp_path):
    """In G0 the variants with high scores raise `qt`. In G1 they act both ways."""
    cohort, rng = Cohort.make(tmp_path, n=N, size=SIZE), np.random.default_rng(1)
    genotypes = rng.binomial(2, np.exp(rng.uniform(np.log(2e-4), np.log(0.008), 4 * SIZE)), (N, 4 * SIZE))
    cohort.variants["score"] = score = (rng.random(4 * SIZE) * (cohort.variants.label != "synonymous")).round(
        2
    )
    effects = np.select(
        [cohort.variants.set == "G0", cohort.variants.set == "G1"],
        [score > 0.7, (score > 0.2) * rng.choice([-1, 1], 4 * SIZE)],
    )
    cohort.genotypes = np.where(rng.random(genotypes.shape) < 0.003, np.nan, genotypes)
    cohort.people["qt"] += 0.8 * genotypes @ effects
    cohort.people["bt"] = np.where(
        rng.random(N) < 0.1,
        np.nan,
        rng.random(N) < 0.02 + 0.3 * (genotypes @ (effects > 0))[:] * (genotypes[:, :SIZE].sum(axis=1) > 0),
    )
    cohort.save().table("scores.tsv", cohort.variants[["id", "score"]].rename(columns={"id": "variant"}))
    return cohort


@pytest.fixture
def search(scan, cohort):
    usual = {"anno": cohort / "anno.txt", "masks": MASKS, "scores": cohort / "scores.tsv", "tests": "omnibus"}
    return lambda *genotypes, **options: scan(*genotypes, **usual | {"max_maf": 0.01} | options)


def omnibus_rows(results):
    return results[results.test == "omnibus"].set_index("set")


def plain_omnibus(cohort, gene, rows):
    people, inside = cohort.people, (cohort.variants.set == gene).to_numpy()
    variants, calls = cohort.variants[inside], cohort.genotypes[:, inside]
    mac, maf = np.nansum(calls, axis=0), np.nanmean(calls, axis=0) / 2
    calls = np.where(np.isnan(calls), 2 * maf, calls)
    basis = np.linalg.qr(np.column_stack([np.ones(N), people.age, people.sex]))[0]
    residuals, calls = (values - basis @ (basis.T @ values) for values in (people.qt.to_numpy(), calls))

    def p_of(weights):
        z = (calls @ weights) @ residuals / np.linalg.norm(calls @ weights) / residuals.std(ddof=3)
        return 2 * stats.norm.sf(abs(z))

    flat, scored, seen, searched = [], [], [], np.zeros(SIZE, bool)
    for labels in (MASKS["lof"], MASKS["coding"]):
        searched |= (members := variants.label.isin(labels).to_numpy() & (mac > 0) & (maf <= 0.01))
        ranks = np.zeros(SIZE)
        ranks[members] = stats.rankdata(
            variants.score.where((variants.score > 0) | (variants.label != "LoF"), 9)[members]
        )
        for power in (0, 1, 2, 4, 8, 16):
            for limit in (np.inf, 100, 25, 5, 1):
                weights = members * (mac <= limit) * ranks**power * (1 - maf) ** 24
                if mac @ (weights > 0) >= 5 and not any(
                    np.allclose(weights / weights.max(), w, 1e-9, 0) for w in seen
                ):
                    seen.append(weights / weights.max())
                    (scored if power else flat).append(p_of(weights))
    single = [p_of(row) for row in np.eye(SIZE)[searched & (mac > 10)]]
    kernels = rows.query("set == @gene and mask != 'control' and test in ['skat', 'skato']").p
    families = zip((0.15, 0.35, 0.1, 0.4), (flat, scored, single, kernels))
    return stats.cauchy.sf(sum(share * np.mean(1 / np.tan(np.pi * np.array(ps))) for share, ps in families))


def test_it_matches_a_plain_twin_and_brings_the_default_rows_unchanged(search, cohort):
    results = search(calibration="asymptotic")
    for gene, row in omnibus_rows(results).iterrows():
        assert row.p == pytest.approx(plain_omnibus(cohort, gene, results), rel=1e-6, abs=0)
    others = results[results.test != "omnibus"].drop(columns="weighting").reset_index(drop=True)
    assert_same(others, search(calibration="asymptotic", tests=None, scores=None))


def test_it_says_which_weighting_won_and_only_its_rows_make_hits(search, cohort):
    found = omnibus_rows(search(out=cohort / "run", report=True))
    assert "percentile(score)^" in found.weighting["G0"] and found.weighting["G1"].startswith("skat")
    assert found.beta["G0"] == pytest.approx(1.0, abs=0.3)
    hits = pd.read_csv(cohort / "run" / "hits.tsv", sep="\t", index_col="set").loc[["G0", "G1"]]
    assert set(hits.test) == {"omnibus"} and set(hits.threshold_from) == {"0.05/4"}
    assert hits.weighting.tolist() == found.weighting[:2].tolist() and hits["mask"].isin(MASKS).all()
    assert hits.ci_low["G0"] < 0.8 < hits.ci_high["G0"] and (hits.p_without_lead > hits.p).all()
    assert "percentile(score)^" in (cohort / "run" / "report.html").read_text()


def test_only_the_order_of_a_score_matters_and_a_loss_of_function_without_one_is_highest(search, cohort):
    def with_scores(scores):
        table = pd.DataFrame({"variant": cohort.variants.id, "score": scores})
        return omnibus_rows(search(scores=cohort.table("other.tsv", table))).mlog10p

    score, is_lof = cohort.variants.score, cohort.variants.label == "LoF"
    np.testing.assert_allclose(with_scores(40 * score**3), with_scores(score))
    np.testing.assert_allclose(with_scores(score.mask(is_lof)), with_scores(score.mask(is_lof, 1.5)))


def test_the_back_ends_agree_and_a_trait_does_not_depend_on_the_others(search, cohort, monkeypatch):
    pairs = pd.DataFrame(
        {"IID1": cohort.people.IID[:500].to_numpy(), "IID2": cohort.people.IID[500:1000].to_numpy()}
    )
    options = {"kinship": cohort.table("pairs.kin0", pairs.assign(KINSHIP=0.25)), "traits": "qt,bt"}
    together = search(**options)
    alone = search(**options | {"traits": "bt"})
    assert together.query("trait == 'bt'").p.tolist() == alone.p.tolist()
    monkeypatch.setenv(SWITCH, "1")
    expected = omnibus_rows(search(**options))
    np.testing.assert_allclose(omnibus_rows(together).mlog10p, expected.mlog10p, rtol=0.02, atol=0.02)
    assert omnibus_rows(together).weighting.tolist() == expected.weighting.tolist()


def test_a_steep_weight_on_one_case_is_no_discovery(search, cohort):
    cohort.people["bt"] = 1 * (np.arange(N) < 12)
    cohort.genotypes[:12, 2 * SIZE :] = cohort.genotypes[:, 2 * SIZE] = 0
    cohort.genotypes[0, 2 * SIZE] = 1
    scores = pd.DataFrame(
        {
            "variant": cohort.variants.id,
            "score": cohort.variants.score.mask(np.arange(4 * SIZE) == 2 * SIZE, 5),
        }
    )
    options = {
        "traits": "bt",
        "scores": cohort.save().table("other.tsv", scores),
        "keep_sets": "G2",
        "covar": None,
    }
    assert omnibus_rows(search(**options, calibration="asymptotic")).p.item() < 1e-6
    assert omnibus_rows(search(**options)).p.item() > 12 / N / 2


@pytest.mark.parametrize("trait", ["qt", "bt"])
def test_a_meta_analysis_of_one_study_gives_its_omnibus_and_staar(search, cohort, trait):
    tests, study = "omnibus,staar-b,staar-s,staar-a,staar-o", cohort / "study"
    alone = search(tests=tests, traits=trait, out=study, save_summaries=True)
    pooled = skatter.run_meta([study], tests=tests, max_maf=0.01, out=cohort / "pooled")
    # A scan's ACAT-V has Student's t, and summaries know a binary trait's carriers only by their counts.
    for test in tests.split(","):
        close = 1e-6 if trait == "qt" and test not in ("staar-a", "staar-o") else 0.1
        np.testing.assert_allclose(
            *(rows.mlog10p[rows.test == test] for rows in (pooled, alone)), close, 2 * close
        )
    hits = pd.read_csv(cohort / "pooled" / "hits.tsv", sep="\t", index_col="set")
    assert hits.weighting["G0"] == omnibus_rows(pooled).weighting["G0"] and hits.ci_low["G0"] > (
        trait == "bt"
    )


def test_two_halves_give_nearly_the_whole_even_if_one_lacks_the_scores(search, cohort, warned):
    whole = omnibus_rows(search())
    for name, half, more in (("a", slice(N // 2), {}), ("b", slice(N // 2, N), {"scores": None})):
        search(
            cohort.write_bed(name, half),
            tests="burden",
            out=cohort / f"{name}.run",
            save_summaries=True,
            **more,
        )
    pooled = skatter.run_meta(
        [cohort / "a.run", cohort / "b.run"], tests="omnibus,staar-o", max_maf=0.01, collapse_mac=2
    )
    np.testing.assert_allclose(omnibus_rows(pooled).mlog10p, whole.mlog10p, 0.12, 0.2)
    assert set(pooled.status) == {"ok"} and "b.run was scanned without the score score" in warned()


def test_sets_with_nothing_to_test_have_a_status_and_other_uses_are_refused(search):
    assert set(omnibus_rows(search(max_maf=1e-9)).status) == {"no_variants"}
    assert set(omnibus_rows(search(min_mac=1e6)).status) == {"low_mac"}
    with pytest.raises(InputError, match="needs run_scan"):
        skatter.associate(np.eye(20)[:, :2], skatter.fit_null(np.arange(20.0)), tests="omnibus")


@pytest.mark.parametrize(("size", "cases"), [(20, 3), (100, 5), (100, 9), (1000, 25)])
def test_the_rough_tail_is_within_twice_the_binomials_mid_p(size, cases):
    z = (cases - size * 0.01) / np.sqrt(size * 0.01 * 0.99)
    exact = stats.binom.sf(cases, size, 0.01) + stats.binom.pmf(cases, size, 0.01) / 2
    assert SumTails.of_risk(0.01).log_ps(np.array([z]), np.array([size]))[0] == pytest.approx(
        np.log(exact), abs=np.log(2)
    )
