"""Merged scans, against one scan of everything."""

import shutil

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import skatter
from skatter import InputError
from skatter.cli.main import app
from skatter.runs.run_folder import RunFolder
from tests.cohorts import Cohort

N, TRAITS = 2000, ["qt", "bt", "skewed"]
TABLES = ["results.tsv", "results.parquet", "hits.tsv", "hits.parquet", "verdicts.tsv", "single_variants.tsv"]


class Study:
    """Two chromosomes, with siblings. G0 and G2 raise the traits, and G1 echoes a common variant."""

    def __init__(self, folder):
        rng, cohort = np.random.default_rng(3), Cohort.make(folder, n=N, size=6)
        cohort.genotypes = rng.binomial(2, 0.003, cohort.genotypes.shape).astype(float)
        common = cohort.genotypes[:, 0] = np.maximum(rng.binomial(2, 0.1, N), cohort.gene("G1").any(axis=1))
        effects = 1.2 * common + 0.9 * cohort.gene("G2").sum(axis=1) + 0.4 * cohort.gene("G3").sum(axis=1)
        liability = effects + rng.standard_normal(N)
        traits = {"qt": liability, "bt": 1 * (liability > 1.8), "skewed": np.exp(liability / 2)}
        cohort.save().table("pheno.tsv", cohort.people[["FID", "IID"]].assign(**traits))
        people = cohort.people.IID.to_numpy()
        cohort.table(
            "pairs.kin0", pd.DataFrame({"IID1": people[:200:2], "IID2": people[1:200:2], "KINSHIP": 0.25})
        )
        for chrom in "12":
            cohort.write_bed(f"chr{chrom}", chosen=np.flatnonzero(cohort.variants.chrom == chrom))
        skatter.import_genotypes(cohort / "cohort.bed", cohort / "cohort.zarr")
        self.cohort = cohort

    def scan(self, name, genotypes="cohort.zarr", **options):
        """Scan into the folder `name`, unless an earlier test has."""
        if not (out := self.cohort / name).exists():
            usual = {option: self.cohort / f"{option}.tsv" for option in ("pheno", "covar")}
            usual |= {"anno": self.cohort / "anno.txt", "max_maf": 0.01, "tests": "omnibus", "report": False}
            usual |= {"save_summaries": True, "single_variant": True}
            skatter.run_scan(self.cohort / genotypes, out=out, **usual | options)
        return out

    def by_file(self):
        return [self.scan(f"file{chrom}", f"chr{chrom}.bed") for chrom in "21"]

    def quick(self, name, genotypes="cohort.zarr", **options):
        usual = {"traits": "qt", "tests": "burden", "save_summaries": False, "single_variant": False}
        usual |= {} if "kinship" in options else {"calibration": "asymptotic"}
        return self.scan(name, genotypes, **usual | options)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return Study(tmp_path_factory.mktemp("merge"))


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output


def assert_same_files(whole, merged, names=TABLES):
    for name in names:
        assert (merged / name).read_bytes() == (whole / name).read_bytes(), name


def hits_of(folder):
    return pd.read_csv(folder / "hits.tsv", sep="\t")


def test_chromosome_files_from_other_machines_give_the_one_run(study, tmp_path, warned):
    whole, copies = study.scan("whole"), [tmp_path / "a", tmp_path / "b"]
    for piece, copy in zip(study.by_file(), copies):
        shutil.copytree(piece, copy, ignore=shutil.ignore_patterns("genotypes-*"))
    merged = tmp_path / "merged"
    assert "hits, in" in run("merge", *copies, "--no-report", "--out", merged)
    assert "no run tests chromosome 3, 4, 5," in warned()
    assert_same_files(whole, merged)
    hits = hits_of(merged)
    assert set(hits.trait) == set(TRAITS) and hits["flags"].str.contains("common_variant").any()
    assert set(hits.threshold) != set(hits_of(copies[0]).threshold)

    for copy in copies:
        shutil.rmtree(copy)
    assert "scan finished" in run("status", merged)
    run("export", merged, "--format", "tsv", "--out", tmp_path / "export")
    assert_same_files(whole, tmp_path / "export", ["results.tsv", "hits.tsv", "single_variants.tsv"])
    assert "G2" in (tmp_path / "export" / "report.html").read_text()
    options = {"tests": "burden", "max_maf": 0.01}
    pd.testing.assert_frame_equal(
        *(skatter.run_meta([each], **options) for each in (merged, whole)), check_exact=True
    )
    for name in ("G1", "G2"):
        for each, table in ((whole, "whole.tsv"), (merged, "merged.tsv")):
            run("carriers", each, "--set", name, "--out", tmp_path / table)
        assert (tmp_path / "merged.tsv").read_bytes() == (tmp_path / "whole.tsv").read_bytes()


def test_trait_runs_give_the_one_run(study, tmp_path):
    pieces = [study.scan(traits, traits=traits) for traits in ("qt,bt", "skewed")]
    skatter.merge(pieces, out=tmp_path, report=False)
    assert_same_files(study.scan("whole"), tmp_path)


def test_a_set_with_no_variants_goes_with_the_piece_that_holds_its_position(study, tmp_path):
    genes = study.cohort.variants.groupby("set").agg({"chrom": "first", "position": "min", "id": ",".join})
    lines = genes.to_csv(sep="\t", header=False) + "EMPTY\t2\t9000\tabsent1,absent2\n"
    (tmp_path / "sets.txt").write_text(lines)
    options = {"sets": tmp_path / "sets.txt", "anno": None}
    pieces = [study.quick(f"listed{chrom}", regions=chrom, **options) for chrom in "12"]
    merged = skatter.merge(pieces, out=tmp_path / "merged", report=False)
    assert list(merged.status[merged.set == "EMPTY"]) == ["no_variants"]
    assert_same_files(study.quick("listed", **options), tmp_path / "merged", ["results.tsv", "hits.tsv"])


def test_a_ragged_grid_with_relatives_gives_the_one_run(study, tmp_path):
    options = {"kinship": study.cohort / "pairs.kin0"}
    cells = [("1", "qt,bt"), ("2", "qt"), ("2", "bt")]
    pieces = [
        study.quick(f"{chrom}{traits}", regions=chrom, traits=traits, **options) for chrom, traits in cells
    ]
    whole = study.quick("related", traits="qt,bt", **options)
    skatter.merge([pieces[1], pieces[0], pieces[2]], out=tmp_path, report=False)
    assert_same_files(whole, tmp_path, TABLES[:-1])
    assert len(hits_of(whole)) > 2
    with pytest.raises(InputError, match="no run tests trait bt for 2 sets on chromosome 2, such as 'G2'"):
        skatter.merge(pieces[:2])


def test_a_hit_of_one_piece_need_not_be_a_hit_of_the_whole(study, tmp_path):
    pieces = [study.quick(f"lenient{chrom}", regions=chrom, hit_p=0.9) for chrom in "12"]
    assert len(skatter.merge(pieces, out=tmp_path / "merged", report=False)) == len(
        hits_of(tmp_path / "merged")
    )
    skatter.merge(pieces, out=tmp_path / "merged", report=False, hit_p=1e-4)
    assert_same_files(study.quick("strict", hit_p=1e-4), tmp_path / "merged", ["hits.tsv"])
    assert 0 < len(hits_of(tmp_path / "merged")) < 4
    with pytest.raises(InputError, match="Repeat each scan's command with this --hit-p"):
        skatter.merge([study.quick("strict")], hit_p=0.9)


def test_a_missing_chromosome_is_named(study, warned):
    skatter.merge([study.quick("first", regions="1")])
    assert "no run tests chromosome 2. " in warned()


def test_runs_that_do_not_belong_together_are_refused(study, tmp_path):
    first, cohort = study.quick("first", regions="1"), study.cohort
    traits, people = pd.read_csv(cohort / "pheno.tsv", sep="\t"), cohort.people
    others = {
        "overlap: both test set 'G0' for trait qt": {},
        "--max-maf is 0.01 and 0.02": {"regions": "2", "max_maf": 0.02},
        "the files of --covar have other contents": {"regions": "2", "covar": people[["IID", "age"]]},
        "trait qt has other values": {"regions": "2", "pheno": traits.assign(qt=-traits.qt)},
        "set 'G0' has different genotypes": {"genotypes": "chr1.bed", "regions": "1", "traits": "bt"},
        "set 'G0' has other variants": {"regions": "1:105-999", "traits": "bt"},
    }
    for number, (message, options) in enumerate(others.items()):
        with pytest.raises(InputError, match=message):
            skatter.merge([first, study.quick(f"other{number}", **options)], out=tmp_path / "merged")
    assert not (tmp_path / "merged").exists()
    (shutil.copytree(first, tmp_path / "unfinished") / "finished.json").unlink()
    with pytest.raises(InputError, match="unfinished: the run is unfinished"):
        skatter.merge([tmp_path / "unfinished"])


def test_a_merge_resumes_and_is_not_taken_for_another(study, tmp_path):
    pieces = study.by_file()
    skatter.merge(pieces, out=tmp_path, report=False)
    (tmp_path / "parts" / "00000.parquet").write_bytes(b"damaged")
    (tmp_path / "finished.json").unlink()
    assert RunFolder(tmp_path).progress().state == "interrupted"
    skatter.merge(pieces, out=tmp_path, report=False)
    assert_same_files(study.scan("whole"), tmp_path)
    with pytest.raises(InputError, match="holds a different run"):
        skatter.merge(pieces[:1], out=tmp_path)


def test_pieces_share_their_null_models(study, tmp_path, monkeypatch):
    people, rng = study.cohort.people, np.random.default_rng(0)
    rows = [["FID_IID", *(people.FID + "_" + people.IID)], *([k, *rng.normal(0, 0.1, N)] for k in (3, 1, 2))]
    (tmp_path / "bt.loco").write_text("".join(" ".join(map(str, row)) + "\n" for row in rows))
    (tmp_path / "pred.list").write_text("bt bt.loco\n")
    options = {"traits": "bt", "loco": tmp_path / "pred.list"}
    whole, plain = study.quick("loco", **options), study.quick("first", regions="1")
    shared = {"null_models": tmp_path / "models"}
    pieces = [study.quick("loco2", "chr2.bed", **options, **shared)]
    study.quick("fitted", regions="2", **shared)
    monkeypatch.setattr("skatter.nulls.scheduling.fit_model", None)
    pieces.append(study.quick("loco1", "chr1.bed", **options, **shared))
    assert_same_files(plain, study.quick("taken", regions="1", **shared), ["results.parquet"])
    shutil.rmtree(tmp_path / "models")
    skatter.merge(pieces, out=tmp_path / "merged", report=False)
    assert_same_files(whole, tmp_path / "merged", TABLES[:-1])
