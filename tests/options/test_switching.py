import re

import pytest

import skatter
from skatter.cli.main import app
from skatter.cli.switching import IN_THE_MANUAL, OTHERS, TABLE, updated
from tests import surface
from tests.cohorts import ROOT


def test_the_manuals_table_is_current():
    page = (ROOT / "docs" / "switching.md").read_text("utf-8")
    assert TABLE.search(page) and page == updated(page), (
        "run python -m skatter.cli.switching docs/switching.md"
    )


def test_every_answer_names_flags_that_a_scan_has():
    answers = " ".join([*(row.skatter for row in IN_THE_MANUAL), *OTHERS])
    named = set(re.findall(r"--[\w-]+", re.sub(r"\(for .*?\)", "", answers)))
    assert named - set(surface.commands()["scan"]["flags"]) == set()


@pytest.mark.parametrize(
    ("typed", "answers"),
    [
        (
            "--step 2 --bgen a --phenoFile p --bt --bsize 400 --out o",
            "For --step: --loco auto .* For --bgen: the genotype files, with no flag. "
            "For --phenoFile: --pheno. For --bt: detected.* For --bsize: not needed, since",
        ),
        ("scan a --sampleIDColinphenoFile=IID --groupFile=g", "File: --id-column. For --groupFile: --sets$"),
        ("scan a --out o --step=1", "For --step: --loco auto"),
        ("scan a --out o --joint minp,acat", "For --joint: --tests omnibus"),
        ("scan a --build-mask sum", r"--tests burden-max \(for --build-mask max\), or .* --weights flat"),
        ("import --bed a", "For --bed: the genotype files"),
    ],
)
def test_each_flag_typed_by_habit_is_answered(typed, answers):
    with pytest.raises(skatter.InputError, match=answers):
        app(typed.split(), standalone_mode=False)


@pytest.mark.parametrize("own", ["--window 10 --step 2", "--window 10 --missing --bt", "--window 10 --joint"])
def test_skatters_own_flags_and_values_reach_the_scan(own):
    with pytest.raises(skatter.InputError, match="absent"):
        app(f"scan {own} absent.bed --dry-run".split(), standalone_mode=False)
