"""The kinds of value that options take, and how each is read from Python or the command line."""

import math
import os
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeAlias

from skatter.errors import InputError

if TYPE_CHECKING:
    import pandas

SINGLETON = "singleton"
# A file's name, or from Python a dataframe in its place.
TableSource: TypeAlias = "str | pandas.DataFrame"


@dataclass(frozen=True)
class Kind:
    """A kind of value that options take.

    `parse` takes what the user gave and the option's flag. If the kind `adds`, repeating the option gives a
    list.
    """

    parse: Callable[[object, str], object]
    metavar: str | None
    typed_as: type = str
    adds: bool = False
    names_files: Literal["never", "sometimes", "always"] = "never"


def is_url(location: object) -> bool:
    return "://" in str(location) and not str(location).startswith("file://")


def is_file(item: str) -> bool:
    """Whether an item of an option that takes files or names is a file."""
    return os.path.isfile(os.path.expanduser(item)) or is_url(item)


def each(value: object) -> list[object]:
    """The items of a list, or else the one value. A string, dataframe or dataset is one value."""
    single = isinstance(value, str) or hasattr(value, "reset_index") or hasattr(value, "data_vars")
    return list(value) if isinstance(value, Iterable) and not single else [value]


def as_list(value: object) -> tuple[str, ...]:
    """The items of `a,b` or of a sequence, as text. The name of a file is never split."""
    items: Iterable[object] = [value]
    if isinstance(value, str):
        items = [value] if is_file(value) else value.split(",")
    elif isinstance(value, Iterable):
        items = value
    texts = (str(item).strip() for item in items)
    return tuple(text if is_file(text) else unicodedata.normalize("NFC", text) for text in texts if text)


def rejoined(pieces: Sequence[str], known: Collection[str]) -> list[str]:
    """Restore the known names that hold commas, in a list that was split at commas."""
    with_commas = {tuple(re.split(r"\s*,\s*", name.lower())): name for name in known if "," in name}
    longest = max(map(len, with_commas), default=1)
    names, at = [], 0
    while at < len(pieces):
        runs = (tuple(piece.lower() for piece in pieces[at : at + size]) for size in range(longest, 1, -1))
        run = next((run for run in runs if run in with_commas), None)
        names.append(with_commas[run] if run else pieces[at])
        at += len(run) if run else 1
    return list(dict.fromkeys(names))


def _names(value: object, flag: str) -> tuple[str, ...]:
    """Parse a list of names. `PC{1:3}` is PC1, PC2 and PC3, as in REGENIE. `B{08:10}` keeps its zero."""
    names = []
    for name in as_list(value):
        if not (match := re.fullmatch(r"(.*)\{(\d{0,5}):(\d{0,5})\}(.*)", name)):
            names.append(name)
        elif match[2] and match[3] and (numbers := range(int(match[2]), int(match[3]) + 1)):
            names += [f"{match[1]}{k:0{len(match[2])}}{match[4]}" for k in numbers]
        else:
            raise InputError(
                f"{flag}: the range in {name} is empty. Give the lower number first, as in {{1:10}}"
            )
    return tuple(names)


def _files(value: object, _: str) -> tuple[object, ...]:
    return tuple(item if hasattr(item, "reset_index") else str(item) for item in each(value))


def as_number(item: object, flag: str, low: float, high: float) -> float:
    """Parse an option's finite number, from `low` to `high`."""
    try:
        number = float(str(item))
    except ValueError:
        number = math.nan
    if not low <= number <= high or number == math.inf:
        bounds = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{flag} must be {bounds}, not '{item}'")
    return number


def _sorted_numbers(items: Sequence[str], flag: str, low: float, high: float) -> tuple[float, ...]:
    return tuple(sorted({as_number(item, flag, low, high) for item in items or [""]}))


def _frequency_limits(value: object, flag: str) -> tuple[float, ...]:
    """Parse MAF limits, ascending. `singleton` becomes 0, and REGENIE's `all` becomes 0.5."""
    items = [item.lower() for item in as_list(value)]
    singletons = SINGLETON in items
    items = ["0.5" if item == "all" else item for item in items if item != SINGLETON]
    limits = _sorted_numbers(items, flag, 1e-12, 1) if items or not singletons else ()
    return (0.0,) * singletons + limits


def text(metavar: str, *, lower: bool = False) -> Kind:
    return Kind(lambda value, _: str(value).lower() if lower else str(value), metavar)


def choice(*choices: str) -> Kind:
    def parse(value: object, flag: str) -> str:
        if (chosen := str(value).lower()) not in choices:
            raise InputError(f"{flag} must be one of {', '.join(choices)}, not '{value}'")
        return chosen

    return Kind(parse, "NAME")


def number(metavar: str, low: float = 0, high: float = math.inf) -> Kind:
    return Kind(lambda value, flag: as_number(value, flag, low, high), metavar, float)


def whole_number(metavar: str, low: float = 0, high: float = math.inf) -> Kind:
    return Kind(lambda value, flag: int(as_number(value, flag, low, high)), metavar, int)


def _orders(value: object, flag: str) -> tuple[str, ...]:
    """An answer may hold a comma, so nothing is split at one."""
    orders = tuple(map(str, value if isinstance(value, list | tuple) else [value]))
    for order in orders:
        answers = [answer.strip().lower() for answer in order.split("<")]
        if len(answers) < 2 or len(set(answers)) < len(answers) or "" in answers:
            raise InputError(
                f"{flag} {order}: give different answers from lowest to highest, as in 'low<high'"
            )
    return orders


def _expressions(value: object, _: str) -> tuple[str, ...]:
    if isinstance(value, Mapping):
        return tuple(f"{name}: {expression}" for name, expression in value.items())
    return tuple(map(str, each(value)))


FLAG = Kind(lambda value, _: bool(value), None, bool)
NAMES = Kind(_names, "A,B", adds=True)
ORDERS = Kind(_orders, "A<B<C", adds=True)
EXPRESSIONS = Kind(_expressions, "'NAME: RULE'", adds=True)
FILES = Kind(_files, "FILE", adds=True, names_files="always")
FILES_OR_AUTO = Kind(_files, "FILE|auto", adds=True, names_files="sometimes")
FILES_OR_NAMES = Kind(_names, "FILE|A,B", adds=True, names_files="sometimes")
FILES_OR_RULE = Kind(_files, "RULE|FILE", adds=True, names_files="sometimes")
FREQUENCY_LIMITS = Kind(_frequency_limits, "A,B", adds=True)
SHARES = Kind(lambda value, flag: _sorted_numbers(as_list(value), flag, 0, 1), "A,B", adds=True)
