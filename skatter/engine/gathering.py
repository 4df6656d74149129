"""From a run's parts to its result table, one part at a time."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.errors import RunError
from skatter.io.runs.manifest import Manifest
from skatter.io.runs.results import write_tables
from skatter.io.runs.run_folder import RunFolder

TOP_SETS = 12


class Gathering:
    """Writes results.tsv and results.parquet, and counts what passes."""

    def __init__(self, run: RunFolder, manifest: Manifest, schema: pa.Schema) -> None:
        self.statuses: Counter[str] = Counter()
        self.tally: Counter[str] = Counter()
        self.best: dict[str, float] = {}  # each trait's largest -log10 p
        self.top: dict[tuple[int, str, str], float] = {}  # the same, for the strongest (part, set, trait)
        write_tables(run.folder, "results", schema, self._tables(run, manifest))

    def _tables(self, run: RunFolder, manifest: Manifest) -> Iterator[pa.Table]:
        for part in range(manifest.n_parts):
            if (found := run.read_part(part, manifest.id)) is None:
                raise RunError(f"part {part} of {run} is missing or damaged")
            table, tally = found
            self.tally.update(tally)
            self.statuses.update(
                {own["values"]: own["counts"] for own in table["status"].value_counts().to_pylist()}
            )
            self._note_best(table)
            self._note_top(part, table)
            yield table

    def _note_best(self, table: pa.Table) -> None:
        traits = table["trait"].combine_chunks().dictionary_encode()
        strongest = np.zeros(len(traits.dictionary))
        np.fmax.at(strongest, traits.indices.to_numpy(), table["mlog10p"].to_numpy())
        for name, own in zip(traits.dictionary.to_pylist(), strongest.tolist()):
            self.best[name] = max(own, self.best.get(name, 0))

    def _note_top(self, part: int, table: pa.Table) -> None:
        top = self.top
        floor = min(top.values()) if len(top) == TOP_SETS else -1.0
        contenders = table.select(["set", "trait", "mlog10p"]).filter(pc.greater(table["mlog10p"], floor))
        for name, trait, strength in zip(*contenders.to_pydict().values()):
            top[part, name, trait] = max(strength, top.get((part, name, trait), 0))
        for key in sorted(top, key=top.__getitem__, reverse=True)[TOP_SETS:]:
            del top[key]
