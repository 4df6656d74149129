"""Genome-wide gene-based rare-variant association.

The names here are the public API. The subpackages are internal, and may change.
"""

from typing import TYPE_CHECKING

from skatter.errors import InputError, RunError
from skatter.version import __version__ as __version__

if TYPE_CHECKING:
    from skatter.api import (
        export,
        import_genotypes,
        merge,
        open_genotypes,
        plot,
        read_results,
        replicate,
        run_meta,
        run_scan,
    )
    from skatter.in_memory import associate, fit_null

__all__ = [
    "InputError",
    "RunError",
    "associate",
    "export",
    "fit_null",
    "import_genotypes",
    "merge",
    "open_genotypes",
    "plot",
    "read_results",
    "replicate",
    "run_meta",
    "run_scan",
]
_HOMES = {"associate": "in_memory", "fit_null": "in_memory"}


def __getattr__(name: str) -> object:
    """Import on first use, so that `skatter --help` and workers start quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'skatter' has no attribute {name!r}")
    from importlib import import_module

    return getattr(import_module(f"skatter.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return __all__
