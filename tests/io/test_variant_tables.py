"""Tables of variants, as spreadsheets, R and the score databases write them."""

import csv

import numpy as np
import pandas as pd
import pytest

from skatter import InputError
from tests.cohorts import assert_same


@pytest.fixture
def scores(cohort):
    sites = cohort.variants[["chrom", "position", "ref", "alt"]]
    return sites.assign(CADD=np.random.default_rng(0).exponential(12, 48).round(2))


@pytest.fixture
def same(scan, cohort, scores):
    """Check that a table gives the mask and the STAAR p-values of the plain one."""

    def run(path):
        return scan(scores=[path, "CADD"], mask="high: CADD > 8", tests="burden,staar-o")

    expected = run(cohort.table("plain.tsv", scores))
    assert expected.n_variants.max() < 12
    return lambda path: assert_same(run(path), expected)


def test_saved_forms(same, cohort, scores):
    wordy = scores.assign(effect="nonsynonymous SNV")
    same(cohort.table("spaces.csv", wordy, sep=","))
    same(cohort.table("quoted.csv", wordy, sep=",", quoting=csv.QUOTE_ALL, index=True))
    same(cohort.table("write.table", wordy, sep=" ", index=True, index_label=False))
    same(cohort.table("dbnsfp", scores.rename(columns={"chrom": "#chr", "position": "pos(1-based)"})))
    same(cohort.table("floats.tsv", scores.astype({"chrom": float, "position": float}), float_format="%.5e"))
    licence = "# Copyright\n#\n" * 5 + "#"
    same(cohort.text("licensed", licence + scores.to_csv(sep="\t", index=False)))


def test_variants_in_a_first_column_of_any_name(same, cohort, scores):
    named = scores[["CADD"]].set_index(cohort.variants.id.rename("locus"))
    same(cohort.text("titled.csv", "Scores,March\nFrom,CADD\n" + named.to_csv()))
    same(cohort.table("row_names.csv", named, sep=",", index=True, index_label=""))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("chr,place,ref,alt,CADD\n1,100,A,G,3\n", "no position column"),
        ("id,note,CADD\n1:100:A:G,a,3\n1:110:A:G,b,c,4\n", "line 3: it has 4 fields but the header has 3"),
        ("id id CADD\n1:100:A:G x 3\n", "two columns are named id"),
        ("1:100:A:G 3\n1:110:A:G 4\n", "expected a header"),
    ],
)
def test_a_table_that_does_not_fit_its_header_is_refused(scan, cohort, text, message):
    with pytest.raises(InputError, match=message):
        scan(scores=cohort.text("bad.txt", text))


def test_a_site_counts_where_the_id_is_unknown_or_another_alleles(same, cohort, scores):
    same(cohort.table("rsids.tsv", scores.assign(rsid=[f"rs{k}" for k in range(48)])))
    named = scores.assign(rsid=cohort.variants.id)
    same(cohort.table("alleles.tsv", pd.concat([named, named.assign(alt="T", CADD=50)])))
    same(cohort.table("other_build.tsv", named.assign(position=named.position + 5000)))


def test_columns_that_name_a_variant_or_gene_are_not_scores(scan, cohort, scores):
    named = scores.assign(rsid="rs1", hg19_pos=7, gene=cohort.variants.set, transcript="ENST1")
    found = scan(scores=cohort.table("named.tsv", named, index=True))
    assert_same(found, scan(scores=cohort.table("plain.tsv", scores)))


def test_a_spreadsheets_error_is_not_a_comment(scan, cohort):
    with pytest.raises(InputError, match="variant '#N/A' is not in"):
        scan(condition=cohort.text("hits.txt", "variant\n1:100:A:G\n#N/A\n"))


def test_a_condition_table_cannot_be_limited_to_a_trait_in_silence(scan, cohort, warned):
    for text in ("trait\tvariant\nbt\t1:100:A:G\n", "1:100:A:G\tbt\n"):
        with pytest.raises(InputError, match="conditions every trait and set"):
            scan(condition=cohort.text("pairs.tsv", text))
    found = scan(condition=cohort.text("hits.tsv", "variant\tp\n1:100:A:G\t1e-9\n"))
    assert "column p is passed over" in warned()
    assert_same(found, scan(condition="1:100:A:G"))


def test_decimal_commas_are_told_from_lists(same, scan, cohort, scores, warned):
    same(cohort.table("semicolons.csv", scores, sep=";", decimal=","))
    same(cohort.table("lists.tsv", scores.assign(CADD="0.0," + scores.CADD.astype(str))))
    assert "comma" not in warned()
    same(cohort.table("tabs.tsv", scores, decimal=","))
    assert "is taken for a decimal mark" in warned()
    with pytest.raises(InputError, match="line 2: CADD is '1,234': the comma could be"):
        same(cohort.table("doubtful.tsv", scores.assign(CADD="1,234")))


def test_a_variant_may_have_a_row_for_each_transcript(same, cohort, scores):
    same(cohort.table("rows.tsv", pd.concat([scores.assign(CADD=0.5), scores, scores.assign(CADD=None)])))


def test_a_rule_must_hold_in_one_row_of_the_sets_own_gene(scan, cohort):
    ids, genes = cohort.variants.id, cohort.variants.set
    rows = [(ids, genes, 1, 0), (ids, genes, 0, 1), (ids, "other", 1, 1), (ids[::2], genes[::2], 1, 1)]
    table = pd.concat(pd.DataFrame(dict(zip(["id", "gene", "a", "b"], row))) for row in rows)
    found = scan(scores=cohort.table("rows.tsv", table), mask="m: a == 1 and b == 1", tests="burden")
    assert_same(found, scan(keep_variants=list(ids[::2]), tests="burden"))


def test_a_table_that_matches_nothing_is_named(scan, cohort, scores, warned):
    elsewhere = cohort.table("elsewhere.tsv", scores.assign(chrom=9))
    with pytest.raises(InputError, match=r"no variant of .*elsewhere\.tsv"):
        scan(scores=elsewhere)
    plain = cohort.table("plain.tsv", scores)
    assert_same(scan(scores=[elsewhere, plain]), scan(scores=plain))
    assert "elsewhere.tsv" in warned()
