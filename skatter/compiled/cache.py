"""Where kernels' machine code is kept between runs.

Numba's own cache looks only at the file that defines a function, so it serves old code after a callee
in another file has changed. It also numbers its files through an index, which two processes that
compile at once can leave pointing at each other's code. Here a file is named by all that decided it.

This needs some of Numba's private names. If a later Numba lacks them, kernels are compiled in each process.
"""

import hashlib
import logging
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

logger = logging.getLogger(__name__)

PACKAGE = Path(__file__).parents[1]
IMPORTS = re.compile(rb"^from (skatter[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
CHECKSUM_BYTES = 32


@cache
def _source(module: str) -> bytes:
    """The source of a module of this package; empty for any other name."""
    with suppress(OSError):
        return PACKAGE.parent.joinpath(*module.split(".")).with_suffix(".py").read_bytes()
    return b""


@cache
def _imported_by(module: str) -> list[str]:
    """The modules of this package that a module imports."""
    names = []
    for parent, members in IMPORTS.findall(_source(module)):
        names += [parent, *(parent + b"." + member for member in re.findall(rb"\w+", members))]
    return [name.decode() for name in names if _source(name.decode())]


@cache
def sources_digest(module: str) -> str:
    """A hash of a module and of all that it imports from skatter: every callee and every constant."""
    reached = [module]
    for name in reached:
        reached += [other for other in dict.fromkeys(_imported_by(name)) if other not in reached]
    return hashlib.sha256(b"".join(map(_source, sorted(reached)))).hexdigest()


def _cache_folders() -> list[Path]:
    """The folders that may hold this user's machine code. New code goes to the first that takes it."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "skatter")]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [PACKAGE / "__pycache__" / "kernels", Path(home, "skatter")]


def _write(folder: Path, name: str, content: bytes) -> bool:
    """Write a file whole or not at all, and say which."""
    partial = folder / f"{uuid.uuid4().hex}.partial"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content)
        partial.replace(folder / name)
    except OSError:
        with suppress(OSError):
            partial.unlink()
        return False
    return True


def writable_folder() -> Path | None:
    """The folder that new machine code goes to, if any takes it."""
    note = b"skatter's compiled code. It is safe to delete.\n"
    return next((folder for folder in _cache_folders() if _write(folder, "README", note)), None)


def _prebuilt_folders() -> list[Path]:
    return [Path(folder, "skatter")] if (folder := os.environ.get("SKATTER_KERNELS")) else []


@cache
def _warn_of_no_cache() -> None:
    logger.warning(
        f"Compiled code cannot be kept with Numba {numba.__version__}, so each run compiles it again. "
        "Results are the same. Upgrade skatter, or install an earlier Numba"
    )


@cache
def _say_that_it_compiles() -> None:
    logger.info(
        "Compiling for this machine, which only a first run does. `skatter compile` does it in advance",
        extra={"progress": True},
    )


@contextmanager
def _or_without_cache() -> Iterator[None]:
    """Go on without the cache if Numba's private names have changed."""
    try:
        yield
    except (ImportError, AttributeError, TypeError):
        _warn_of_no_cache()


class KernelCache:
    """Stands in for the cache of a Numba dispatcher."""

    cache_path = None

    def __init__(self, function: Callable[..., object], compiler: str) -> None:
        """`compiler` names the module of this package that compiles the function, if any does."""
        self._name = f"{function.__module__}.{function.__qualname__}"
        # Hashed now, since an upgrade may replace the files while this process runs.
        self._sources = sources_digest(function.__module__), sources_digest(compiler)

    def _file_name(self, signature: Any, codegen: Any) -> str:
        arguments = tuple(getattr(signature, "args", signature))
        toolchain = numba.__version__, sys.implementation.cache_tag, numba.config.BOUNDSCHECK
        key = repr((self._sources, arguments, codegen.magic_tuple(), toolchain))
        return f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.bin"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """A kernel's cached code for these argument types, or None if there is no sound copy."""
        with _or_without_cache():
            if compiled := self._load(signature, context):
                return compiled
        _say_that_it_compiles()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Keep newly compiled code. With no folder to write to, each process compiles for itself."""
        with _or_without_cache():
            self._save(signature, compiled)

    def _load(self, signature: Any, context: Any) -> Any:
        from numba.core import compiler
        from numba.core.runtime import rtsys

        rtsys.initialize(context)  # all that loaded code needs, without a third of a second of imports
        name = self._file_name(signature, context.codegen())
        for folder in (*_prebuilt_folders(), *_cache_folders()):
            with suppress(OSError):
                data = (folder / name).read_bytes()
                checksum, code = data[:CHECKSUM_BYTES], data[CHECKSUM_BYTES:]
                if hashlib.sha256(code).digest() == checksum:
                    return compiler.CompileResult._rebuild(context, *pickle.loads(code))
        return None

    def _save(self, signature: Any, compiled: Any) -> None:
        from numba.core import serialize

        if compiled.library.has_dynamic_globals:  # it holds addresses of this process
            return
        name = self._file_name(signature, compiled.codegen)
        code = serialize.dumps(compiled._reduce())
        for folder in _cache_folders():
            if _write(folder, name, hashlib.sha256(code).digest() + code):
                return
