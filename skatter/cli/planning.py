"""The commands that work on simulated data."""

import logging
import os
from typing import Annotated, Any

import typer

from skatter.cli.parameters import option
from skatter.cli.printing import print_hits, print_table
from skatter.errors import InputError
from skatter.options.declaration import parse
from skatter.options.scan import ModelOptions
from skatter.options.values import as_list, as_number

logger = logging.getLogger(__name__)

Text = str | None
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the files of an earlier simulation.")]
Causal = Annotated[float, typer.Option(help="The share of rare variants that are causal.")]
Protective = Annotated[float, typer.Option(help="The share of causal variants that lower the trait.")]
Effect = Annotated[float, typer.Option(help="c in c |log10 MAF|: residual SDs, or log odds, per allele.")]
CausalMaf = Annotated[float, typer.Option(help="Only variants below this frequency can be causal.")]
Prevalence = Annotated[float, typer.Option(help="Of the disease, without genetic effects.")]
RegionLength = Annotated[int, typer.Option(min=1, max=1_000_000, help="Bases in a gene.")]
PanelFile = Annotated[
    Text, option("An .npz file with the arrays haplotypes and position.", metavar="FILE", default="msprime")
]
Seed = Annotated[int, typer.Option(min=0)]
FIRST_SIZE, LAST_SIZE = 500, 512_000
DEMO_MARK = ".skatter-demo"
DEMO_FILES = "pheno.tsv", "covar.tsv", "kinship.kin0", "anno.txt", "masks.txt"  # each named for its option


def _sizes(text: str) -> list[int]:
    return [int(as_number(item, "--samples", 10, 10**7)) for item in as_list(text) or [""]]


def compile_() -> None:
    """Compile for this machine in advance, as for an image or a shared disk. NUMBA_CACHE_DIR says where."""
    from skatter.warming import compile_kernels

    logger.info(f"Compiled code is in {compile_kernels()}")


def demo(
    directory: Annotated[str, typer.Argument(metavar="DIR", help="Where to put the files.")] = "skatter-demo",
) -> None:
    """Simulate a cohort with planted genes, scan it, and show the hits."""
    from skatter.api import import_genotypes, run_scan
    from skatter.io.folder import Folder
    from skatter.simulate.cohort import simulate_cohort
    from skatter.simulate.traits import Architecture, Sampling

    folder = Folder(directory)
    study = Sampling(5000, cases=1000, prevalence=0.05)
    architecture = Architecture(causal=0.5, protective=0.1, effect=0.6)
    is_ours = folder.exists(DEMO_MARK)
    planted = simulate_cohort(
        directory, [study], architecture, genes=300, planted=4, related=0.2, overwrite=is_ours
    )
    folder.touch(DEMO_MARK)
    inputs: dict[str, Any] = {name.split(".")[0]: os.path.join(directory, name) for name in DEMO_FILES}
    bed, store, out = (os.path.join(directory, name) for name in ("cohort.bed", "cohort.zarr", "run"))
    folder.write("masks.txt", folder.read("masks.txt") + b"synonymous\tsynonymous\n")  # a negative control
    import_genotypes(bed, store, overwrite=True)
    run_scan(store, **inputs, max_maf=0.03, out=out, overwrite=True)
    print_hits(out, planted)
    print(f"\nOpen {os.path.join(out, 'report.html')}. The same scan from the command line:\n")
    flags = [f"--{name} {path}" for name, path in inputs.items()]
    first_line, rest = " ".join(flags[:2]), " ".join(flags[2:])
    print(f"  skatter scan {store} {first_line} \\\n    {rest} --max-maf 0.03 --out {out}")


def simulate(
    out: Annotated[str, option("The folder to write.", metavar="DIR")],
    samples: Annotated[str, typer.Option(help="The cohort's size, or each study's.", metavar="N,N")] = "2000",
    genes: Annotated[int, typer.Option(min=1, help="The number of genes.")] = 100,
    planted: Annotated[int | None, option("Genes that affect the traits.", default="3")] = None,
    causal: Causal = 0.2,
    protective: Protective = 0.0,
    effect: Effect = 0.5,
    causal_maf: CausalMaf = 0.03,
    prevalence: Prevalence = 0.1,
    case_share: Annotated[
        float | None, option("Sample this share of cases.", default="people as they come")
    ] = None,
    related: Annotated[
        float, typer.Option(metavar="SHARE", help="The share of people who are in families.")
    ] = 0.0,
    region_length: RegionLength = 3000,
    panel: PanelFile = None,
    kind: Annotated[str, typer.Option("--format", help="bed, vcf, or raw-vcf with reads.")] = "bed",
    seed: Seed = 1,
    overwrite: Overwrite = False,
) -> None:
    """Write genotypes, a quantitative and a binary trait, covariates, annotations and the true effects."""
    from skatter.simulate.cohort import simulate_cohort
    from skatter.simulate.traits import Architecture, Sampling

    studies = [
        Sampling(n, None if case_share is None else round(case_share * n), prevalence)
        for n in _sizes(samples)
    ]
    architecture = Architecture(causal, protective, effect, causal_maf)
    planted = min(3, genes) if planted is None else planted
    simulate_cohort(
        out,
        studies,
        architecture,
        genes=genes,
        planted=planted,
        related=related,
        region_length=region_length,
        panel=panel,
        kind=kind,
        seed=seed,
        overwrite=overwrite,
    )


def power(
    samples: Annotated[
        Text,
        option("Sample sizes.", metavar="N,N", default="doubling from 500 until SKAT-O reaches --target"),
    ] = None,
    target: Annotated[
        float, typer.Option(min=0.01, max=0.99, help="The power to find a sample size for.")
    ] = 0.8,
    alpha: Annotated[float, typer.Option(min=1e-300, max=1, help="The significance level.")] = 2.5e-6,
    case_share: Annotated[float | None, option("The share of cases.", default="a quantitative trait")] = None,
    prevalence: Prevalence = 0.01,
    causal: Causal = 0.2,
    protective: Protective = 0.0,
    effect: Effect = 0.5,
    causal_maf: CausalMaf = 0.03,
    region_length: RegionLength = 3000,
    max_maf: Annotated[float, typer.Option(min=0, max=1, help="The MAF limit of the analysis.")] = 0.5,
    weights: Annotated[str, typer.Option(help="beta:A,B, flat or logistic:A,B.")] = "beta:1,25",
    calibration: Annotated[
        Text, option("asymptotic, small-sample or saddlepoint.", default="as in scan")
    ] = None,
    panel: PanelFile = None,
    replicates: Annotated[int, typer.Option(min=1, help="For each sample size.")] = 1000,
    seed: Seed = 1,
    plot: Annotated[
        str, typer.Option(help="Where to draw the curve: a .png, .svg or .pdf file, or 'none'.")
    ] = "skatter-power.png",
) -> None:
    """Power and sample size for burden, SKAT and SKAT-O."""
    import numpy as np

    from skatter.io.folder import Folder
    from skatter.report.charts import power_chart
    from skatter.report.figures import as_image, check_format
    from skatter.simulate.panel import Panel
    from skatter.simulate.power import TESTS, PlannedStudy, samples_needed
    from skatter.simulate.traits import Architecture
    from skatter.stats.genotypes.weights import FORMS, Weights
    from skatter.stats.settings import Settings

    kind = None if plot == "none" else check_format(plot.rpartition(".")[2], "--plot")
    rule = Weights.parse(weights)
    if rule is None:
        raise InputError(f"--weights must be {FORMS}, not '{weights}'")
    architecture = Architecture(causal, protective, effect, causal_maf)
    calibration = parse(ModelOptions, {"calibration": calibration}).calibration
    first = FIRST_SIZE
    if case_share:  # so that there are at least ten of the rarer outcome
        first *= 2 ** max(0, int(np.ceil(np.log2(0.02 / max(min(case_share, 1 - case_share), 1e-4)))))
    doubling = [size for k in range(11) if (size := first << k) <= LAST_SIZE]
    planned = sorted(set(_sizes(samples))) if samples else doubling
    haplotypes = (
        Panel.read(panel) if panel else Panel.coalescent(10_000, max(1_000_000, 2 * region_length), seed)
    )
    study = PlannedStudy(
        haplotypes,
        architecture,
        Settings(weights=rule),
        alpha,
        case_share,
        prevalence,
        region_length,
        max_maf,
        calibration,
        replicates,
        seed,
    )
    found = []
    for n in planned:
        found.append(study.power(n))
        logger.info(f"{n:,} samples: done")
        if not samples and found[-1][-1] >= target:
            break
    sizes = np.array(planned[: len(found)])
    curves = dict(zip(TESTS, np.array(found).T))
    print_table(
        [["samples", *TESTS], *([n, *(f"{value:.3f}" for value in row)] for n, row in zip(sizes, found))]
    )
    print(
        f"\nalpha = {alpha:g}. Standard errors are at most {0.5 / replicates**0.5:.3f}. "
        f"For {target:.0%} power:"
    )
    for test, curve in curves.items():
        needed = samples_needed(sizes, curve, target)
        outside = f"at most {sizes[0]:,}" if curve[0] >= target else f"more than {sizes[-1]:,}"
        rounded = outside if needed is None else f"about {round(needed, 2 - len(str(int(needed)))):,.0f}"
        print(f"  {test}: {rounded} samples")
    if kind:
        directory, name = os.path.split(plot)
        Folder(directory or ".").write(
            name, as_image(power_chart(f"Power at alpha = {alpha:g}", sizes, curves), kind)
        )
        logger.info(f"Curve: {plot}")
