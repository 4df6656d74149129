import os

import numpy as np
import pandas as pd
import pytest

from skatter import InputError, commands, import_genotypes
from skatter.io.folder import Folder
from skatter.io.lock import locked
from skatter.options.declaration import parse
from skatter.options.steps import KinshipOptions
from skatter.steps import bits
from skatter.steps.kinship import nominate, search
from tests.cohorts import command
from tests.steps.kinship.people import as_matrix, dense_king, related_people, write_bed

N = 600


@pytest.fixture(scope="module")
def people():
    return related_people(N, 9000, 6000)


@pytest.fixture
def find(tmp_path, client):
    def run(*genotypes, out="k.kin0", **given):
        options = parse(KinshipOptions, given)
        commands.step(genotypes, tmp_path / out, options, client)
        return tmp_path / out

    return run


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(search, "SMALL_COHORT", 0)
    monkeypatch.setattr(search, "AUDITED_PEOPLE", 30)
    monkeypatch.setattr(nominate, "NOMINEES", 12)


def assert_finds(path, truth, array):
    found = as_matrix(path, len(truth))
    assert found[found > 0] == pytest.approx(dense_king(array)[found > 0], rel=1e-5)
    assert (found[truth >= 0.125] > 0).all() and not found[truth == 0].any()


def test_every_pair_and_column_is_plink2s(find, tool, people, tmp_path):
    calls = people[1][:150, :1100].copy()
    calls[1], calls[2], calls[3], calls[:, 5] = calls[0], np.nan, 2, 0
    bed = write_bed(tmp_path / "a.bed", calls, chromosomes=["1"] * 1030 + ["X"] * 50 + ["MT"] * 20)
    ours = pd.read_csv(find(bed, min_kinship=0.0201), sep="\t")
    tool("plink2 --bfile a --make-king-table --king-table-filter 0.0201 --threads 1 --memory 700 --out p")
    assert len(ours) > 500
    pd.testing.assert_frame_equal(
        ours, pd.read_csv(tmp_path / "p.kin0", sep="\t").dropna(ignore_index=True), rtol=2e-5
    )


def test_tiles_cover_every_pair_once(find, people, tmp_path, monkeypatch, warned):
    monkeypatch.setattr(search, "LARGEST_BLOCK", 70)
    monkeypatch.setattr(bits, "PEOPLE_AT_ONCE", 100)
    calls = people[1][:200, :1500]
    found = as_matrix(find(write_bed(tmp_path / "a.bed", calls), min_kinship=0.0201), 200)
    expected = np.tril(dense_king(calls), -1)
    assert found == pytest.approx(np.where(expected >= 0.0201, expected, 0), rel=1e-5)
    assert "too few common variants" in warned()


def test_an_exome_nominates_for_an_array_in_another_order(
    find, people, tmp_path, as_if_large, caplog, monkeypatch, client
):
    truth, array, exome = people
    exome = exome.copy()
    exome[:3] = 0  # these are compared with everyone
    files = (
        write_bed(tmp_path / "exome.bed", np.hstack([exome, array[::-1, :50]])),
        write_bed(tmp_path / "array.bed", array, np.random.default_rng(0).permutation(N)),
    )
    for bed in files:
        import_genotypes(bed, bed.with_suffix(".zarr"), client=client)
    files = [bed.with_suffix(".zarr") for bed in files]
    assert_finds(find(*files), truth, array)
    assert "rare variants nominate" in caplog.text and "all pairs" not in caplog.text
    for module, name in ((nominate, "VARIANTS_IN_TASK"), (search, "PAIRS_IN_TASK")):
        monkeypatch.setattr(module, name, 1000)
    monkeypatch.setattr(nominate, "FEWEST_PEOPLE_IN_TASK", 250)
    assert find(*files, out="pieces").read_bytes() == (tmp_path / "k.kin0").read_bytes()


def test_rare_variants_that_mislead_are_noticed(find, people, tmp_path, as_if_large, warned):
    truth, array, exome = people
    shuffled = np.random.default_rng(0).permutation(exome)
    assert_finds(
        find(write_bed(tmp_path / "e.bed", shuffled), write_bed(tmp_path / "a.bed", array)), truth, array
    )
    assert "all pairs are compared" in warned()


def test_stores_by_chromosome_with_an_overlap_and_no_rare_variants(
    find, people, tmp_path, as_if_large, warned
):
    truth, array, _ = people
    first = write_bed(tmp_path / "1.bed", array[:, :5000])
    second = write_bed(tmp_path / "2.bed", array[:, 4000:], np.arange(N - 10)[::-1], start=4001)
    assert_finds(find(first, second), truth[:-10, :-10], array[:-10])
    assert "only the 590 samples" in warned()


@pytest.mark.parametrize("copies", [1, 4])
def test_chance_pairs_stay_out_with_few_or_linked_variants(find, people, tmp_path, warned, copies):
    truth, array, _ = people
    calls = np.repeat(array[:, :1200], copies, axis=1)
    calls[-1, 40 * copies :] = np.nan  # a sample with hardly any calls
    found = as_matrix(find(write_bed(tmp_path / "a.bed", calls)), N)
    assert np.tril(dense_king(calls) > 0.0442, -1)[truth == 0].sum() > 1000
    assert not found[truth == 0].any() and (found[truth == 0.25] > 0).mean() > 0.98
    assert "too few common variants to see second-degree" in warned()


def test_dosages_are_rounded_as_plink2_rounds_them():
    planes, words = np.zeros((8, 7), np.uint16), np.empty((7, 2), np.uint64)
    dosages, steps = np.array([0.05, 0.5, 0.9, 1.1, 1.5, 1.95]), np.array([0, 1, 1, 1, 1, 1], np.uint32)
    planes[0], last = 1, np.zeros(1, np.uint32)
    for first in (0, 3):
        bits._enter_carriers(
            steps[first:][:3], dosages[first:][:3], first, np.array([0]), np.array([6]), last, planes
        )
    bits._as_words(planes, np.array([0, 1]), np.array([6], np.int32), words)
    assert words.tolist() == [[1, 0], [0, 0], [1, 1], [1, 1], [0, 0], [0, 1], [0, 0]]


def test_relatives_of_relatives():
    keys = nominate.sharing_a_relative(np.array([[0, 1], [1, 2], [3, 4]]), 10)
    assert keys.tolist() == [2]


def test_a_stopped_search_resumes_and_a_finished_one_is_kept(find, people, tmp_path, monkeypatch):
    bed = write_bed(tmp_path / "a.bed", people[1][:100, :1500])
    whole = find(bed, out="whole").read_bytes()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(search, "measure_people", lambda *_: 1 / 0)
        find(bed)
    monkeypatch.setattr(bits, "pack", None)
    assert find(bed).read_bytes() == whole
    monkeypatch.setattr(search, "Survey", None)
    assert find(bed).read_bytes() == whole
    assert [name for name in sorted(os.listdir(tmp_path)) if name[0] == "k"] == ["k.kin0", "k.kin0.json"]


def test_what_is_refused(find, people, tmp_path):
    bed = write_bed(tmp_path / "a.bed", people[1][:20, :300])
    (tmp_path / "k.kin0").write_text("mine")
    with pytest.raises(InputError, match="pass --overwrite"):
        find(bed)
    assert find(bed, overwrite=True).read_text().startswith("#FID1")
    with pytest.raises(InputError, match="pass --overwrite"):
        find(bed, max_variants=200)
    with pytest.raises(InputError, match="is a folder"):
        find(bed, out="")
    with locked(Folder(tmp_path / "k.kin0.unfinished")), pytest.raises(InputError, match="in use"):
        find(bed)
    with pytest.raises(InputError, match=r"x.bed: .*autosomal.*there are none"):
        find(write_bed(tmp_path / "x.bed", people[1][:20, :300], chromosomes=["X"] * 300), out="x")


def test_the_command_on_two_workers_writes_the_same(find, people, tmp_path):
    bed = write_bed(tmp_path / "a.bed", np.hstack([people[1][:, :1500], people[2][:, :1000]]))
    done = command("kinship", bed, "--out", "two.kin0", "--workers", 2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "two.kin0").read_bytes() == find(bed).read_bytes()
