"""A group of traits with the same samples, as a worker holds it."""

import threading
from collections.abc import Callable

from skatter.io.runs.manifest import GroupEntry
from skatter.io.runs.stored_models import AnalysedSamples, decode_model
from skatter.scan.cohort import Cohort, Subset
from skatter.stats.models.model import Model

EVERYWHERE = ""  # the chromosome key of a model without --loco


class Group:
    def __init__(self, entry: GroupEntry, cohort: Cohort, read_shared: Callable[[str], bytes]) -> None:
        samples = AnalysedSamples.decode(read_shared(entry.samples))
        self.subset, self.male = Subset(cohort, samples.rows), samples.male.astype(float)
        self._entries, self._read_shared = entry.models, read_shared
        self._held: dict[str, list[Model]] = {}
        self._loading = threading.Lock()

    def models(self, chrom: str | None) -> list[Model]:
        """With --loco, only the current chromosome's models are held."""
        key = EVERYWHERE if EVERYWHERE in self._entries[0].files else str(chrom)
        with self._loading:
            if key not in self._held:
                self._held.clear()
                self._held[key] = [
                    decode_model(self._read_shared(entry.files[key])) for entry in self._entries
                ]
            return self._held[key]
