"""What a store holds, in words: `skatter info`."""

from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from skatter.io.genome import chromosome, genome_rank
from skatter.io.readers.batch import CALL_FILTERS
from skatter.io.store.spans import PAGE_VARIANTS
from skatter.io.store.store import Store
from skatter.io.tables.table import some
from skatter.options.declaration import flag_of

# The upper ends of the classes of minor allele counts, of frequencies above those, and of missing rates.
COUNTS = {"0": 0.5, "1": 1.5, "2": 2.5, "3 to 10": 10.5}
FREQUENCIES = (0.001, 0.01, 0.05, 0.5)
MISSING_RATES = (0.0, 0.01, 0.05, 0.15, 1.0)


def shown_filters(filters: Mapping[str, float]) -> str:
    return " ".join(f"{flag_of(name)} {value:g}" for name, value in filters.items()) or "none"


def losses_of(store: Store) -> Iterator[str]:
    """What the import left out."""
    if choice := store.attributes.get("choice"):
        yield f"it has only what was chosen by {choice['options']}"
    if skipped := store.attributes.get("skipped_alleles"):
        yield f"{skipped:,} alleles are not variants (*, <NON_REF>, <*>, or a negative position)"
    filters, sources = store.attributes.get("call_filters", {}), store.attributes["sources"]
    for name in CALL_FILTERS:
        if given := {key: value for key, value in filters.items() if key.startswith(name)}:
            count = sum(source.get("removed_calls", {}).get(name, 0) for source in sources)
            yield f"{shown_filters(given)} made {count:,} calls missing" + ", chosen or not" * bool(choice)


def _table(title: str, counts: Mapping[str, int], total: int) -> list[str]:
    return ["", title, *(f"  {name:<28}{count:>15,}{count / total:>9.1%}" for name, count in counts.items())]


def describe(store: Store) -> list[str]:
    """Lines of text. It reads the variants' counts a page at a time, and no calls."""
    contigs = [chromosome(contig) for contig in store.text("contig_id").to_pylist()]
    by_chromosome = Counter[str]()
    spectrum, missing = np.zeros(len(COUNTS) + len(FREQUENCIES), int), np.zeros(len(MISSING_RATES), int)
    for first in range(0, store.n_variants, PAGE_VARIANTS):
        bounds = np.arange(first, min(first + PAGE_VARIANTS, store.n_variants) + 1)
        codes, counts = np.unique(store.at("variant_contig", bounds[:-1]), return_counts=True)
        for code, count in zip(codes.tolist(), counts.tolist()):
            by_chromosome[contigs[code]] += count
        n_missing = np.diff(store.at("missing_offset", bounds))
        copies = store.at("variant_minor_count", bounds[:-1])
        classes = np.searchsorted(list(COUNTS.values()), copies)
        by_frequency = np.searchsorted(
            FREQUENCIES[:-1], copies / np.maximum(2 * (store.n_samples - n_missing), 1)
        )
        spectrum += np.bincount(classes + (classes == len(COUNTS)) * by_frequency, minlength=len(spectrum))
        missing += np.bincount(
            np.searchsorted(MISSING_RATES, n_missing / store.n_samples), minlength=len(missing)
        )
    attributes, total = store.attributes, store.n_variants
    files = [source["name"] for source in attributes["sources"]]
    kind = "hard calls" if store.array("carrier_dosage")["dtype"] == "|u1" else "dosages"
    classes_shown = [
        *(f"MAC {count}" for count in COUNTS),
        *(f"higher, to MAF {limit:g}" for limit in FREQUENCIES),
    ]
    rates_shown = ["none", *(f"higher, to {limit:.0%}" for limit in MISSING_RATES[1:])]
    return [
        f"{store.folder}: {store.n_samples:,} samples and {total:,} variants, as {kind}",
        f"Store format {attributes['format_version']}, written by skatter {attributes['skatter_version']}",
        f"Files: {len(files):,} ({some(files, 3)})",
        f"Call filters: {shown_filters(attributes.get('call_filters', {}))}",
        *(f"  {line}" for line in losses_of(store)),
        f"Failed FILTER: {sum(span.n_failed for span in store.spans):,} variants",
        f"Missing: {store.array('missing_sample')['shape'][0] / (total * store.n_samples):.3%} of calls",
        *_table(
            "Variants by chromosome",
            {chrom: by_chromosome[chrom] for chrom in sorted(by_chromosome, key=genome_rank)},
            total,
        ),
        *_table("Variants by minor allele", dict(zip(classes_shown, spectrum.tolist())), total),
        *_table("Variants by missing rate", dict(zip(rates_shown, missing.tolist())), total),
    ]
