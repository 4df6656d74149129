"""Checks of samples in two ancestries of unequal heterozygosity, with one of each kind of fault."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed

import skatter
from skatter import commands
from skatter.options.declaration import parse
from skatter.options.steps import QcOptions
from skatter.steps.qc import counting
from skatter.steps.qc.duplicates import _alike_pairs

N, COMMON, RARE, ON_X = 800, 2000, 1500, 200
FAULTS = {"S1": "missing_rate", "S2": "heterozygosity", "S3": "singletons", "S4": "sex", "S6": "duplicate"}


@pytest.fixture(scope="module")
def bed(tmp_path_factory):
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("qc") / "cohort.bed"
    frequencies = rng.beta([[2], [0.7]], [[2], [0.7]], (2, COMMON))[1 * (np.arange(N) >= 550)]
    is_male, singletons = np.arange(N) % 2 == 1, np.zeros((N, RARE))
    singletons[np.where(np.arange(RARE) < 60, 3, rng.integers(7, N, RARE)), np.arange(RARE)] = 1
    on_x = np.where(is_male[:, None], 2 * rng.binomial(1, 0.3, (N, ON_X)), rng.binomial(2, 0.3, (N, ON_X)))
    calls = np.hstack([rng.binomial(2, frequencies), singletons, on_x]).astype(np.float32)
    calls[2, :COMMON] = np.where(rng.random(COMMON) < 0.3, 1, calls[2, :COMMON])
    calls[6], is_male[6], is_male[4] = calls[5], True, True
    calls[
        rng.random(calls.shape)
        < np.select([np.arange(N) == 1, np.arange(N) == 6], [0.15, 0.015], 0.005)[:, None]
    ] = np.nan
    ids, size = [f"S{k}" for k in range(N)], calls.shape[1]
    columns = {"fid": ids, "iid": ids, "sex": 2 - is_male, "bp_position": 5_000_000 + np.arange(size)}
    columns |= {"chromosome": ["1"] * (size - ON_X) + ["X"] * ON_X, "allele_2": ["A"] * size}
    to_bed(
        path, calls, columns | {"allele_1": rng.choice(["G", "G", "G", "C", "T", "AT"], size)}, num_threads=1
    )
    return path


def qc(bed, out):
    commands.step(bed, out, parse(QcOptions, {}))
    return pd.read_csv(out, sep="\t").set_index("IID")


@pytest.fixture(scope="module")
def table(bed):
    return qc(bed, bed.with_name("qc.tsv"))


def test_each_fault_is_flagged_and_nobody_for_their_ancestry(table):
    assert table["flags"].dropna().to_dict() == FAULTS
    assert table.heterozygosity[550:].mean() < 0.8 * table.heterozygosity[7:550].mean()
    assert table.duplicate_of.dropna().to_dict() == {"S5": "S6", "S6": "S5"}
    assert (table.inferred_sex == table.stated_sex).sum() == N - 1


def test_the_counts_are_plink2s(bed, table, tool, tmp_path):
    tool(
        f"plink2 --bfile {bed.with_suffix('')} --autosome --sample-counts "
        f"cols=homalt,het,ts,tv,single,missing"
    )
    theirs = pd.read_csv(tmp_path / "plink2.scount", sep="\t")
    names = {"HOM_ALT": "hom_alt", "HET": "het", "TRANSITION": "transitions", "TRANSVERSION": "transversions"}
    for name, ours in (names | {"SINGLETON": "singletons", "MISSING": "missing"}).items():
        np.testing.assert_array_equal(table[f"n_{ours}"], theirs[f"{name}_CT"], name)


def test_small_tasks_give_the_same_table(bed, table, tmp_path, monkeypatch):
    monkeypatch.setattr(counting, "ENTRIES_IN_A_TASK", 100_000)
    monkeypatch.setattr(counting, "ENTRIES_AT_ONCE", 30_000)
    pd.testing.assert_frame_equal(qc(bed, tmp_path / "qc.tsv"), table)


def test_remove_takes_only_the_flagged_rows(bed, table, tmp_path):
    pheno = pd.DataFrame({"IID": table.index, "y": np.random.default_rng(1).standard_normal(N)})
    table.to_csv(tmp_path / "saved.csv")
    for given in (bed.with_name("qc.tsv"), tmp_path / "saved.csv", table.reset_index()):
        found = skatter.run_scan(
            bed, pheno=pheno, window=50, regions="1:5000001-5000050", remove=given, report=False
        )
        assert set(found.n) == {N - len(FAULTS)}


def test_duplicates_are_nominated_in_spite_of_missing_calls():
    rng = np.random.default_rng(4)
    calls = rng.binomial(2, rng.uniform(0.05, 0.5, 4096), (500, 4096))
    calls[250:300] = calls[:50]
    is_called = rng.random(calls.shape) > 0.04
    planes = np.stack([(calls < 2) & is_called, (calls > 0) & is_called], axis=1)
    words = np.packbits(planes, axis=2).view(np.uint64)
    bits = SimpleNamespace(n_people=500, n_words=64, of_people=lambda start, stop: words[start:stop])
    keys = _alike_pairs(bits)
    assert np.isin(np.arange(50) * 500 + np.arange(250, 300), keys).all()
    assert len(keys) < 500
