"""Messages that count something over all the batches of a large input."""

import logging
from collections import Counter

logger = logging.getLogger(__name__)


class Tally:
    """A message is a template, which may hold {count} and {example}."""

    def __init__(self) -> None:
        self._counts, self._examples = Counter[tuple[int, str]](), dict[str, object]()

    def __contains__(self, message: str) -> bool:
        return message in self._examples

    def add(self, level: int, message: str, count: int, example: object = "") -> None:
        if count:
            self._counts[level, message] += count
            self._examples.setdefault(message, example)

    def include(self, other: "Tally") -> None:
        """Add the counts of a later batch."""
        for (level, message), count in other._counts.items():
            self.add(level, message, count, other._examples[message])

    def log(self) -> None:
        for (level, message), count in self._counts.items():
            logger.log(level, message.format(count=f"{count:,}", example=self._examples[message]))
