import os
import shlex

import pytest
import typer.main
from typer.testing import CliRunner

from skatter.cli import examples
from skatter.cli.main import app
from skatter.stats.association.registry import JOINT_TESTS, TESTS
from skatter.stats.meta.association import META_TESTS
from tests.cohorts import command

ROOT = typer.main.get_command(app)


@pytest.mark.parametrize("name", ROOT.commands)
def test_help_has_an_example_that_parses_and_no_python_types(name):
    text = CliRunner().invoke(app, [name, "--help"], env={"COLUMNS": "200"}).output
    assert examples.EXAMPLES[name] in text
    assert not [own for own in ("<bool>", "<str>", "<list", "<int", "<float") if own in text]
    parsed = ROOT.commands[name].make_context(name, shlex.split(examples.EXAMPLES[name])[2:])
    assert set(parsed.params) == {parameter.name for parameter in ROOT.commands[name].params}


def test_help_lists_every_test():
    own = {
        name
        for name, test in TESTS.items()
        if getattr(test.run, "func", test.run).__module__.startswith("skatter")
    }
    assert set(examples.SCAN_TESTS) == {*own, *JOINT_TESTS, "cauchy", "omnibus"}
    assert set(examples.META_TESTS) == {*META_TESTS, "omnibus"}
    assert "staar-o" in CliRunner().invoke(app, ["scan", "--help"], env={"COLUMNS": "200"}).output


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("car", ["carriers"]),
        ("scan x --kins", ["--kinship"]),
        ("scan --tests skat,acat", ["skat,acat-v", "skat,acat-o"]),
    ],
)
def test_a_shell_completes_commands_flags_and_tests(typed, offered):
    shell = {"_SKATTER_COMPLETE": "complete_bash", "COMP_WORDS": f"skatter {typed}"}
    assert command(env=os.environ | shell | {"COMP_CWORD": str(len(typed.split()))}).stdout.split() == offered
