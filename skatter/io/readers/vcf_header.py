"""The structured lines of a VCF's header, whose keys may come in any order."""

import re
from typing import NamedTuple

STRUCTURED = re.compile(r"^##(contig|FILTER|INFO|FORMAT)=(.*)", re.MULTILINE)
KEY_AND_VALUE = re.compile(r'(\w+) *= *(?:"((?:[^"\\]|\\.)*)"|([^,]*))')


class Declaration(NamedTuple):
    """One line, such as ##INFO=<ID=AC,Number=A,Type=Integer>. A key that it lacks is empty here."""

    kind: str
    name: str
    number: str
    type: str
    description: str
    idx: str  # the number by which a BCF's records name it
    start: int  # its place in the header's text


def declarations_in(header: str) -> list[Declaration]:
    found = []
    for line in STRUCTURED.finditer(header):
        inside = line[2].strip().removeprefix("<").removesuffix(">")
        pairs = reversed(KEY_AND_VALUE.findall(inside))  # the first of a repeated key counts, as in htslib
        values = {key: quoted or plain.strip() for key, quoted, plain in pairs}
        name, number, type_, description, idx = (
            values.get(key, "") for key in ("ID", "Number", "Type", "Description", "IDX")
        )
        found.append(Declaration(line[1], name, number, type_, description, idx, line.start()))
    return found
