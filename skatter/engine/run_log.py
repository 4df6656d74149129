"""Keeping what a run tells its user, for its log, its report and its resumption."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from skatter.engine.background import held_back
from skatter.errors import InputError, RunError
from skatter.printable import printable
from skatter.runs.run_folder import MANIFEST, RunFolder
from skatter.version import __version__

package_logger = logging.getLogger("skatter")
# For a message's `extra`: it goes to run.log, and is not shown.
LOG_ONLY = {"log_only": True}
# Only run.log has the messages about any further traits.
TRAITS_DESCRIBED = 20


class RunLog(logging.Handler):
    def __init__(self, shown_from: int, others: list[logging.Handler]) -> None:
        super().__init__()
        self.records: list[logging.LogRecord] = []
        self._warnings: set[str] = set()
        self._shown_from, self._others = shown_from, others

    def emit(self, record: logging.LogRecord) -> None:
        if held_back(record):
            return
        record.msg, record.args = printable(record.getMessage()), None
        if record.levelno >= logging.WARNING and not hasattr(record, "progress"):
            if record.getMessage() in self._warnings:  # a file that is read twice
                return
            self._warnings.add(record.getMessage())
        self.records.append(record)
        if record.levelno >= self._shown_from and not hasattr(record, "log_only"):
            for handler in self._others:
                if record.levelno >= handler.level:
                    handler.handle(record)

    def lasting(self, earlier: list[tuple[int, str]]) -> list[tuple[int, str]]:
        """Everything that was shown, but progress; and the `earlier` warnings of a run that is added to."""
        lasting = (r for r in self.records if not hasattr(r, "progress") and not hasattr(r, "log_only"))
        shown = [
            (record.levelno, record.getMessage()) for record in lasting if record.levelno >= logging.INFO
        ]
        return shown + [
            message for message in earlier if message[0] >= logging.WARNING and message not in shown
        ]

    def lines(self) -> list[str]:
        return [
            f"{time.strftime('%Y-%m-%d %H:%M:%S', time.localtime(r.created))} {r.levelname} {r.getMessage()}"
            for r in self.records
        ]


@contextmanager
def keeping_log(run: RunFolder | None) -> Iterator[RunLog]:
    """Records every message, while the caller's own logging sees just what it would have seen."""
    handlers, level, propagate = package_logger.handlers, package_logger.level, package_logger.propagate
    inherited = logging.getLogger().handlers if propagate else []
    notes = RunLog(
        package_logger.getEffectiveLevel(),
        [*handlers, *inherited] or [logging.lastResort or logging.NullHandler()],
    )
    package_logger.handlers, package_logger.propagate = [notes], False
    package_logger.setLevel(min(logging.INFO, package_logger.getEffectiveLevel()))
    ending = "finished"
    try:
        yield notes
    except BaseException as error:
        ending = f"stopped: {printable(str(error)) or type(error).__name__}"
        raise
    finally:
        package_logger.handlers, package_logger.propagate = handlers, propagate
        package_logger.setLevel(level)
        with suppress(InputError, RunError):
            if run and run.folder.exists(MANIFEST):
                run.log([f"skatter {__version__}", *notes.lines(), ending])
