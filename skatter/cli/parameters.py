"""From declared options to the parameters of a command."""

import inspect
import logging
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, TypeVar

import typer
from typer.core import TyperCommand, TyperGroup

from skatter.errors import InputError
from skatter.options.declaration import Group, Option, declared
from skatter.options.values import EXPRESSIONS, FILES, FILES_OR_RULE, as_list

logger = logging.getLogger(__name__)

Command = TypeVar("Command", bound=Callable[..., None])

Genotypes = Annotated[
    list[str],
    typer.Argument(help="Stores, or .bed, .pgen, .bgen, VCF, BCF or VCF Zarr files.", show_default=False),
]
RunDirectory = Annotated[str, typer.Argument(metavar="DIR", help="A run folder.", show_default=False)]


def option(text: str, metavar: str | None = None, default: str | bool = False) -> Any:
    """Declare to typer an option that only the command line has."""
    return typer.Option(help=text, metavar=metavar, show_default=default)


def completer(names: Sequence[str]) -> Callable[[str], list[str]]:
    """Make a shell's completer for the last name of a comma-separated list."""

    def complete(incomplete: str) -> list[str]:
        before = incomplete[: incomplete.rfind(",") + 1]
        return [before + name for name in names if (before + name).startswith(incomplete)]

    return complete


def _parameter(option: Option, tests: Sequence[str]) -> inspect.Parameter:
    """The annotated parameter from which typer builds a declared option."""
    kind = option.kind
    flag = f"{option.flag}/--no-{option.flag[2:]}" if option.default is True else option.flag
    described = typer.Option(
        flag,
        help=option.help,
        metavar=kind.metavar,
        rich_help_panel=option.panel,
        show_default=option.shown_default or False,
        autocompletion=completer(tests) if option.name == "tests" else None,
    )
    value_type = bool if kind.typed_as is bool else list[str] | None if kind.adds else kind.typed_as | None
    return inspect.Parameter(
        option.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=option.default if kind.typed_as is bool else None,
        annotation=Annotated[value_type, described],
    )


def taking(group: type[Group], tests: Sequence[str] = ()) -> Callable[[Command], Command]:
    """Decorate a command, so that typer sees its `**given` as a parameter for each declared option."""

    def declare(command: Command) -> Command:
        *arguments, _ = inspect.signature(command).parameters.values()
        parameters = [*arguments, *(_parameter(each, tests) for each in declared(group))]
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return declare


def merged(group: type[Group], given: Mapping[str, object]) -> dict[str, object]:
    """The values that typer parsed, with the repeats of each option joined into one list."""
    values = dict(given)
    for option in declared(group):
        if option.kind.adds:
            repeats = given[option.name] if isinstance(given[option.name], list) else []
            whole = option.kind in (FILES, FILES_OR_RULE, EXPRESSIONS)
            assert isinstance(repeats, list)
            items = repeats if whole else [item for repeat in repeats for item in as_list(repeat)]
            values[option.name] = items if repeats else None
            # A script's unset variable does this. Where the default is None, an empty list is a choice.
            if option.default is not None and not whole and not all(map(as_list, repeats)):
                logger.warning(f"{option.flag} is empty, and is passed over")
    return values


def _without_python_types(parameters: list[Any]) -> list[Any]:
    """Else --help has <bool> beside a flag, and the like."""
    for parameter in parameters:
        if parameter.param_type_name == "argument":
            parameter.display_type_rich = lambda ctx: None
        elif parameter.metavar is None:
            parameter.metavar = "" if parameter.is_flag else "VALUE"
    return parameters


class PlainGroup(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_python_types(super().get_params(ctx))


class StrictCommand(TyperCommand):
    """Refuses two values for an option that takes one, where the last would win in silence."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if not ctx.resilient_parsing:
            _, _, in_order = self.make_parser(ctx).parse_args(list(args))
            for parameter, count in Counter(in_order).items():
                if count > 1 and not parameter.multiple and not getattr(parameter, "is_flag", False):
                    raise InputError(f"{parameter.opts[0]} takes one value, and is given {count} times")
        return super().parse_args(ctx, args)

    def get_params(self, ctx: Any) -> list[Any]:
        return _without_python_types(super().get_params(ctx))
