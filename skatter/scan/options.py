"""A scan's options, checked and in one form, whether they came from Python or the command line."""

import math
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

from skatter.errors import InputError
from skatter.io.folder import Location, fingerprint, is_url
from skatter.io.genome import NON_PAR
from skatter.io.runs.run_folder import digest
from skatter.io.tables.table import expand_names
from skatter.stats.association.registry import rows_for
from skatter.stats.genotypes.weights import FORMS, Weights
from skatter.stats.settings import DEFAULT_RHOS, Settings

CHOICES = {
    "calibration": ("auto", "asymptotic", "small-sample", "saddlepoint"),
    "trait_type": ("auto", "binary", "quantitative"),
    "kernel": ("linear", "ibs", "quadratic"),
    "build": tuple(NON_PAR),
}
FILES = ("pheno", "covar", "sets", "anno", "masks", "loco", "keep", "remove", "frequencies", "mist_scores")
# Each is a file, or names separated by commas.
FILES_OR_NAMES = (
    "condition",
    "keep_sets",
    "remove_sets",
    "keep_variants",
    "remove_variants",
    "regions",
    "remove_regions",
)
LISTS = (
    "traits",
    "covariates",
    "categorical",
    "missing",
    "mask_labels",
    "mist_labels",
    "tests",
    *FILES_OR_NAMES,
)
SINGLETON = "singleton"
MAX_BOOTSTRAPS = 1_000_000


def as_list(value: Any) -> tuple[str, ...]:
    """From `a,b` or a sequence."""
    if isinstance(value, os.PathLike) or (isinstance(value, str) and os.path.isfile(value)):
        return (os.fspath(value),)
    items = value.split(",") if isinstance(value, str) else value if isinstance(value, Iterable) else [value]
    return tuple(text for item in items if (text := str(item).strip()))


def as_numbers(items: Iterable[Any], option: str, low: float, high: float) -> tuple[float, ...]:
    """Sorted, without repeats."""
    numbers = set()
    for item in list(items) or [""]:
        try:
            number = float(item)
        except ValueError:
            number = math.nan
        if not low <= number <= high or number == math.inf:
            bounds = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
            raise InputError(f"--{option.replace('_', '-')} must be {bounds}, not '{item}'")
        numbers.add(number)
    return tuple(sorted(numbers))


def frequency_limits(value: Any) -> tuple[float, ...]:
    """0 stands for singletons, and REGENIE's `all` for no limit."""
    items = [item.lower() for item in as_list(value)]
    singletons = SINGLETON in items
    items = ["0.5" if item == "all" else item for item in items if item != SINGLETON]
    limits = as_numbers(items, "max_maf", 1e-12, 1) if items or not singletons else ()
    return (0.0,) * singletons + limits


def is_file(items: tuple[str, ...] | None) -> bool:
    return items is not None and len(items) == 1 and (os.path.isfile(items[0]) or is_url(items[0]))


@dataclass(frozen=True)
class ScanOptions:
    """docs/commands.md says what each means."""

    pheno: Any = None
    covar: Any = None
    traits: tuple[str, ...] | None = None
    covariates: tuple[str, ...] | None = None
    categorical: tuple[str, ...] = ()
    id_column: str | None = None
    missing: tuple[str, ...] | None = None
    trait_type: str = "auto"
    rank_normal: bool = False
    keep: Location | None = None
    remove: Location | None = None
    sex: str | None = None
    build: str = "38"
    loco: Location | None = None
    condition: tuple[str, ...] | None = None

    sets: Any = None
    anno: Any = None
    masks: Location | None = None
    mask_labels: tuple[str, ...] | None = None
    window: int | None = None
    step: int | None = None
    keep_sets: tuple[str, ...] | None = None
    remove_sets: tuple[str, ...] | None = None
    keep_variants: tuple[str, ...] | None = None
    remove_variants: tuple[str, ...] | None = None
    regions: tuple[str, ...] | None = None
    remove_regions: tuple[str, ...] | None = None
    keep_filtered: bool = False
    hard_calls: bool = False
    max_maf: tuple[float, ...] = (0.5,)
    frequencies: Location | None = None
    flagged_singletons: bool = False
    min_mac: float = 0.0
    collapse_mac: float | None = None

    tests: tuple[str, ...] = Settings.tests
    weights: str | None = None
    rho: tuple[float, ...] = DEFAULT_RHOS
    calibration: str = "auto"
    bootstraps: int = 10_000
    seed: int = 1
    rare_maf: float | None = None
    kernel: str = "linear"
    mist_labels: tuple[str, ...] = ()
    mist_scores: Location | None = None
    save_summaries: bool = False

    @classmethod
    def of(cls, given: dict[str, Any]) -> "ScanOptions":
        """None stands for an option's default."""
        if unknown := set(given) - {field.name for field in fields(cls)}:
            raise TypeError(f"there is no option {min(unknown)!r}")
        values = {name: value for name, value in given.items() if value is not None}
        for name, value in values.items():
            if name in LISTS:
                values[name] = tuple(expand_names(as_list(value)))
            elif name in CHOICES:
                values[name] = str(value).lower()
                if values[name] not in CHOICES[name]:
                    raise InputError(
                        f"--{name.replace('_', '-')} must be one of {', '.join(CHOICES[name])}, not '{value}'"
                    )
            elif name == "max_maf":
                values[name] = frequency_limits(value)
            elif name == "rho":
                values[name] = as_numbers(as_list(value), name, 0, 1)
            elif name in ("min_mac", "collapse_mac", "rare_maf"):
                (values[name],) = as_numbers([value], name, 0, 1 if name == "rare_maf" else math.inf)
            elif name in ("window", "step", "bootstraps", "seed"):
                high = {"bootstraps": MAX_BOOTSTRAPS, "seed": 2**53}.get(name, 2**32)
                values[name] = int(as_numbers([value], name, name in ("window", "step"), high)[0])
            elif isinstance(value, os.PathLike):
                values[name] = os.fspath(value)
        options = cls(**values)
        options._check()
        return options

    def _check(self) -> None:
        rows_for(self.tests, ())
        for first, second in (("sets", "window"), ("masks", "mask_labels")):
            if getattr(self, first) is not None and getattr(self, second) is not None:
                raise InputError(f"give --{first} or --{second.replace('_', '-')}, not both")
        for option, needed in (("step", "window"), ("flagged_singletons", "frequencies")):
            if getattr(self, option) and not getattr(self, needed):
                raise InputError(f"--{option.replace('_', '-')} needs --{needed}")
        if 0 < self.bootstraps < 100:
            raise InputError("--bootstraps must be 0, or at least 100 to say anything about kurtosis")
        if self.weights_file and not os.path.exists(self.weights_file) and not is_url(self.weights_file):
            raise InputError(
                f"--weights {self.weights}: there is no such file, and it is not {FORMS}, or anno:COLUMN"
            )

    @property
    def weight_column(self) -> int | None:
        match = re.fullmatch(r"anno:([4-9]|[1-9]\d+)", self.weights or "")
        return int(match[1]) if match else None

    @property
    def weights_file(self) -> str | None:
        return (
            self.weights
            if self.weights and not self.weight_column and not Weights.parse(self.weights)
            else None
        )

    def described(self) -> tuple[dict[str, Any], dict[str, list[str]], dict[str, list[str]]]:
        """The options that are not defaults or files; each file option's fingerprints; and its names."""
        values, prints, names = {}, {}, {}
        for field in fields(self):
            name = field.name
            value = getattr(self, field.name)
            if hasattr(value, "reset_index"):
                import pandas

                hashes = pandas.util.hash_pandas_object(frame := value.reset_index()).to_numpy()
                prints[name] = [digest([hashes.tobytes().hex(), list(map(str, frame))])]
                names[name] = ["a dataframe"]
            elif value is not None and (name in FILES or (name == "weights" and self.weights_file)):
                prints[name] = [fingerprint(value, sample_large=name == "anno" and _is_vcf(value))]
                names[name] = [value]
            elif name in FILES_OR_NAMES and is_file(value):
                prints[name] = [fingerprint(value[0])]
                names[name] = list(value)
            elif value != field.default:
                values[name] = value
        return values, prints, names


def _is_vcf(location: Location) -> bool:
    return str(location).endswith((".vcf", ".vcf.gz", ".vcf.bgz", ".bcf"))
