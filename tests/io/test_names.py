"""Names that should match, names that should not, and the headers that say which column holds them."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

import skatter
from skatter import InputError
from tests.cohorts import assert_same

CSQ = '\n##INFO=<ID=CSQ,Number=.,Type=String,Description="Format: Allele|Consequence|SYMBOL|Gene">'
NUMBERS = ("mlog10p", "n_variants", "mac")


def by_gene(cohort, line):
    return "".join(line(name, rows) + "\n" for name, rows in cohort.variants.groupby("set"))


def test_an_id_or_a_label_may_hold_punctuation(scan, cohort):
    wanted = scan(anno=cohort / "anno.txt", masks=cohort / "masks.txt")
    cohort.variants["id"] = [f"rs{k};rs{k + 100}" for k in range(48)]
    cohort.variants["label"] = cohort.variants.label.replace({"LoF": "stop; gained", "missense": "mis:5"})
    cohort.save().text("masks.txt", "lof\tstop; gained\ncoding\tstop; gained, mis:5\n")
    listed = cohort.text("list.txt", by_gene(cohort, lambda name, rows: f"{name} 1 1 {','.join(rows.id)}"))
    assert_same(scan(sets=listed, anno=cohort / "anno.txt", masks=cohort / "masks.txt"), wanted)
    assert_same(scan(anno=cohort / "anno.txt", mask_labels="stop; gained,stop; gained;mis:5"), wanted)


def test_semicolons_may_still_join_ids(scan, cohort):
    listed = by_gene(cohort, lambda name, rows: f"{name}\t1\t1\t{';'.join(rows.id)}")
    assert_same(scan(sets=cohort.text("list.txt", listed)), scan())


@pytest.mark.parametrize(("ref", "alt", "shift"), [("ATC", "GTC", 0), ("TA", "TG", -1), ("CAT", "CGT", -1)])
def test_padded_alleles_match_from_either_side(scan, cohort, ref, alt, shift):
    wanted, records, v = scan(), cohort.records(), cohort.variants
    for record in records:
        record[1:5] = record[1] + shift, ".", ref, alt
    assert_same(scan(cohort.write_vcf("padded.vcf", records)), wanted)
    padded = v.assign(variant=v.chrom + ":" + (v.position + shift).astype(str) + f":{ref}:{alt}")
    assert_same(scan(sets=padded[["set", "variant"]]), wanted)


def test_an_indel_is_swapped_only_where_ref_is_unknown(scan, cohort):
    cohort.variants.loc[0, ["id", "ref", "alt"]] = "rs1", "TA", "T"
    cohort.genotypes[:, 0] = np.arange(400) % 20 == 0
    mirrored = cohort.variants.assign(variant=["1:100:T:TA", *cohort.variants.id[1:]])
    in_bed, in_vcf = (scan(own, sets=mirrored) for own in (cohort.write_bed("x"), cohort.write_vcf("x.vcf")))
    assert in_bed.n_variants[0] == in_vcf.n_variants[0] + 1
    scan(cohort / "x.vcf", sets=None, window=1000, save_summaries=True, out=cohort / "deletion")
    cohort.variants.loc[0, ["ref", "alt"]] = "T", "TA"
    scan(cohort.write_vcf("y.vcf"), sets=None, window=1000, save_summaries=True, out=cohort / "insertion")
    alone = skatter.read_results(cohort / "deletion").n_variants[0]
    assert skatter.run_meta([cohort / "deletion", cohort / "insertion"]).n_variants[0] == alone + 1


def test_gene_ids_that_share_a_symbol_are_separate_sets(scan, cohort):
    records, v = cohort.records(), cohort.variants
    for record, gene in zip(records, v.set):
        record[6] = f"CSQ=G|missense_variant|Y_RNA|{gene},G|missense_variant||"
    vep = "## VEP\n#Uploaded_variation\tLocation\tAllele\tGene\tConsequence\tExtra\n" + "".join(
        f"rs{k}\tchr{r.chrom}:{r.position}\tG\t{r.set}\tintron_variant,stop_gained\tSYMBOL=Y_RNA\n"
        for k, r in enumerate(v.itertuples())
    )
    headed = cohort.table(
        "headed.tsv", v[["label", "set", "id"]].rename(columns={"set": "gene_id"}).assign(symbol="Y_RNA")
    )
    for found in (
        scan(cohort.write_vcf("vep.vcf", records, CSQ), sets=None),
        scan(sets=None, anno=cohort.text("vep.txt", vep), mask_labels="stop_gained"),
        scan(sets=None, anno=headed),
    ):
        assert list(found.set.unique()) == [f"Y_RNA(G{k})" for k in range(4)]
        assert_same(found, scan(), NUMBERS)


@pytest.mark.parametrize(
    ("csq", "location", "allele"),
    [("A,AAA", "1:101-102", "A"), ("-,A", "1:102", "-"), ("CA,CAAA", "1:100-102", "CA")],
)
def test_veps_spellings_of_a_multi_allelic_indel(scan, cohort, csq, location, allele):
    calls = ["0/1"] * 5 + ["0/2"] * 9 + ["0/0"] * 386
    deletion, insertion = csq.split(",")
    info = f"CSQ={deletion}|stop_gained|G|E,{insertion}|stop_lost|G|E"
    vcf = cohort.write_vcf("vep.vcf", [["1", 100, "rs1", "CAA", "CA,CAAA", "PASS", info, "GT", calls]], CSQ)
    assert list(scan(vcf, sets=None, mask_labels="stop_gained,stop_lost", tests="burden").mac) == [5, 9]
    table = "#Uploaded_variation\tLocation\tAllele\tGene\tConsequence\n"
    table += f"rs1\t{location}\t{allele}\tE\tstop_gained\n"
    assert list(scan(vcf, sets=None, anno=cohort.text("vep.txt", table), tests="burden").mac) == [5]


def test_an_allele_that_the_genotypes_lack_lends_no_label_through_its_id(scan, cohort):
    vcf = cohort.write_vcf("one.vcf", [["1", 100, "rs1", "A", "G", "PASS", ".", "GT", ["0/1", "0/0"] * 200]])
    table = "#Uploaded_variation\tLocation\tAllele\tGene\tConsequence\n"
    table += "rs1\t1:100\tG\tE\tsynonymous_variant\nrs1\t1:100\tT\tE\tstop_gained\n"
    masks = "synonymous_variant,stop_gained"
    found = scan(vcf, sets=None, anno=cohort.text("vep.txt", table), mask_labels=masks, tests="burden")
    assert list(found.n_variants) == [1, 0]


def test_an_allele_that_could_be_either_alt_asks_for_its_number(scan, cohort):
    record = ["1", 100, ".", "CAA", "CA,CAAA", "PASS", "CSQ=A|stop_gained|G|E", "GT", ["0/1"] * 400]
    with pytest.raises(InputError, match="--allele_number"):
        scan(cohort.write_vcf("vep.vcf", [record], CSQ), sets=None)


@pytest.mark.parametrize("nothing", [".", "NA", "-", ""])
def test_a_placeholder_is_no_gene(scan, cohort, warned, nothing):
    anno = cohort.table(
        "some.txt", cohort.variants[["id", "set", "label"]].replace("G2", nothing), header=False
    )
    assert_same(scan(sets=None, anno=anno), scan(remove_sets="G2"))
    assert "12 entries have no gene" in warned()


def test_names_are_compared_in_one_unicode_form(scan, cohort):
    names = [unicodedata.normalize(form, "Gé") for form in ("NFC", "NFD")] * 6
    sets = cohort.table("accents.txt", cohort.variants[:12].assign(set=names)[["set", "id"]], header=False)
    assert_same(scan(sets=sets, keep_sets=names[1]), scan(keep_sets="G0"), NUMBERS)


def test_a_variant_with_several_labels_is_in_the_masks_of_each(scan, cohort):
    v = cohort.variants[["id", "set", "label"]]
    again = cohort.table("again.txt", v[v.label == "missense"].assign(label="LoF"), header=False)
    twice = cohort.text("twice.txt", (cohort / "anno.txt").read_text() + again.read_text())
    commas = cohort.table("commas.txt", v.replace("missense", "missense,LoF"), header=False)
    wanted = scan(anno=cohort / "anno.txt", mask_labels="LoF;missense,missense")
    for anno in (twice, commas, [cohort / "anno.txt", again]):
        assert_same(scan(anno=anno, mask_labels="LoF,missense"), wanted)
    scan(anno=twice, save_summaries=True, out=cohort / "study")
    meta = skatter.run_meta([cohort / "study"], mask_labels="LoF,missense", tests="burden")
    assert_same(meta, wanted[wanted.test == "burden"], ("mlog10p", "n_variants"))


LAYOUTS = {
    "refFlat": lambda name, rows: "\n".join(
        f"{name}\tNM_{k}\tchr{rows.chrom.iloc[0]}\t+\t{part.min() - 1}\t{part.max()}\t0\t0\t1\t0,\t0,"
        for k, part in enumerate((rows.position[:8], rows.position[4:]))
    ),
    "rvtests": lambda name, rows: (
        f"{name} " + ",".join(f"{r.chrom}:{r.position}-{r.position}" for r in rows.itertuples())
    ),
    "GMMAT": lambda name, rows: "\n".join(
        f"{name}\t{r.chrom}\t{r.position}\tA\tG\t1" for r in rows.itertuples()
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_other_tools_set_files(scan, cohort, layout):
    assert_same(scan(sets=cohort.text("any.txt", by_gene(cohort, LAYOUTS[layout]))), scan())


def test_gmmats_weights_multiply_the_rule(scan, cohort):
    doubled = scan(sets=cohort.text("any.txt", by_gene(cohort, LAYOUTS["GMMAT"]).replace("\t1\n", "\t2\n")))
    wanted = scan()
    assert_same(doubled, wanted.assign(beta=wanted.beta / 2))


def test_a_files_own_header_is_obeyed(scan, cohort, caplog):
    v = cohort.variants.assign(weight=np.arange(1, 49) / 4, maf=0.3).rename(
        columns={"set": "Gene", "id": "SNP"}
    )
    weights = cohort.table("plain.txt", v[["SNP", "weight"]], header=False)
    wanted = scan(anno=cohort / "anno.txt", masks=cohort / "masks.txt", weights=weights)
    found = scan(
        sets=cohort.table("sets.csv", v[["position", "chrom", "alt", "ref", "Gene"]], sep=","),
        anno=cohort.table("anno.tsv", v[["label", "maf", "Gene", "SNP"]].rename(columns={"label": "#label"})),
        masks=cohort.text("headed.txt", "labels\tmask\nLoF\tlof\nLoF,missense\tcoding\n"),
        weights=cohort.table("weights.tsv", v[["SNP", "maf", "weight"]]),
    )
    assert_same(found, wanted)
    assert "column SNP, weight is read, and not maf" in caplog.text
    assert_same(
        scan(sets=cohort.text("x.tsv", "gene\tchr\tstart\tend\nG0\t1\t100\t210\n")), scan(keep_sets="G0")
    )
    assert_same(
        scan(keep_variants=cohort.table("some.tsv", v[["Gene", "SNP"]][:12]), keep_sets="G0"),
        scan(keep_sets="G0"),
    )


def test_an_afreq_with_awkward_rows(scan, cohort, warned):
    cohort.variants.loc[1, ["position", "alt"]] = 100, "T"
    cohort.variants.loc[:3, "id"] = ["rs1", "rs1", "rs2", "rs3"]
    cohort.genotypes[:, :4] = np.arange(400)[:, None] % 50 < [1, 2, 3, 4]
    rows = [
        "rs1 A T,C,G 0.001,0.001,0.2",
        "rs2 A G nan",
        "rs3 A CC 0.001",
        ". A G 0.001",
        "rs9 A G,T 0.1,0.1",
    ]
    afreq = cohort.text("x.afreq", "\n".join(["#ID REF ALT ALT_FREQS", *rows]))
    found = scan(cohort.write_bed("x"), sets=None, window=1000, frequencies=afreq, max_maf=0.01, regions="1")
    assert (found.n_variants[0], found.mac[0]) == (1, 16)
    assert "have no frequency in its file" in warned()


def test_an_unreadable_file_says_what_it_was_taken_for(scan, cohort):
    impacts = cohort.table("four.txt", cohort.variants[["id", "set", "label"]].assign(x="HIGH"), header=False)
    cohort.variants.to_excel(cohort / "anno.xlsx")
    for options, message in (
        ({"anno": impacts, "masks": cohort / "masks.txt"}, "variant, gene, domain and label"),
        ({"anno": cohort / "anno.xlsx"}, "Excel workbook"),
        ({"sets": cohort.text("odd.txt", "a b c d\n")}, "was read as RAREMETAL/EPACTS groups"),
    ):
        with pytest.raises(InputError, match=message):
            scan(**options)


def test_a_first_mask_is_not_a_title(scan, cohort):
    masks = cohort.text("spaced.txt", "coding LoF, missense\n" + "".join(f"m{k} LoF\n" for k in range(12)))
    assert scan(anno=cohort / "anno.txt", masks=masks, keep_sets="G0")["mask"][0] == "coding"


def test_a_set_is_found_by_its_symbol_or_its_id(scan, cohort):
    names = {"G0": "A(E0)", "G1": "B(E1)", "G2": "B(E2)", "G3": "C"}
    sets = cohort.variants.assign(set=cohort.variants.set.map(names), variant=cohort.variants.id)
    assert set(scan(sets=sets, keep_sets="A,E2").set) == {"A(E0)", "B(E2)"}
    with pytest.raises(InputError, match=r"could be the set B\(E1\) or B\(E2\)"):
        scan(sets=sets, remove_sets="B")


@pytest.mark.parametrize("header", [False, True])
def test_an_id_may_hold_a_comma_in_a_file_of_two_columns(scan, cohort, header):
    expected = scan()
    cohort.variants["id"] = [f"rs{k},rs{k}0" if k % 2 else f"rs{k}" for k in range(48)]
    sets = cohort.table("commas.txt", cohort.variants[["set", "id"]], header=header)
    assert_same(scan(cohort.write_bed("commas"), sets=sets), expected)


def test_a_region_takes_the_labels_of_its_own_gene_under_any_name(scan, cohort, warned):
    genes = cohort.variants.rename(columns={"id": "variant"})[["variant", "set", "label"]]
    with_ids = genes.assign(set=genes.set + np.resize(["(E1)", "(E2)"], 48))
    anno = pd.concat([genes.assign(set="overlapping", label="LoF"), with_ids])
    bed = by_gene(
        cohort,
        lambda name, rows: f"{rows.chrom.iloc[0]} {rows.position.min() - 1} {rows.position.max()} {name}",
    )
    expected = scan(anno=genes, mask_labels="LoF,missense")
    assert_same(scan(sets=cohort.text("genes.bed", bed), anno=anno, mask_labels="LoF,missense"), expected)
    assert_same(scan(anno=anno, mask_labels="LoF,missense"), expected)
    found = scan(sets=cohort.text("x.bed", bed.replace("G0", "X")), anno=anno, mask_labels="LoF,missense")
    assert "do not name some regions, such as X" in warned()
    assert_same(found.query("set == 'X' and mask == 'LoF'"), scan(keep_sets="G0"), NUMBERS)
    assert_same(found.query("mask == 'missense'"), expected.query("mask == 'missense'"), NUMBERS)
