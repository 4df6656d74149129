"""How an option is declared, and how declarations are read.

Options are the fields of small frozen dataclasses, one for each concern. A command's options are a
dataclass of such groups, so that a function can be given only the group that it needs.
"""

from collections.abc import Iterator, Mapping
from dataclasses import Field, dataclass, field, fields, is_dataclass
from typing import Any, ClassVar, Protocol, TypeVar

from skatter.errors import InputError
from skatter.options.values import Kind

Value = TypeVar("Value")


class Group(Protocol):
    """A dataclass whose fields are options, or other groups."""

    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]


SomeGroup = TypeVar("SomeGroup", bound=Group)


@dataclass(frozen=True)
class Option:
    """One option's declaration."""

    name: str
    panel: str  # its heading in --help and in the manual
    kind: Kind
    default: object
    help: str
    default_in_words: str | None
    affects_results: bool  # if so, a run resumes only while it stays the same

    @property
    def flag(self) -> str:
        return flag_of(self.name)

    @property
    def shown_default(self) -> str | None:
        """The default as --help and the manual show it, or None if there is nothing to show."""
        if self.default_in_words or self.kind.typed_as is bool or self.default in (None, ()):
            return self.default_in_words
        values = self.default if isinstance(self.default, tuple) else (self.default,)
        return ",".join(f"{value:g}" if isinstance(value, float) else str(value) for value in values)


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def option(
    kind: Kind, default: Value, help: str, in_words: str | None = None, *, affects_results: bool = True
) -> Value:
    """Declare a field of a group. `in_words` describes a default that depends on the inputs."""
    declared = {"kind": kind, "help": help, "default_in_words": in_words, "affects_results": affects_results}
    return field(default=default, metadata=declared)


def declared(group: type[Group]) -> Iterator[Option]:
    """Every option of a group and of the groups in it."""
    for member in fields(group):
        if member.metadata:
            yield Option(member.name, getattr(group, "PANEL", ""), default=member.default, **member.metadata)
        elif isinstance(member.type, type) and is_dataclass(member.type):
            yield from declared(member.type)


def values_of(options: Group) -> dict[str, object]:
    """The options' values by name, whichever group each is in."""
    values: dict[str, object] = {}
    for member in fields(options):
        value = getattr(options, member.name)
        values |= {member.name: value} if member.metadata else values_of(value)
    return values


def parse(group: type[SomeGroup], given: Mapping[str, object]) -> SomeGroup:
    """Check what the user gave, and put it in one form. None stands for an option's default."""
    values = {}
    for member in fields(group):
        if isinstance(member.type, type) and is_dataclass(member.type):
            values[member.name] = parse(member.type, given)
        elif given.get(member.name) is not None:
            values[member.name] = member.metadata["kind"].parse(given[member.name], flag_of(member.name))
    return group(**values)


def _is_given(options: Group, name: str) -> bool:
    value = getattr(options, name)
    return value is not None and value is not False and not (isinstance(value, tuple) and not value)


def refuse_both(options: Group, first: str, second: str) -> None:
    """Raise InputError if both of two options are given."""
    if _is_given(options, first) and _is_given(options, second):
        raise InputError(f"give {flag_of(first)} or {flag_of(second)}, not both")


def require_with(options: Group, name: str, needed: str) -> None:
    """Raise InputError if the option `name` is given without the option `needed`."""
    if _is_given(options, name) and not _is_given(options, needed):
        raise InputError(f"{flag_of(name)} needs {flag_of(needed)}")
