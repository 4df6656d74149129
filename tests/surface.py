"""The public surface of whichever skatter is installed, as plain data."""

import inspect

import typer.main

import skatter
from skatter.cli.main import app


def commands():
    """Each command's flags, and the names of its arguments in order."""
    root = typer.main.get_command(app)
    return {
        name: {
            "arguments": [own.name for own in command.params if own.param_type_name == "argument"],
            "required": [own.name for own in command.params if own.required],
            "flags": {
                flag: "switch" if own.is_flag else "value"
                for own in command.params
                if own.param_type_name == "option"
                for flag in (*own.opts, *own.secondary_opts)
            },
        }
        for name, command in {"skatter": root, **root.commands}.items()
    }


def functions():
    """Each public function's parameters in order, with their kinds and defaults."""
    public = {name: getattr(skatter, name) for name in skatter.__all__}
    return {
        name: {own.name: _described(own) for own in inspect.signature(function).parameters.values()}
        for name, function in public.items()
        if inspect.isfunction(function)
    }


def _described(parameter):
    default = "required" if parameter.default is parameter.empty else repr(parameter.default)
    return [parameter.kind.name, default]
