"""INFO fields: each value is held to its header, and goes to its own allele."""

import pytest

from skatter import InputError
from skatter.io.readers.vcf_file import VcfFile
from skatter.io.sets.vcf_info import find_info, read_info

KEYS = {
    "A": "Number=A,Type=Float",
    "R": "Number=R,Type=Float",
    "L": "Number=.,Type=String",
    "RS": "Number=1,Type=Integer",
    "DB": "Number=0,Type=Flag",
    "ANNOVAR_DATE": "Number=1,Type=String",
    "ALLELE_END": "Number=0,Type=Flag",
}
SPLICEAI = (
    '##INFO=<ID=SpliceAI,Number=.,Type=String,Description="Format: '
    'ALLELE|SYMBOL|DS_AG|DS_AL|DS_DG|DS_DL|DP_AG|DP_AL|DP_DG|DP_DL">'
)
SPLICED = "SpliceAI=T|X|0.1|0|0|0.2|9|9|9|9,G|X|0.9|0|0|0|-3|9|9|9"


def blocks(*texts):
    return ";".join(f"ANNOVAR_DATE=2020;{text};ALLELE_END" for text in texts)


@pytest.fixture(params=["vcf", "bcf"])
def cells(tmp_path, request):
    def read(name, alts, info):
        lines = ["##fileformat=VCFv4.2", "##contig=<ID=1>", SPLICEAI]
        lines += [f'##INFO=<ID={key},{kind},Description="">' for key, kind in KEYS.items()]
        lines += ["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO", f"1\t5\t.\tC\t{alts}\t.\t.\t{info}\n"]
        (tmp_path / "a.vcf").write_text("\n".join(lines))
        if request.param == "bcf":
            request.getfixturevalue("tool")("bcftools view a.vcf -Ob -o a.bcf")
        vcf = VcfFile(str(tmp_path / f"a.{request.param}"))
        ((_, tables),) = read_info(vcf, "a", find_info(vcf, "a", [name]))
        return [cell for table in tables for cell in table[f"field:{name}"].to_pylist()]

    return read


@pytest.mark.parametrize(
    ("name", "alts", "info", "expected"),
    [
        ("a", "G,T", "A=0.7,0.1", ["0.7", "0.1"]),
        ("INFO/R", "G,T", "RS=1;R=0.5,0.7,.", ["0.7", "."]),
        ("RS", "G,T", "R=.;RS=121913529", ["121913529"] * 2),
        ("DB", "G", "DB;RS=3", ["1"]),
        ("DB", "G", "RS=3", [""]),
        ("L", "G,T", blocks("L=25", "L=3"), ["25", "3"]),
        ("ANNOVAR/A", "G", "A=0.5;" + blocks("A=0.1"), ["0.1"]),
        ("INFO/A", "G", "A=0.5;" + blocks("A=0.1"), ["0.5"]),
        ("SpliceAI", "G,T", SPLICED, ["0.9,0,0,0", "0.1,0,0,0.2"]),
        ("SpliceAI/DP_AG", "G", SPLICED, ["-3"]),
    ],
)
def test_each_allele_has_its_own_value(cells, warned, name, alts, info, expected):
    assert cells(name, alts, info) == expected and not warned()


@pytest.mark.parametrize(
    ("name", "alts", "warning"),
    [("A", "G", "Number=A, but has 2 values"), ("L", "G,T", "multi-allelic site")],
)
def test_a_list_that_is_no_one_alleles_counts_whole(cells, warned, name, alts, warning):
    assert set(cells(name, alts, f"{name}=0.1,0.9")) == {"0.1,0.9"} and warning in warned()


@pytest.mark.parametrize(
    ("name", "alts", "info", "message"),
    [
        ("A", "G,T", "A=1,2,3", "a, 1:5: A is declared as Number=A, but has 3 values for 2 ALT"),
        ("L", "G", "L=1;L=2", "L stands twice"),
        ("L", "G", blocks("L=25", "L=3"), "ANNOVAR gives L 2 times, for 1 ALT"),
        ("A", "G", "A=0.5;" + blocks("A=0.1"), "Write INFO/A or ANNOVAR/A"),
        ("SpliceAI", "G", "SpliceAI=G|X|0.1", "has 3 fields, and its header has 10"),
    ],
)
def test_a_value_that_does_not_fit_is_refused(cells, name, alts, info, message):
    with pytest.raises(InputError, match=message):
        cells(name, alts, info)
