"""One set's rows for a block of traits, as arrays; and a tile's table from those."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.runs.manifest import Manifest
from skatter.runs.plan import PlannedSet
from skatter.runs.rows import p_columns
from skatter.stats.outcome import Outcome

TEXTS = ("method", "status", "direction", "weighting")
# What follows from the set, the trait, the kind of row, or log p.
DERIVED = ("trait", "set", "mask", "max_maf", "test", "chrom", "start", "end", "n", "n_cases", "p", "mlog10p")


class SetResults:
    """`columns` has an array of traits x rows for each of the table's other columns, and for `log_p`."""

    def __init__(self, schema: pa.Schema, n_traits: int, n_rows: int) -> None:
        names = [name for name in ("log_p", *schema.names) if name not in DERIVED]
        numeric = [name for name in names if name not in TEXTS]
        textual = [name for name in names if name in TEXTS]
        self.columns: dict[str, Array] = dict(zip(numeric, np.full((len(numeric), n_traits, n_rows), np.nan)))
        self.columns |= dict(zip(textual, np.full((len(textual), n_traits, n_rows), None, object)))

    def put(self, trait: int | slice | list[int], rows: int | slice, *records: NamedTuple) -> None:
        """Each field of a record, such as an `Outcome` or `Counts`, goes to any column of its name."""
        for record in records:
            for name, value in zip(record._fields, record):
                if name in self.columns:
                    self.columns[name][trait, rows] = value

    def outcome(self, trait: int, row: int) -> Outcome:
        return Outcome(
            **{name: self.columns[name][trait, row] for name in Outcome._fields if name in self.columns}
        )


def tile_table(
    sets: Sequence[PlannedSet],
    found: Sequence[SetResults],
    traits: list[str],
    manifest: Manifest,
    schema: pa.Schema,
) -> pa.Table:
    kinds, entries = manifest.row_kinds, [manifest.traits[name] for name in traits]
    of_set, of_trait, of_kind = np.indices((len(sets), len(traits), len(kinds))).reshape(3, -1)
    repeated: dict[str, tuple[Sequence[object], Array]] = {
        "set": ([planned.name for planned in sets], of_set),
        **{
            name: ([getattr(planned, name) for planned in sets], of_set) for name in ("chrom", "start", "end")
        },
        "trait": (traits, of_trait),
        **{name: ([getattr(entry, name) for entry in entries], of_trait) for name in ("n", "n_cases")},
        **{name: ([getattr(kind, name) for kind in kinds], of_kind) for name in kinds[0]._fields},
    }
    columns = {
        name: np.concatenate([results.columns[name] for results in found]).ravel()
        for name in found[0].columns
    }
    columns["p"], columns["mlog10p"] = p_columns(columns["log_p"])

    def column(field: pa.Field) -> pa.Array:
        if field.name in repeated:
            return pa.array(repeated[field.name][0], field.type).take(repeated[field.name][1])
        values = columns[field.name]
        return (
            pa.array(values, field.type) if field.name in TEXTS else pa.array(values, mask=np.isnan(values))
        )

    return pa.table([column(field).cast(field.type) for field in schema], schema=schema)
