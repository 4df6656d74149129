"""What the releases promised: their files open and resume to their numbers, and their names still exist.

The releases themselves wrote tests/data/format-* and tests/data/release-*. Never regenerate them.
"""

import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import skatter
from skatter.cli.main import app
from tests import surface
from tests.cohorts import DATA

RELEASE = DATA / "release-0.1.0"
RUNS = json.loads((RELEASE / "runs.json").read_text())
SURFACE = json.loads((RELEASE / "surface.json").read_text())


def unpack(release, folder):
    with tarfile.open(release / "files.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # from Python 3.11.4
        archive.extractall(folder)


@pytest.fixture
def release(tmp_path, monkeypatch):
    unpack(RELEASE, tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def format_1(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DATA / "format-1", tmp_path / "copy"))


def run(command):
    app(command.split(), standalone_mode=False)


def table(folder, name="results"):
    return pd.read_csv(f"{folder}/{name}.tsv", sep="\t", dtype={"chrom": str})


def assert_matches(found, wanted):
    """Later releases may add columns. The last digits depend on the machine."""
    assert wanted.mlog10p.notna().any()
    assert len(found) == len(wanted)
    # Version 0.1.0 found REML's peak to seven digits only. SKAT-O, which the last three
    # combine, is promised to five.
    tests = wanted.reindex(columns=["test"]).test.astype(str)
    is_rough = tests.str.contains("burden-re|skato|cauchy|fisher|stouffer").to_numpy()
    for name, column in wanted.items():
        if pd.api.types.is_numeric_dtype(column):
            for rows, tolerance in ((~is_rough, 1e-7), (is_rough, 1e-6)):
                own = found[name].astype(float)[rows]
                np.testing.assert_allclose(own, column[rows], tolerance, 1e-10, err_msg=name)
        else:
            # pandas 2 has None for missing text from Parquet, and NaN from a TSV.
            assert found[name].fillna("(missing)").tolist() == column.fillna("(missing)").tolist(), name


@pytest.mark.parametrize("name", RUNS)
def test_a_finished_run_opens_and_reports(release, name, capsys):
    assert_matches(skatter.read_results(f"finished/{name}"), table(f"finished/{name}"))
    run(f"status finished/{name}")
    assert "finished: 4 of 4" in capsys.readouterr().out
    run(f"report finished/{name}")
    assert "G1" in Path(f"finished/{name}/report.html").read_text()


@pytest.mark.parametrize("name", RUNS)
def test_an_unfinished_run_resumes(release, name, caplog, capsys):
    run(f"status unfinished/{name}")
    assert "interrupted: 2 of 4" in capsys.readouterr().out
    run(f"{RUNS[name]} --no-report --out unfinished/{name}")
    assert "Resuming: 2 of 4" in caplog.text
    for wanted in Path("finished", name).glob("*.tsv"):
        assert_matches(table(f"unfinished/{name}", wanted.stem), table(wanted.parent, wanted.stem))


def test_a_finished_run_takes_its_command_again(release, caplog):
    wanted = table("finished/small-sample")
    run(f"{RUNS['small-sample']} --no-report --out finished/small-sample")
    assert "Resuming: 4 of 4" in caplog.text
    assert_matches(table("finished/small-sample"), wanted)


def test_a_run_that_stopped_in_its_import_resumes(release):
    run(f"{RUNS['own-import']} --no-report --out importing/run")
    assert_matches(table("importing/run"), table("finished/own-import"))


def test_an_unfinished_import_finishes(release):
    with pytest.raises(skatter.InputError, match="unfinished"):
        skatter.open_genotypes("importing/store")
    found = skatter.import_genotypes("cohort.bed", "importing/store")
    for name, wanted in skatter.open_genotypes("store").variables.items():
        np.testing.assert_array_equal(found[name].values, wanted.values, err_msg=name)


def test_summaries_meta_analyse(release):
    run(f"{RUNS['meta']} --no-report --out new")
    assert_matches(table("new"), table("finished/meta"))


def test_the_summaries_of_resumed_runs_meta_analyse(release):
    for name in ("study-1", "study-2"):
        run(f"{RUNS[name]} --no-report --out unfinished/{name}")
    run(f"{RUNS['meta'].replace('finished/', 'unfinished/')} --no-report --out new")
    assert_matches(table("new"), table("finished/meta"))


def test_the_first_store_opens(format_1):
    dosages = skatter.open_genotypes("store").call_dosage.values
    np.testing.assert_array_equal(dosages, np.loadtxt("dosages.txt"))


@pytest.mark.parametrize("name", ["scan", "meta"])
def test_the_first_run_folders_open_and_report(format_1, name):
    assert_matches(skatter.read_results(name), table(name))
    run(f"report {name}")
    assert "G1" in Path(name, "report.html").read_text()


def test_the_first_run_resumes_from_python(format_1, client, caplog):
    wanted = table("scan")
    Path("scan/parts/00001.parquet").unlink()
    options = {"pheno": "pheno.tsv", "covariates": "age", "anno": "anno.txt", "bootstraps": 200}
    found = skatter.run_scan("store", out="scan", save_summaries=True, client=client, **options)
    assert_matches(found, wanted)
    assert "Resuming: 1 of 2" in caplog.text


def test_the_first_summaries_meta_analyse(format_1, client):
    assert_matches(skatter.run_meta(["scan/summaries"], client=client), table("meta"))


def test_every_public_name_exists():
    assert set(SURFACE["names"]) <= set(skatter.__all__)
    assert all(getattr(skatter, name) for name in SURFACE["names"])


@pytest.mark.parametrize("name", SURFACE["commands"])
def test_a_command_keeps_its_flags_and_arguments(name):
    then, now = SURFACE["commands"][name], surface.commands()[name]
    assert then["flags"].items() <= now["flags"].items()
    assert now["arguments"][: len(then["arguments"])] == then["arguments"]
    assert set(now["required"]) <= set(then["required"])


@pytest.mark.parametrize("name", SURFACE["functions"])
def test_a_function_keeps_its_parameters(name):
    then, now = SURFACE["functions"][name], surface.functions()[name]
    assert {own: now.get(own) for own in then} == then
    positional = [own for own, (kind, _) in then.items() if kind != "KEYWORD_ONLY"]
    assert list(now)[: len(positional)] == positional
    assert not [own for own, (_, default) in now.items() if own not in then and default == "required"]


def test_one_matrix_keeps_its_attributes_and_columns():
    rng = np.random.default_rng(0)
    null = skatter.fit_null(rng.standard_normal(50))
    assert set(SURFACE["null_model"]) <= set(dir(null))
    assert set(SURFACE["associate"]) <= set(skatter.associate(rng.binomial(2, 0.1, (50, 4)), null))


def test_new_runs_keep_every_column(release):
    for name in ("own-import", "meta"):
        run(f"{RUNS[name]} --no-report --out new/{name}")
    for name, columns in SURFACE["tables"].items():
        assert set(columns) <= set(pd.read_parquet(f"new/{name}.parquet")), name
        assert set(columns) <= set(pd.read_csv(f"new/{name}.tsv", sep="\t")), name


def test_a_new_store_keeps_every_variable(release):
    dataset = skatter.import_genotypes("cohort.bed", "new")
    assert {name: list(dataset[name].dims) for name in SURFACE["dataset"]} == SURFACE["dataset"]


def test_the_second_formats_resume_and_meta_analyse(format_1, client, caplog):
    def unsampled(results):
        """A better sampler may draw other numbers."""
        return results[~results.method.str.contains("sampled")]

    shutil.rmtree("scan")
    shutil.copytree(DATA / "format-2", ".", dirs_exist_ok=True)
    wanted = table("scan")
    assert_matches(skatter.read_results("scan"), wanted)
    pooled = skatter.run_meta(["scan/summaries"], client=client)
    assert_matches(unsampled(pooled), unsampled(table(".", "meta")))
    for part in Path("scan/parts").iterdir():
        part.unlink()
    options = {"pheno": "pheno.tsv", "covariates": "age", "anno": "anno.txt", "kinship": "kinship.kin0"}
    found = skatter.run_scan("store", out="scan", save_summaries=True, client=client, **options)
    assert_matches(unsampled(found), unsampled(wanted))
    assert "Variance components of qt: residual variance 43.75" in caplog.text


def test_the_second_releases_stores_open_and_its_scan_resumes(format_1, caplog):
    unpack(DATA / "release-0.2.0", ".")
    for store, scale in (("calls.zarr", 1), ("dosages.zarr", 0.75)):
        found = skatter.open_genotypes(store).call_dosage.values
        np.testing.assert_array_equal(found, scale * np.loadtxt("dosages.txt"))
    wanted = table("finished", "hits")
    run("report finished")
    Path("finished/parts/00001.parquet").unlink()
    run(Path("command.txt").read_text())
    assert "Resuming: 1 of 2" in caplog.text
    found, effects = table("finished", "hits"), ["effect", "ci_low", "ci_high", "effect_kind"]
    # Most of these people carry, and 0.2.0 gave even such hits an effect per carrier.
    assert (2 * wanted.n_carriers > wanted.n).all()
    assert found.effect_kind.tolist() == (wanted.effect_kind + " per allele").tolist()
    assert_matches(found, wanted.drop(columns=effects).dropna(axis=1, how="all"))
    run("carriers finished --set G1 --out carriers.tsv")
    assert table(".", "carriers").qt.notna().any()
