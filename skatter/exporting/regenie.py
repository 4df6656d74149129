"""REGENIE's results of step 2, for sets and for single variants."""

import math
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc
from scipy.special import ndtri_exp

from skatter.exporting.export import Columns, Export, Layout, first_of, mapped
from skatter.io.genome import chromosome
from skatter.io.sets.masks import Masks, single_labels
from skatter.stats.settings import SET_TESTS

HEADER = "CHROM GENPOS ID ALLELE0 ALLELE1 A1FREQ N TEST BETA SE CHISQ LOG10P EXTRA"
# Each of REGENIE's names goes to the first of these tests that the run has.
TESTS = {
    "ADD": ("burden-max", "burden"),
    "REC": ("burden-recessive",),
    "ADD-SKAT": ("skat", "hom-skat"),
    "ADD-SKATO": ("skato", "skato-lee", "hom-skato"),
    "ADD-ACATV": ("acat-v",),
    "ADD-ACATO": ("acat-o",),
    "GENE_P": ("omnibus",),
}
OF_BOTH = "chrom", "p", "mlog10p", "beta", "se"
OF_SETS = *OF_BOTH, "set", "mask", "max_maf", "test", "start", "n"
OF_VARIANTS = *OF_BOTH, "variant", "position", "minor_allele", "major_allele", "maf", "n_called"


def _chromosome(label: str | None) -> str | None:
    return label and {"X": "23"}.get(chromosome(label), chromosome(label))


def _limit(max_maf: float | None) -> str | None:
    """What follows a mask's name. That of singletons already ends in .singleton."""
    return None if max_maf is None else "all" if max_maf >= 0.5 else f"{max_maf:g}"


def _dotted(first: pa.ChunkedArray, second: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.coalesce(pc.binary_join_element_wise(first, second, "."), first)


def _of_either(rows: pa.Table) -> Columns:
    # REGENIE gives every test the chi-square of one degree of freedom that has its p-value.
    chi_squares = ndtri_exp(-math.log(10) * rows["mlog10p"].to_numpy() - math.log(2)) ** 2
    return {
        "trait": rows["trait"],
        "CHROM": mapped(rows["chrom"], _chromosome, pa.string()),
        "BETA": rows["beta"],
        "SE": rows["se"],
        "CHISQ": pa.chunked_array([chi_squares]),
        "LOG10P": rows["mlog10p"],
        "EXTRA": pa.chunked_array([pa.repeat("NA", len(rows))]),
    }


def _sets(export: Export, names: dict[str, str], rows: pa.Table) -> Columns:
    rows = export.tested(rows)
    is_whole = pc.is_in(rows["test"], pa.array(SET_TESTS))
    masks = pc.if_else(is_whole, None, _dotted(rows["mask"], mapped(rows["max_maf"], _limit, pa.string())))
    # Under --build-mask sum, REGENIE gives the mean of the variants' frequencies.
    alleles = pc.multiply(pc.multiply(rows["n"], rows["n_variants"]), 2)
    frequencies = pc.if_else(pc.equal(rows["test"], "burden"), pc.divide(rows["mac"], alleles), None)
    return _of_either(rows) | {
        "GENPOS": rows["start"],
        "ID": _dotted(rows["set"], masks),
        "ALLELE0": pc.if_else(is_whole, None, "ref"),
        "ALLELE1": masks,
        "A1FREQ": frequencies,
        "N": rows["n"],
        "TEST": mapped(rows["test"], names.get, pa.string()),
    }


def _variants(export: Export, rows: pa.Table) -> Columns:
    rows = export.tested(rows)
    return _of_either(rows) | {
        "GENPOS": rows["position"],
        "ID": rows["variant"],
        "ALLELE0": rows["major_allele"],
        "ALLELE1": rows["minor_allele"],
        "A1FREQ": rows["maf"],
        "N": rows["n_called"],
        "TEST": pa.repeat("ADD", len(rows)),
    }


def _masks_line(masks: Masks) -> str:
    described = (f'{name}="{",".join(single_labels(labels))}"' for name, labels in masks.items() if labels)
    return "_".join(f"##MASKS=<{';'.join(described)}>".split()) + "\n"


def write(export: Export) -> None:
    run_tests = export.manifest.settings.tests
    names = {test: name for name, wanted in TESTS.items() if (test := first_of(wanted, run_tests))}
    others = {test: f"ADD-{test.upper()}" for test in run_tests if test not in names}
    export.remark("some tests have names that REGENIE lacks", others.values())
    sets = Layout(
        "sets_{}.regenie",
        partial(_sets, export, names | others),
        lambda _: HEADER.split(),
        OF_SETS,
        separator=" ",
        preamble=_masks_line(export.manifest.masks),
    )
    export.write_by_trait(sets, export.results)
    if export.has_single_variants:
        variants = Layout("variants_{}.regenie", partial(_variants, export), sets.header_of, OF_VARIANTS, " ")
        export.write_by_trait(variants, export.single_variants)
