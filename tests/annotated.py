"""A small genome with awkward variants, and its annotations in every format and in any order."""

import gzip

import numpy as np

TERMS = [
    "stop_gained",
    "missense_variant",
    "synonymous_variant",
    "intron_variant&odd",
    "upstream_gene_variant",
]
ALLELES = [("A", "G"), ("C", "T"), ("A", "G,T"), ("A", "AT"), ("CT", "C"), ("CTT", "C,CT"), ("AC", "GC")]
VCF_HEADER = """##fileformat=VCFv4.2
##contig=<ID=1>
##contig=<ID=2>
##FORMAT=<ID=GT,Number=1,Type=String,Description="">
##INFO=<ID=REVEL,Number=A,Type=Float,Description="">
##INFO=<ID=CSQ,Number=.,Type=String,Description="Format: Allele|Consequence|SYMBOL|Gene|Feature|CADD">
"""
DAMAGING = "damaging: label == stop_gained or REVEL > 0.5"
STAAR = {"tests": "staar-b", "masks": "masks.txt"}
# Options of a scan, for the files of `write_annotated`.
INPUTS = {
    "REGENIE": {"anno": "anno.txt", "sets": "setlist.txt", "scores": "scores.tsv.gz", **STAAR},
    "SAIGE": {"sets": "saige.txt", "scores": "by_gene.tsv", "mask": DAMAGING},
    "domains": {"anno": "domains.txt", "sets": "setlist.txt", "weights": "weights.txt"},
    "two files": {"anno": ["anno.txt", "headed.csv"], "frequencies": "plink.afreq", "masks": "masks.txt"},
    "windows": {"window": 100, "anno": "anno.txt", "masks": "masks.txt", "mist_scores": "mist.tsv"},
    "windows by fields": {"window": 100, "scores": "scores.tsv.gz", "mask": "high: REVEL > 0.5"},
    "capital letters": {"sets": "capitals.txt"},
    "VEP's table": {"anno": "vep.tsv", "scores": "CADD", "mask": "high: CADD > 20", **STAAR},
    "VEP's VCF": {"anno": "vep.vcf", "sets": "setlist.txt", "scores": "CADD", "mask": DAMAGING, **STAAR},
}


def _as_vep_writes(position, ref, alts):
    """The location, and each ALT's allele."""
    if all(len(alt) == len(ref) for alt in alts):
        return f"{position}-{position + len(ref) - 1}" if ref[1:] else str(position), alts
    span = f"{position + 1}-{position + len(ref) - 1}" if ref[1:] else f"{position}-{position + 1}"
    return span, [alt[1:] or "-" for alt in alts]


def write_annotated(folder, seed, n_sites=40):
    """Write genotypes.vcf, pheno.tsv, and the files of INPUTS. The genotypes lack some of the sites."""
    rng, files = np.random.default_rng(seed), {}

    def add(name, *cells, separator="\t"):
        files.setdefault(name, []).append(separator.join(map(str, cells)))

    sets = {}
    for k in range(n_sites):
        chrom, position, (ref, alts) = 1 + 2 * k // n_sites, 100 + 10 * k, ALLELES[rng.integers(len(ALLELES))]
        name = rng.choice([f"rs{k}", f"rs{k}", ".", f"{chrom}:{position}:{ref}:{alts.split(',')[0]}"])
        genes = [f"G{k // 6}", *rng.choice(["G0", "NA", f"G{k // 6}"], rng.integers(2))]
        location, spelled = _as_vep_writes(position, ref, alts := alts.split(","))
        entries, revels = [], rng.random(len(alts)).round(2)
        for alt, allele, revel in zip(alts, spelled, revels):
            site, cadd = f"chr{chrom}:{position}:{ref}:{alt}", rng.integers(40)
            swapped = f"{chrom}_{position}_{alt}/{ref}"
            add("scores.tsv.gz", name, chrom, position, ref, alt, cadd, revel if revel > 0.1 else "NA")
            add("weights.txt", site, revel)
            add("mist.tsv", site, cadd)
            for number, gene in enumerate(genes):
                variant = rng.choice([site, site, swapped, f"{site};absent", site if name == "." else name])
                term, identifier = rng.choice(TERMS), f"E{gene}{k % 2 if gene == 'G1' else ''}"
                sets.setdefault(gene, {})[variant.partition(";")[0]] = term
                add("anno.txt", variant, gene, term)
                add("domains.txt", site, gene, f"D{k % 2}", term, separator=" ")
                add("headed.csv", site, identifier, gene, rng.choice(TERMS), separator=",")
                add("by_gene.tsv", site, gene, rng.random())
                extra = f"SYMBOL={gene}" + f";CADD={cadd + number}" * (k > n_sites / 2)
                add("vep.tsv", name, f"{chrom}:{location}", allele, identifier, term, extra)
                entries.append(f"{allele}|{term}|{gene}|{identifier}|T{number}|{cadd + number}")
        record = chrom, position, name, ref, ",".join(alts), ".", "."
        add("vep.vcf", *record, info := f"REVEL={','.join(map(str, revels))};CSQ={','.join(entries)}")
        add("plink.afreq", *record[:5], ",".join(map(str, revels / 10)))
        add("capitals.txt", genes[0], f"RS{k}")
        for _ in range(rng.choice([0, 1, 2], p=[0.15, 0.8, 0.05])):
            add("genotypes.vcf", *record, info, "GT", *["0/1", f"0/{len(alts)}", *["0/0"] * 8])
    for gene, terms in sets.items():
        add("setlist.txt", gene, 1, 100, ",".join(terms))
        add("saige.txt", f"{gene} var {' '.join(terms)}\n{gene} anno {' '.join(terms.values())}")
    columns = "#CHROM POS ID REF ALT QUAL FILTER INFO"
    headings = {
        "genotypes.vcf": f"{columns} FORMAT {' '.join('abcdefghij')}",
        "vep.vcf": columns,
        "vep.tsv": "#Uploaded_variation Location Allele Gene Consequence Extra",
        "scores.tsv.gz": "rsid chrom pos ref alt CADD REVEL",
        "headed.csv": "variant,gene,symbol,label",
        "by_gene.tsv": "variant gene REVEL",
        "mist.tsv": "variant CADD",
        "plink.afreq": "#CHROM POS ID REF ALT ALT_FREQS",
    }
    for name, lines in files.items():
        lines = lines if name == "genotypes.vcf" else rng.permutation(lines)
        header = VCF_HEADER * name.endswith(".vcf") + headings.get(name, "").replace(" ", "\t")
        text = "\n".join([*filter(None, [header]), *lines, ""]).encode()
        (folder / name).write_bytes(gzip.compress(text) if name.endswith(".gz") else text)
    (folder / "masks.txt").write_text("lof stop_gained\ncoding stop_gained,missense_variant\n")
    (folder / "pheno.tsv").write_text(
        "IID y\n" + "".join(f"{name} {rng.random()}\n" for name in "abcdefghij")
    )
