"""The manual and the Python API say what the declarations say."""

import inspect
import re

import pytest

import skatter
from skatter.options.declaration import declared
from skatter.options.reference import COMMANDS, MARKED, updated
from tests.cohorts import ROOT

FUNCTIONS = {"import": "import_genotypes", "scan": "run_scan", "meta": "run_meta"}
NOT_OPTIONS = {"genotypes", "studies", "out", "client"}


def test_the_manual_is_current():
    page = (ROOT / "docs" / "commands.md").read_text("utf-8")
    assert {found[2] for found in MARKED.finditer(page)} == set(COMMANDS)
    assert page == updated(page), "run `make reference`"


@pytest.mark.parametrize("command", FUNCTIONS)
def test_a_function_has_the_declared_options_and_defaults(command):
    parameters = inspect.signature(getattr(skatter, FUNCTIONS[command])).parameters
    options = list(declared(COMMANDS[command]))
    assert sorted(set(parameters) - NOT_OPTIONS) == sorted(option.name for option in options)
    for option in options:
        parameter = parameters[option.name]
        assert parameter.kind is parameter.KEYWORD_ONLY, option.name
        if parameter.default is not None:  # None stands for the declared default
            assert option.kind.parse(parameter.default, option.flag) == option.default, option.name


@pytest.mark.parametrize("name", [*FUNCTIONS.values(), "open_genotypes", "read_results", "plot"])
def test_a_docstring_describes_every_parameter(name):
    function = getattr(skatter, name)
    section = inspect.getdoc(function).partition("\nParameters\n")[2].partition("\nReturns\n")[0]
    headings = re.findall(r"^(\w[\w, ]*?)(?: :.*)?$", section, re.MULTILINE)
    assert set(", ".join(headings).split(", ")) == set(inspect.signature(function).parameters)
