"""A population bred from a few founders, in which every pair has some kinship."""

import lzma

import numpy as np
import pandas as pd
import pytest

import skatter
from skatter import InputError
from skatter.stats.models.mixed import families
from skatter.steps.kinship import full, run
from tests.steps.kinship.people import write_bed

N, M = 400, 3000
RNG = np.random.default_rng(0)


def bred():
    haplotypes = RNG.random((2, 12, M)) < RNG.uniform(0.2, 0.8, M)
    for size in (30, 40, N):
        parents = RNG.integers(0, haplotypes.shape[1], (2, size))
        haplotypes = np.where(RNG.random((2, size, M)) < 0.5, *haplotypes[:, parents])
    return haplotypes.sum(axis=0).astype(np.float32)


CALLS = bred()
FREQUENCIES = CALLS.mean(axis=0, dtype=float) / 2
COMMON = np.abs(FREQUENCIES - 0.5) <= 0.49
Z = (CALLS - 2 * FREQUENCIES)[:, COMMON] / np.sqrt(2 * FREQUENCIES * (1 - FREQUENCIES))[COMMON]
GRM = Z @ Z.T / Z.shape[1]
TRAIT = Z @ RNG.standard_normal(Z.shape[1]) / Z.shape[1] ** 0.5 + RNG.standard_normal(N)
IDS = [f"S{k}" for k in range(N)]


@pytest.mark.parametrize(
    ("trait", "groups"), [(TRAIT, None), (TRAIT, np.arange(N) % 2), (1.0 * (TRAIT > 0.5), None)]
)
def test_the_full_matrix_gives_what_a_dense_family_gives(trait, groups, monkeypatch):
    def results():
        null = skatter.fit_null(trait, kinship=GRM, variance_groups=groups, calibration="asymptotic")
        rare = CALLS[:, :20] * (np.arange(N) % 25 == 0)[:, None]
        return null, pd.concat([skatter.associate(calls, null) for calls in (CALLS[:, :20], rare)])

    null, found = results()
    monkeypatch.setattr(families, "FULL_FROM", 10**6)
    other, wanted = results()
    assert null._model.precision.full is not None and other._model.precision.full is None
    np.testing.assert_allclose(found.mlog10p, wanted.mlog10p, rtol=1e-5)


@pytest.fixture
def scan_of(tmp_path):
    bed, pheno = write_bed(tmp_path / "bred.bed", CALLS), pd.DataFrame({"IID": IDS, "y": TRAIT})
    return lambda **options: skatter.run_scan(bed, pheno=pheno, window=10, step=10, report=False, **options)


def test_auto_sees_dense_relatedness_and_a_file_takes_the_same_route(scan_of, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(full, "PEOPLE_IN_A_TILE", 150)
    auto = scan_of(kinship="auto", out=tmp_path / "run", single_variant=True)
    assert "nearly everyone is related" in caplog.text and "is used in full" in caplog.text
    order = RNG.permutation(N)
    pd.DataFrame(GRM, IDS, IDS).iloc[order, order].to_csv(tmp_path / "grm.tsv", sep="\t")
    np.testing.assert_allclose(auto.mlog10p, scan_of(kinship=tmp_path / "grm.tsv").mlog10p, atol=1e-3)
    assert scan_of().p.median() < 0.2 < 0.4 < auto.p.median()
    null, single = (
        skatter.fit_null(TRAIT, kinship=GRM),
        pd.read_parquet(tmp_path / "run/single_variants.parquet"),
    )
    wanted = skatter.associate(CALLS[:, single.position[0] - 1], null, tests="burden").p[0]
    assert single.p[0] == pytest.approx(wanted, rel=1e-3)


def test_too_many_founders_for_a_full_matrix_are_told_what_to_do(scan_of, monkeypatch, warned):
    monkeypatch.setattr(run, "LARGEST_FULL", 300)
    scan_of(kinship="auto", regions="1:1-20")
    assert "Add --loco auto" in warned()


def test_a_matrix_that_is_not_symmetric_is_refused(scan_of, tmp_path):
    skewed = GRM.copy()
    skewed[2, 350] += 0.2
    pd.DataFrame(skewed, IDS, IDS).to_csv(tmp_path / "grm.tsv", sep="\t")
    with pytest.raises(InputError, match="line 352: value 3 differs from its mirror"):
        scan_of(kinship=tmp_path / "grm.tsv")


def test_real_mice_have_hits_only_where_the_full_model_does(shared, tmp_path):
    for end in ("bed", "bim", "fam"):
        packed = (shared / "public" / "mice" / f"mouse_hs1940.{end}.xz").read_bytes()
        (tmp_path / f"mice.{end}").write_bytes(lzma.decompress(packed))
    options = {
        "pheno": shared / "public/mice/traits.txt",
        "traits": "CD8",
        "window": 2_000_000,
        "report": False,
    }
    skatter.run_scan(tmp_path / "mice.bed", kinship="auto", out=tmp_path / "run", **options)
    assert set(pd.read_parquet(tmp_path / "run" / "hits.parquet").chrom) == {"17"}
