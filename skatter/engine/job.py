"""A run as a worker sees it, and the tasks that it is given."""

import logging
import threading
import uuid
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property, lru_cache
from importlib import import_module
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import pyarrow as pa

from skatter.errors import InputError, RunError
from skatter.io.folder import Folder
from skatter.io.scratch import unseen
from skatter.io.sets.masks import crossed
from skatter.runs.hits import Explanation, Lead
from skatter.runs.manifest import Manifest, Tile
from skatter.runs.plan import MemberLists, PlannedSet, read_part_of_plan
from skatter.runs.results import results_schema
from skatter.runs.run_folder import MANIFEST, RunFolder
from skatter.runs.set_results import SetResults, tile_table
from skatter.runs.tiles import Tiles
from skatter.stats.association.omnibus import Kernel
from skatter.stats.outcome import Outcome
from skatter.stats.settings import Selection

logger = logging.getLogger(__name__)

DEATHS_ALLOWED = 3
SomeManifest = TypeVar("SomeManifest", bound=Manifest)
Files = TypeVar("Files")


class Job(ABC, Generic[SomeManifest, Files]):
    """One run's state in a worker process, built from the manifest alone."""

    details_schema: ClassVar[pa.Schema]

    def __init__(self, run: RunFolder, manifest: SomeManifest) -> None:
        self.run, self.manifest, self.settings = run, manifest, manifest.settings
        self.schema = results_schema(manifest)
        self._members = lru_cache(1)(lambda name: MemberLists.decode(self.shared(name)))
        for module in manifest.extensions:
            import_module(module)

    @cached_property
    def tiles(self) -> Tiles:
        return Tiles(self.run, self.manifest)

    @cached_property
    def selections(self) -> list[Selection]:
        return crossed(self.manifest.masks, self.manifest.limits)

    @cached_property
    def searched(self) -> list[Selection]:
        """The selections of the omnibus test: all but the negative controls, unless there are no others."""
        return [
            each for each, is_control in self.manifest.controls.items() if not is_control
        ] or self.selections

    def kernels_in(self, results: SetResults, tests: Sequence[str], trait: int) -> list[Kernel]:
        """Find the rows of some tests that the omnibus test takes as they are."""
        names = self.settings.mask_tests
        rows = (
            (each, test, number * len(names) + names.index(test))
            for number, each in enumerate(self.selections)
            for test in tests
        )
        return [
            Kernel(each, test, results.outcome(trait, row))
            for each, test, row in rows
            if each in self.searched
        ]

    def shared(self, name: str) -> bytes:
        return self.run.read_shared(name, self.manifest.shared[name])

    def sets(self, tile: Tile) -> Iterator[PlannedSet]:
        with self.run.folder.open(f"shared/{tile.stage.plan}") as file:
            sets = read_part_of_plan(file, tile.part)
        return (
            self._members(planned.members_file).filled(planned) if planned.members_file else planned
            for planned in sets
        )

    def set_named(self, tile: Tile, name: str) -> PlannedSet:
        return next(planned for planned in self.sets(tile) if planned.name == name)

    def is_complete(self, tile: Tile) -> bool:
        return self.run.read_part(tile.number, self.manifest.id) is not None

    def blank_results(self, tile: Tile) -> SetResults:
        return SetResults(self.schema, len(tile.block.traits), len(self.manifest.row_kinds))

    @abstractmethod
    def open_files(self, tile: Tile) -> AbstractContextManager[Files]:
        """Whatever else a tile reads or writes. `rows` is given it. It closes before the tile appears."""

    @abstractmethod
    def rows(self, planned: PlannedSet, tile: Tile, files: Files, tally: Counter[str]) -> SetResults:
        """One set's results for the tile's traits. `tally` counts what became of its variants."""

    def runs(self, sets: list[PlannedSet], tile: Tile) -> list[list[PlannedSet]]:
        """The sets in order, with those that can share their work together."""
        return [[planned] for planned in sets]

    def shared_rows(self, run: list[PlannedSet], tile: Tile, tally: Counter[str]) -> list[SetResults]:
        """Test a run of several sets together, giving each what `rows` would."""
        raise NotImplementedError

    @abstractmethod
    def rows_without_results(
        self, planned: PlannedSet, tile: Tile, files: Files, failure: Outcome
    ) -> SetResults: ...

    @abstractmethod
    def explain(self, planned: PlannedSet, tile: Tile, lead: Lead) -> Explanation:
        """What hits.tsv and the report say of a hit, or of a top set."""


AnyJob = Job[Any, Any]


class Ticket(NamedTuple):
    """All that a task carries."""

    kind: type[AnyJob]
    folder: Folder
    attempt: str


_jobs: dict[str, AnyJob] = {}
_loading = threading.Lock()


def job_for(ticket: Ticket) -> AnyJob:
    """Loaded once in each process, including those that join late or restart."""
    kind, folder, attempt = ticket
    with _loading:
        if attempt not in _jobs:
            run = RunFolder(folder)
            if not folder.exists(MANIFEST):
                raise unseen(folder)
            if (manifest := run.manifest()).attempt != attempt:
                raise RunError(f"{folder} has been taken over by another run")
            for stale in list(_jobs)[:-1]:  # two runs may share a cluster
                del _jobs[stale]
            _jobs[attempt] = kind(run, manifest)
        return _jobs[attempt]


def forget_job(ticket: Ticket) -> None:
    _jobs.pop(ticket.attempt, None)


@contextmanager
def _marked(folder: Folder, prefix: str) -> Iterator[None]:
    """The marker outlives the block only if the process dies in it."""
    name = f"attempts/{prefix}-{uuid.uuid4().hex}"
    folder.touch(name)
    try:
        yield
    finally:
        folder.remove(name)


def _guarded_rows(
    job: AnyJob, planned: PlannedSet, tile: Tile, files: object, tally: Counter[str]
) -> SetResults:
    try:
        return job.rows(planned, tile, files, tally)
    except (InputError, RunError, OSError):
        raise
    except Exception as error:  # one set must not stop the run
        logger.debug("set %s failed", planned.name, exc_info=True)
        return job.rows_without_results(planned, tile, files, Outcome.of_error(error))


def _shared_rows(job: AnyJob, run: list[PlannedSet], tile: Tile, tally: Counter[str]) -> list[SetResults]:
    """Test a run of sets together, or return nothing if anything goes wrong.

    Each set is then done alone, which shows whose fault it is.
    """
    try:
        return job.shared_rows(run, tile, tally)
    except Exception:
        logger.debug("the sets from %s failed together", run[0].name, exc_info=True)
        return []


def run_tile(ticket: Ticket, number: int) -> None:
    """Test a tile's sets, and write its part.

    After a worker has died in a tile, each of its sets is marked in turn, to find one that kills.
    """
    job, folder = job_for(ticket), ticket.folder
    deaths = Counter(name.split("-")[1] for name in folder.names("attempts") if name.startswith(f"{number}-"))
    tile, found = job.manifest.tiles[number], []
    sets = list(job.sets(tile))
    tally: Counter[str] = Counter()
    with _marked(folder, f"{number}-all"), job.open_files(tile) as files:
        for run in [[planned] for planned in sets] if deaths else job.runs(sets, tile):
            if run[1:] and (together := _shared_rows(job, run, tile, tally)):
                found += together
                continue
            for planned in run:
                if deaths[str(place := len(found))] >= DEATHS_ALLOWED:
                    found.append(
                        job.rows_without_results(planned, tile, files, Outcome(status="killed_worker"))
                    )
                    continue
                with _marked(folder, f"{number}-{place}") if deaths else nullcontext():
                    found.append(_guarded_rows(job, planned, tile, files, tally))
    table = tile_table(sets, found, tile.block.traits, job.manifest, job.schema)
    job.run.write_part(number, job.manifest.id, table, tally)


def is_tile_complete(ticket: Ticket, number: int) -> bool:
    job = job_for(ticket)
    return job.is_complete(job.manifest.tiles[number])
