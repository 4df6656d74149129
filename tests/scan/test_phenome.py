"""Runs of many traits: adding to them, resuming them, and reading parts of their results."""

import shutil

import numpy as np
import pandas as pd
import pytest

import skatter
from skatter import InputError
from skatter.io import spool
from skatter.nulls import fitting, scheduling
from skatter.runs import results as result_files
from skatter.runs import tiles
from skatter.stats.scores.block import block
from tests.cohorts import Cohort, command

TRAITS = [f"t{k}" for k in range(20)]


@pytest.fixture
def cohort(tmp_path, monkeypatch):
    """Normal, skewed and binary traits, in three blocks. t5 and t8 share their samples. t7 is constant."""
    monkeypatch.setattr(block, "LARGEST_BLOCK", 1)
    monkeypatch.setattr(tiles, "WINDOW_ROWS", 250)
    monkeypatch.setattr(result_files, "ROW_GROUP", 20)
    made, rng = Cohort.make(tmp_path, genes=6), np.random.default_rng(0)
    values = rng.standard_normal((400, 20)) + 0.8 * np.nan_to_num(made.genotypes[:, [30]])
    values[:, 1::6], values[:, 3::6], values[:, 7] = np.exp(values[:, 1::6]), values[:, 3::6] > 1.2, 3.5
    values[(rng.random(values.shape) < 0.2) & ~np.isin(TRAITS, ["t5", "t8"])] = np.nan
    made.people[TRAITS] = values.round(3)
    made.table("pheno.tsv", made.people[["IID", *TRAITS]])
    return made


@pytest.fixture
def run(scan, cohort):
    usual = {"traits": None, "anno": cohort / "anno.txt", "masks": cohort / "masks.txt", "max_maf": 0.1}
    usual |= {"collapse_mac": 3, "calibration": "carriers"}
    return lambda out="run", **options: scan(**usual | options, out=cohort / out)


def tables(folder):
    return [(folder / f"results.{kind}").read_bytes() for kind in ("tsv", "parquet")]


def written(folder):
    kept = (path for inside in ("parts", "shared") for path in (folder / inside).iterdir())
    return {path.name: path.stat().st_mtime_ns for path in kept if path.suffix != ".json"}


def test_adding_traits_and_sets_does_only_the_new_work(run, cohort, caplog):
    run("plain")
    narrow = cohort.table("narrow.tsv", cohort.people[["IID", "t8", "t3", "t1"]])
    run(pheno=narrow, keep_sets="G4,G1")
    for options, message in (
        ({"traits": "t1,t2,t3,t7,t8", "keep_sets": "G1,G4"}, "Adding 2 traits and 0 sets"),
        ({"traits": "t1,t2,t3,t7,t8", "remove_sets": "G3"}, "Adding 0 traits and 3 sets"),
        ({}, "Adding 15 traits and 1 sets"),
    ):
        before = written(cohort / "run")
        run(**options)
        assert message in caplog.text
        assert before.items() < written(cohort / "run").items()
    assert tables(cohort / "run") == tables(cohort / "plain")
    parts = (cohort / "run" / "parts").iterdir()
    assert sum(len(pd.read_parquet(own)) for own in parts) == 20 * 6 * 6


def test_what_would_change_earlier_results_is_refused(run, cohort):
    run(traits="t0,t1", keep_sets="G0,G1")
    before = tables(cohort / "run")
    changed = cohort.table("changed.tsv", cohort.people.assign(t1=cohort.people.t2))
    relabelled = cohort.table(
        "labels.txt", cohort.variants.assign(label="LoF")[["id", "set", "label"]], header=False
    )
    for options, cause in (
        ({"traits": "t0,t2"}, "trait t1 is no longer given"),
        ({"traits": "t0,t1,t2", "pheno": changed}, "trait t1 has changed"),
        ({"keep_sets": "G1,G2"}, "set 'G0' is no longer given"),
        ({"anno": relabelled}, "set 'G0' has changed"),
        ({"weights": "flat"}, "its weights, masks or tests have changed"),
        ({"traits": "t0,t1,t2", "rank_normal": True}, "--rank-normal was the default"),
    ):
        with pytest.raises(InputError, match=f"different run: .*{cause}"):
            run(**{"traits": "t0,t1", "keep_sets": "G0,G1"} | options)
    assert tables(cohort / "run") == before


def test_sets_on_a_new_chromosome_get_their_own_predictions(run, cohort):
    rng, ids = np.random.default_rng(1), " ".join(cohort.people.FID + "_" + cohort.people.IID)
    for name in ("t0", "t3"):
        rows = (f"{chrom} " + " ".join(map(str, rng.normal(0, 0.3, 400).round(3))) for chrom in (1, 2))
        cohort.text(f"{name}.loco", "\n".join([f"FID_IID {ids}", *rows]))
    options = {"traits": "t0,t3", "loco": cohort.text("pred.list", "t0 t0.loco\nt3 t3.loco\n")}
    run("plain", **options)
    run(regions="2", **options)
    run(**options)
    assert tables(cohort / "run") == tables(cohort / "plain")


def test_a_grown_study_meta_analyses_as_a_plain_one(run, cohort, client, caplog):
    def meta(study, out):
        return skatter.run_meta(
            [cohort / study], out=cohort / out, client=client, report=False, tests="burden,het-skat"
        )

    options = {"save_summaries": True, "calibration": "asymptotic"}
    run("plain", traits=TRAITS[:10], **options)
    run(traits="t0,t1", keep_sets="G2,G3", **options)
    meta("run", "grown")
    run(traits=TRAITS[:10], **options)
    ordered = (
        meta(*own).sort_values(["set", "trait"], kind="stable", ignore_index=True)
        for own in (("run", "grown"), ("plain", "whole"))
    )
    pd.testing.assert_frame_equal(*ordered, check_exact=True)
    assert "Adding 7 traits and 4 sets" in caplog.text


def test_models_are_fitted_once_though_the_command_stops(run, cohort, monkeypatch, caplog):
    run("plain")
    fitted = []

    def fit_some(task):
        if len(fitted) == 5 and "Resuming" not in caplog.text:
            raise skatter.RunError("the machine went away")
        fitted.extend(task.traits)
        return fitting.fit_model(task)

    monkeypatch.setattr(scheduling, "fit_model", fit_some)
    with pytest.raises(skatter.RunError):
        run(client=None)
    run(client=None)
    assert sorted(fitted) == sorted(set(TRAITS) - {"t7"})
    assert tables(cohort / "run") == tables(cohort / "plain")


def test_workers_blocks_and_spooling_change_no_byte(run, cohort, monkeypatch):
    monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 0)
    run("plain")
    options = [
        "--anno",
        cohort / "anno.txt",
        "--masks",
        cohort / "masks.txt",
        "--max-maf",
        0.1,
        "--collapse-mac",
        3,
    ]
    done = command(
        *cohort.arguments("run", *options, "--calibration", "carriers", "--workers", 2, "--no-report")
    )
    assert "tiles done, about" in done.stderr
    assert tables(cohort / "run")[0] == tables(cohort / "plain")[0]


def test_covariates_are_stored_once(run, cohort):
    run()
    sizes = {path.name: path.stat().st_size for path in (cohort / "run" / "shared").iterdir()}
    assert sum("covariate" in name for name in sizes) == 2
    assert sum(size for name, size in sizes.items() if "null" in name and "values" not in name) < 19 * (
        9 * 400 + 1500
    )


@pytest.mark.parametrize("lazy", [False, True])
def test_reading_part_of_the_results(run, cohort, lazy):
    def read(**choice):
        found = skatter.read_results(cohort / "run", lazy=lazy, **choice)
        return (found.compute() if lazy else found).reset_index(drop=True)

    whole = run()
    choices = {
        "index >= 0": {},
        "trait in ['t2', 't19']": {"traits": "t19,t2"},
        "set in ['G1', 'G4'] and trait == 't9'": {"sets": ["G4", "G1"], "traits": ["t9"]},
        "p <= 0.01": {"max_p": 0.01},
        "p <= 1e-300": {"max_p": 1e-300},
    }
    for _ in ("from the tiles", "from results.parquet"):
        for query, choice in choices.items():
            pd.testing.assert_frame_equal(
                read(**choice), whole.query(query).reset_index(drop=True), check_dtype=query[-3:] != "300"
            )
        shutil.rmtree(cohort / "run" / "parts", ignore_errors=True)
    with pytest.raises(InputError, match="has no trait 'ldl'"):
        read(traits="ldl")


def test_only_the_needed_tiles_are_read(run, cohort):
    whole = run(tables=False, report=True).compute()
    assert not list((cohort / "run").glob("results*"))
    assert len(whole) == len(skatter.read_results(cohort / "run")) == 20 * 6 * 6
    assert skatter.read_results(cohort / "run", lazy=True).p.min().compute() == whole.p.min()
    (cohort / "run" / "parts" / "00000.parquet").write_bytes(b"damaged")
    assert len(skatter.read_results(cohort / "run", traits="t19")) == 6 * 6
    assert len(skatter.read_results(cohort / "run", sets="G5")) == 20 * 6
    with pytest.raises(InputError, match=r"00000\.parquet is missing or damaged"):
        skatter.read_results(cohort / "run", traits="t0")
