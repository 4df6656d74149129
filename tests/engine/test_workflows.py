"""The workflows in deploy/, against one scan. `make workflow-tools` installs Snakemake and miniwdl."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from contextlib import chdir, contextmanager
from pathlib import Path

import numpy as np
import pytest
import yaml
from typer.testing import CliRunner

from skatter.cli.main import app
from skatter.engine.cluster import pool
from tests.cohorts import ROOT, Cohort
from tests.processes import running, wait_for

SNAKEMAKE, WDL = ROOT / "deploy" / "snakemake", ROOT / "deploy" / "wdl"
TOOLS = ROOT / ".venv-workflows" / "bin"
TRAITS = "--pheno pheno.tsv --covar covar.tsv --traits qt"
SETS = "--anno anno.txt --masks masks.txt --tests burden"
# Starting skatter takes longer than these commands do. So this asks the test to run them, but for $REAL.
STAND_IN = rf"""#!/bin/bash
if [ -n "$REAL" ] && [[ "$*" == *"$REAL" ]]; then
    PYTHONPATH=$PYTHONPATH:{shlex.quote(str(ROOT))} exec {shlex.quote(sys.executable)} -m skatter "$@"
fi
me=$(dirname "$0")/$$
mkfifo "$me.answer"
printf '%s\0' "$PWD" "$@" >"$me.part" && mv "$me.part" "$me.request"
exit "$(cat "$me.answer")"
"""

pytestmark = pytest.mark.skipif(not (TOOLS / "snakemake").exists(), reason="needs Snakemake and miniwdl")


class Workflows:
    """Runs a workflow manager, and the skatter commands that it asks for. `asked` lists those."""

    def __init__(self, folder):
        self.folder, self.asked, self.said = folder, [], []
        (folder / "bin").mkdir()
        (folder / "bin" / "skatter").write_text(STAND_IN)
        (folder / "bin" / "skatter").chmod(0o755)

    def _answer(self):
        for request in (self.folder / "bin").glob("*.request"):
            folder, *arguments = request.read_text().split("\0")[:-1]
            request.unlink()
            self.asked.append(" ".join(arguments))
            with chdir(folder):
                done = CliRunner().invoke(app, arguments)
            self.said.append(f"{done.output} {done.exception!r}")
            request.with_suffix(".answer").write_text(str(done.exit_code))

    @contextmanager
    def started(self, *arguments, **environment):
        environment |= {
            "PATH": f"{self.folder / 'bin'}:{os.environ['PATH']}",
            "XDG_CACHE_HOME": str(self.folder),
        }
        self.asked.clear()
        with running(arguments, self.folder / "log", environment, cwd=self.folder) as process:
            yield lambda condition=bool: wait_for(
                lambda: self._answer() or condition() or process.poll() is not None
            )
        self.status = process.returncode

    def run(self, *arguments):
        with self.started(*arguments) as wait_until:
            wait_until()
        assert self.status == 0, (self.said[-1:], (self.folder / "log").read_text()[-3000:])
        return [line.split()[0] for line in self.asked]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Two chromosomes, an array that shows twins and predicts the trait, and one scan of it all."""
    cohort, rng = Cohort.make(tmp_path_factory.mktemp("study")), np.random.default_rng(1)
    array = Cohort.make(cohort / "array", genes=10, size=40)
    array.genotypes = rng.binomial(2, 0.3, array.genotypes.shape).astype(float)
    array.genotypes[:10] = array.genotypes[10:20]
    array.variants["position"] = 1000 * array.variants.position
    array.variants["id"] = [f"rs{number}" for number in array.variants.index]
    cohort.people["qt"] += array.genotypes[:, [0, -1]].sum(axis=1) + np.nansum(cohort.gene("G0"), axis=1)
    cohort.save()
    array.write_bed("array")
    for chrom in "12":
        cohort.write_bed(f"chr{chrom}", chosen=np.flatnonzero(cohort.variants.chrom == chrom))
    for line in (
        "kinship array/array.bed --out pairs.kin0",
        "pca array/array.bed --out components.tsv",
        f"polygenic array/array.bed {TRAITS} --kinship pairs.kin0 --pcs components.tsv --out scores",
        f"scan cohort.bed array/array.bed {TRAITS} {SETS} --kinship pairs.kin0 --pcs components.tsv"
        " --loco scores --no-report --out whole",
    ):
        with chdir(cohort.folder):
            CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert len((cohort / "pairs.kin0").read_text().splitlines()) > 10
    assert "G0" in (cohort / "whole" / "hits.tsv").read_text()
    return cohort


@pytest.fixture
def workflows(study, tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "usable_cores", lambda: 1)
    (folder := tmp_path / "my project").mkdir()
    for name in ("pheno.tsv", "covar.tsv", "anno.txt", "masks.txt"):
        shutil.copy(study / name, folder)
    return Workflows(folder)


def assert_same_as_one_scan(study, results, hits):
    assert Path(results).read_bytes() == (study / "whole" / "results.tsv").read_bytes()
    assert Path(hits).read_bytes() == (study / "whole" / "hits.tsv").read_bytes()


def test_snakemake_resumes_after_a_kill(study, workflows, faults, tmp_path, caplog):
    folder = workflows.folder
    config = yaml.safe_load((SNAKEMAKE / "config.yaml").read_text())
    config |= {"genotypes": str(study / "chr{chromosome}.bed"), "array": str(study / "array" / "array.bed")}
    config |= {"chromosomes": [1, 2], "trait_options": TRAITS, "scan_options": SETS}
    (folder / "config.yaml").write_text(yaml.dump(config | {"export_options": "--hide-counts-below 21"}))
    snakemake = [TOOLS / "snakemake", "-s", SNAKEMAKE / "Snakefile", "--configfile", "config.yaml", "-c1"]

    with workflows.started(*snakemake, REAL="runs/1", **faults("pause:G1")) as wait_until:
        wait_until((tmp_path / "paused").exists)
    assert workflows.status == -9, (workflows.said[-1:], (folder / "log").read_text()[-3000:])
    assert workflows.run(*snakemake, "--unlock") == []
    caplog.clear()
    assert workflows.run(*snakemake) == ["scan", "merge", "export"]
    assert "Resuming: 1 of 2" in caplog.text
    assert "1 of 1 are taken from null-models" in (folder / "log").read_text()
    assert_same_as_one_scan(study, folder / "run" / "results.tsv", folder / "run" / "hits.tsv")
    assert (folder / "run" / "report.html").exists() and (folder / "export" / "results.tsv").exists()


def test_miniwdl_checks_and_runs_the_wdl(study, workflows):
    def bed(stem):
        return [str(study / f"{stem}.{suffix}") for suffix in ("bed", "bim", "fam")]

    subprocess.run(
        [TOOLS / "miniwdl", "check", "--strict", "--suppress", "CommandShellCheck", WDL / "skatter.wdl"],
        check=True,
    )
    inputs = {"chromosomes": ["1", "2"], "genotypes": [bed("chr1"), bed("chr2")], "array": bed("array/array")}
    inputs |= {"trait_options": TRAITS, "scan_options": SETS, "cores": 1}
    inputs = json.loads((WDL / "inputs.json").read_text()) | {f"skatter.{key}": inputs[key] for key in inputs}
    (workflows.folder / "inputs.json").write_text(json.dumps(inputs))
    miniwdl = [TOOLS / "python", "-P", Path(__file__).with_name("wdl_without_docker.py")]
    workflows.run(*miniwdl, "run", WDL / "skatter.wdl", "--input", "inputs.json", "--dir", "work/.")
    outputs = json.loads((workflows.folder / "work" / "outputs.json").read_text())
    assert_same_as_one_scan(study, outputs["skatter.results"], outputs["skatter.hits"])
    assert {Path(path).name for path in outputs["skatter.exported"]} == {"qt.gene.txt.gz", "report.html"}
