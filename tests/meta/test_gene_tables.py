import numpy as np
import pandas as pd
import pytest
from scipy import stats

import skatter
from skatter import InputError

SAIGE = """Region Group max_MAF Pvalue Pvalue_Burden Pvalue_SKAT BETA_Burden SE_Burden MAC
A lof 0.01 1.5E-400 0.0455 0.5 0.4 0.2 30
A Cauchy NA 0.1 0.1 0.1 NA NA NA
B lof 0.01 1 0.3173 0.2 -0.1 0.1 12
B lof 1e-04 0.7 0.6171 0.7 0.5 1 2
""".replace(" ", "\t")
REGENIE = """##MASKS=<lof="LoF">
CHROM GENPOS ID ALLELE0 ALLELE1 A1FREQ N TEST BETA SE CHISQ LOG10P EXTRA
2 500 A.lof.0.01 ref lof.0.01 0.01 9000 ADD 0.1 0.1 1 0.4985 NA
2 500 A.lof.0.01 ref lof.0.01 NA 9000 ADD-SKATO NA NA 4 3 DF=NA
2 500 A.lof.singleton ref lof.singleton 0.01 9000 ADD 0.1 0.1 1 0.4985 NA
2 500 A NA NA NA 9000 GENE_P NA NA 4 3 DF=NA
1 900 B.lof.0.01 ref lof.0.01 NA 9000 ADD-SKATO NA NA 4 1 DF=NA
"""
BRAVA = "north.smith.first.ldl.1.ALL.EUR.1000.SAIGE.gene.20260101.txt"


@pytest.fixture
def meta(tmp_path):
    def run(*tables, **options):
        for name, text in tables:
            (tmp_path / name).write_text(text)
        return skatter.run_meta([tmp_path / name for name, _ in tables], **options)

    return run


def test_burdens_combine_by_inverse_variance_and_the_rest_by_stouffer(meta, tmp_path, caplog):
    found = meta((BRAVA, SAIGE), ("south.regenie", REGENIE), out=tmp_path / "out")
    rows = found.query("max_maf == 0.01").set_index(["set", "test"])
    burden = rows.loc["A", "burden"]
    assert (burden.beta, burden.se, burden.cochran_q) == pytest.approx((0.16, 125**-0.5, 1.8), rel=1e-3)
    assert (burden.direction, burden.n, burden.n_studies, burden.chrom) == ("++", 10_000, 2, "2")
    weights = np.sqrt([0.1, 0.9])
    assert rows.p["B", "skato"] == pytest.approx(stats.norm.sf(weights @ stats.norm.isf([0.99, 0.1])))
    z = (rows.statistic["A", "skato"] - weights[1] * stats.norm.isf(1e-3)) / weights[0]
    assert stats.norm.logsf(z) / np.log(10) == pytest.approx(np.log10(1.5) - 400)
    assert (rows.direction["B", "burden"], rows.p["B", "skat"]) == ("-?", pytest.approx(0.2))
    assert found.query("mask == 'lof.singleton' and status == 'ok'").set.tolist() == ["A"]
    assert "lof at 0.0001 in" in caplog.text
    assert caplog.text.count("1 lines are left out") == 2
    assert pd.read_csv(tmp_path / "out" / "hits.tsv", sep="\t").set.tolist() == ["A"]
    page = (tmp_path / "out" / "report.html").read_text()
    assert "burdens by inverse variance" in page and "scores and covariances" not in page


def test_sizes_of_binary_traits_are_effective_ones(meta):
    tables = ("a.txt", SAIGE), ("b.txt", SAIGE.replace("0.2\t-0.1", "0.01\t-0.1"))
    found = meta(*tables, sample_sizes="100/9900,500/500", tests="skat").query(
        "set == 'B' and max_maf == 0.01"
    )
    weights = np.sqrt(np.array([396, 1000]) / 1396)
    assert found.p.item() == pytest.approx(stats.norm.sf(weights @ stats.norm.isf([0.2, 0.01])))
    assert found.n_cases.item() == 600


def test_one_of_skatters_tables_gives_itself_and_is_not_mixed_with_summaries(scan, cohort):
    own = scan(traits="qt,bt", max_maf="singleton,0.5", save_summaries=True, out=cohort / "run")
    found = skatter.run_meta([cohort / "run" / "results.tsv"])
    both = own.merge(found, on=["trait", "set", "mask", "test"]).query("p_x < 0.99")
    both = both.query("trait == 'qt' or test != 'burden'")
    assert len(both) > 10
    assert both.p_y.to_numpy() == pytest.approx(both.p_x.to_numpy(), rel=1e-6)
    with pytest.raises(InputError, match="can be combined only with others"):
        skatter.run_meta([cohort / "run" / "results.tsv", cohort / "run"])


def test_burdens_in_other_units_get_a_warning(meta, caplog):
    meta((BRAVA, SAIGE), ("south.regenie", REGENIE.replace("0.1 0.1 1", "2.5 2.5 1")))
    assert "seem to be in other units" in caplog.text


@pytest.mark.parametrize(
    ("name", "text", "options", "message"),
    [
        ("a.txt", SAIGE, {}, "a.txt does not say how many people it has"),
        (BRAVA, SAIGE.replace("max_MAF", "MAF"), {}, "line 1: there is no max_MAF column"),
        (BRAVA, SAIGE.replace("1e-04", "0.01"), {}, "line 5: set 'B' already has a row"),
        (
            BRAVA,
            SAIGE.replace("0.3173", "3.173"),
            {},
            "line 4: Pvalue_Burden is '3.173', which is not a p-value",
        ),
        (BRAVA, SAIGE[:-8], {}, "line 5: .* may be truncated"),
        (BRAVA, SAIGE.replace("lof", "pLoF"), {}, "no mask is in two studies"),
        (BRAVA, SAIGE, {"max_maf": 0.01}, "--max-maf needs scores and LD"),
        (BRAVA, SAIGE, {"tests": "hom-skat"}, "no table has 'hom-skat'"),
        (BRAVA, SAIGE, {"sample_sizes": "10,many"}, "'many' is neither a count"),
    ],
)
def test_a_bad_table_is_one_clear_error(meta, name, text, options, message):
    with pytest.raises(InputError, match=message):
        meta((name, text), ("south.regenie", REGENIE), **options)
