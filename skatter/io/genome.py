"""Chromosome names and order."""

import re

REFSEQ = re.compile(r"NC_(?:0000(0[1-9]|1\d|2[0-4])|012920)(?:\.\d+)?")
ALIASES = {"23": "X", "24": "Y", "25": "X", "XY": "X", "PAR1": "X", "PAR2": "X", "26": "MT", "M": "MT"}
NAMED = ("X", "Y", "MT")
# X is haploid in males strictly between these positions.
NON_PAR = {"36": (2_709_520, 154_584_238), "37": (2_699_520, 154_931_044), "38": (2_781_479, 155_701_383)}


def _bare(label: str) -> str:
    bare = label[3:] if label[:3].lower() == "chr" and len(label) > 3 else label
    if accession := REFSEQ.fullmatch(bare):
        bare = accession[1] or "MT"
    if re.fullmatch(r"0+([1-9]\d?|[XYxy])", bare):  # BGEN files often have 01 and 0X
        bare = bare.lstrip("0")
    return bare.upper() if bare.upper() in (*ALIASES, *NAMED) else bare


def chromosome(label: str) -> str:
    """A chromosome's one spelling: no `chr` or leading zero, and letters for PLINK's numbers above 22."""
    return ALIASES.get(_bare(label), _bare(label))


def is_chromosome(label: str) -> bool:
    name = chromosome(label)
    return name in NAMED or (name.isdecimal() and len(name) < 3)


def may_be_haploid(label: str) -> bool:
    """Whether a chromosome is X, and not one of PLINK's codes for its pseudoautosomal regions."""
    return _bare(label) in ("X", "23")


def is_autosome(label: str) -> bool:
    return not re.match(r"(X|Y|MT)(_|$)", chromosome(label))


def is_always_haploid(label: str) -> bool:
    return chromosome(label) in ("Y", "MT")


def genome_rank(name: str | None) -> tuple[int, int, str]:
    """A key that sorts chromosomes: numbers, then the usual letters, then other names, then None."""
    if name is None:
        return 3, 0, ""
    if name.isdecimal() and len(name) < 9:
        return 0, int(name), name
    return (1, NAMED.index(name), name) if name in NAMED else (2, 0, name)
