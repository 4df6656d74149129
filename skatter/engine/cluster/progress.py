"""Progress on standard error: a bar on a terminal, and otherwise a line for each tenth."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

logger = logging.getLogger(__name__)


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Gives a function to call with the number of finished tasks."""
    if sys.stderr.isatty() and logging.getLogger("skatter").handlers and logger.isEnabledFor(logging.INFO):
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress

        with Progress(
            *Progress.get_default_columns(),
            MofNCompleteColumn(),
            console=Console(stderr=True),
            refresh_per_second=2,
        ) as bar:
            task = bar.add_task(label, total=total)
            yield lambda done: bar.update(task, completed=done)
        return

    def report(done: int) -> None:
        if total > 1 and 10 * done // total > 10 * (done - 1) // total:
            logger.info(f"{label}: {done:,} of {total:,} tasks done", extra={"progress": True})

    yield report
