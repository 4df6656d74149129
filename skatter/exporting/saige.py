"""SAIGE-GENE+'s tables of genes and of variants, which the BRaVa consortium takes."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.errors import InputError
from skatter.exporting.export import Columns, Export, Layout, first_of
from skatter.runs.hits import scientific
from skatter.stats.settings import SET_TESTS

# Each p-value's column takes the first of these tests that the run has.
TESTS = {
    "Pvalue": ("skato", "skato-lee", "hom-skato"),
    "Pvalue_Burden": ("burden",),
    "Pvalue_SKAT": ("skat", "hom-skat"),
}
_GENES = "Region Group max_MAF Pvalue Pvalue_Burden Pvalue_SKAT BETA_Burden SE_Burden MAC {} Number_rare "
GENES = [(_GENES + "Number_ultra_rare").format(more).split() for more in ("", "MAC_case MAC_control")]
_VARIANTS = "CHR POS MarkerID Allele1 Allele2 AC_Allele2 AF_Allele2 MissingRate BETA SE Tstat var p.value "
_WITH_CASES = "p.value.NA Is.SPA AF_case AF_ctrl N_case N_ctrl N_case_hom N_case_het N_ctrl_hom N_ctrl_het"
VARIANTS = [(_VARIANTS + more).split() for more in ("N", _WITH_CASES)]
OF_GENES = "set", "mask", "max_maf", "test", "p", "mlog10p", "beta", "se", "mac", "n_variants", "n_collapsed"
# The variant table's columns that are the run's own. The effect is of Allele2.
COPIED = {
    **{"CHR": "chrom", "POS": "position", "MarkerID": "variant", "BETA": "beta", "SE": "se", "N": "n"},
    **{"Allele1": "major_allele", "Allele2": "minor_allele", "AC_Allele2": "mac", "AF_Allele2": "maf"},
    "N_case": "n_cases",
}
SMALLEST_DOUBLE = 307  # as -log10


def _p_values(rows: pa.Table) -> pa.Array:
    """As text, so that one below the smallest double keeps its exponent, as SAIGE's does."""
    strengths = rows["mlog10p"].to_numpy()
    is_tiny = strengths > SMALLEST_DOUBLE
    tiny = pa.array(list(map(scientific, strengths[is_tiny])), pa.string())
    return pc.replace_with_mask(rows["p"].combine_chunks().cast(pa.string()), pa.array(is_tiny), tiny)


def _genes(export: Export, tests: dict[str, str], whole: str | None, rows: pa.Table) -> Columns:
    """Put each mask's tests side by side. The test `whole` is of the whole set, and makes the Cauchy row."""
    kinds = export.manifest.row_kinds
    masks = list(dict.fromkeys(kind[:2] for kind in export.manifest.mask_kinds))
    firsts = np.arange(0, len(rows), len(kinds))[:, None]  # of each trait and set

    def of(test: str | None, cauchy: str | None = None) -> pa.Table:
        """One test's row for each mask, and then `cauchy`'s. A test that is None gives NA."""
        wanted = [(*mask, test) for mask in masks] + [(cauchy, None, cauchy)] * bool(whole)
        places = np.array([kinds.index(kind) if kind in kinds else -1 for kind in wanted])
        return rows.take(pa.array((firsts + places).ravel(), mask=np.tile(places < 0, len(firsts))))

    any_test = next(iter(tests.values()), None)
    subjects, counts, burdens = of(any_test, whole), of(any_test), of(tests.get("Pvalue_Burden"))
    p_values = {name: _p_values(of(tests.get(name), whole if name == "Pvalue" else None)) for name in TESTS}
    columns = {
        "trait": subjects["trait"],
        "Region": subjects["set"],
        "Group": counts["mask"].fill_null("Cauchy"),
        "max_MAF": subjects["max_maf"],
        **p_values,
        "BETA_Burden": burdens["beta"],
        "SE_Burden": burdens["se"],
        "MAC": counts["mac"],
        "Number_rare": pc.subtract(counts["n_variants"], counts["n_collapsed"]),
        "Number_ultra_rare": counts["n_collapsed"],
    }
    table = export.tested(pa.table(columns), pc.is_valid(pc.coalesce(*p_values.values())))
    return dict.fromkeys(GENES[1]) | dict(zip(table.column_names, table.columns))


def _variants(export: Export, rows: pa.Table) -> Columns:
    rows = export.tested(rows)
    return {
        **dict.fromkeys(VARIANTS[1]),
        **{name: rows[column] for name, column in COPIED.items()},
        "trait": rows["trait"],
        "MissingRate": pc.divide(pc.subtract(rows["n"], rows["n_called"]).cast(pa.float64()), rows["n"]),
        "p.value": pa.chunked_array([_p_values(rows)]),
        "N_ctrl": pc.subtract(rows["n"], rows["n_cases"]),
    }


def write(export: Export) -> None:
    def header(choices: list[list[str]]) -> Callable[[str], list[str]]:
        return lambda trait: choices[export.manifest.traits[trait].n_cases is not None]

    run_tests = export.manifest.settings.tests
    tests = {name: test for name, wanted in TESTS.items() if (test := first_of(wanted, run_tests))}
    if not tests:
        raise InputError(
            f"{export.run} has none of the tests that SAIGE's table holds: burden, skat and skato"
        )
    whole = first_of(SET_TESTS, run_tests)
    others = (test for test in run_tests if test not in (*tests.values(), whole))
    export.remark("SAIGE's table has no place for these tests", others)
    genes = Layout("{}.gene.txt.gz", partial(_genes, export, tests, whole), header(GENES), OF_GENES)
    export.write_by_trait(genes, export.results)
    if not export.has_single_variants:
        return export.remark("there is no table of variants, which needs a scan with --single-variant")
    holds = *COPIED.values(), "p", "mlog10p", "n_called"
    variants = Layout("{}.variant.txt.gz", partial(_variants, export), header(VARIANTS), holds)
    export.write_by_trait(variants, export.single_variants)
