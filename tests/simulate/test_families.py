import numpy as np
import pandas as pd
import pytest
from bed_reader import open_bed

from skatter import InputError
from skatter.io.kinship.files import read_kinship
from skatter.io.readers.plink import read_plink_samples
from skatter.simulate.cohort import simulate_cohort
from skatter.simulate.families import Families
from skatter.simulate.traits import Architecture, Sampling, draw_study


@pytest.fixture
def simulate(tmp_path):
    haplotypes = np.random.default_rng(0).random((1000, 200)) < 0.3
    np.savez(tmp_path / "panel.npz", haplotypes=haplotypes, position=1 + np.arange(200))
    options = {"panel": tmp_path / "panel.npz", "region_length": 5, "genes": 100, "planted": 3}
    return lambda studies, **more: simulate_cohort(
        tmp_path, studies, Architecture(causal_maf=0.5), **options, **more
    )


def test_the_table_the_pedigree_and_the_genotypes_agree(simulate, tmp_path):
    simulate([Sampling(600, cases=200), Sampling(100)], related=0.5)
    samples = read_plink_samples(str(tmp_path / "study1.fam"))
    table, pedigree = (
        read_kinship([str(tmp_path / name)], samples) for name in ("kinship.kin0", "study1.fam")
    )
    assert abs(table - pedigree).max() == 0
    assert np.sum(np.diff(table.indptr) > 1) in (299, 300)
    calls = open_bed(tmp_path / "study1.bed").read()
    scaled = (calls - calls.mean(axis=0)) / calls.std(axis=0)
    realised = scaled @ scaled.T / calls.shape[1]
    for value in (0, 0.125, 0.25, 0.5):
        assert realised[table.toarray() == value].mean() == pytest.approx(value, abs=0.035)
    traits = pd.read_csv(tmp_path / "pheno.tsv", sep="\t")[:600]
    assert traits.bt.sum() == 200 and traits.FID.tolist() == samples.fid.to_pylist()


def test_traits_are_heritable_and_keep_their_prevalence():
    rng, n = np.random.default_rng(0), 40_000
    families = Families.draw(n, 1, rng)
    people = draw_study([], Sampling(n, prevalence=0.1), families, rng)
    residuals = people.quantitative - 0.5 * people.covariates.sum(axis=1)
    first, second, kinship = map(np.array, zip(*families.kinships()))
    assert (residuals.var(), people.binary.mean()) == pytest.approx((1, 0.1), rel=0.05)
    for value in (0.125, 0.25):
        assert (residuals[first] * residuals[second])[kinship == value].mean() == pytest.approx(
            value, abs=0.03
        )
    assert (people.binary[first] * people.binary[second])[kinship == 0.25].mean() > 1.4 * 0.1**2


def test_no_families_take_no_random_numbers(simulate, tmp_path):
    rng = np.random.default_rng(0)
    assert Families.draw(50, 0, rng).kinships() == []
    assert rng.random() == np.random.default_rng(0).random()
    simulate([Sampling(50)])
    assert not (tmp_path / "kinship.kin0").exists()


def test_impossible_requests(simulate):
    with pytest.raises(InputError, match="Lower --related"):
        simulate([Sampling(200, cases=190)], related=1)
    with pytest.raises(InputError, match="--related must be from 0 to 1"):
        simulate([Sampling(200)], related=2)
