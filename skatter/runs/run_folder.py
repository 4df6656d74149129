"""The run folder: its manifest, its parts, and which files in it are skatter's."""

import json
import re
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass

import deflate
import msgspec
import pyarrow as pa

from skatter.errors import InputError
from skatter.io.folder import PARTIAL, Folder, Location
from skatter.io.lock import is_locked
from skatter.runs.manifest import VERSION, Manifest, Totals, read_manifest
from skatter.runs.request import Request
from skatter.runs.results import read_table, write_table

MANIFEST, LOG, FINISHED = "manifest.json", "run.log", "finished.json"
VARIANT_PARTS = "variant_parts"
OUTPUTS = r"(results|hits|verdicts|single_variants|variants|leave_one_out)\.(tsv|parquet)"
OUTPUTS += r"|report\.html|top_(sets|masks)\.parquet|(leads|finished)\.json"
# What a run writes, by subfolder. Nothing else is ever deleted.
OWNED = {
    "": OUTPUTS + r"|unmatched\.tsv",
    "parts": r"\d{5,}\.parquet",
    VARIANT_PARTS: r"\d{5,}\.parquet",
    "summaries": r"\d{5,}\.parquet|index\.json",
    "plots": r"\d{3,}-(manhattan|qq|variants|forest)-[A-Za-z0-9-]*\.(png|svg|pdf)",
    "attempts": r"\d+-(\d+|all)-[0-9a-f]{32}",
}
SHARED_FILES = r"[0-9a-f]{16}-[\w.-]+"
CHECKING_A_SAMPLE = 2e-8  # seconds, for one trait's shared files
COPYING_A_FILE = 0.005  # seconds, for a shared file
IMPORTS = r"genotypes-[0-9a-f]{16}\.zarr"


def part_name(part: int) -> str:
    return f"{part:05}.parquet"


@dataclass(frozen=True)
class Progress:
    kind: str
    state: str  # running, finished or interrupted
    parts_done: int
    n_parts: int
    statuses: dict[str, int]


class RunFolder:
    def __init__(self, location: Location | Folder) -> None:
        self.folder = location if isinstance(location, Folder) else Folder(location)

    def __str__(self) -> str:
        return str(self.folder)

    def manifest(self) -> Manifest:
        try:
            return read_manifest(self.folder.read(MANIFEST), f"{self}/{MANIFEST}")
        except FileNotFoundError:
            raise InputError(f"{self} holds no skatter run (it has no {MANIFEST})") from None

    def resumable(
        self,
        request: Request,
        may_grow: Collection[str],
        run_chore: Callable[..., list[bool]],
        *,
        overwrite: bool,
    ) -> Manifest | None:
        """The manifest of the same run, if the folder holds one whose shared files are sound.

        It may differ in the options `may_grow`, which can add traits or sets. `run_chore` is a pool's.
        """
        if not self.folder.exists(MANIFEST):
            theirs = [
                f"{inside}/{name}".lstrip("/")
                for inside, pattern in OWNED.items()
                for name in self.folder.names(inside)
                if re.fullmatch(pattern, name)
            ]
            if theirs:
                raise InputError(
                    f"{self} holds {theirs[0]} but no {MANIFEST}, so it may not be skatter's; move it, "
                    "or choose another --out"
                )
            return None
        manifest = self.manifest()
        if overwrite:
            return None
        changes = request.changes_from(manifest.request)
        if not set(changes) <= set(may_grow):
            raise self.different_run(*changes.values())
        seconds = CHECKING_A_SAMPLE * sum(entry.n for entry in manifest.traits.values())
        if all(run_chore(self.is_sound, list(manifest.shared.items()), seconds)):
            return manifest
        if changes:
            raise self.different_run(*changes.values(), "its shared files are damaged")
        return None

    def is_sound(self, name: str, checksum: int) -> bool:
        """Whether a shared file is there, and whole."""
        with suppress(InputError):
            self.read_shared(name, checksum)
            return True
        return False

    def different_run(self, *causes: str) -> InputError:
        return InputError(
            f"{self} holds a different run: {'; '.join(causes)}. Choose another --out, or pass --overwrite"
        )

    def write_shared(self, name: str, data: memoryview) -> int:
        """A file that every worker reads: the plan, or a null model. Returns its checksum."""
        self.folder.write(f"shared/{name}", data)
        return int(deflate.crc32(data))

    def read_shared(self, name: str, checksum: int) -> bytes:
        with suppress(FileNotFoundError):
            if deflate.crc32(data := self.folder.read(f"shared/{name}")) == checksum:
                return data
        raise InputError(f"{self}/shared/{name} is missing or damaged; run the same command again to redo it")

    def copy_shared(self, source: "RunFolder", name: str, checksum: int, new_name: str) -> None:
        self.write_shared(new_name, memoryview(source.read_shared(name, checksum)))

    def begin(self, manifest: Manifest, *, keep_imports: list[str], grows: bool = False) -> None:
        """Replace any earlier run, now that the new one's inputs are known to be good; or add to it."""
        self.folder.remove(FINISHED)
        self.folder.remove("summaries/index.json")
        for inside, pattern in OWNED.items():
            if not (grows and inside in ("parts", VARIANT_PARTS, "summaries")):
                self.folder.remove_matching(inside, pattern)
        manifest.created = time.strftime("%Y-%m-%dT%H:%M:%S%z")
        self.write_manifest(manifest)
        for name in self.folder.names("shared"):
            if name not in manifest.shared and (re.fullmatch(SHARED_FILES, name) or PARTIAL.fullmatch(name)):
                self.folder.remove(f"shared/{name}")
        for name in self.folder.names():
            if re.fullmatch(IMPORTS, name) and self.folder.path(name) not in keep_imports:
                self.folder.remove_tree(name)

    def write_manifest(self, manifest: Manifest) -> None:
        manifest.format_version = VERSION
        self.folder.write(MANIFEST, manifest.to_json())

    def write_part(
        self, part: int, run_id: str, table: pa.Table, tally: Mapping[str, int], inside: str = "parts"
    ) -> None:
        label = json.dumps({"id": run_id, "part": part, "tally": tally})
        write_table(
            self.folder, f"{inside}/{part_name(part)}", table.replace_schema_metadata({"skatter": label})
        )

    def read_part(
        self, part: int, run_id: str, inside: str = "parts"
    ) -> tuple[pa.Table, dict[str, int]] | None:
        """Read a part's rows and tally; or None for one that is absent, damaged or another run's."""
        try:
            table = read_table(self.folder, f"{inside}/{part_name(part)}")
            label = json.loads(table.schema.metadata[b"skatter"])
            return (table, label["tally"]) if (label["id"], label["part"]) == (run_id, part) else None
        except (OSError, ValueError, KeyError, TypeError, pa.ArrowException):
            return None

    def write_totals(self, totals: Totals) -> None:
        """This marks the run as finished."""
        self.folder.write(FINISHED, json.dumps(vars(totals), indent=1).encode())

    def totals(self) -> Totals | None:
        """Read the run's totals, or None while it is unfinished."""
        try:
            return msgspec.json.decode(self.folder.read(FINISHED), type=Totals)
        except (FileNotFoundError, msgspec.DecodeError):
            return None

    def finished_totals(self) -> Totals:
        self.manifest()
        if (totals := self.totals()) is None:
            raise InputError(f"{self}: the run is unfinished. Run its command again to resume it")
        return totals

    def progress(self) -> Progress:
        manifest, totals = self.manifest(), self.totals()
        present = set(self.folder.names("parts"))
        done = sum(
            part_name(tile.number) in present and self.read_part(tile.number, manifest.id) is not None
            for tile in manifest.tiles
        )
        state = "running" if is_locked(self.folder) else "finished" if totals else "interrupted"
        return Progress(manifest.kind, state, done, len(manifest.tiles), totals.statuses if totals else {})

    def log(self, lines: list[str]) -> None:
        earlier = self.folder.read(LOG) if self.folder.exists(LOG) else b""
        self.folder.write(LOG, earlier + "".join(line + "\n" for line in lines).encode())
