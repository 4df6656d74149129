"""hits.tsv against direct regressions."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import skatter
from skatter.cli.printing import print_hits
from skatter.runs import tiles
from tests import dense, dense_cox, dense_mixed
from tests.cohorts import Cohort, command

Z = stats.norm.ppf(0.975)


@pytest.fixture
def cohort(tmp_path):
    """G1 raises every trait. Only the first variant of G2 raises `single`."""
    rng, made = np.random.default_rng(1), Cohort.make(tmp_path, n=324)
    made.genotypes = rng.binomial(2, 0.012, made.genotypes.shape).astype(float)
    made.genotypes[:, 24] = rng.binomial(2, 0.03, 324)
    made.genotypes[rng.random(made.genotypes.shape) < 0.01] = np.nan
    made.carries, made.kinship = np.nan_to_num(made.gene("G1")).any(axis=1), dense_mixed.random_kinship(rng)
    liability = (
        2 * made.carries
        + 0.5 * made.people.age
        + np.linalg.cholesky(made.kinship + 0.2 * np.eye(324)) @ rng.standard_normal(324)
    )
    made.people = made.people.assign(
        qt=(10 * liability).round(3),
        bt=(liability > 0.8).astype(int),
        time=(1 + 50 * rng.exponential(np.exp(-liability))).round(),
        event=(rng.random(324) < 0.7).astype(int),
        single=2 * np.nan_to_num(made.genotypes[:, 24]) + rng.standard_normal(324),
    )
    made.save().table("pheno.tsv", made.people.drop(columns=["age", "sex"]))
    pairs = np.argwhere(np.triu(made.kinship, 1))
    ids, values = made.people.IID.to_numpy()[pairs.T], made.kinship[*pairs.T] / 2
    made.table("pairs.kin0", pd.DataFrame({"IID1": ids[0], "IID2": ids[1], "KINSHIP": values}))
    return made


@pytest.fixture
def hits(scan, cohort):
    def run(**options):
        scan(**{"out": cohort / "run", "overwrite": True, "bootstraps": 0} | options)
        return pd.read_csv(cohort / "run" / "hits.tsv", sep="\t").set_index("set")

    return run


def interval(hit):
    return [hit.effect, hit.ci_low, hit.ci_high]


def design(cohort, column=None):
    return np.column_stack([np.ones(324), cohort.covariates, cohort.carries if column is None else column])


def least_squares(x, y):
    beta, (squares,), *_ = np.linalg.lstsq(x, y)
    df = len(y) - x.shape[1]
    half = stats.t.ppf(0.975, df) * np.sqrt(squares / df * np.linalg.inv(x.T @ x)[-1, -1])
    return beta[-1] + np.array([0, -half, half])


def test_a_quantitative_effect_is_that_of_least_squares(hits, cohort):
    hit = hits().loc["G1"]
    assert interval(hit) == pytest.approx(least_squares(design(cohort), cohort.people.qt), 1e-8)
    assert (hit.effect_kind, hit.n_carriers, hit.n_variants) == ("difference", cohort.carries.sum(), 12)


def test_a_ranked_traits_effect_says_so(hits, cohort):
    hit, ranks = hits(rank_normal=True).loc["G1"], stats.rankdata(cohort.people.qt)
    assert interval(hit) == pytest.approx(
        least_squares(design(cohort), special.ndtri((ranks - 0.375) / 324.25))
    )
    assert "rank-normal" in hit.effect_kind


@pytest.mark.parametrize("every_carrier_is_a_case", [False, True])
def test_an_odds_ratio_is_that_of_firths_regression(hits, cohort, every_carrier_is_a_case):
    cases = cohort.people.bt | (cohort.carries & every_carrier_is_a_case)
    hit, x = hits(pheno=cohort.people.assign(bt=cases), traits="bt").loc["G1"], design(cohort)
    beta, risks = dense.logistic(x, cases.to_numpy(float), firth=True)[:2]
    half = Z * np.sqrt(np.linalg.inv(x.T * (risks * (1 - risks)) @ x)[-1, -1])
    assert np.log(interval(hit)) == pytest.approx(beta[-1] + np.array([0, -half, half]), abs=2e-3)
    counts = [np.sum(cohort.carries & (cases == own)) for own in (1, 0)]
    assert [hit.effect_kind, hit.n_case_carriers, hit.n_control_carriers] == ["odds ratio", *counts]


@pytest.mark.parametrize("calibration", ["auto", "asymptotic"])
def test_a_hazard_ratio_is_that_of_firths_cox_regression(hits, cohort, calibration):
    hit, people = hits(traits="event", time="time", calibration=calibration).loc["G1"], cohort.people
    fit = dense_cox.Cox(people.event.to_numpy(), people.time.to_numpy(), design(cohort)[:, 1:], firth=True)
    assert np.log(interval(hit)) == pytest.approx(
        fit.beta[-1] + Z * fit.se[-1] * np.array([0, -1, 1]), abs=2e-3
    )
    assert hit.effect_kind == "hazard ratio"


def test_among_relatives_an_effect_is_that_of_generalised_least_squares(hits, cohort):
    hit, y, x = (
        hits(kinship=cohort / "pairs.kin0").loc["G1"],
        cohort.people.qt.to_numpy() / 10,
        design(cohort),
    )
    residual, genetic = dense_mixed.MixedModel(y, cohort.covariates, cohort.kinship).taus
    weighted = np.linalg.solve(residual * np.eye(324) + genetic * cohort.kinship, x).T
    beta, se = np.linalg.solve(weighted @ x, weighted @ y)[-1], np.linalg.inv(weighted @ x)[-1, -1] ** 0.5
    assert interval(hit) == pytest.approx(10 * (beta + Z * se * np.array([0, -1, 1])), 1e-3)


@pytest.mark.parametrize("calibration", ["auto", "asymptotic"])
def test_among_relatives_an_odds_ratio_is_that_of_the_whole_mixed_model(hits, cohort, calibration):
    hit = hits(traits="bt", kinship=cohort / "pairs.kin0", calibration=calibration).loc["G1"]
    y, x = cohort.people.bt.to_numpy(float), design(cohort)
    (tau,), log_odds = dense_mixed.MixedModel(y, cohort.covariates, cohort.kinship).taus, np.zeros(324)
    for _ in range(20):
        risks = special.expit(log_odds)
        noise = 1 / (risks * (1 - risks))
        inverse = np.linalg.inv(np.diag(noise) + tau * cohort.kinship)
        leverages = np.sum(x @ np.linalg.inv(x.T @ inverse @ x) * (inverse @ x), axis=1)
        working = log_odds + (y - risks + leverages * (0.5 - risks)) * noise  # with Firth's penalty
        beta = np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ working)
        log_odds = working - noise * (inverse @ (working - x @ beta))
    se = np.linalg.inv(x.T @ inverse @ x)[-1, -1] ** 0.5
    assert tau > 0.1
    assert np.log(interval(hit)) == pytest.approx(beta[-1] + Z * se * np.array([0, -1, 1]), abs=0.01 * se)


def test_a_recessive_hit_counts_those_with_two_alleles(hits, cohort):
    has_two = np.nansum(cohort.gene("G1"), axis=1) >= 2
    trait = cohort.people.qt + 40 * has_two
    hit = hits(pheno=cohort.people.assign(qt=trait), tests="burden-recessive").loc["G1"]
    assert interval(hit) == pytest.approx(least_squares(design(cohort, has_two), trait), 1e-8)
    assert hit.n_carriers == has_two.sum()


def test_a_joint_hit_has_no_one_effect(hits, cohort):
    hit = hits(traits="qt,single", joint=True).loc["G1"]
    assert np.isnan(interval(hit)).all()
    assert (hit.n_carriers, hit.p < hit.p_without_lead) == (cohort.carries.sum(), True)


def test_a_hit_that_rests_on_one_variant_is_flagged(hits, scan, cohort):
    hit = hits(traits="single").loc["G2"]
    assert (hit.lead_variant, hit["flags"]) == (cohort.variants.id[24], "one_variant")
    without = scan(traits="single", remove_variants=hit.lead_variant, tests=hit.test).set_index("set")
    assert hit.p_without_lead == pytest.approx(without.p["G2"])
    assert pd.isna(hits().loc["G1", "flags"])


@pytest.mark.parametrize("mask", [{"masks": {"quiet": "synonymous"}}, {"mask": "syn: label == synonymous"}])
def test_a_handful_of_synonymous_carriers_is_flagged(hits, cohort, mask):
    variant = cohort.variants.id[2]
    trait = cohort.people.qt + 80 * np.nan_to_num(cohort.genotypes[:, 2])
    options = {"anno": cohort / "anno.txt", "sets": None} | mask
    found = hits(pheno=cohort.people.assign(qt=trait), keep_variants=variant, **options)
    assert found["flags"].tolist() == ["one_variant,few_carriers,synonymous"]


@pytest.mark.parametrize("hit_p", [None, 0.3])
def test_the_hits_are_each_sets_best_row_below_the_threshold(scan, cohort, monkeypatch, hit_p):
    monkeypatch.setattr(tiles, "WINDOW_ROWS", 1)
    masks = {"anno": cohort / "anno.txt", "masks": cohort / "masks.txt", "tests": "burden,skat,cauchy"}
    scan(traits="qt", out=cohort / "run", **masks)
    rows = scan(traits="qt,single", out=cohort / "run", hit_p=hit_p, **masks).query("test != 'cauchy'")
    rows = rows.assign(threshold=hit_p or 0.05 / rows.groupby("trait").p.transform("count"))
    wanted = rows.query("p < threshold").sort_values("p").drop_duplicates(["trait", "set"])
    columns = ["trait", "set", "mask", "test", "chrom", "start", "p", "threshold", "n", "n_carriers"]
    found = pd.read_parquet(cohort / "run" / "hits.parquet")
    assert len(found) >= 2
    pd.testing.assert_frame_equal(found[columns], wanted[columns].reset_index(drop=True), check_dtype=False)
    assert set(found.threshold_from) == {"given" if hit_p else "0.05/16"}
    assert found.study_wide.eq("yes").tolist() == found.p.lt(0.05 / 32).tolist()


def test_hits_that_are_not_study_wide_come_with_a_caution(scan, cohort, capsys):
    for name, hit_p in (("strict", 1e-4), ("loose", 0.9)):
        scan(traits="qt,single", out=cohort / name, hit_p=hit_p, report=True)
        print_hits(str(cohort / name))
        wide = pd.read_parquet(cohort / name / "hits.parquet").study_wide.eq("yes")
        caution = f"{wide.sum()} of the {len(wide)} pass the study-wide threshold, for all 2 traits"
        texts = capsys.readouterr().out, (cohort / name / "report.html").read_text()
        assert [caution in text for text in texts] == [name == "loose"] * 2


def test_a_failed_fit_costs_only_its_effect(hits, monkeypatch, warned):
    monkeypatch.setattr("skatter.scan.worker.explaining.per_carrier", lambda *_, **__: 1 / 0)
    assert hits().loc["G1", "flags"] == "unexplained"
    assert "Hits: 1 lack an estimate" in warned()


def test_a_meta_analysis_has_hits_with_an_effect_per_allele(scan, cohort):
    rng, big = np.random.default_rng(0), Cohort.make(cohort / "big", n=8000, genes=2)
    big.genotypes = rng.binomial(2, 0.001, big.genotypes.shape).astype(float)
    alleles = big.gene("G1").sum(axis=1)
    big.people["bt"] = 1 * (rng.random(8000) < special.expit(-4 + 2.5 * alleles))
    big.people["qt"] += 0.6 * alleles
    files = {name: big.save() / f"{name}.tsv" for name in ("pheno", "covar")} | {"sets": big / "sets.txt"}
    for k in (0, 1):
        options = {"keep": big.people.IID[k::2], "traits": "qt,bt", "save_summaries": True}
        scan(big / "cohort.bed", out=big / f"half{k}", **files, **options)
    skatter.run_meta([big / "half0", big / "half1"], out=big / "meta")
    found = pd.read_csv(big / "meta" / "hits.tsv", sep="\t").set_index("trait")
    x = np.column_stack([np.ones(8000), big.covariates, alleles])
    assert interval(found.loc["qt"]) == pytest.approx(least_squares(x, big.people.qt), abs=0.01)
    beta = dense.logistic(x, big.people.bt.to_numpy(float), firth=True)[0][-1]
    assert np.log(found.effect["bt"]) == pytest.approx(
        beta, 0.1
    )  # summaries have only the carriers' mean risk
    assert set(found.lead_variant) <= set(big.variants.query("set == 'G1'").id)
    assert (found.p_without_lead > found.p).all()


def test_the_command_ends_with_the_first_hits(cohort):
    done = command(*cohort.arguments("run", "--traits", "qt", "--no-report"))
    assert done.stdout.split("\n")[1].startswith("1 hit, in ")
    assert done.stdout.split("\n")[4].split()[:2] == ["qt", "G1"]
