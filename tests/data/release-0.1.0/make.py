"""How this folder was made. It needs skatter 0.1.0 (commit a42c412), and refuses to replace anything."""

import json
import os
import runpy
import shutil
import tarfile
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import bed_reader
import numpy as np
import pandas as pd

import skatter
from skatter.cli.main import app
from skatter.io.store.writer import StoreWriter

HERE = Path(__file__).resolve().parent
SAMPLES, GENE_SIZE = 120, 7
GENES = {"G1": "1", "G2": "2", "G3": "2", "G4": "X"}
INPUTS = "--pheno pheno.tsv --covariates age,site --anno anno.txt"
# Every test but the adaptive ones, whose p-values were later corrected.
TESTS = "burden,skat,skato,skato-lee,burden-c,skat-c,burden-f,skat-f,chen-c,mist-f,mist-t,skat-ibs,cauchy"
MASKS = "--mask-labels LoF,missense;LoF --max-maf 0.05,0.5"
STUDY = f"scan store {INPUTS} --traits qt,skewed,bt --bootstraps 200 --save-summaries"
RUNS = {
    "quantitative": f"scan store {INPUTS} --traits qt,skewed --tests {TESTS} {MASKS}",
    "saddlepoint": f"scan store {INPUTS} --traits bt --calibration saddlepoint --collapse-mac 3",
    "small-sample": f"scan store {INPUTS} --traits bt --bootstraps 200 --seed 7",
    "loco": f"scan store {INPUTS} --traits qt,bt --loco pred.list --calibration asymptotic",
    "condition": f"scan store {INPUTS} --traits qt,bt --condition v3 --rank-normal --bootstraps 0",
    "weights": f"scan store {INPUTS} --traits qt --weights weights.txt --tests skat,mist-f --mist-labels LoF",
    "own-import": f"scan cohort.bed {INPUTS} --traits qt --weights flat --build 37 --detail G1",
    "study-1": f"{STUDY} --keep first.txt",
    "study-2": f"{STUDY} --remove first.txt --calibration saddlepoint",
    "meta": "meta finished/study-1 finished/study-2/summaries --tests all --max-maf 0.05,0.5",
}


def run(command):
    app(command.split(), standalone_mode=False)


def write_lines(name, lines):
    Path(name).write_text("".join(f"{line}\n" for line in lines))


def write_inputs(rng):
    ids, variants = [f"S{k}" for k in range(SAMPLES)], [f"v{k}" for k in range(GENE_SIZE * len(GENES))]
    genes = np.repeat(list(GENES), GENE_SIZE)
    male = rng.random(SAMPLES) < 0.5
    calls = rng.binomial(2, np.tile([0.01, 0.02, 0.03, 0.3, 0.04, 0.08, 0.02], 4), (SAMPLES, len(variants)))
    calls = np.where(np.outer(male, genes == "G4"), 2 * (calls > 0), calls).astype(float)
    liability = 1.2 * calls[:, [0, 1, 2, 4, 11, 12]].sum(axis=1) + rng.standard_normal(SAMPLES)
    calls[rng.random(calls.shape) < 0.01] = np.nan
    columns = {
        "fid": ids,
        "iid": ids,
        "sex": np.where(male, 1, 2),
        "sid": variants,
        "chromosome": [GENES[gene] for gene in genes],
        "bp_position": 5_000_000 + 100 * np.arange(len(variants)),
        "allele_1": ["G"] * len(variants),
        "allele_2": ["A"] * len(variants),
    }
    bed_reader.to_bed("cohort.bed", calls, columns)
    traits = {
        "FID": ids,
        "IID": ids,
        "qt": liability,
        "skewed": np.where(rng.random(SAMPLES) < 0.1, np.nan, rng.lognormal(0, 1, SAMPLES)),
        "bt": (liability + rng.standard_normal(SAMPLES) > 1.2).astype(int),
        "age": rng.normal(50, 8, SAMPLES),
        "site": rng.choice(["north", "south"], SAMPLES),
    }
    pd.DataFrame(traits).round(3).to_csv("pheno.tsv", sep="\t", index=False, na_rep="NA")
    labels = rng.choice(["LoF", "missense", "synonymous"], len(variants), p=[0.45, 0.4, 0.15])
    write_lines("anno.txt", map(" ".join, zip(variants, genes, labels)))
    write_lines("weights.txt", (f"{name} {rng.uniform(0.5, 3):.2f}" for name in variants))
    write_lines("first.txt", (f"{name} {name}" for name in ids[::2]))
    write_lines("pred.list", ["qt qt.loco", "bt bt.loco"])
    for trait in ("qt", "bt"):
        rows = (" ".join(map(str, [chrom, *rng.normal(0, 0.3, SAMPLES).round(3)])) for chrom in (1, 2, 23))
        write_lines(f"{trait}.loco", [" ".join(["FID_IID", *(f"{name}_{name}" for name in ids)]), *rows])


def interrupt_after_two_parts(folder):
    """Remove what a run writes after its second part."""
    for pattern in ("*.tsv", "*.parquet", "*.html", "finished.json", "*/0000[2-9].parquet", "*/index.json"):
        for path in folder.glob(pattern):
            path.unlink()


def write_runs():
    run("import cohort.bed --out store")
    for name, command in RUNS.items():
        run(f"{command} --no-report --out finished/{name}")
        interrupt_after_two_parts(shutil.copytree(Path("finished", name), Path("unfinished", name)))
    with mock.patch.object(StoreWriter, "finish", side_effect=InterruptedError):
        for command in (
            "import cohort.bed --out importing/store",
            f"{RUNS['own-import']} --out importing/run",
        ):
            with suppress(InterruptedError, skatter.RunError, skatter.InputError):
                run(command)


def surface():
    live = runpy.run_path(HERE.parents[1] / "surface.py")
    rng = np.random.default_rng(0)
    null = skatter.fit_null(rng.standard_normal(50))
    tables = ("own-import/results", "own-import/variants", "own-import/leave_one_out", "meta/results")
    dataset = skatter.open_genotypes("store")
    return {
        "names": skatter.__all__,
        "commands": live["commands"](),
        "functions": live["functions"](),
        "null_model": [name for name in dir(null) if not name.startswith("_")],
        "associate": list(skatter.associate(rng.binomial(2, 0.1, (50, 4)), null).columns),
        "tables": {name: list(pd.read_parquet(f"finished/{name}.parquet").columns) for name in tables},
        "dataset": {name: list(variable.dims) for name, variable in dataset.variables.items()},
    }


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


def main():
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(HERE / "files.tar.xz", "x:xz") as archive:
        os.chdir(scratch)
        write_inputs(np.random.default_rng(1))
        write_runs()
        for name, contents in (("runs", RUNS), ("surface", surface())):
            (HERE / f"{name}.json").write_text(json.dumps(contents, indent=1) + "\n")
        # The folders look as if they had been moved here from another machine.
        for path in (*Path().rglob("manifest.json"), *Path().rglob("run.log")):
            path.write_text(path.read_text().replace(scratch, "/elsewhere"))
        for path in sorted(Path().iterdir()):
            archive.add(path, filter=anonymous)


if __name__ == "__main__":
    main()
