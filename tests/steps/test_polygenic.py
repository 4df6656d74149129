"""Polygenic scores of a cohort with linkage, two ancestries, twins and missing calls."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, special

import skatter
from skatter import InputError, commands
from skatter.io.samples import Samples
from skatter.io.tables.loco import read_predictions
from skatter.io.tables.scores_folder import TraitScores
from skatter.options.declaration import parse
from skatter.options.steps import PolygenicOptions
from skatter.steps.matrix import _unpacked
from skatter.steps.polygenic import effects, products, tasks
from skatter.steps.polygenic.folds import folds_of
from skatter.steps.polygenic.linkage import UNIT, Linkage, _cuts
from tests.steps.kinship.people import write_bed

N, M, TWINS, RARE = 3000, 1200, 200, 120
RNG = np.random.default_rng(0)
ANCESTRY = np.tile(RNG.random(N // 2) < 0.3, 2).reshape(2, -1).T.ravel()


def cohort_calls():
    frequencies = RNG.beta(20, 40, (2, M // 4)).repeat(4, axis=1)[1 * ANCESTRY]
    draws = RNG.random((2, N, M // 4)).repeat(4, axis=2)
    draws = np.where(RNG.random(draws.shape) < 0.2, RNG.random(draws.shape), draws)
    calls = (draws < frequencies).sum(axis=0).astype(np.float32)
    calls[1 : 2 * TWINS : 2] = calls[: 2 * TWINS : 2]
    return calls


CALLS = cohort_calls()
CHROM = 1 + np.arange(M) * 3 // M
EFFECTS = RNG.standard_normal(M) * (RNG.random(M) < 0.03)
PARTS = np.array([CALLS[:, c == CHROM] @ EFFECTS[c == CHROM] for c in (1, 2, 3)])
PARTS -= np.where(ANCESTRY, *(PARTS[:, side].mean(axis=1, keepdims=True) for side in (ANCESTRY, ~ANCESTRY)))
PARTS /= PARTS.sum(axis=0).std()
GENETIC = PARTS.sum(axis=0)
RARE_CALLS = (RNG.random((N, RARE)) < 0.003).astype(np.float32)
IDS = [f"S{k}" for k in range(N)]
TRAITS = pd.DataFrame(
    {
        "IID": IDS,
        "y": np.where(RNG.random(N) < 0.1, np.nan, 10 * (GENETIC + RNG.standard_normal(N) + 2 * ANCESTRY)),
        "disease": 1 * (RNG.random(N) < special.expit(1.2 * GENETIC - 1)),
        "noise": RNG.standard_normal(N) + 2 * ANCESTRY,
        "ancestry": 1 * ANCESTRY,
    }
)
TRAITS["y"] += 8 * RARE_CALLS[:, :10].sum(axis=1)


def bed(path, calls, chroms, stem):
    write_bed(path, calls)
    sites = (f"{chrom}\t{stem}{k}\t0\t{1000 * k + len(stem)}\tA\tG\n" for k, chrom in enumerate(chroms, 1))
    path.with_suffix(".bim").write_text("".join(sites))
    path.with_suffix(".fam").write_text("".join(f"{name} {name} 0 0 0 -9\n" for name in IDS))
    skatter.import_genotypes(path, path.with_suffix(".zarr"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("polygenic")
    bed(folder / "array.bed", np.where(RNG.random(CALLS.shape) < 0.01, np.nan, CALLS), CHROM, "c")
    bed(folder / "exome.bed", RARE_CALLS, np.repeat(["1", "2", "3", "X"], RARE // 4), "rare")
    (folder / "anno.txt").write_text("".join(f"rare{k + 1} G{k // 10} lof\n" for k in range(RARE)))
    pairs = {"IID1": IDS[: 2 * TWINS : 2], "IID2": IDS[1 : 2 * TWINS : 2], "KINSHIP": 0.5}
    pd.DataFrame(pairs).to_csv(folder / "twins.kin0", sep="\t", index=False)
    polygenic(folder, folder / "scores", regenie=True)
    return folder


def polygenic(folder, out, pheno=TRAITS, **options):
    given = {"pheno": pheno, "covariates": "ancestry", "kinship": str(folder / "twins.kin0")} | options
    commands.step([folder / "array.zarr"], out, parse(PolygenicOptions, given))
    return table_of(out)


def table_of(out):
    return pd.read_csv(out / "polygenic.tsv", sep="\t", index_col="trait")


def scores_of(out, trait):
    scores = TraitScores.read(out / table_of(out).file[trait])
    rows = pd.DataFrame(scores.rows.T.astype(float), scores.samples.iid.to_pylist(), scores.chroms)
    return rows.reindex(IDS)


def scan(folder, **options):
    given = {"pheno": TRAITS, "covariates": "ancestry", "anno": folder / "anno.txt", "tests": "burden"}
    return skatter.run_scan([folder / "exome.zarr", folder / "array.zarr"], **given | options)


def contents(out):
    return {path.relative_to(out): path.read_bytes() for path in out.glob("polygenic*/*")}


def test_a_score_predicts_the_other_chromosomes_and_one_of_noise_is_left_out(folder):
    table, rows = table_of(folder / "scores"), scores_of(folder / "scores", "y")
    assert table.used.to_dict() == {"y": "yes", "disease": "yes", "noise": "no"}
    assert 0.4 < table.r2["y"] < 0.52 and table.r2["noise"] < 0.003
    assert rows["0"].isna().tolist() == TRAITS.y.isna().tolist()
    for chrom, part in zip("123", PARTS):
        assert rows[chrom].corr(pd.Series(GENETIC - part, IDS)) > 0.93
        assert abs(rows[chrom].corr(pd.Series(part, IDS))) < 0.06
    assert abs(rows["0"].corr(pd.Series(ANCESTRY, IDS))) < 1e-3


def test_scores_are_in_residual_deviations_or_in_log_odds(folder):
    has_y = TRAITS.y.notna().to_numpy()
    residuals = (TRAITS.y - TRAITS.y.groupby(ANCESTRY).transform("mean"))[has_y]
    score = scores_of(folder / "scores", "y")["0"].to_numpy()[has_y]
    assert np.polyfit(score, residuals / residuals.std(), 1)[0] == pytest.approx(1, abs=0.05)
    assert np.polyfit(scores_of(folder / "scores", "disease")["0"], 1.2 * GENETIC, 1)[0] == pytest.approx(
        1, abs=0.2
    )


def test_a_score_knows_nothing_of_the_person_or_of_their_twin(folder, tmp_path):
    """What the twins share would pass for a prediction, if they were in different folds."""
    shared = np.zeros(N)
    shared[: 2 * TWINS] = 30 * np.random.default_rng(1).standard_normal(TWINS).repeat(2)
    pheno = TRAITS.assign(y=TRAITS.y + shared)

    def leak(out, **options):
        polygenic(folder, tmp_path / out, pheno, traits="y", **options)
        change = scores_of(tmp_path / out, "y")["0"] - scores_of(folder / "scores", "y")["0"]
        return change[: 2 * TWINS].corr(pd.Series(shared, IDS))

    assert abs(leak("together")) < 0.15 and leak("apart", kinship=None) > 0.25


def test_a_scan_gains_power_and_auto_a_folder_and_regenies_form_agree(folder, tmp_path):
    plain, given = scan(folder), scan(folder, loco=folder / "scores")
    automatic = scan(folder, loco="auto", kinship=folder / "twins.kin0", out=tmp_path / "run")
    related = scan(folder, loco=folder / "scores", kinship=folder / "twins.kin0")
    pd.testing.assert_frame_equal(automatic, related)
    assert given.query("trait == 'y'").se.mean() < 0.87 * plain.query("trait == 'y'").se.mean()
    assert given.query("trait == 'y' and set == 'G0'").beta.item() * 24 == pytest.approx(8, abs=2.5)
    pd.testing.assert_frame_equal(given.query("trait == 'noise'"), plain.query("trait == 'noise'"))
    as_regenie = scan(folder, loco=folder / "scores" / "regenie_pred.list")
    np.testing.assert_allclose(as_regenie.mlog10p, given.mlog10p, atol=2e-3)


def test_ldak_kviks_predictions_are_in_the_traits_own_unit(folder, tmp_path, caplog):
    rows = scores_of(folder / "scores", "y").dropna()[["1", "2", "3"]].add_prefix("Chr")
    deviation = (TRAITS.y - TRAITS.y.groupby(ANCESTRY).transform("mean")).std(ddof=0)
    (tmp_path / "list").write_text("y kvik.step1.loco.prs\n")

    def results(unit):
        table = (unit * rows).set_index([rows.index.rename("FID"), rows.index.rename("IID")])
        table.to_csv(tmp_path / "kvik.step1.loco.prs", sep=" ")
        return scan(folder, traits="y", loco=tmp_path / "list")

    expected = scan(folder, traits="y", loco=folder / "scores")
    np.testing.assert_allclose(results(deviation).mlog10p, expected.mlog10p, atol=5e-3)
    assert "cost power" not in caplog.text
    results(5 * deviation)
    assert "y: its --loco predictions multiply the residual variance by" in caplog.text
    with pytest.raises(InputError, match="holds one trait's predictions, but does not name it"):
        scan(folder, traits="y", loco=tmp_path / "kvik.step1.loco.prs")


@pytest.mark.parametrize("stage", ["write_residuals", "write_scores", "write_predictions", "write_trait"])
def test_an_interrupted_step_resumes_to_the_same_bytes(folder, tmp_path, monkeypatch, stage):
    calls, task = [], getattr(tasks, stage)

    def failing_once(*arguments):
        calls.append(arguments[1])
        if len(calls) == 2:
            raise KeyboardInterrupt
        task(*arguments)

    monkeypatch.setattr(tasks, stage, failing_once)
    with pytest.raises(KeyboardInterrupt):
        polygenic(folder, tmp_path)
    polygenic(folder, tmp_path)
    assert calls.count(calls[0]) == 1 and contents(tmp_path) == contents(folder / "scores")


def test_traits_can_be_added_and_a_damaged_file_is_made_again(folder, tmp_path):
    file = tmp_path / polygenic(folder, tmp_path, traits="disease").file["disease"]
    polygenic(folder, tmp_path, workers=2)
    assert contents(tmp_path) == contents(folder / "scores")
    data = bytearray(file.read_bytes())
    data[len(data) * 4 // 5] ^= 1
    file.write_bytes(data)
    with pytest.raises(InputError, match=f"{file.name} is damaged"):
        scan(folder, loco=tmp_path)
    polygenic(folder, tmp_path)
    assert contents(tmp_path) == contents(folder / "scores")
    with pytest.raises(InputError, match="was made from other genotypes, traits or options"):
        polygenic(folder, tmp_path, rank_normal=True)
    assert len(polygenic(folder, tmp_path, traits="y", overwrite=True)) == len(contents(tmp_path)) == 1


def test_wrong_inputs_are_named(folder, tmp_path):
    with pytest.raises(InputError, match="predicts disease as a binary trait, but here it is quantitative"):
        scan(folder, loco=folder / "scores", trait_type="quantitative")
    with pytest.raises(InputError, match=r"has no polygenic\.tsv"):
        scan(folder, loco=tmp_path)
    with pytest.raises(InputError, match="need common variants on two autosomes or more"):
        skatter.run_scan(folder / "exome.zarr", pheno=TRAITS, anno=folder / "anno.txt", loco="auto")


def test_the_first_format_opens():
    samples = Samples("test", pa.array(["b", "a", "z"], "large_string"))
    predictions = read_predictions(str(Path(__file__).parents[1] / "data" / "predictions-1.npz"), samples)
    assert predictions.present.tolist() == [True, True, False] and predictions.kind == "binary"
    assert predictions.row(predictions.label_for("X"), predictions.present).tolist() == [-0.25, 0.5]


@given(st.integers(0, 2**32), st.integers(1, 70), st.integers(1, 3))
def test_the_products_match_a_dense_matrix(seed, n_people, n_words):
    rng = np.random.default_rng(seed)
    bits, values = rng.integers(0, 2**64, (n_people, 2, n_words), np.uint64), rng.random((64 * n_words, 4))
    dense = _unpacked(bits, np.arange(64 * n_words, dtype=np.uint64), values.astype(np.float32))
    traits, weights, sums = (
        rng.random((2, n_people, 8)),
        rng.random((2, len(values), 8)),
        np.ones((2, n_people, 8)),
    )
    np.testing.assert_allclose(products.scores_of(bits, values, traits), dense.T @ traits, 1e-6)
    products.add_predictions(bits, values, weights, sums)
    np.testing.assert_allclose(sums, 1 + dense @ weights, 1e-6)


def test_a_sweep_matches_its_plain_twin():
    rng, sizes = np.random.default_rng(2), np.array([1, 4, 7])
    blocks = [np.rint((np.corrcoef(rng.random((size, 9))) - np.eye(size)) / UNIT) for size in sizes]
    matrix, z = UNIT * sparse.block_diag(blocks).toarray(), 4 * rng.standard_normal((12, 8))
    linkage = Linkage(
        np.ones(12), sizes, np.concatenate([block.ravel() for block in blocks]).astype(np.int16)
    )
    shares, found = effects.first_shares(z, linkage), rng.standard_normal((12, 8))
    expected, counts, variances = found.copy(), 0, effects.VARIANCES[:, None]
    for variant in range(12):
        own = z[variant] - matrix[variant] @ expected
        chances = shares * np.exp(-(own**2) / (2 + 2 * variances)) / np.sqrt(1 + variances)
        counts += (chances := chances / chances.sum(axis=0))
        expected[variant] = own * np.sum(chances * variances / (1 + variances), axis=0)
    np.testing.assert_allclose(effects.sweep(z, sizes, linkage.correlations, shares, found), counts, 1e-4)
    np.testing.assert_allclose(found, expected, 1e-4, 1e-6)


def test_blocks_end_where_linkage_does_or_else_where_it_is_weakest():
    apart = sparse.block_diag([np.full((size, size), 0.5) for size in (5, 5, 6)]).toarray()
    assert _cuts(apart, 10_000, True).tolist() == [5, 10, 16]
    assert _cuts(apart + 0.1, 10_000, False).tolist() == [10]


def test_a_family_that_holds_nearly_everyone_is_cut_at_its_distant_pairs(caplog):
    chain = sparse.diags_array([np.tile([0.5, 0.1], 200)[:-1]], offsets=[1], shape=(400, 400))
    with caplog.at_level(logging.WARNING):
        people, bounds = folds_of(np.arange(400), sparse.csr_array(chain + chain.T))
    fold = np.searchsorted(bounds, np.argsort(people), "right")
    assert (fold[::2] == fold[1::2]).all() and set(np.diff(bounds)) == {50}
    assert "only pairs with a kinship of 0.0885 or more" in caplog.text


def test_a_finished_scan_gains_traits_but_is_not_taken_for_one_with_scores(folder, tmp_path):
    scan(folder, traits="y", out=tmp_path / "plain")
    with pytest.raises(InputError, match="holds a different run"):
        scan(folder, traits="y", out=tmp_path / "plain", loco="auto")
    scan(folder, traits="y", out=tmp_path / "run", loco="auto")
    grown = scan(folder, traits="y,disease", out=tmp_path / "run", loco="auto")
    pd.testing.assert_frame_equal(grown, scan(folder, traits="y,disease", loco=tmp_path / "run"))
