"""Components of a cohort with three ancestries, ten regions, two batches, a large family and an inversion."""

import numpy as np
import pandas as pd
import pytest

import skatter
from skatter import InputError, commands
from skatter.options.declaration import parse
from skatter.options.steps import PcaOptions
from skatter.steps import matrix
from skatter.steps.pca import sparse
from tests.steps.kinship.people import write_bed

N, FAMILY = 1500, 60
RNG = np.random.default_rng(0)
ANCESTRY, REGION, BATCH = RNG.choice(3, N, p=[0.6, 0.25, 0.15]), RNG.integers(0, 10, N), RNG.random(N) < 0.3
ANCESTRY[:FAMILY] = 0
INVERSION = RNG.binomial(2, 0.4, N)


def cohort_calls():
    base = RNG.uniform(0.15, 0.85, 3000)
    frequencies = RNG.beta(30 * base, 30 * (1 - base), (3, 3000))
    common = RNG.binomial(2, frequencies[ANCESTRY]).astype(np.float32)
    parents = RNG.random((2, 2, 3000)) < frequencies[0]
    common[:FAMILY] = sum(np.where(RNG.random((FAMILY, 3000)) < 0.5, *parent) * 1 for parent in parents)
    common[:, 1000:1080] = RNG.binomial(2, np.array([0.25, 0.5, 0.75])[INVERSION, None], (N, 80))
    rare = (RNG.random((N, 6000)) < 0.04) & (REGION[:, None] == np.arange(6000) % 10)
    calls = np.hstack([common, rare])
    calls[RNG.random(calls.shape) < 0.002 + 0.2 * BATCH[:, None] * (np.arange(9000) % 50 == 0)] = np.nan
    return calls


CALLS = cohort_calls()


def pca(genotypes, out, **options):
    commands.step(genotypes, out, parse(PcaOptions, options))
    return pd.read_csv(out, sep="\t").set_index("IID").drop(columns="FID")


def explained(values, components):
    design = np.column_stack([np.ones(len(values)), components])
    return 1 - np.var(values - design @ np.linalg.lstsq(design, 1.0 * values)[0]) / np.var(values)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pca")
    skatter.import_genotypes(write_bed(folder / "all.bed", CALLS), folder / "all.zarr")
    return folder


@pytest.fixture(scope="module")
def table(folder):
    return pca(folder / "all.zarr", folder / "pcs.tsv")


def test_common_variants_give_ancestry_but_not_the_family_or_the_inversion(table):
    common = table.filter(regex="^PC")
    assert list(common) == ["PC1", "PC2"] and all(explained(k == ANCESTRY, common) > 0.97 for k in range(3))
    assert explained(INVERSION, common) < 0.02
    apart = common[:FAMILY].mean() - common[FAMILY:][ANCESTRY[FAMILY:] == 0].mean()
    assert np.abs(apart).max() < 0.8


def test_rare_variants_give_the_regions_and_missing_calls_the_batch(table, folder):
    rare, missing = table.filter(regex="^RPC"), table.filter(regex="^MPC")
    assert 9 <= rare.shape[1] <= 11 and min(explained(k == REGION, rare) for k in range(10)) > 0.85
    assert missing.shape[1] <= 2 and explained(BATCH, missing) > 0.9
    assert (folder / "pcs.tsv.png").read_bytes().startswith(b"\x89PNG")


def test_new_samples_are_projected_beside_their_ancestry_whichever_allele_is_minor(table, folder, tmp_path):
    chosen = np.flatnonzero(ANCESTRY == 2)
    bed = write_bed(tmp_path / "some.bed", CALLS[:, :2900], chosen)
    found = pca(bed, tmp_path / "new.tsv", project=str(folder / "pcs.tsv.loadings.tsv"))
    assert (found - table.loc[found.index, ["PC1", "PC2"]]).abs().mean().max() < 0.15
    with pytest.raises(InputError, match="is not a whole"):
        pca(bed, tmp_path / "other.tsv", project=str(folder / "pcs.tsv"))
    with pytest.raises(InputError, match="same genome build"):
        moved = write_bed(tmp_path / "moved.bed", CALLS[:50], start=100_000)
        pca(moved, tmp_path / "moved.tsv", project=str(folder / "pcs.tsv.loadings.tsv"))


def test_an_interrupted_step_resumes_to_the_same_bytes(table, folder, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(sparse, "_decompose", lambda *_: 1 / 0)
        pca(folder / "all.zarr", tmp_path / "pcs.tsv")
    monkeypatch.setattr(matrix, "_multiply", None)  # its work is kept
    pca(folder / "all.zarr", tmp_path / "pcs.tsv")
    assert (tmp_path / "pcs.tsv").read_bytes() == (folder / "pcs.tsv").read_bytes()


def test_a_cohort_with_no_structure_gets_no_common_component(tmp_path):
    calls = np.random.default_rng(1).binomial(2, 0.3, (400, 1500)).astype(np.float32)
    bed = write_bed(tmp_path / "plain.bed", calls)
    assert pca(bed, tmp_path / "pcs.tsv").shape == (400, 0)
    pheno = pd.DataFrame({"IID": [f"S{k}" for k in range(400)], "y": RNG.standard_normal(400)})
    assert len(skatter.run_scan(bed, pheno=pheno, window=500, pcs=tmp_path / "pcs.tsv", report=False))


def test_the_components_span_plink2s(table, folder, tmp_path, tool):
    write_bed(
        tmp_path / "common.bed", np.hstack([CALLS[:, :1000], CALLS[:, 1080:3000]]), np.arange(FAMILY, N)
    )
    tool("plink2 --bfile common --pca approx 2 --out theirs")
    theirs = pd.read_csv(tmp_path / "theirs.eigenvec", sep="\t")
    assert all(explained(theirs[name], table.filter(regex="^PC")[FAMILY:]) > 0.95 for name in ("PC1", "PC2"))


def test_a_scan_with_auto_adjusts_for_the_same_table(table, folder, tmp_path):
    trait = RNG.standard_normal(N) + RNG.normal(0, 1, 10)[REGION]
    options = {"pheno": pd.DataFrame({"IID": table.index, "y": trait}), "report": False, "tests": "skat"}
    options |= {"window": 50, "step": 50, "regions": "1:3001-9000"}
    plain = skatter.run_scan(folder / "all.zarr", **options)
    auto = skatter.run_scan(folder / "all.zarr", pcs="auto", out=tmp_path / "run", **options)
    assert plain.p.median() < 1e-3 and 0.25 < auto.p.median() < 0.75
    pd.testing.assert_frame_equal(
        auto, skatter.run_scan(folder / "all.zarr", pcs=folder / "pcs.tsv", **options)
    )
