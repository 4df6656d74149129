"""Importing only some regions, variants or samples, which are chosen as a scan chooses them."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array, offsets_of
from skatter.engine.cluster.pool import Pool
from skatter.errors import InputError
from skatter.importing.staged import StagedCatalog
from skatter.importing.survey import Survey
from skatter.io.catalog.matching import parsed_sites
from skatter.io.catalog.places import Intervals
from skatter.io.folder import Folder
from skatter.io.genome import chromosome
from skatter.io.readers.base import KEPT_SUFFIX, Reader
from skatter.io.readers.sieve import Sieve
from skatter.io.samples import Samples
from skatter.io.sets.files import read_regions
from skatter.io.sets.headers import names_variants, read_headed
from skatter.io.sets.listing import Regions
from skatter.io.sets.regions import parse_regions
from skatter.io.sets.variant_lists import named_variants
from skatter.io.store.metadata import StoredChoice
from skatter.io.store.segments import Segment, trimmed
from skatter.io.tables.sample_choice import selected_samples
from skatter.io.tables.table import some
from skatter.io.text.decoding import whole_text
from skatter.io.text.lines import TEXT, Lines, clip
from skatter.io.text.records import read_names
from skatter.options.declaration import flag_of, values_of
from skatter.options.importing import ChoiceOptions
from skatter.options.scan import TraitOptions
from skatter.options.values import is_file
from skatter.runs.request import Request, digest

SECONDS_A_SEGMENT = 0.1


def _regions(items: tuple[str, ...], option: str) -> Regions | None:
    found = [read_regions(item) if is_file(item) else parse_regions([item], option) for item in items]
    return Regions.join(found) if found else None


def _possible_names(items: tuple[str, ...]) -> Iterator[pa.Array]:
    """Yield the names in a list of variants. A table may give both an ID and a site for each."""
    yield pa.array([item for item in items if not is_file(item)], TEXT)
    for file in filter(is_file, items):
        if not (table := read_headed(Lines.of_bytes(whole_text(file), file), names_variants)):
            yield pa.array(read_names(file), TEXT)
            continue
        if (ids := table.column("variant")) is not None:
            yield ids
        if ids is None or table.has_sites:
            yield table.sites()


@dataclass(frozen=True)
class Choice:
    """The part of the genotypes that an import's options choose."""

    options: ChoiceOptions

    @cached_property
    def stored(self) -> StoredChoice:
        words = (
            f"{flag_of(name)} {some([item if isinstance(item, str) else 'a dataframe' for item in items])}"
            for name, items in values_of(self.options).items()
            if items and isinstance(items, tuple)
        )
        return {"fingerprint": Request.of("import", self.options).id, "options": " ".join(words)}

    def chosen_samples(self, samples: Samples) -> Array:
        lists = TraitOptions(
            keep=self.options.keep, remove=self.options.remove, id_column=self.options.id_column
        )
        return selected_samples(lists, samples, np.ones(len(samples), bool))

    def _variant_sieve(self) -> Sieve:
        options = self.options
        if not (options.regions or options.remove_regions or options.keep_variants):
            return Sieve()
        inside, outside = (
            _regions(options.regions, "--regions"),
            _regions(options.remove_regions, "--remove-regions"),
        )
        names = pa.concat_arrays(list(_possible_names(options.keep_variants)))
        _, chroms, positions, *_ = parsed_sites(names)
        spelled = [chroms, *(regions.chroms for regions in (inside, outside) if regions is not None)]
        labels = {chromosome(label) for column in spelled for label in pc.unique(column).to_pylist()}
        sieve = Sieve(pa.array(sorted(labels), TEXT))

        def intervals(chroms: pa.Array, starts: Array, ends: Array) -> Intervals:
            return Intervals.of(sieve.keys(chroms, starts), sieve.keys(chroms, ends))

        return replace(
            sieve,
            inside=None if inside is None else intervals(inside.chroms, inside.starts, inside.ends),
            outside=None if outside is None else intervals(outside.chroms, outside.starts, outside.ends),
            named_places=intervals(chroms, positions, positions) if options.keep_variants else None,
            named_ids=pc.ascii_lower(names.filter(pc.not_equal(names, "."))),
        )

    def give_sieve(self, readers: Sequence[Reader], is_chosen: Array, work: Folder) -> None:
        """Read the lists, and save a sieve for the readers' tasks. `is_chosen` marks the samples."""
        rows = np.where(is_chosen, np.cumsum(is_chosen) - 1, -1).astype(np.int32)
        encoded = replace(self._variant_sieve(), new_rows=None if is_chosen.all() else rows).encoded()
        work.write(name := hashlib.sha256(encoded).hexdigest()[:16] + KEPT_SUFFIX, encoded, durable=False)
        for reader in readers:
            reader.sieve_file = work.path(name)

    def _named(self, catalog: StagedCatalog, is_adding: bool) -> Array:
        """Mark the variants that --keep-variants and --remove-variants leave, of those that were read."""

        def marked(items: tuple[str, ...], option: str) -> Array:
            marks = np.zeros(len(catalog), bool)
            if items:
                marks[catalog.with_repeats(named_variants(items, option, catalog))] = True
            return marks

        def is_here(name: str) -> bool:
            rows, _ = catalog.match(pa.array([name], TEXT), lambda _, cause: InputError(cause), warn=False)
            return len(rows) > 0

        kept, removed = self.options.keep_variants, self.options.remove_variants
        if is_adding:  # a name may have been in the store's earlier files
            removed = tuple(item for item in removed if is_file(item) or is_here(item))
        return (marked(kept, "--keep-variants") | (not kept)) & ~marked(removed, "--remove-variants")

    def trimmed(
        self,
        surveys: list[Survey],
        by_file: list[list[Segment]],
        work: Folder,
        pool: Pool,
        *,
        is_adding: bool,
    ) -> list[list[Segment]]:
        """Apply the lists of variants to each file's segments.

        What a name means depends on the other variants, so it is settled only once they are all read.
        """
        segments = [segment for of_file in by_file for segment in of_file]
        sizes = [segment.n_variants for segment in segments]
        if not (self.options.keep_variants or self.options.remove_variants) or not any(sizes):
            return by_file
        name = surveys[0].reader.path + " and the other files" * (len(surveys) > 1)
        name = "the chosen part of " * surveys[0].reader.sieve.limits_variants + name
        knows_reference = [survey.source["knows_reference"] for survey in surveys]
        kept = self._named(StagedCatalog(work, by_file, knows_reference, name), is_adding)
        marks = zip(segments, np.split(kept, offsets_of(sizes)[1:-1]))
        tasks = [(work, segment, np.flatnonzero(is_kept)) for segment, is_kept in marks if not is_kept.all()]
        copies = pool.run("Trimming", trimmed, tasks, SECONDS_A_SEGMENT * len(tasks))
        by_name = {task[1].name: copy for task, copy in zip(tasks, copies)}
        return [[by_name.get(segment.name, segment) for segment in of_file] for of_file in by_file]

    def nothing_chosen(self, readers: Sequence[Reader], n_samples: int) -> InputError:
        """Make the error for a choice that leaves no variant. It shows one that the first file has."""
        reader = readers[0]
        reader.sieve_file = None
        blocks = (sites for part in reader.partitions(n_samples) for sites in reader.sites(part, n_samples))
        example = next((block.slice(0, 1).to_pylist()[0] for block in blocks if len(block)), None)
        shown = (
            "it has none"
            if example is None
            else "such as " + clip("{id} at {chrom}:{position}".format(**example))
        )
        others = " or the other files" * (len(readers) > 1)
        return InputError(
            f"no variant of {reader.path} ({shown}){others} is left after {self.stored['options']}"
        )


def chosen_of(samples: Samples, is_chosen: Array) -> Samples:
    """Keep the marked samples, with their sexes and traits."""
    rows = np.flatnonzero(is_chosen)
    male, female = (None if sex is None else sex[rows] for sex in (samples.male, samples.female))
    traits = {name: values.take(rows) for name, values in samples.traits.items()}
    return replace(samples.take(rows), male=male, female=female, traits=traits)


def with_choice(mark: str, choice: Choice | None) -> str:
    """Join a file's fingerprint with that of any choice, so that two choices are never taken for one."""
    return digest([mark, choice.stored["fingerprint"]]) if choice else mark
