"""The `skatter` command: its subcommands, its messages and its exit codes."""

import ctypes
import gc
import logging
import os
import signal
import sys
from typing import Annotated, Any

import typer

from skatter.cli import analyse, joining, planning, sharing
from skatter.cli.examples import epilog
from skatter.cli.parameters import PlainGroup, StrictCommand
from skatter.cli.switching import refuse_habits
from skatter.engine.cluster.forking import allow_forking
from skatter.errors import InputError, RunError
from skatter.printable import printable
from skatter.version import __version__

RESUME = "Finished work is kept; run the same command again to resume."
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


def _flags_of(command: Any) -> dict[str, bool]:
    """Whether each of a command's flags takes a value."""
    options = (each for each in command.params if each.param_type_name == "option")
    return {flag: not option.is_flag for option in options for flag in option.opts}


class _Command(StrictCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if not ctx.resilient_parsing and "--help" not in args:
            refuse_habits(args, _flags_of(self))
        return super().parse_args(ctx, args)


class _Commands(PlainGroup):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """REGENIE and SAIGE have no subcommands, so their users may leave out `scan`."""
        if not ctx.resilient_parsing and args and args[0].startswith("--"):
            refuse_habits(args, _flags_of(self.commands["scan"]))
        return super().parse_args(ctx, args)


app = typer.Typer(cls=_Commands, no_args_is_help=True, pretty_exceptions_enable=False)
for command in (
    planning.demo,
    analyse.import_,
    analyse.info,
    analyse.qc,
    analyse.kinship,
    analyse.pca,
    analyse.polygenic,
    analyse.scan,
    analyse.status,
    analyse.carriers,
    joining.merge,
    analyse.meta,
    joining.replicate,
    sharing.report,
    sharing.export,
    planning.simulate,
    planning.power,
    planning.compile_,
):
    name = command.__name__.rstrip("_")
    app.command(name, cls=_Command, epilog=epilog(name))(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"skatter {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Genome-wide gene-based rare-variant association."""


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        print(prefix + printable(record.getMessage()), file=sys.stderr, flush=True)


def _interrupt(*_: Any) -> None:
    """A second signal ends the process at once, which is safe too."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: os._exit(130))
    os.write(2, f"Interrupted. {RESUME}\n".encode())
    raise KeyboardInterrupt


def _keep_freed_memory() -> None:
    """Else glibc hands each gene's arrays back to the system, and faults them in again."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None:
        mallopt(M_TRIM_THRESHOLD, 256 << 20)
        mallopt(M_MMAP_THRESHOLD, 32 << 20)


def hide_dask_tracebacks() -> None:
    """Leave a lost scheduler to our one message. Dask logs it when a read fails, and when a write does."""
    for name in ("distributed.client", "distributed.batched"):
        logging.getLogger(name).addFilter(lambda record: not record.exc_info)


def main() -> None:
    _keep_freed_memory()
    allow_forking()
    os.environ.update(dict.fromkeys(BLAS_THREADS, "1"))
    gc.set_threshold(100_000)  # the imports make many objects and no garbage
    logger = logging.getLogger("skatter")
    logger.handlers = [_Messages()]
    logger.propagate = False
    logger.setLevel(logging.DEBUG if os.environ.get("SKATTER_DEBUG") else logging.INFO)
    if not os.environ.get("SKATTER_DEBUG"):
        hide_dask_tracebacks()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _interrupt)
    try:
        app(prog_name="skatter")
    except InputError as error:
        logger.error(str(error))
        sys.exit(2)
    except RunError as error:
        logger.error(f"{error}. {RESUME}")
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        gc.freeze()  # spares the interpreter a last, slow collection
