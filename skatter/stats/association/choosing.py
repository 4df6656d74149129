"""From the names in --tests to the rows that each mask gets."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from skatter.errors import InputError
from skatter.options.scan import DEFAULT_TESTS, AssociationOptions, QualityOptions
from skatter.stats.association.registry import EXPOSURE, JOINT_TESTS, SCORES, TESTS
from skatter.stats.genotypes.weights import Weights
from skatter.stats.settings import CAUCHY, OMNIBUS, SET_TESTS, Settings


class Analysis(NamedTuple):
    """What else is asked for, which decides the tests that there are."""

    has_scores: bool = False
    has_exposure: bool = False
    is_joint: bool = False

    def has(self, need: str) -> bool:
        return {"": True, SCORES: self.has_scores, EXPOSURE: self.has_exposure}[need]


def needing(need: str) -> list[str]:
    """Name the tests that need SCORES, or an EXPOSURE."""
    return [name for name, test in TESTS.items() if test.needs == need]


def chosen_tests(names: Sequence[str], known: Iterable[str], not_in_all: Collection[str] = ()) -> list[str]:
    """The names, checked, with `all` spelled out."""
    known = list(known)
    every = [test for test in known if test not in not_in_all]
    wanted = [test for name in names for test in (every if name.lower() == "all" else [name.lower()])]
    for name in wanted or [""]:
        if name not in known:
            raise InputError(f"--tests: there is no test '{name}'. Choose from {', '.join(known)}, or all")
    return list(dict.fromkeys(wanted))


def _joint_rows(names: Sequence[str]) -> tuple[str, ...]:
    if tuple(names) == DEFAULT_TESTS:
        return tuple(JOINT_TESTS)
    if others := [name for name in names if name.lower() in {*TESTS, OMNIBUS} - set(JOINT_TESTS)]:
        raise InputError(f"--joint has the tests {', '.join(JOINT_TESTS)} and {CAUCHY}, but not {others[0]}")
    tests = chosen_tests(names, [*JOINT_TESTS, CAUCHY])
    return (*JOINT_TESTS, CAUCHY) if tests == [CAUCHY] else tuple(tests)


def rows_for(
    names: Sequence[str], characteristics: Sequence[str] = (), analysis: Analysis = Analysis()
) -> tuple[str, ...]:
    """The tests that get a row: those named, and the components that explain them."""
    if analysis.is_joint:
        return _joint_rows(names)
    if tuple(names) == DEFAULT_TESTS:
        names = (
            *names,
            *(name for name, test in TESTS.items() if test.is_default and analysis.has(test.needs)),
        )
    if others := [name for name in names if name.lower() in JOINT_TESTS and name.lower() not in TESTS]:
        raise InputError(f"the test {others[0]} needs --joint")
    not_in_all = [name for name, test in TESTS.items() if not (test.in_all and analysis.has(test.needs))]
    tests = chosen_tests(names, [*TESTS, *SET_TESTS], [*not_in_all, OMNIBUS])
    if not analysis.has_exposure and (others := [name for name in tests if name in needing(EXPOSURE)]):
        raise InputError(f"the test {others[0]} needs an exposure: name its column with --interaction")
    if OMNIBUS in tests:
        tests = [*DEFAULT_TESTS, *tests]
    if tests == [CAUCHY]:
        tests.insert(0, "skato")
    tests += [part for name in tests if name in TESTS for part in TESTS[name].parts]
    if "mist-mean" in tests:
        tests += [f"mist-mean:{name}" for name in characteristics]
    return tuple(dict.fromkeys(tests))


def settings_for(
    options: AssociationOptions,
    quality: QualityOptions,
    analysis: Analysis,
    weights: Weights,
    characteristics: Sequence[str],
    seed: int,
    score_names: Sequence[str] = (),
) -> Settings:
    return Settings(
        rows_for(options.tests, characteristics, analysis),
        weights,
        options.rho,
        options.collapse_mac,
        options.min_mac,
        options.rare_maf,
        options.kernel,
        tuple(characteristics),
        seed,
        quality=quality,
        is_joint=analysis.is_joint,
        score_names=tuple(score_names) if OMNIBUS in map(str.lower, options.tests) else (),
    )
