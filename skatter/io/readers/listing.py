"""Many genotype files, given as a pattern or as a list."""

import glob
import os
import re
from collections.abc import Iterable, Iterator, Sequence

from skatter.errors import InputError
from skatter.io.folder import Folder
from skatter.io.text.lines import Lines
from skatter.options.values import is_url

LISTS = (".txt", ".list", ".lst")


def _in_natural_order(names: Iterable[str]) -> list[str]:
    """Sort names so that block 2 comes before block 10."""
    return sorted(
        names, key=lambda name: [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]
    )


def _matching(name: str) -> list[str]:
    if not re.search(r"[*?\[]", name) or (not is_url(name) and os.path.exists(name)):
        return [name]
    found = Folder(name).matching() if is_url(name) else glob.glob(os.path.expanduser(name), recursive=True)
    if not found:
        raise InputError(f"{name}: no file matches this pattern")
    return _in_natural_order(found)


def _listed(location: str) -> Iterator[str]:
    """A relative name is sought beside the list, and else in the working folder."""
    lines, folder = Lines.read(location).without("#"), Folder(location).location.rpartition("/")[0]
    for name, number in zip(lines.text.to_pylist(), lines.numbers):
        name = name.strip().strip('"')
        beside = name if is_url(name) or name.startswith(("/", "~")) else f"{folder}/{name}"
        name = beside if is_url(beside) or glob.glob(glob.escape(beside) + "*") or glob.glob(beside) else name
        try:
            yield from _matching(name)
        except InputError as error:
            raise InputError(f"{location}, line {number}: {error}") from None


def spelled_out(sources: Sequence[object]) -> list[object]:
    """Replace each pattern and each list of files by its files."""
    found: list[object] = []
    for source in sources:
        if not isinstance(source, str | os.PathLike):
            found.append(source)
        else:
            found += _listed(str(source)) if str(source).lower().endswith(LISTS) else _matching(str(source))
    return found
