"""Reading a long file a block of lines at a time, with the same result as reading it whole.

A file's first block decides its format. Some choices depend on every line, such as whether commas are decimal
marks. Each block makes those for itself, and if two disagree, the file is read again as one block.
"""

import itertools
import logging
from collections.abc import Callable, Hashable, Iterator
from typing import TypeVar

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.folder import Location
from skatter.io.text.lines import Lines, OpenQuote

logger = logging.getLogger(__name__)

LEAST_LINES = 10  # in the first block, apart from comments

Result = TypeVar("Result")


class _MustBeWhole(Exception):
    """Its text says why."""


class Blocks:
    """A file's `first` block, and then the later ones, which can be read once."""

    def __init__(self, blocks: Iterator[Lines], name: str) -> None:
        blocks, self.name = filter(len, blocks), name
        if (first := next(blocks, None)) is None:
            raise InputError(f"{name}: the file is empty")
        following = next(blocks, None)
        while following and len(first[:100_000].without("#")) < LEAST_LINES:
            first, following = first + following, next(blocks, None)
        self.first, self.is_whole = first, following is None
        self.later = itertools.chain([following] if following else [], blocks)
        self._choices: dict[Hashable, object] = {}

    def later_without(self, are_comments: Callable[[Lines], Array]) -> Iterator[Lines]:
        """Yield the later blocks without the lines that are marked as comments, and say how many were."""
        count = 0
        for block in self.later:
            lines = block.where(~are_comments(block))
            count += len(block) - len(lines)
            if len(lines):
                yield lines
        if count:
            logger.info(f"{self.name}: {count:,} later lines that begin with # are passed over")

    def agree(self, question: str, choice: object) -> bool:
        """Hold a block's choice to that of the others. Return whether this block is the first to choose."""
        is_first = question not in self._choices
        if self._choices.setdefault(question, choice) != choice:
            raise _MustBeWhole(f"its lines differ in {question}")
        return is_first

    def require_whole(self) -> None:
        """Have the file read as one block, since its format is not read in several."""
        if not self.is_whole:
            raise _MustBeWhole


def read_in_blocks(location: Location, read: Callable[[Blocks], Result]) -> Result:
    """Call `read` with a file's blocks; and again with the whole file as one block, if it must be."""
    blocks = Blocks(Lines.in_blocks(location, any_size=True), str(location))
    try:
        return read(blocks)
    except OpenQuote:
        if blocks.is_whole:
            raise
        cause = "a quoted field spans its lines"
    except _MustBeWhole as error:
        cause = str(error)
    if cause:
        logger.info(f"{location} is read whole, which takes more memory, since {cause}")
    return read(Blocks(iter([Lines.read(location)]), str(location)))
