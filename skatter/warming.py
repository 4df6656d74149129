"""Compiling every kernel in advance, by running small analyses that reach them all."""

import gzip
import logging
import struct
import tempfile
from contextlib import closing
from pathlib import Path
from typing import Any

import cyvcf2
import numpy as np
import pandas as pd
import pgenlib

from skatter import commands
from skatter.api import import_genotypes, run_meta, run_scan
from skatter.arrays import Array
from skatter.compiled.cache import writable_folder
from skatter.errors import InputError
from skatter.in_memory import associate, fit_null
from skatter.io.folder import Folder
from skatter.io.spool import Spool
from skatter.io.store.store import Store
from skatter.io.tables.plain_blocks import plain_block
from skatter.io.text.header import Layout
from skatter.io.text.index import hashes_of
from skatter.io.text.lines import Lines
from skatter.options.declaration import parse
from skatter.options.steps import KinshipOptions, PcaOptions, PolygenicOptions, QcOptions
from skatter.simulate.cohort import simulate_cohort
from skatter.simulate.traits import Architecture, Sampling
from skatter.stats.distributions.skato import stretched

logger = logging.getLogger(__name__)


def compile_kernels() -> Path:
    """Fill the cache of machine code, and return its folder."""
    if not (cache := writable_folder()):
        raise InputError(
            "There is nowhere to keep compiled code. Set NUMBA_CACHE_DIR to a folder you can write to"
        )
    stages = {"scans": _scan, "large cohorts": _associate, "steps": _take_steps, "readers": _read}
    with tempfile.TemporaryDirectory() as scratch:
        for name, run in stages.items():
            logger.info(f"Compiling for {name}")
            silenced = logging.root.manager.disable
            logging.disable(logging.WARNING)  # what the analyses say is about made-up data
            try:
                run(Path(scratch))
            finally:
                logging.disable(silenced)
    return cache


def _scan(folder: Path) -> None:
    studies = [Sampling(500, cases=60)] * 2
    simulate_cohort(folder, studies, Architecture(causal=0.5, effect=1.5), genes=3, planted=1)

    def scan(study: str = "study1", **options: Any) -> None:
        usual: dict[str, Any] = {"pheno": folder / "pheno.tsv", "anno": folder / "anno.txt", "report": False}
        run_scan(folder / f"{study}.bed", **usual | options)

    for study, calibration in (("study1", "small-sample"), ("study2", "saddlepoint")):
        scan(study, calibration=calibration, tests="all", save_summaries=True, out=folder / study)
    run_meta([folder / "study1", folder / "study2"], tests="all", report=False)
    run_meta([folder / "study1", folder / "study2"], collapse_mac=5, report=False)

    traits, kinship = pd.read_csv(folder / "pheno.tsv", sep="\t"), folder / "pairs.kin0"
    pairs = {"IID1": traits.IID[:100].to_numpy(), "IID2": traits.IID[100:200].to_numpy(), "KINSHIP": 0.25}
    pd.DataFrame(pairs).to_csv(kinship, sep="\t", index=False)
    traits.assign(note='"a", b').to_csv(folder / "quoted.csv", index=False)
    scan(
        pheno=folder / "quoted.csv",
        calibration="carriers",
        kinship=kinship,
        tests="skato",
        save_summaries=True,
    )

    # The default tests take traits in blocks, which have one compiled form for up to eight and one for more.
    rng = np.random.default_rng(0)
    many = traits[["IID"]].assign(**{f"T{k}": rng.standard_normal(len(traits)) for k in range(9)})
    for names in ("T0", "T{0:8}"):
        scan(pheno=many, traits=names, kinship=kinship, tests="omnibus")
    scan(pheno=many, tests="cmc")


def _associate(_: Path) -> None:
    """A large cohort's Firth estimate and convolution have kernels of their own, as does survival."""
    cases, genotypes = np.arange(20_000) < 400, np.zeros((20_000, 1))
    genotypes[397:430] = 1
    associate(genotypes, fit_null(cases), tests="burden")
    times = np.random.default_rng(0).random(len(cases))
    associate(genotypes, fit_null(cases, time=times, calibration="asymptotic"), hwe=1e-15)
    stretched(2.0, 1.0, 1.0, 0.5)  # only a binary trait with many carriers calls it from Python


def _write_pgen(path: Path, calls: Array) -> None:
    """Write variants x samples of calls, on two chromosomes."""
    n_variants, n_samples = calls.shape
    with pgenlib.PgenWriter(bytes(path), n_samples, n_variants, nonref_flags=False) as pgen:
        pgen.append_biallelic_batch(calls.astype(np.int8))
    sites = "".join(f"{1 + 2 * k // n_variants}\t{k + 1}\tv{k}\tA\tG\n" for k in range(n_variants))
    path.with_suffix(".pvar").write_text("#CHROM\tPOS\tID\tREF\tALT\n" + sites)
    path.with_suffix(".psam").write_text("#IID\n" + "".join(f"S{k}\n" for k in range(n_samples)))


def _take_steps(folder: Path) -> None:
    rng = np.random.default_rng(0)
    common, array = (
        rng.binomial(2, np.where(np.arange(400) < 200, 0.2, 0.4), (300, 400)),
        folder / "array.pgen",
    )
    _write_pgen(array, common)
    heritable = pd.DataFrame(
        {"IID": [f"S{k}" for k in range(400)], "y": common.sum(axis=0) + rng.random(400)}
    )
    commands.step([folder / "study1.bed"], folder / "relatives.kin0", parse(KinshipOptions, {}))
    commands.step([array], folder / "pcs.tsv", parse(PcaOptions, {}))
    commands.step([array], folder / "qc.tsv", parse(QcOptions, {}))
    commands.step([array], folder / "scores", parse(PolygenicOptions, {"pheno": heritable}))


def _write_bgen(path: Path) -> None:
    """Write one variant of two samples, in layout 2 and without compression."""

    def sized(text: bytes, size: str = "<H") -> bytes:
        return struct.pack(size, len(text)) + text

    site = sized(b"v") * 2 + sized(b"1") + struct.pack("<IH", 1, 2) + sized(b"A", "<I") + sized(b"G", "<I")
    calls = struct.pack("<IH", 2, 2) + bytes([2, 2, 2, 2, 0, 8, 255, 0, 0, 255])
    path.write_bytes(struct.pack("<4I4sI", 20, 20, 1, 2, b"bgen", 2 << 2) + site + sized(calls, "<I"))
    path.with_suffix(".sample").write_text("IID\nA\nB\n")


def _read(folder: Path) -> None:
    def imported(name: str, **options: Any) -> Any:
        return import_genotypes(folder / name, folder / f"{name}.zarr", **options)

    simulate_cohort(folder / "raw", [Sampling(20)], Architecture(), genes=1, planted=0, kind="raw-vcf")
    imported("raw/cohort.vcf", min_gq=20)
    with (
        closing(cyvcf2.VCF(folder / "raw" / "cohort.vcf")) as vcf,
        closing(cyvcf2.Writer(folder / "raw.bcf", vcf, "wb")) as bcf,
    ):
        for k, record in enumerate(vcf):
            if k == 0:
                record.ID = "β"  # an unusual record is checked, and then left to htslib
            bcf.write_record(record)
    imported("raw.bcf", min_gq=20)
    content = gzip.decompress((folder / "raw.bcf").read_bytes())
    (folder / "old.bcf").write_bytes(b"BCF\2\1" + content[5:])  # version 2.1 has a kernel of its own
    imported("old.bcf")
    _write_pgen(folder / "tiny.pgen", np.array([[0, 1]]))
    imported("tiny.pgen")
    _write_bgen(folder / "tiny.bgen")
    imported("tiny.bgen")

    # A store of dosages holds floats, which need their own compiled form.
    dataset = imported("study1.bed")
    import_genotypes(dataset.assign(call_dosage=0.9 * dataset["call_dosage"]), folder / "dosages.zarr")
    Store(Folder(folder / "dosages.zarr")).calls(np.arange(3))
    # Quoted fields have a kernel of their own, as does a large catalog's index of names.
    hashes_of(Lines.of_bytes(b'"a","b"', "quoted").split(",").values)
    plain_block(b"A,1\n", Layout(0, ",", ["IID", "y"]), np.arange(2), Spool())  # a large table's later blocks
