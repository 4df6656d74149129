"""The YAML file given to --cluster."""

from collections.abc import Iterable
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

from skatter.errors import InputError
from skatter.io.folder import Location, opened

if TYPE_CHECKING:
    from distributed.deploy import Cluster

# A mapping from the YAML parser. Whoever reads a key checks its value.
Settings = dict[str, Any]
# A started cluster: what a Dask client connects to, and the client's options.
Connection: TypeAlias = "tuple[Cluster | str, dict[str, object]]"


def read_yaml(location: Location) -> list[Any]:
    """The documents of a YAML file, apart from empty ones."""
    import yaml

    with opened(location) as file:
        try:
            return [document for document in yaml.safe_load_all(file) if document is not None]
        except yaml.YAMLError as error:
            line = f", line {mark.line + 1}" if (mark := getattr(error, "problem_mark", None)) else ""
            raise InputError(
                f"{location}{line}: this is not valid YAML ({getattr(error, 'problem', 'bad encoding')})"
            ) from None


def check_keys(
    settings: object, place: str, *, required: Iterable[str] = (), optional: Iterable[str] = ()
) -> None:
    """Raise InputError unless `settings` is a mapping with the required keys and no unknown one."""
    known = [*required, *optional]
    if not isinstance(settings, dict):
        raise InputError(f"{place}: expected keys and values, such as {known[0]}")
    if unknown := [key for key in settings if key not in known]:
        raise InputError(f"{place}: there is no setting '{unknown[0]}'. The settings are {', '.join(known)}")
    if absent := [key for key in required if key not in settings]:
        raise InputError(f"{place}: the setting '{absent[0]}' is required")


def require_extra(module: str, extra: str) -> ModuleType:
    """Import an optional module, or say which of skatter's extras installs it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"--cluster needs skatter's '{extra}' extra: in its source folder, pip install '.[{extra}]'"
        ) from None
