"""A run's leads.json: what was found behind each hit and top set, kept so that a merge needs no genotypes."""

import json
from collections import defaultdict
from collections.abc import Iterable

import msgspec

from skatter.errors import InputError
from skatter.runs.hits import Conditional, Explanation, Lead, LeadVariant, MaskEffect, read_finding
from skatter.runs.rows import VariantRow
from skatter.runs.run_folder import RunFolder

LEADS = "leads.json"
# An `Explanation` without its details, which top_sets.parquet holds.
_Stored = tuple[
    MaskEffect, LeadVariant, tuple[MaskEffect, ...], tuple[()], Conditional, tuple[str, ...], str | None
]
Explanations = dict[tuple[str, str], tuple[Lead, Explanation | None]]  # by trait and set


def write_explanations(run: RunFolder, explained: Iterable[tuple[Lead, Explanation | None]]) -> None:
    rows = [(lead, found and found._replace(details=())) for lead, found in explained]
    run.folder.write(LEADS, json.dumps(rows, default=lambda number: number.item()).encode())


def read_explanations(run: RunFolder) -> Explanations:
    """Read the leads of a finished scan. An explanation is None if it failed."""
    try:
        rows = msgspec.convert(
            json.loads(run.folder.read(LEADS)), list[tuple[Lead, _Stored | None]], strict=False
        )
    except (FileNotFoundError, ValueError, msgspec.ValidationError):
        raise InputError(
            f"{run}/{LEADS} is missing or damaged. Run its command again to restore it"
        ) from None
    table, details = read_finding(run, "top_sets.parquet"), defaultdict(list)
    for row in table.to_pylist() if table else ():
        details[row["trait"], row["set"]].append(VariantRow(**row))
    return {
        (lead.trait, lead.set): (
            lead,
            None
            if found is None
            else Explanation(*found)._replace(details=tuple(details[lead.trait, lead.set])),
        )
        for lead, found in rows
    }
