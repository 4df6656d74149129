"""The manual and the Python API say what the declarations say."""

import inspect
import re

import pytest

import skatter
from skatter.options.declaration import declared
from skatter.options.reference import COMMANDS, MARKED, updated
from tests.cohorts import ROOT, command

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


@pytest.mark.parametrize("name", ["PC{10:1}", "PC{5:4}", "PC{1:}", "PC{:3}"])
def test_a_reversed_or_empty_range_is_an_error(scan, name):
    with pytest.raises(skatter.InputError, match=rf"--covariates: the range in {re.escape(name)} is empty"):
        scan(covariates=f"age,{name}")


def test_an_empty_value_draws_a_warning(cohort):
    done = command(*cohort.arguments("run", "--regions", "", "--covariates", "", "--dry-run"))
    assert "warning: --regions is empty" in done.stderr and "--covariates is empty" not in done.stderr
