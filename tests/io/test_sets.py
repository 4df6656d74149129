"""Every way of defining sets, masks and weights."""

import numpy as np
import pandas as pd
import pytest

import skatter
from skatter import InputError
from tests.cohorts import assert_same


def lines(cohort, pattern):
    """One formatted entry for each gene."""
    genes = cohort.variants.groupby("set")
    return "".join(
        pattern(name, rows.chrom.iloc[0], rows.position.min(), rows.position.max(), rows) + "\n"
        for name, rows in genes
    )


GENE_TYPES = {"G0": "gene", "G1": "lincRNA_gene", "G2": "protein_coding_gene", "G3": "processed_pseudogene"}
LAYOUTS = {
    "REGENIE set list": lambda name, chrom, start, end, rows: f"{name} {chrom} {start} {','.join(rows.id)}",
    "RAREMETAL": lambda name, chrom, start, end, rows: f"{name}\t{' '.join(rows.id)}",
    "EPACTS": lambda name, chrom, start, end, rows: "\t".join(
        [name, *(f"{chrom}:{p}_A/G" for p in rows.position)]
    ),
    "SAIGE": lambda name, chrom, start, end, rows: (
        f"{name} var {' '.join(rows.id)}\n{name} anno {' '.join(rows.label)}"
    ),
    "BED": lambda name, chrom, start, end, rows: (
        f"chr{chrom}\t{start - 1}\t{start}\t{name}\nchr{chrom}\t{start}\t{end}\t{name}"
    ),
    "GTF": lambda name, chrom, start, end, rows: (
        f'{chrom}\tx\tgene\t{start}\t{end}\t.\t+\t.\tgene_id "E{name}"; gene_name "{name}";'
    ),
    "GTF exons": lambda name, chrom, start, end, rows: "\n".join(
        f'{chrom}\tx\texon\t{p}\t{p}\t.\t-\t.\tgene_id "{name}";' for p in (start, end)
    ),
    "refGene": lambda name, chrom, start, end, rows: (
        f"585\tNM{name}\tchr{chrom}\t+\t{start - 1}\t{end}\t0\t0\t1\t0,\t9,\t0\t{name}\tcmpl\tcmpl\t0,"
    ),
    "genePred": lambda name, chrom, start, end, rows: f"{name}\t{chrom}\t-\t{start - 1}\t{end}\t0\t0\t1",
    "BED tracks": lambda name, chrom, start, end, rows: (
        f'browser hide all\ntrack description="x" name=y\n{chrom}\t{start - 1}\t{end}\t{name}'
    ),
    "GTF, some genes with no record": lambda name, chrom, start, end, rows: (
        f'{chrom}\tx\t{"gene" if name < "G2" else "exon"}\t{start}\t{end}\t.\t-\t.\tgene_id "{name}";'
    ),
    "GFF3 of several gene types": lambda name, chrom, start, end, rows: (
        f"{chrom}\tx\t{GENE_TYPES[name]}\t{start}\t{end}\t.\t+\t.\tID=E{name};Name={name}\n"
        f"{chrom}\tx\tV_gene\t{start}\t{start}\t.\t+\t.\tID=T{name};Parent=E{name}"
    ),
    "GFF3": lambda name, chrom, start, end, rows: (
        f"##gff-version 3\n{chrom}\tx\tgene\t{start}\t{end}\t.\t+\t.\tID=gene:E{name};Name={name}"
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_set_files_are_told_by_content(scan, cohort, layout):
    columns = ("set", "chrom", "start", "end", "mlog10p", "n_variants")
    assert_same(scan(sets=cohort.text("any.txt", lines(cohort, LAYOUTS[layout]))), scan(), columns)


def test_records_and_regions_that_give_no_set_are_named(scan, cohort, warned):
    other = "1\tx\toperon\t1\t9\t.\t+\t.\tID=o\n1\tx\texon\t1\t9\t.\t+\t.\tParent=o\n"
    scan(sets=cohort.text("x.gff3", lines(cohort, LAYOUTS["GFF3"]) + other))
    assert "1 records of type operon are in no gene" in warned()
    scan(regions=cohort.text("x.bed", "1\t0\t200\n1\t300\t300\n"))
    assert "line 2: a BED region that starts at its end" in warned()


def test_bed_starts_are_zero_based(scan, cohort):
    assert_same(
        scan(sets=cohort.text("x.bed", "1\t100\t130\tG0\n")),
        scan(keep_variants=list(cohort.variants.id[1:4]), keep_sets="G0"),
    )


def test_numbered_sets_are_not_taken_for_regions(scan, cohort):
    numbered = (
        lines(cohort, LAYOUTS["REGENIE set list"])
        .replace("G0 ", "1 ")
        .replace("G1 ", "2 ")
        .replace("G2 ", "3 ")
        .replace("G3 ", "4 ")
    )
    assert_same(scan(sets=cohort.text("list.txt", numbered)), scan(), ("mlog10p",))


def test_weights_from_every_source(scan, cohort):
    variants = cohort.variants.assign(weight=np.arange(1, 49) / 4)
    cohort.variants = variants
    null = skatter.fit_null(cohort.people.qt, cohort.covariates)
    wanted = pd.concat(
        [
            skatter.associate(cohort.gene(name), null, weights=rows.weight)
            for name, rows in variants.groupby("set")
        ]
    )
    saige = lines(
        cohort,
        lambda *gene: f"{LAYOUTS['SAIGE'](*gene)}\n{gene[0]} weight {' '.join(map(str, gene[4].weight))}",
    )
    early = lines(
        cohort,
        lambda *gene: "\t".join(
            [gene[0], *(f"{v.chrom}:{v.position}_A/G;{v.weight}" for v in gene[4].itertuples())]
        ),
    )
    for options in (
        {"weights": cohort.table("weights.txt", variants[["id", "weight"]], header=False)},
        {
            "anno": cohort.table(
                "weighted.txt", variants[["id", "set", "label", "position", "weight"]], header=False
            ),
            "weights": "anno:5",
        },
        {"sets": cohort.text("saige.txt", saige)},
        {"sets": cohort.text("early.txt", early)},
        {"sets": variants.rename(columns={"id": "variant"})},
    ):
        assert_same(scan(**options), wanted, ("mlog10p", "beta"))
    assert_same(scan(sets=cohort / "saige.txt", weights="beta:1,25"), scan())
    short = scan(weights=cohort.table("weights.txt", variants[["id", "weight"]][12:], header=False))
    assert list(short.status) == ["missing_weight"] * 3 + ["ok"] * 9


def test_masks_from_every_source(scan, cohort):
    wanted = scan(sets=None, anno=cohort / "anno.txt", masks=cohort / "masks.txt")
    columns = ("set", "mlog10p", "n_variants")
    saige = cohort.text("saige.txt", lines(cohort, LAYOUTS["SAIGE"]))
    assert_same(scan(sets=saige, mask_labels="LoF,missense;LoF"), wanted, columns)
    remeta = cohort.table(
        "remeta.txt", cohort.variants[["id", "set", "label", "chrom", "position"]], header=False
    )
    regions = cohort.text("x.bed", lines(cohort, LAYOUTS["BED"]).replace("G", "region"))
    assert_same(scan(sets=regions, anno=remeta, masks=cohort / "masks.txt"), wanted, columns[1:])
    partial = cohort.table(
        "some.txt", cohort.variants[cohort.variants.label != "LoF"][["id", "set", "label"]], header=False
    )
    assert_same(scan(anno=partial, mask_labels="NULL"), wanted[wanted["mask"] == "lof"], columns)


def test_domains_are_sets_too(scan, cohort):
    variants = cohort.variants.assign(domain=np.where(np.arange(48) % 12 < 5, "head", "tail"))
    results = scan(
        anno=cohort.table("domains.txt", variants[["id", "set", "domain", "label"]], header=False),
        mask_labels="LoF;missense;synonymous",
    )
    assert_same(results[~results.set.str.contains(".", regex=False)], scan())
    assert_same(
        results[results.set == "G1.head"],
        scan(keep_sets="G1", keep_variants=list(variants.id[12:17])),
        ("mlog10p",),
    )


def test_singletons_and_external_frequencies(scan, cohort):
    calls = np.where(np.nanmean(cohort.genotypes, 0) > 1, 2 - cohort.genotypes, cohort.genotypes)
    singletons = scan(max_maf="singleton")
    assert set(singletons["mask"]) == {"all.singleton"}
    assert_same(singletons, scan(keep_variants=list(cohort.variants.id[np.nansum(calls, 0) == 1])))
    table = cohort.variants[["id"]].assign(
        frequency=np.resize([0.001, 0.2, 0.9995], 48), flag=np.resize([1, 0], 48)
    )[:-1]
    rare = scan(keep_variants=list(table.id[table.frequency != 0.2]))
    assert_same(scan(frequencies=cohort.table("aaf.txt", table, header=False), max_maf=0.001), rare)
    afreq = table.assign(chrom=1)[["chrom", "id", "frequency"]].set_axis(
        ["#CHROM", "ID", "ALT_FREQS"], axis=1
    )
    assert_same(scan(frequencies=cohort.table("x.afreq", afreq), max_maf=0.001), rare)
    assert_same(
        scan(frequencies=cohort / "aaf.txt", flagged_singletons=True, max_maf="singleton"),
        scan(keep_variants=list(table.id[::2])),
    )


def test_sliding_windows(scan, cohort):
    results = scan(sets=None, window=200, step=150, tests="burden")
    assert list(results.set) == ["1:1-200", "1:151-350", "1:301-500", "2:151-350", "2:301-500", "2:451-650"]
    assert results.mlog10p[1] == scan(sets=cohort.text("x.bed", "1 150 350 x\n"), tests="burden").mlog10p[0]


@pytest.mark.parametrize("tool", ["VEP", "SnpEff"])
def test_genes_and_consequences_from_a_vcf(scan, cohort, tool):
    terms = {
        "LoF": "splice_region_variant&stop_gained",
        "missense": "missense_variant",
        "synonymous": "synonymous_variant",
    }
    records = cohort.records()
    key, described = (
        ("CSQ", "Format: Allele|Consequence|IMPACT|SYMBOL|Gene")
        if tool == "VEP"
        else ("ANN", "Functional annotations")
    )
    for record, v in zip(records, cohort.variants.itertuples()):
        record[6] = (
            f"{key}=G|intron_variant|LOW|{v.set}|E1,G|{terms[v.label]}|HIGH|{v.set}|E1,G|upstream_gene_variant|LOW|NEXT|E2"
        )
    vcf = cohort.write_vcf(
        "annotated.vcf", records, f'\n##INFO=<ID={key},Number=.,Type=String,Description="{described}">'
    )
    wanted = scan(anno=cohort / "anno.txt", masks=cohort / "masks.txt")
    masks = "stop_gained,stop_gained;missense_variant"
    assert_same(scan(vcf, sets=None, mask_labels=masks), wanted)
    assert_same(scan(sets=None, anno=vcf, mask_labels=masks), wanted)


def test_mist_takes_labels_and_scores(scan, cohort):
    scores = cohort.table(
        "scores.tsv", cohort.variants[["id"]].assign(LoF=1.0 * (cohort.variants.label == "LoF"))
    )
    labelled = scan(anno=cohort / "anno.txt", tests="mist-f", mist_labels="LoF")
    assert list(labelled.test[:4]) == ["mist-f", "mist-mean", "mist-var", "mist-mean:LoF"]
    assert_same(scan(tests="mist-f", mist_scores=scores), labelled)


@pytest.mark.parametrize(
    ("option", "text", "message"),
    [
        (
            "sets",
            "G0 var 1:100:A:G 1:110:A:G\nG0 anno lof\n",
            "line 2: it must have the name and the 2 values",
        ),
        ("sets", "1\t500\t100\tG0\n", "line 1: the region ends before it starts"),
        ("sets", "G0\t1:100:A:G\nG1\n", "line 2: expected a set and its variants"),
        ("sets", "G0 1:100:A:G;1 1:100:A:G;2\n", "line 1: 1:100:A:G is already in set 'G0'"),
        ("weights", "1:100:A:G -1\n", "line 1: a weight must be a number from 0 up"),
        ("weights", "1:100:A:G 1\n1:100:A:G 2\n", "line 2: 1:100:A:G stands again"),
        ("masks", "M1 LoF\nM1 missense\n", "line 2: mask 'M1' is defined twice"),
        ("masks", "M1 LoF\n", "no annotations were given"),
        ("sets", "", "the file is empty"),
    ],
)
def test_errors_name_the_line(scan, cohort, option, text, message):
    with pytest.raises(InputError, match=message):
        scan(**{option: cohort.text("bad.txt", text)})


def test_a_backwards_region_is_an_error(scan):
    with pytest.raises(InputError, match="'1:300-200' ends before it starts"):
        scan(remove_regions="1:300-200,2:1-400")
