"""CSQ and ANN: each entry belongs to the allele that it names, whatever bcftools has done since."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from skatter import InputError
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.shelves import SitesInMemory
from skatter.io.readers.batch import site_table
from skatter.io.sets.vcf_consequences import read_vcf_consequences

CSQ = (
    '##INFO=<ID=CSQ,Number=.,Type=String,Description="From VEP. Format: Allele|Consequence|SYMBOL|Feature{}">'
)
SPLIT = "##bcftools_normCommand=norm -m -any in.vcf"
COLUMNS = "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO"
TERMS = ["stop_gained", "frameshift_variant", "missense_variant", "synonymous_variant"]


# With no variant in the genotypes, the rows stay in the file's order.
ELSEWHERE = Catalog([SitesInMemory(site_table([("2", 1, "v", "A", "G", True)]), 2)], "genotypes")


def read(path, wanted=()):
    """Give each row's variant and label, and the fields."""
    listing = read_vcf_consequences([str(path)], [path.name], ELSEWHERE, wanted)
    (rows,) = listing.rows.batches()
    labels = [listing.labels.names[number] for number in rows["label"].to_pylist()]
    return rows["name"].to_pylist(), labels, listing.fields.read(rows, listing.origin)[1]


def labels_in(path, wanted=()):
    return dict(zip(*read(path, wanted)[:2]))


@pytest.fixture
def write(tmp_path):
    """A record is its position, REF, ALT and INFO, parted by spaces."""

    def run(records, *header):
        rows = ["1\t{}\t.\t{}\t{}\t.\t.\t{}".format(*record.split()) for record in records]
        lines = ["##fileformat=VCFv4.2", *(header or [CSQ.format("")]), COLUMNS, *rows]
        (tmp_path / "a.vcf").write_text("\n".join(lines) + "\n")
        return tmp_path / "a.vcf"

    return run


def csq(*names):
    return "CSQ=" + ",".join(f"{name}|{term}|G|T1" for name, term in zip(names, TERMS))


@pytest.mark.parametrize(
    ("records", "terms"),
    [
        ([f"5 C T {csq('G', 'T')}"], [1]),
        ([f"5 C {alt} {csq('G', 'T')}" for alt in "GT"], [0, 1]),
        ([f"5 CAA C {csq('-', 'A')}", f"5 CA C {csq('-', 'A')}"], [0, 1]),
        ([f"5 CA C {csq('T', '-')}", f"6 A T {csq('T', '-')}"], [1, 0]),
        ([f"5 C CA {csq('T', 'CA')}"], [1]),
        ([f"5 CAA C {csq('-')}", f"5 CA C {csq('-')}"], [0, 0]),
        ([f"5 C <DEL> {csq('deletion')}"], [0]),
        ([f"5 CA C,* {csq('-')}"], [0]),
    ],
)
def test_each_allele_takes_its_own_entries(write, records, terms):
    found = labels_in(write(records))
    variants = ["1:{}:{}:{}".format(*record.replace(",*", "").split()) for record in records]
    assert found == {variant: TERMS[k] for variant, k in zip(variants, terms)}


@pytest.mark.parametrize(
    ("records", "header", "message"),
    [
        ([f"5 CA C {csq('-', 'A')}"], [], "1:5: it is not certain"),
        ([f"5 CAA C {csq('-', '-')}", f"5 CA C {csq('-', '-')}"], [SPLIT], "not certain"),
        ([f"5 CAA C {csq('-')}", f"5 CA C {csq('-')}"], [SPLIT], "not certain"),
        ([f"5 C G,T {csq('G')}"], ["##bcftools_mergeCommand=merge a b"], "no entry for ALT T"),
        (["5 C G CSQ=G|stop_gained|G|T1|0.5"], [], "has 5 fields, and its header has 4"),
        ([f"5 C G {csq('G')};{csq('T', 'G')}"], [], "CSQ stands twice"),
    ],
)
def test_a_doubt_is_an_error(write, records, header, message):
    with pytest.raises(InputError, match=message):
        labels_in(write(records, CSQ.format(""), *header))


def test_an_allele_with_no_entry_is_named(write, warned):
    assert labels_in(write([f"5 C {alt} {csq('G')}" for alt in "GT"])) == {"1:5:C:G": TERMS[0]}
    assert "1 alleles have no entry, such as 1:5:C:T" in warned()


def test_allele_numbers_count_only_where_they_fit(write):
    header, info = CSQ.format("|ALLELE_NUM"), "CSQ={}|stop_gained|G|T1|1,{}|stop_lost|G|T1|2"
    found = labels_in(
        write([f"5 CAA C,CA {info.format('-', '-')}", f"9 C T {info.format('G', 'T')}"], header)
    )
    assert found == {"1:5:CAA:C": "stop_gained", "1:5:CAA:CA": "stop_lost", "1:9:C:T": "stop_lost"}


def test_the_header_line_that_fits_the_entries_is_used(write):
    path = write(["5 C G CSQ=G|stop_gained|G|T1|3|0.5"], CSQ.format("|REVEL"), CSQ.format("|CADD|REVEL"))
    fields = read(path, ["REVEL"])[2]
    assert fields["REVEL"].cells.to_pylist() == ["0.5"]


def test_snpeffs_terms_and_field_names(write):
    header = (
        '##INFO=<ID=ANN,Number=.,Type=String,Description="Functional annotations: '
        "'Allele | Annotation | Annotation_Impact | Gene_Name | Gene_ID' \">"
    )
    terms = {"initiator_codon_variant": "LOW", "rare_amino_acid_variant": "HIGH", "a_new_term": "MODERATE"}
    records = [
        f"{k} C G ANN=G|intron_variant|MODIFIER|A|E,G|{term}|{impact}|A|E"
        for k, (term, impact) in enumerate(terms.items(), 1)
    ]
    _, labels, fields = read(write(records, header), ["Annotation_Impact", "IMPACT"])
    assert labels == list(terms)
    for field in fields.values():
        assert field.cells.to_pylist()[1::2] == list(terms.values())


def random_sites(rng, genome):
    """Yield a position, REF and ALTs that mix SNVs, insertions and deletions, often in repeats."""
    for position in range(20, len(genome) - 20, 20):
        ref = genome[position - 1 :][: rng.integers(1, 4)]
        alts = {ref[:k] + base + ref[k + 1 :] for k in range(len(ref)) for base in "ACG"}
        alts |= {ref[:k] for k in range(1, len(ref))} | {ref + more for more in ("A", "C", "AA", "CA")}
        yield position, ref, rng.choice(sorted(alts - {ref}), rng.integers(1, 4), replace=False).tolist()


def vep_names(ref, alts):
    alleles = [ref, *alts]
    is_cut = len(set(map(len, alleles))) > 1 and len({allele[0] for allele in alleles}) == 1
    return [alt[1:] or "-" for alt in alts] if is_cut else alts


STEPS = ["norm -m-", "norm -m- -f genome.fa", "norm -m+", "norm -f genome.fa", "view -Ob"]


@settings(max_examples=40)
@example(seed=400, annotator="VEP", joining="merge -m none", before=[], after=[])
@given(
    seed=st.integers(0, 10**6),
    annotator=st.sampled_from(["VEP", "VEP --allele_number", "SnpEff"]),
    joining=st.sampled_from(["concat", "merge", "merge -m none", "merge -i CSQ:join"]),
    before=st.lists(st.sampled_from(STEPS), max_size=2),
    after=st.lists(st.sampled_from(STEPS), max_size=2),
)
def test_masks_survive_bcftools_or_are_refused(tmp_path, tool, seed, annotator, joining, before, after):
    """Each allele's term is a function of the haplotype that it makes, however its record is written."""
    rng = np.random.default_rng(seed)
    genome = "".join(rng.choice(list("AACGT"), 140))
    (tmp_path / "genome.fa").write_text(f">1\n{genome}\n")
    terms = {}

    def term(position, ref, alt):
        haplotype = genome[: int(position) - 1] + alt + genome[int(position) - 1 + len(ref) :]
        return terms.setdefault(haplotype, TERMS[rng.integers(4)])

    def bcftools(steps, name):
        for k, step in enumerate(steps):
            tool(f"bcftools {step} {name} -o unsorted")
            name = f"{name}{k}"
            tool(f"bcftools sort unsorted {'-Ob' * ('-Ob' in step)} -o {name}")
        return name

    def cohort(name, sites, sample):
        lines = ["##fileformat=VCFv4.2", "##contig=<ID=1>", CSQ.format("|ALLELE_NUM")]
        lines += ['##FORMAT=<ID=GT,Number=1,Type=String,Description="">', f"{COLUMNS}\tFORMAT\t{sample}"]
        for position, ref, alts in sites:
            names = alts if annotator == "SnpEff" else vep_names(ref, alts)
            entries = [
                f"{allele}|{term(position, ref, alt)}|G|T1|{k if 'number' in annotator else ''}"
                for k, (allele, alt) in enumerate(zip(names, alts), 1)
            ]
            lines.append(f"1\t{position}\t.\t{ref}\t{','.join(alts)}\t.\t.\tCSQ={','.join(entries)}\tGT\t0/1")
        (tmp_path / name).write_text("\n".join(lines) + "\n")
        tool(f"bcftools view {bcftools(before, name)} -Oz -o {name}.gz")
        tool(f"bcftools index -f {name}.gz")
        return f"{name}.gz"

    first, second = list(random_sites(rng, genome)), list(random_sites(rng, genome))
    if joining == "concat":
        files = cohort("a", first[:2], "S"), cohort("b", first[2:], "S")
    else:
        files = cohort("a", first, "S"), cohort("b", second, "T")
    tool(f"bcftools {joining} {' '.join(files)} -o joined")
    path = tmp_path / bcftools(after, "joined")
    records = [line.split() for line in tool(f"bcftools query -f %POS\\t%REF\\t%ALT\\n {path}").splitlines()]
    expected = {
        f"1:{at}:{ref}:{alt}": term(at, ref, alt) for at, ref, alts in records for alt in alts.split(",")
    }
    try:
        assert labels_in(path) == expected
    except InputError as error:
        assert "Annotate after" in str(error)
        is_shifted_or_joined = any("-f" in step or "+" in step for step in before + after)
        assert is_shifted_or_joined or joining != "concat"
