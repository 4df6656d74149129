"""What scans and meta-analyses share: parts that workers write, resuming, and gathering."""

import json
import logging
import threading
import time
import uuid
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.engine.cluster.pool import Pool
from skatter.errors import InputError, RunError
from skatter.io.folder import Folder
from skatter.io.runs.results import Row, table_of, write_table, write_tables
from skatter.io.runs.run_folder import FINISHED, OWNED, RunFolder
from skatter.io.sets.masks import Selection, crossed
from skatter.stats.settings import Settings

logger = logging.getLogger(__name__)

LEAST_PARTS, MOST_PARTS, PART_SECONDS = 32, 20_000, 2.0
DEATHS_ALLOWED = 3
TOP_SETS = 12
# A row of the plan.
PlannedSet = dict[str, Any]


def balanced_parts(costs: Array) -> Array:
    """Where each part starts, then where the last one ends. The number of workers plays no role."""
    total = np.cumsum(costs + 1e-6)
    count = int(np.clip(total[-1] / PART_SECONDS, LEAST_PARTS, MOST_PARTS))
    return np.append(
        np.unique(
            (count * (total - costs / 2) / total[-1]).astype(int).clip(max=count - 1), return_index=True
        )[1],
        len(costs),
    )


def encode_plan(sets: pa.Table, parts: Array) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_file(
        sink, sets.schema, options=pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    ) as writer:
        for start, stop in zip(parts, parts[1:]):
            writer.write_table(sets.slice(start, stop - start).combine_chunks())
    return sink.getvalue()


class Job(ABC):
    """One run's state in a worker process, built from the manifest alone."""

    schema: ClassVar[pa.Schema]
    details_schema: ClassVar[pa.Schema]

    def __init__(self, run: RunFolder, manifest: dict[str, Any]) -> None:
        self.run = run
        self.manifest = manifest
        self.loading = threading.Lock()

    @cached_property
    def settings(self) -> Settings:
        return Settings.of_json(self.manifest["settings"])

    @cached_property
    def selections(self) -> list[Selection]:
        return crossed(self.manifest["masks"], self.manifest["limits"])

    def shared(self, name: str) -> bytes:
        return self.run.read_shared(name, self.manifest["shared"][name])

    def sets(self, part: int) -> Iterator[PlannedSet]:
        with self.run.folder.open(f"shared/{self.manifest['plan']}") as file:
            batch = pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(use_threads=False)).get_batch(part)
        columns = {}
        for name, column in zip(batch.schema.names, batch.columns):
            listed = pa.types.is_large_list(column.type)
            columns[name] = (
                np.split(column.values.to_numpy().copy(), column.offsets.to_numpy()[1:-1])
                if listed
                else column.to_pylist()
            )
        return (dict(zip(columns, values)) for values in zip(*columns.values()))

    def set_named(self, part: int, name: str) -> PlannedSet:
        return next(planned for planned in self.sets(part) if planned["set"] == name)

    @contextmanager
    def writing(self, part: int) -> Iterator[Any]:
        """Whatever else a part writes. It is passed to `rows`, and closed before the part appears."""
        yield None

    def is_complete(self, part: int) -> bool:
        return self.run.read_part(part, self.manifest["id"]) is not None

    @abstractmethod
    def rows(self, planned: PlannedSet, output: Any, tally: Counter[str]) -> list[Row]: ...

    @abstractmethod
    def rows_without_results(
        self, planned: PlannedSet, output: Any, status: str, cause: str | None = None
    ) -> list[Row]: ...

    @abstractmethod
    def details(self, planned: PlannedSet, trait: str | None) -> list[Row]:
        """What the report shows of a top set."""


# (the class, the folder, a token for this attempt at the run): all that a task carries.
Ticket = tuple[type[Job], Folder, str]
_jobs: dict[str, Job] = {}
_loading = threading.Lock()


def job_for(ticket: Ticket) -> Job:
    """Loaded once in each process, including those that join late or restart."""
    kind, folder, token = ticket
    with _loading:
        if token not in _jobs:
            run = RunFolder(folder)
            if not folder.exists("manifest.json"):
                raise InputError(
                    f"a worker cannot see {folder}; "
                    "--out and the genotypes must be on storage that all workers share"
                )
            if (manifest := run.manifest())["attempt"] != token:
                raise RunError(f"{folder} has been taken over by another run")
            for stale in list(_jobs)[:-1]:  # two runs may share a cluster
                del _jobs[stale]
            _jobs[token] = kind(run, manifest)
        return _jobs[token]


@contextmanager
def _marked(folder: Folder, prefix: str) -> Iterator[None]:
    """The marker outlives the block only if the process dies in it."""
    name = f"attempts/{prefix}-{uuid.uuid4().hex}"
    folder.touch(name)
    try:
        yield
    finally:
        folder.remove(name)


def _guarded_rows(job: Job, planned: PlannedSet, output: Any, tally: Counter[str]) -> list[Row]:
    try:
        return job.rows(planned, output, tally)
    except (InputError, RunError, OSError):
        raise
    except MemoryError:
        return job.rows_without_results(planned, output, "out_of_memory")
    except Exception as error:  # one set must not stop the run
        logger.debug("set %s failed", planned["set"], exc_info=True)
        return job.rows_without_results(planned, output, "failed", f"{type(error).__name__}: {error}"[:200])


def run_part(ticket: Ticket, part: int) -> None:
    """After a worker has died in a part, each of its sets is marked in turn, to find one that kills."""
    job, folder = job_for(ticket), ticket[1]
    deaths = Counter(name.split("-")[1] for name in folder.names("attempts") if name.startswith(f"{part}-"))
    rows: list[Row] = []
    tally: Counter[str] = Counter()
    with _marked(folder, f"{part}-all"), job.writing(part) as output:
        for number, planned in enumerate(job.sets(part)):
            if deaths[str(number)] >= DEATHS_ALLOWED:
                rows += job.rows_without_results(planned, output, "killed_worker")
                continue
            with _marked(folder, f"{part}-{number}") if deaths else nullcontext():
                rows += _guarded_rows(job, planned, output, tally)
    job.run.write_part(part, job.manifest["id"], table_of(rows, job.schema), {"tally": tally})


def _details(ticket: Ticket, part: int, name: str, trait: str | None) -> list[Row]:
    job = job_for(ticket)
    try:
        return job.details(job.set_named(part, name), trait)
    except (ArithmeticError, MemoryError, ValueError):  # a plot is not worth a run
        logger.debug("no details for set %s", name, exc_info=True)
        return []


class Engine:
    """Takes a planned run to its results."""

    def __init__(self, kind: type[Job], run: RunFolder, manifest: dict[str, Any], pool: Pool) -> None:
        self.run, self.pool = run, pool
        self.manifest: dict[str, Any] = manifest | {"attempt": uuid.uuid4().hex}
        run.write_manifest(self.manifest)
        self.ticket: Ticket = (kind, run.folder, self.manifest["attempt"])
        self.job = kind(run, self.manifest)

    def map(
        self,
        label: str | None,
        function: Callable[..., Any],
        tasks: list[tuple[Any, ...]],
        seconds: float = 0,
    ) -> list[Any]:
        return self.pool.run(label, function, [(self.ticket, *task) for task in tasks], seconds)

    def finish(self) -> dict[str, Any]:
        """Returns the summary that is kept in the folder."""
        folder = self.run.folder
        n_parts = self.manifest["n_parts"]
        started = time.monotonic()
        present = folder.names("parts")
        pending = [part for part in range(n_parts) if not (present and self.job.is_complete(part))]
        if len(pending) < n_parts:
            logger.info(f"Resuming: {n_parts - len(pending):,} of {n_parts:,} parts are already done")
        folder.remove(FINISHED)
        folder.remove_matching("attempts", OWNED["attempts"])
        try:
            self.map(
                "Testing",
                run_part,
                [(part,) for part in pending],
                self.manifest["seconds"] * len(pending) / n_parts,
            )
            summary, top = self._gather()
            details = self.map(None, _details, top)
        finally:
            _jobs.pop(self.ticket[2], None)
        write_table(
            folder,
            "top_sets.parquet",
            table_of([row for rows in details for row in rows], self.job.details_schema),
        )
        for inside, pattern in (("attempts", OWNED["attempts"]), ("parts", "$^"), ("", "$^")):
            folder.remove_matching(inside, pattern)
        summary["seconds"] = round(time.monotonic() - started, 1)
        folder.write(FINISHED, json.dumps(summary, indent=1).encode())
        counts = ", ".join(f"{count:,} {status}" for status, count in summary["statuses"].items())
        trouble = {"failed", "killed_worker", "out_of_memory"} & set(summary["statuses"])
        logger.log(
            logging.WARNING if trouble else logging.INFO, f"Results: {counts}, in {folder}/results.tsv"
        )
        if "ok" not in summary["statuses"]:
            logger.warning("Results: nothing was tested. docs/results.md says what each status means")
        return summary

    def _gather(self) -> tuple[dict[str, Any], list[tuple[int, str, str]]]:
        """One part at a time. Also finds the top sets, as (part, set, trait)."""
        statuses: Counter[str] = Counter()
        tally: Counter[str] = Counter()
        top: dict[tuple[int, str, str], float] = {}
        best: dict[str, float] = {}

        def tables() -> Iterator[pa.Table]:
            for part in range(self.manifest["n_parts"]):
                if (found := self.run.read_part(part, self.manifest["id"])) is None:
                    raise RunError(f"part {part} of {self.run} is missing or damaged")
                table, notes = found
                tally.update(notes["tally"])
                statuses.update(
                    {entry["values"]: entry["counts"] for entry in table["status"].value_counts().to_pylist()}
                )
                traits = table["trait"].combine_chunks().dictionary_encode()
                strongest = np.zeros(len(traits.dictionary))
                np.fmax.at(strongest, traits.indices.to_numpy(), table["mlog10p"].to_numpy())
                best.update(
                    {
                        name: max(own, best.get(name, 0))
                        for name, own in zip(traits.dictionary.to_pylist(), strongest.tolist())
                    }
                )
                floor = min(top.values()) if len(top) == TOP_SETS else -1.0
                contenders = table.select(["set", "trait", "mlog10p"]).filter(
                    pc.greater(table["mlog10p"], floor)
                )
                for name, trait, strength in zip(*contenders.to_pydict().values()):
                    top[part, name, trait] = max(strength, top.get((part, name, trait), 0))
                for key in sorted(top, key=top.__getitem__, reverse=True)[TOP_SETS:]:
                    del top[key]
                yield table

        write_tables(self.run.folder, "results", self.job.schema, tables())
        return {"statuses": dict(statuses.most_common()), "tally": dict(tally), "best": best}, sorted(top)
