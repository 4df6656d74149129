"""The names of genes as sets."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.io.text.lines import TEXT

# What annotation tools and data frames write for a variant that is in no gene.
NO_GENE = ("", ".", "-", "NA", "N/A", "#N/A", "<NA>", "NaN", "nan", "NULL", "None", "NONE")


def distinct_names(genes: Sequence[tuple[str, str, str]]) -> list[str]:
    """Name each different (ID, symbol, chromosome) by its symbol, and more if that is shared."""
    symbols = [identifier if symbol in NO_GENE else symbol for identifier, symbol, _ in genes]
    uses = Counter(symbols)
    id_uses = Counter((identifier, symbol) for identifier, symbol, _ in genes)
    names = []
    for shown, (identifier, symbol, chrom) in zip(symbols, genes):
        has_gene_id = id_uses[identifier, symbol] == 1 and identifier not in NO_GENE
        is_plain = uses[shown] == 1 or shown in NO_GENE
        names.append(shown if is_plain else f"{shown}({identifier if has_gene_id else chrom})")
    return names


def gene_keys(ids: pa.Array, symbols: pa.Array, chroms: pa.Array | None = None) -> pa.Array:
    """Join what tells each row's gene from the others."""
    places = pa.repeat(pa.scalar("", TEXT), len(ids)) if chroms is None else chroms
    return pc.binary_join_element_wise(ids, symbols, places, pa.scalar("\n", TEXT))


def names_of_genes(keys: pa.Array) -> pa.Array:
    """`distinct_names`, for a column of `gene_keys`."""
    genes = keys.dictionary_encode()
    names = distinct_names([tuple(gene.split("\n")) for gene in genes.dictionary.to_pylist()])
    return pa.array(names, TEXT).take(genes.indices)


def short_names(name: str) -> tuple[str, ...]:
    """The symbol and the ID of a set named SYMBOL(ID). Any other name has none."""
    parts = re.fullmatch(r"(.+)\((.+)\)", name)
    return parts.groups() if parts else ()


def by_symbol_or_id(names: Iterable[str]) -> dict[str, list[str]]:
    """List the sets named SYMBOL(ID) under each symbol and each ID."""
    found: dict[str, list[str]] = {}
    for name in names:
        for short in short_names(name):
            found.setdefault(short, []).append(name)
    return found


def name_same_genes(sets: pa.DictionaryArray, genes: pa.Array) -> Array:
    """Say for each row whether its gene is the set: by the whole name, or by a part of SYMBOL(ID)."""
    names = sets.dictionary.to_pylist()
    spellings = zip(*((name, *(short_names(name) or (name, name))) for name in names))
    same = [pc.equal(pa.array(spelled, TEXT).take(sets.indices), genes) for spelled in spellings]
    return np.asarray(np.any([np.asarray(column, bool) for column in same], axis=0))
