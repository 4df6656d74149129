"""--mask and --scores, over the fields of each kind of annotation."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import skatter
from skatter.cli.main import app
from skatter.io.sets.expressions import comparisons, evaluate, parse_masks
from skatter.io.sets.fields import Field
from skatter.io.text.lines import TEXT
from tests.cohorts import assert_same

RULE = "LoF == HC or (Consequence == missense_variant and REVEL > 0.7)"


@pytest.fixture
def table(cohort):
    rng, variants = np.random.default_rng(0), cohort.variants
    terms = variants.label.map(
        {"LoF": "stop_gained", "missense": "missense_variant", "synonymous": "synonymous_variant"}
    )
    return variants[["id", "set"]].assign(
        Consequence=terms,
        LoF=np.where(variants.label == "LoF", rng.choice(["HC", "LC"], 48), ""),
        REVEL=np.where(variants.label == "missense", rng.choice(["0.2", "0.7", "0.9"], 48), ""),
        CADD=rng.exponential(8, 48).round(2),
    )


@pytest.fixture
def wanted(scan, cohort, table):
    """From files made by other means."""
    label = np.where((table.LoF == "HC") | (table.REVEL == "0.9"), "bad", "other")
    anno = table.rename(columns={"id": "variant"})[["variant", "set"]].assign(label=label)
    scores = cohort.table("scores.tsv", table[["id", "CADD"]])
    return scan(anno=anno, mask_labels="bad", scores=scores, tests="burden,staar-o")


def annotated_vcf(cohort, table, info):
    """Each variant has a second, harmless transcript. CADD is in CSQ or in INFO."""
    records = cohort.records()
    for record, row in zip(records, table.itertuples()):
        own = f"G|{row.Consequence}&splice_region_variant|{row.set}|{row.LoF}|{row.REVEL}|"
        own += "" if info else str(row.CADD)
        record[6] = f"CSQ=G|intron_variant|{row.set}||0.99|,{own}" + f";CADD={row.CADD}" * info
    header = '\n##INFO=<ID=CSQ,Number=.,Type=String,Description="Format: Allele|Consequence|SYMBOL|LoF|REVEL|'
    header += 'spare">\n##INFO=<ID=CADD,Number=A,Type=Float,Description="">' if info else 'CADD">'
    return cohort.write_vcf("annotated.vcf", records, header)


@pytest.mark.parametrize("source", ["vcf", "info", "anno-vcf", "table", "dataframe", "vep", "scores"])
def test_every_source_of_fields(scan, cohort, table, wanted, source):
    options = {"mask": {"bad": RULE}, "scores": "cadd", "tests": "burden,staar-o", "sets": None}
    if source in ("vcf", "info"):
        options["genotypes"] = annotated_vcf(cohort, table, source == "info")
    elif source == "anno-vcf":
        options["anno"] = annotated_vcf(cohort, table, True)
    elif source == "table":
        options["anno"] = cohort.table("fields.tsv", table)
    elif source == "dataframe":
        options["anno"] = table.rename(columns={"id": "variant"})
    elif source == "vep":
        extra = "LoF=" + table.LoF + ";REVEL=" + table.REVEL + ";CADD=" + table.CADD.astype(str)
        vep = {
            "#Uploaded_variation": table.id,
            "Location": table.id.str[:-4],
            "Allele": "G",
            "Gene": table.set,
        }
        options["anno"] = cohort.table(
            "vep.txt", pd.DataFrame(vep | {"Consequence": table.Consequence, "Extra": extra})
        )
    else:
        fields = cohort.table("fields.tsv", table.drop(columns="set"))
        options |= {"scores": [fields, "CADD"], "sets": cohort / "sets.txt"}
    assert_same(scan(**options), wanted)


def test_windows_take_a_mask_from_a_table(scan, cohort, table):
    scores = cohort.table("scores.tsv", table[["id", "CADD"]])
    found = scan(sets=None, window=1000, step=1000, scores=scores, mask="high: CADD >= 5")
    assert set(found.test) == {"burden", "skat", "skato"}
    assert_same(found, scan(sets=None, window=1000, step=1000, keep_variants=list(table.id[table.CADD >= 5])))


def test_an_expression_stands_beside_other_masks_and_reaches_meta(scan, cohort):
    arguments = (
        "--anno",
        cohort / "anno.txt",
        "--masks",
        cohort / "masks.txt",
        "--traits",
        "qt",
        "--save-summaries",
    )
    app(
        [*map(str, cohort.arguments("run", *arguments, "--mask", "same: label in (lof, missense)"))],
        standalone_mode=False,
    )
    for found in (skatter.read_results(cohort / "run"), skatter.run_meta([cohort / "run"])):
        assert_same(found[found["mask"] == "same"], found[found["mask"] == "coding"])


def test_a_missing_score_counts_as_zero_and_is_reported(scan, cohort, table, warned):
    gaps, zeros = (
        table.assign(CADD=table.CADD.where(table.index > 4, own))[["id", "CADD"]] for own in (np.nan, 0)
    )
    found = scan(scores=cohort.table("gaps.tsv", gaps))
    assert "staar-o" in set(found.test) and "5 of 48 set members have no CADD" in warned()
    assert_same(found, scan(scores=cohort.table("zeros.tsv", zeros)))


@pytest.mark.parametrize(
    ("rule", "rows"),
    [
        ("a", [0, 1, 2, 4]),
        ("not a", [3]),
        ("a > 0.5", [1, 2]),
        ("a == 1", [2]),
        ("a != 1 and a", [0, 1, 4]),
        ("a<.2||b=X", [0, 2, 4]),
        ("b in (x, 'y z') & !a >= 1", [0, 3]),
        ("b not in (x) and (a <= 0.1 or a > 0.8)", [1, 4]),
        ("b is 3_prime", [1]),
    ],
)
def test_expressions(rule, rows):
    cells = {"a": ["0.1", "0.3&0.9", "1.0", ".", "low(0.01)"], "b": ["x", "3_prime", "w&X", "Y Z", ""]}
    fields = {name: Field(name, pa.array(own, TEXT), None) for name, own in cells.items()}
    assert list(np.flatnonzero(evaluate(parse_masks([f"m: {rule}"])["m"], fields))) == rows


@given(st.lists(st.sampled_from(["a", "1", "(", ")", ",", "and", "or", "not", "in", "==", ">", "'", "!"])))
def test_any_words_parse_or_are_refused(words):
    try:
        assert comparisons(parse_masks(["m: " + " ".join(words)])["m"])
    except skatter.InputError as error:
        assert str(error).startswith("--mask m: expected")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": "REVEL > 0.7"}, "begin with a name"),
        ({"mask": "m: REVEL >"}, "expected a number after 'REVEL >', but found the end"),
        ({"mask": "m: RAVEL > 0.7"}, "no field 'RAVEL'. The fields are .*REVEL"),
        ({"mask": "m: LoF > 1"}, r"fields.tsv, line \d+: LoF must be a number"),
        ({"scores": "absent.tsv"}, "no file, and no field, 'absent.tsv'"),
    ],
)
def test_a_mistake_is_one_clear_error(scan, cohort, table, options, message):
    with pytest.raises(skatter.InputError, match=message):
        scan(anno=cohort.table("fields.tsv", table.assign(label="any")), **options)


def test_a_misspelt_value_draws_a_warning(scan, cohort, table, warned):
    scan(anno=cohort.table("fields.tsv", table), mask="m: LoF in (HC, HL)")
    assert "no variant has LoF == HL" in warned()


@pytest.mark.parametrize(
    ("rule", "rows"),
    [
        ("a == 'missense(5/5)'", [0, 2]),
        ("a in (LoF, 'missense(>=1/5)')", [1, 2]),
        ("a == missense", [0, 1, 2]),
        ("a == Pathogenic", [4]),
        ("a in (Pathogenic, Likely_pathogenic)", [3, 4]),
        ("a == 'pathogenic/likely_pathogenic'", [3]),
    ],
)
def test_labels_with_brackets_and_slashes(rule, rows):
    cells = ["missense(5/5)", "missense(>=1/5)", "LoF & Missense(5/5)", "Pathogenic/Likely_pathogenic"]
    field = Field("a", pa.array([*cells, r"other\x3bPathogenic"], TEXT), None)
    assert list(np.flatnonzero(evaluate(parse_masks([f"m: {rule}"])["m"], {"a": field}))) == rows


def test_half_of_a_joined_value_draws_a_warning(scan, cohort, table, warned):
    table["CLNSIG"] = np.resize(["Pathogenic", "Pathogenic/Likely_pathogenic"], 48)
    scan(anno=cohort.table("fields.tsv", table), mask="m: CLNSIG == Pathogenic")
    assert "CLNSIG is also pathogenic/likely_pathogenic" in warned()


def test_packed_values_are_not_compared_as_numbers(scan, cohort, table):
    table["packed"] = "G1|0.00|0.01|0.00|0.00|-28|46|-2|31"
    with pytest.raises(skatter.InputError, match="line 2: packed must be a number"):
        scan(anno=cohort.table("fields.tsv", table), mask="m: packed > 0.5")


def test_a_rule_reads_the_field_that_it_spells(scan, cohort, table, warned):
    expected = scan(keep_variants=list(table.id[table.CADD > 5]))
    both = cohort.table("both.tsv", table.assign(Cadd=0))
    assert_same(scan(anno=both, mask="m: CADD > 5"), expected)
    with pytest.raises(skatter.InputError, match="'cadd' could be the field CADD or Cadd"):
        scan(anno=both, mask="m: cadd > 5")
    other = cohort.table("other.tsv", table.drop(columns="CADD").assign(Cadd=0))
    assert_same(scan(annotated_vcf(cohort, table, True), anno=other, mask="m: CADD > 5"), expected)
    assert "CADD is read from the VCF's INFO, and not Cadd from the annotations" in warned()


def test_each_allele_of_one_id_has_its_own_fields(scan, cohort):
    calls = ["0/1"] * 5 + ["0/2"] * 9 + ["0/0"] * 386
    header = '\n##INFO=<ID=CADD,Number=A,Type=Float,Description="">'
    vcf = cohort.write_vcf("a.vcf", [["1", 100, "rs1", "C", "G,T", "PASS", "CADD=30,2", "GT", calls]], header)
    masks = {"high": "CADD > 20", "low": "CADD < 20"}
    found = scan(vcf, sets=cohort.text("ids.txt", "G rs1\n"), mask=masks, tests="burden")
    assert list(found.mac) == [5, 9]
