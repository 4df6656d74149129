"""Small cohorts for tests, in memory and as files."""

import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import to_bed

ROOT = Path(__file__).parents[1]
DATA, SHARED = ROOT / "tests" / "data", ROOT.parent / "shared"
SKATTER = [sys.executable, "-m", "skatter"]


def random_genotypes(rng, n, m, missing=0.01, flipped=0.1):
    genotypes = rng.binomial(2, np.exp(rng.uniform(np.log(1 / n), np.log(0.4), m)), (n, m)).astype(float)
    genotypes[:, rng.random(m) < flipped] *= -1
    genotypes = np.where(np.signbit(genotypes), 2 + genotypes, genotypes)
    genotypes[rng.random((n, m)) < missing] = np.nan
    return genotypes


def random_traits(rng, n, risk=0.4, signal=0):
    """Covariates, a quantitative trait and a binary one."""
    covariates = np.column_stack([rng.standard_normal(n), rng.random(n) < 0.5])
    predictor = 0.5 * covariates[:, 0] + 0.3 * covariates[:, 1] + signal
    cases = rng.random(n) < 1 / (1 + np.exp(-np.log(risk / (1 - risk)) - predictor))
    return covariates, predictor + rng.standard_normal(n), cases.astype(float)


@dataclass
class Cohort:
    folder: Path
    genotypes: np.ndarray
    variants: pd.DataFrame
    people: pd.DataFrame

    @classmethod
    def make(cls, folder, seed=0, n=400, genes=4, size=12):
        rng = np.random.default_rng(seed)
        k = np.arange(genes * size)
        variants = pd.DataFrame({"chrom": (1 + k * 2 // len(k)).astype(str), "position": 100 + 10 * k})
        variants = variants.assign(ref="A", alt="G", set=[f"G{j}" for j in k // size])
        variants["id"] = variants.chrom + ":" + variants.position.astype(str) + ":A:G"
        variants["label"] = np.array(["LoF", "missense", "synonymous"])[k % 3]
        covariates, qt, bt = random_traits(rng, n)
        people = pd.DataFrame({"FID": [f"F{i}" for i in range(n)], "IID": [f"I{i}" for i in range(n)]})
        people = people.assign(qt=qt.round(4), bt=bt.astype(int), age=covariates[:, 0].round(4))
        people["sex"] = 1 + covariates[:, 1].astype(int)
        return cls(Path(folder), random_genotypes(rng, n, len(k)), variants, people).save()

    def save(self):
        self.folder.mkdir(parents=True, exist_ok=True)
        self.write_bed("cohort")
        self.table("pheno.tsv", self.people[["FID", "IID", "qt", "bt"]])
        self.table("covar.tsv", self.people[["FID", "IID", "age", "sex"]])
        self.table("sets.txt", self.variants[["set", "id"]], header=False)
        self.table("anno.txt", self.variants[["id", "set", "label"]], header=False)
        self.text("masks.txt", "lof\tLoF\ncoding\tLoF,missense\n")
        return self

    def __truediv__(self, name):
        return self.folder / name

    def text(self, name, text):
        (self / name).write_text(text, encoding="utf-8")
        return self / name

    def table(self, name, frame, **options):
        frame.to_csv(self / name, **{"sep": "\t", "index": False, "na_rep": "NA", **options})
        return self / name

    def write_bed(self, stem, samples=slice(None), chosen=slice(None), swap=False, **more):
        people = self.people.iloc[samples]
        variants = self.variants.iloc[chosen]
        calls = self.genotypes[samples][:, chosen]
        first, second = (variants.ref, variants.alt) if swap else (variants.alt, variants.ref)
        columns = {"fid": people.FID, "iid": people.IID, "chromosome": variants.chrom, "sid": variants.id}
        columns |= {"bp_position": variants.position, "allele_1": first, "allele_2": second, **more}
        to_bed(
            self / f"{stem}.bed",
            np.ascontiguousarray(2 - calls if swap else calls),
            {k: list(v) for k, v in columns.items()},
        )
        return self / f"{stem}.bed"

    def write_vcf(self, name, records=None, header=""):
        """A record is (chrom, position, ID, REF, ALT, FILTER, INFO, FORMAT, each sample's text)."""
        lines = [
            "##fileformat=VCFv4.2",
            '##FORMAT=<ID=GT,Number=1,Type=String,Description="">',
            '##FORMAT=<ID=DS,Number=A,Type=Float,Description="">' + header,
            "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *self.people.IID]),
        ]
        for *site, passed, info, form, calls in records or self.records():
            lines.append("\t".join(map(str, [*site, ".", passed, info, form, *calls])))
        return self.text(name, "\n".join(lines) + "\n")

    def records(self):
        words = np.array(["0/0", "0/1", "1/1", "./."])
        return [
            [
                v.chrom,
                v.position,
                v.id,
                v.ref,
                v.alt,
                "PASS",
                ".",
                "GT",
                words[np.nan_to_num(g, nan=3).astype(int)],
            ]
            for v, g in zip(self.variants.itertuples(), self.genotypes.T)
        ]

    def gene(self, name):
        return self.genotypes[:, self.variants.set == name]

    @property
    def covariates(self):
        return self.people[["age", "sex"]].to_numpy(float)

    def arguments(self, out="run", *more):
        inputs = ["--pheno", self / "pheno.tsv", "--covar", self / "covar.tsv", "--sets", self / "sets.txt"]
        return ["scan", self / "cohort.bed", *inputs, "--out", self / out, *more]


def command(*arguments, **options):
    return subprocess.run(
        [*SKATTER, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options
    )


def assert_same(
    left,
    right,
    columns=("set", "test", "status", "mlog10p", "beta", "n", "n_variants", "mac"),
    tolerance=1e-8,
):
    assert left.status.eq("ok").any()
    frames = (frame[list(columns)].reset_index(drop=True) for frame in (left, right))
    pd.testing.assert_frame_equal(*frames, rtol=tolerance, atol=tolerance)
