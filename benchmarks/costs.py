"""What other work costs: more tests, formats, workers, studies and variants."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import sparse

import skatter
from benchmarks.timing import SKATTER, add_cohort_arguments, cohort_of, scan_command, store_of, timed, warm_up
from skatter.engine.cluster.pool import Pool
from skatter.options.common import ClusterOptions
from skatter.stats.distributions import covariance

KERNELS = ("skat-ibs", "skat-quadratic")


def tests(cohort, scratch):
    """The tests of `all`, which the warm-up runs, against the default three."""
    warm_up(cohort, scratch)
    others = ",".join(test for test in skatter.read_results(scratch).test.unique() if test not in KERNELS)
    for trait in ("Q1", "B10"):
        default = timed(scan_command(cohort, scratch, trait))
        print(f"{trait}, default: {default}")
        for name, chosen in (("all but the kernels", others), *zip(KERNELS, KERNELS)):
            timing = timed(scan_command(cohort, scratch, trait, 0.01, "--tests", chosen))
            print(
                f"{trait}, {name}: {timing}; {timing.seconds / default.seconds:.1f} times the default",
                flush=True,
            )
    print(f"Q1 without the report: {timed(scan_command(cohort, scratch, 'Q1', 0.01, '--no-report'))}")


def workers(cohort, scratch):
    """One worker on one core, and two on two."""
    sizes = skatter.open_genotypes(store_of(cohort)).sizes
    print(
        f"{sizes['samples']:,} samples, {sizes['variants']:,} variants, "
        f"{sizes['carrier_calls'] + sizes['missing_calls']:,} entries"
    )
    warm_up(cohort, scratch)
    one, two = (
        timed(scan_command(cohort, scratch, "Q1", 0.01, "--workers", count), count) for count in (1, 2)
    )
    print(f"one worker: {one}\ntwo workers: {two}; {one.seconds / two.seconds:.2f} times as fast")


def imports(cohort, scratch):
    """The first 10,000 variants in each format, and 1,000 as DS. Needs plink2 and bcftools."""
    ids = [line.split()[2] for line in (cohort / "cohort.pvar").read_text().splitlines()[1:10_001]]
    (scratch / "ids.txt").write_text("\n".join(ids))
    (scratch / "few.txt").write_text("\n".join(ids[:1000]))
    plink = f"plink2 --silent --pfile {cohort.resolve()}/cohort --extract ids.txt --out part"
    few = "plink2 --silent --pfile part --extract few.txt --out part.ds --export vcf-dosage=DS-force"
    for step in (
        f"{plink} --make-pgen",
        f"{plink} --make-bed",
        f"{plink} --export bgen-1.2 bits=8",
        f"{plink} --export bcf",
        "bcftools index part.bcf",
        f"{few} vcf bgz",
        f"{few} bcf",
        f"{sys.executable} -m bio2zarr vcf2zarr convert -Q -p 2 part.bcf part.vcz",
    ):
        subprocess.run(step.split(), cwd=scratch, check=True, capture_output=True)
    for suffix in ("pgen", "bed", "bgen", "bcf", "vcz", "ds.vcf.gz", "ds.bcf"):
        command = [*SKATTER, "import", scratch / f"part.{suffix}", "--out"]
        timed([*command, scratch / f"warm-{suffix}"])  # fills Numba's cache
        timing = timed([*command, scratch / suffix])
        count = len(ids[:1000] if "ds" in suffix else ids)
        print(f"{suffix}: {timing}; {count / timing.seconds:,.0f} variants a second", flush=True)


def meta(cohort, scratch):
    """Each third of the samples is a study."""
    people = (cohort / "cohort.psam").read_text().splitlines()[1:]
    for k in range(3):
        (scratch / "keep.txt").write_text("\n".join(people[k::3]))
        timing = timed(
            scan_command(
                cohort, scratch / f"study{k}", "Q1", 0.01, "--keep", scratch / "keep.txt", "--save-summaries"
            )
        )
        size = sum(path.stat().st_size for path in (scratch / f"study{k}" / "summaries").iterdir())
        print(f"study {k + 1}: {timing}; summaries {size / 1e6:.0f} MB", flush=True)
    studies = [scratch / f"study{k}" for k in range(3)]
    command = [*SKATTER, "meta", *studies, "--max-maf", 0.01, "--out", scratch / "meta", "--overwrite"]
    whole = timed(scan_command(cohort, scratch / "whole", "Q1"))
    print("one scan of them all:", whole)
    for more in (["--collapse-mac", 10], []):
        timing = timed([*command, *more])
        print("meta", *more, f"{timing}; {timing.seconds / whole.seconds:.2f} times the scan", flush=True)


def large_gene(cohort, scratch):
    """20,000 uncollapsed variants; then the approximation's error on 3,000, as the signal grows."""
    dataset = skatter.open_genotypes(store_of(cohort))
    (scratch / "large.txt").write_text(
        "".join(f"LARGE {name}\n" for name in dataset["variant_id"][:20_000].values)
    )
    inputs = [
        "--pheno",
        cohort / "pheno.tsv",
        "--covar",
        cohort / "covar.tsv",
        "--sets",
        scratch / "large.txt",
        "--traits",
        "Q1",
    ]
    timing = timed(
        [*SKATTER, "scan", store_of(cohort), *inputs, "--collapse-mac", 0, "--out", scratch / "run"]
    )
    print(f"20,000 variants: {timing}; {', '.join(skatter.read_results(scratch / 'run').method)}", flush=True)
    genotypes = sparse.vstack(
        [sparse.csr_array(dataset["call_dosage"][at : at + 250].values) for at in range(0, 3000, 250)]
    ).T
    called = genotypes.copy()
    rng = np.random.default_rng(1)
    called.data = np.nan_to_num(called.data)
    for max_maf in (0.5, 0.01, 2e-5):
        members = called.sum(axis=0) <= 2 * called.shape[0] * min(max_maf, 0.01)
        signal = called @ (members * rng.normal(0.1, 1, 3000))
        noise = rng.standard_normal(called.shape[0])
        for strength in (0, 0.75, 2, 3):
            null = skatter.fit_null(noise + strength * signal * (0.03 if max_maf > 1e-3 else 0.45))
            found = []
            for covariance.DENSE_LIMIT in (3000, 1000):
                found.append(
                    skatter.associate(
                        genotypes, null, tests="skat,skato", collapse_mac=0, max_maf=max_maf
                    ).mlog10p.to_numpy()
                )
            print(
                f"MAF limit {max_maf:g}: -log10 p {found[0].round(2)}, "
                f"relative error {np.abs(found[1] / found[0] - 1).max():.1e}",
                flush=True,
            )


def small_sample(*_):
    """Adjusted SKAT-O for 1,000 people and 67 variants. Its null model is fitted once, as R SKAT's is."""
    from skatter.simulate.panel import Panel
    from skatter.simulate.traits import Sampling, draw_people

    rng = np.random.default_rng(1)
    panel = Panel.coalescent(10_000, 200_000, 1)
    genes = []
    people = draw_people([], Sampling(1000, 500), rng)
    null = skatter.fit_null(people.binary, people.covariates)
    while len(genes) < 100:
        genotypes = panel.random_region(12_000, rng).genotypes(panel.random_pairs(1000, rng)).toarray()
        genes.append(genotypes[:, genotypes.any(axis=0)][:, :67].astype(float))
    skatter.associate(genes[0], null, tests="skato")
    began = time.perf_counter()
    for genotypes in genes:
        skatter.associate(genotypes, null, tests="skato")
    print(
        f"{np.mean([gene.shape[1] for gene in genes]):.0f} variants: "
        f"{1e3 * (time.perf_counter() - began) / len(genes):.1f} ms a gene"
    )


def scheduler(*_):
    """Processor time of the client and scheduler, for tasks that do nothing."""
    with Pool(ClusterOptions(workers=2)) as pool:
        pool.run(None, abs, [(0,)] * 100, 0)
        began = time.process_time()
        pool.run(None, abs, [(0,)] * 10_000, 0)
        print(f"{(time.process_time() - began) / 10:.2f} ms a task")


COSTS = {
    cost.__name__.replace("_", "-"): cost
    for cost in (tests, workers, imports, meta, large_gene, small_sample, scheduler)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cost", choices=COSTS)
    add_cohort_arguments(parser)
    arguments = parser.parse_args()
    cost = COSTS[arguments.cost]
    cohort = None if cost in (small_sample, scheduler) else cohort_of(arguments)
    with tempfile.TemporaryDirectory() as name:
        cost(cohort, Path(name))
