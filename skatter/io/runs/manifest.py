"""A run's manifest.json: all that a worker needs to do any part of it."""

import json
from dataclasses import dataclass, field

import msgspec

from skatter.errors import InputError
from skatter.io.runs.request import Request
from skatter.stats.settings import Settings
from skatter.version import __version__

FORMAT, VERSION = "skatter-run", 2
# Each mask's labels; None takes every variant.
Masks = dict[str, list[str] | None]


@dataclass(frozen=True)
class TraitEntry:
    n: int
    n_cases: int | None
    calibration: str
    refused: str | None = None  # the status of a trait that is not tested
    cohort: str = ""  # a hash of who is analysed
    names: list[str | None] = field(default_factory=list)  # in a meta-analysis, its name in each study
    variance_components: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class ModelEntry:
    traits: list[str]
    files: dict[str, str]  # by chromosome under --loco, and else under ""


@dataclass(frozen=True)
class GroupEntry:
    """Traits with the same samples."""

    samples: str  # a shared file
    models: list[ModelEntry]


@dataclass(kw_only=True)
class Manifest:
    format: str = FORMAT
    format_version: int = VERSION
    skatter_version: str = __version__
    id: str
    kind: str
    options: dict[str, object]
    inputs: dict[str, list[str]]
    files: dict[str, list[str]]
    created: str = ""
    attempt: str = ""  # tells a worker that another command has taken the folder over

    traits: dict[str, TraitEntry]
    settings: Settings
    masks: Masks
    limits: list[float]
    plan: str  # a shared file
    n_parts: int
    seconds: float  # the estimated work
    shared: dict[str, int]  # each shared file's checksum
    notes: list[tuple[int, str]]  # the messages so far, with their levels, to be shown again on resuming
    extensions: list[str] = field(default_factory=list)  # modules that add a model or a test

    @property
    def request(self) -> Request:
        return Request(self.kind, self.options, self.inputs, self.files)

    def to_json(self) -> bytes:
        return json.dumps(msgspec.to_builtins(self), indent=1).encode()


@dataclass(kw_only=True)
class ScanManifest(Manifest):
    labels: list[str]
    columns: list[str]  # the names of a planned set's `values`
    groups: list[GroupEntry]
    store_fingerprints: list[str]
    stores: list[str] = field(default_factory=list)  # where they are now
    left_out: dict[str, int] = field(default_factory=dict)  # set members, by cause
    knows_reference: bool = False

    @property
    def saves_summaries(self) -> bool:
        return bool(self.options.get("save_summaries"))


@dataclass(kw_only=True)
class MetaManifest(Manifest):
    groups: list[str | int]  # each study's
    studies: list[str] = field(default_factory=list)  # where they are now


def read_manifest(data: bytes, name: str) -> Manifest:
    """Of any version. Version 1 lacks only fields that have defaults."""
    try:
        values = json.loads(data)
        if values["format"] != FORMAT:
            raise ValueError
        if (version := values["format_version"]) <= VERSION:
            kind = {"scan": ScanManifest, "meta": MetaManifest}[values["kind"]]
            return msgspec.convert(values, kind)
    except (ValueError, KeyError, TypeError, msgspec.ValidationError):
        raise InputError(
            f"{name} is damaged, or is not skatter's; move it, or choose another folder"
        ) from None
    raise InputError(f"{name} has run format {version}; upgrade skatter to read it")


@dataclass(frozen=True)
class Totals:
    """A finished run's finished.json."""

    statuses: dict[str, int]  # rows, by status
    tally: dict[str, int]  # variants, by what became of them
    best: dict[str, float]  # each trait's largest -log10 p
    seconds: float = 0.0
