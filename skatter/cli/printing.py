"""Tables on standard output."""

from collections.abc import Collection, Sequence

from skatter.printable import printable

HITS_PRINTED = 10


def print_table(rows: Sequence[Sequence[object]]) -> None:
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip())


def print_hits(location: str, planted: Collection[str] | None = None) -> None:
    """The first few of a finished run's. A demo says which sets were `planted`."""
    from skatter.runs.hits import effect_in_words, read_finding, scientific, study_wide_in_words
    from skatter.runs.run_folder import RunFolder

    run = RunFolder(location)
    if not (hits := read_finding(run, "hits.parquet")):
        print(f"\nNo set is significant, so {run}/hits.tsv has no rows.")
        return
    print(f"\n{len(hits):,} hit{'s' * (len(hits) > 1)}, in {run}/hits.tsv:\n")
    rows = [["trait", "set", "mask", "test", "p", "effect (95% CI)", "", "carriers", "flags", "planted"]]
    for hit in hits.slice(0, HITS_PRINTED).to_pylist():
        names = [hit[name] for name in ("trait", "set", "mask", "test")]
        effect = [effect_in_words(hit), hit["effect_kind"] or ""]
        carriers = "" if hit["n_carriers"] is None else f"{hit['n_carriers']:,}"
        is_planted = "yes" if hit["set"] in (planted or ()) else "no"
        rows.append([*names, scientific(hit["mlog10p"]), *effect, carriers, hit["flags"] or "", is_planted])
    print_table([row[: None if planted else -1] for row in rows])
    if len(hits) > HITS_PRINTED:
        print(f"and {len(hits) - HITS_PRINTED:,} more")
    if caution := study_wide_in_words(hits, len(run.manifest().traits)):
        print(caution)
