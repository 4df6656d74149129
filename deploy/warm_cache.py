"""Compile every kernel into Numba's cache, by running small analyses that reach them all."""

import gzip
import shutil
import tempfile
from contextlib import closing
from pathlib import Path

import cyvcf2
import numpy as np
import pandas as pd
import pgenlib

import skatter
from skatter import commands
from skatter.io.folder import Folder
from skatter.io.store.store import Store
from skatter.io.text.lines import Lines
from skatter.options.declaration import parse
from skatter.options.steps import KinshipOptions, PcaOptions, PolygenicOptions, QcOptions
from skatter.simulate.cohort import simulate_cohort
from skatter.simulate.traits import Architecture, Sampling

with tempfile.TemporaryDirectory() as scratch:
    folder = Path(scratch)
    simulate_cohort(
        folder, [Sampling(500, cases=60)] * 2, Architecture(causal=0.5, effect=1.5), genes=3, planted=1
    )
    inputs = {
        "pheno": folder / "pheno.tsv",
        "anno": folder / "anno.txt",
        "tests": "all",
        "save_summaries": True,
    }
    for study, calibration in (("study1", "small-sample"), ("study2", "saddlepoint")):
        skatter.run_scan(folder / f"{study}.bed", calibration=calibration, out=folder / study, **inputs)
    skatter.run_meta([folder / "study1", folder / "study2"], tests="all")
    skatter.run_meta([folder / "study1", folder / "study2"], collapse_mac=5)

    traits = pd.read_csv(folder / "pheno.tsv", sep="\t")
    pairs = pd.DataFrame(
        {"IID1": traits.IID[:100].to_numpy(), "IID2": traits.IID[100:200].to_numpy(), "KINSHIP": 0.25}
    )
    pairs.to_csv(folder / "pairs.kin0", sep="\t", index=False)
    traits.assign(note='"a", b').to_csv(folder / "quoted.csv", index=False)
    skatter.run_scan(
        folder / "study1.bed",
        calibration="carriers",
        kinship=folder / "pairs.kin0",
        **inputs | {"tests": "skato", "pheno": folder / "quoted.csv"},
    )

    # The default tests take traits in blocks, which have one compiled form for up to eight and one for more.
    rng = np.random.default_rng(0)
    many = traits[["IID"]].assign(**{f"T{k}": rng.standard_normal(len(traits)) for k in range(9)})
    for names in ("T0", "T{0:8}"):
        blocks = {"pheno": many, "anno": inputs["anno"], "traits": names}
        skatter.run_scan(folder / "study1.bed", kinship=folder / "pairs.kin0", tests="omnibus", **blocks)
    skatter.run_scan(folder / "study1.bed", tests="cmc", **blocks)
    # A large cohort's Firth estimate and convolution have kernels of their own.
    cases, genotypes = np.arange(20_000) < 400, np.zeros((20_000, 1))
    genotypes[397:430] = 1
    skatter.associate(genotypes, skatter.fit_null(cases), tests="burden")

    survival = skatter.fit_null(cases, time=rng.random(len(cases)), calibration="asymptotic")
    skatter.associate(genotypes, survival, hwe=1e-15)
    options = parse(KinshipOptions, {})
    commands.step([folder / "study1.bed"], folder / "relatives.kin0", options)
    common = rng.binomial(2, np.where(np.arange(400)[:, None] < 200, 0.2, 0.4), (400, 300)).astype(np.int8)
    with pgenlib.PgenWriter(bytes(folder / "array.pgen"), 400, 300, nonref_flags=False) as pgen:
        pgen.append_biallelic_batch(np.ascontiguousarray(common.T))
    sites = "".join(f"1\t{k + 1}\tv{k}\tA\tG\n" for k in range(300))
    (folder / "array.pvar").write_text("#CHROM\tPOS\tID\tREF\tALT\n" + sites)
    (folder / "array.psam").write_text("#IID\n" + "".join(f"S{k}\n" for k in range(400)))
    commands.step([folder / "array.pgen"], folder / "pcs.tsv", parse(PcaOptions, {}))
    commands.step([folder / "array.pgen"], folder / "qc.tsv", parse(QcOptions, {}))

    (folder / "two.pvar").write_text("#CHROM\tPOS\tID\tREF\tALT\n" + sites.replace("1\t2", "2\t2"))
    for suffix in ("pgen", "psam"):
        shutil.copy(folder / f"array.{suffix}", folder / f"two.{suffix}")
    heritable = pd.DataFrame(
        {"IID": [f"S{k}" for k in range(400)], "y": common.sum(axis=1) + rng.random(400)}
    )
    commands.step([folder / "two.pgen"], folder / "scores", parse(PolygenicOptions, {"pheno": heritable}))

    # VCF, BCF and .pgen have compiled readers.
    simulate_cohort(folder / "raw", [Sampling(20)], Architecture(), genes=1, planted=0, kind="raw-vcf")
    skatter.import_genotypes(folder / "raw" / "cohort.vcf", folder / "raw.zarr", min_gq=20)
    with (
        closing(cyvcf2.VCF(folder / "raw" / "cohort.vcf")) as vcf,
        closing(cyvcf2.Writer(folder / "raw.bcf", vcf, "wb")) as bcf,
    ):
        for k, record in enumerate(vcf):
            if k == 0:
                record.ID = "β"  # an unusual record is checked, and then left to htslib
            bcf.write_record(record)
    skatter.import_genotypes(folder / "raw.bcf", folder / "binary.zarr", min_gq=20)
    content = gzip.decompress((folder / "raw.bcf").read_bytes())
    (folder / "old.bcf").write_bytes(b"BCF\2\1" + content[5:])  # version 2.1 has a kernel of its own
    skatter.import_genotypes(folder / "old.bcf", folder / "old.zarr")
    with pgenlib.PgenWriter(bytes(folder / "tiny.pgen"), 2, 1, nonref_flags=False) as pgen:
        pgen.append_biallelic(np.array([0, 1], np.int8))
    (folder / "tiny.pvar").write_text("#CHROM\tPOS\tID\tREF\tALT\n1\t1\tv\tA\tG\n")
    (folder / "tiny.psam").write_text("#IID\nA\nB\n")
    skatter.import_genotypes(folder / "tiny.pgen", folder / "tiny.zarr")

    # A store of dosages holds floats, which need their own compiled form.
    dataset = skatter.import_genotypes(folder / "study1.bed", folder / "calls.zarr")
    skatter.import_genotypes(
        dataset.assign(call_dosage=0.9 * dataset["call_dosage"]), folder / "dosages.zarr"
    )
    Store(Folder(folder / "dosages.zarr")).calls(np.arange(3))

# Quoted fields have a kernel of their own.
Lines.of_bytes(b'"a","b"', "quoted").split(",")
