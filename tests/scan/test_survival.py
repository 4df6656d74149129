"""--time and --entry-time, from files."""

import numpy as np
import pandas as pd
import pytest

import skatter
from tests.cohorts import assert_same
from tests.dense_cox import random_survival


@pytest.fixture
def people(cohort):
    _, events, time, entry = random_survival(np.random.default_rng(0), 400, delayed=True)
    return cohort.people.assign(event=events, time=time, entry=entry)


@pytest.mark.parametrize("calibration", ["auto", "asymptotic"])
def test_a_scan_and_its_meta_analysis_equal_associate(scan, cohort, people, calibration):
    people.loc[:9, "time"] = np.nan
    options = {"traits": "event", "time": "time", "entry_time": "entry", "calibration": calibration}
    results = scan(pheno=people, out=cohort / "run", save_summaries=True, **options)
    null = skatter.fit_null(
        people.event, cohort.covariates, time=people.time, entry_time=people.entry, calibration=calibration
    )
    wanted = pd.concat(skatter.associate(cohort.gene(f"G{k}"), null) for k in range(4))
    assert_same(results, wanted, ["test", "n", "n_cases", "n_case_carriers", "mlog10p", "beta"], 1e-6)
    pooled = skatter.run_meta([cohort / "run"], tests="burden")
    assert list(pooled.statistic) == pytest.approx(list(results[results.test == "burden"].statistic))


def test_a_sheet_mixes_kinds_of_trait(scan, people):
    sheet = pd.DataFrame({"trait": ["qt", "event"], "time": [None, "time"], "entry_time": [None, "entry"]})
    both = scan(pheno=people, traits=None, trait_sheet=sheet)
    assert_same(
        both[both.trait == "event"], scan(pheno=people, traits="event", time="time", entry_time="entry")
    )
    assert_same(both[both.trait == "qt"], scan())


def test_dates_are_times(scan, people):
    dates = {
        name: (pd.Timestamp("2010-01-01") + pd.to_timedelta(people[name], "D")).astype(str)
        for name in ("time", "entry")
    }
    options = {"traits": "event", "time": "time", "entry_time": "entry", "calibration": "asymptotic"}
    assert_same(scan(pheno=people.assign(**dates), **options), scan(pheno=people, **options))


def test_those_who_are_never_at_risk_are_counted(scan, people, warned):
    people.loc[:4, "time"] = people.entry[:5]
    assert set(scan(pheno=people, traits="event", time="time", entry_time="entry").n) == {395}
    assert "5 of 400 end on or before their entry" in warned()


def test_numbered_names_keep_their_zeros(scan, people):
    table = people.assign(E09=people.event, E10=people.bt, T09=people.time, T10=people.time)
    assert set(scan(pheno=table, traits="E{09:10}", time="T{09:10}").trait) == {"E09", "E10"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"traits": "event,bt", "time": "time"}, "--time names 1 columns for 2 traits"),
        ({"traits": "event", "entry_time": "entry"}, "--entry-time needs --time"),
        ({"traits": "event", "trait_type": "survival"}, "trait event needs a time"),
        ({"traits": "time", "time": "time"}, "both a trait and a time"),
        ({"traits": "qt", "time": "time"}, "a binary trait is coded 0/1"),
        ({"traits": "event", "time": "qt"}, r"row \d+.*is negative"),
    ],
)
def test_a_mistake_is_one_clear_error(scan, people, options, message):
    with pytest.raises(skatter.InputError, match=message):
        scan(pheno=people, **options)


def test_a_binary_study_is_not_combined_with_a_survival_one(scan, cohort, people):
    for name, time in (("timed", "time"), ("plain", None)):
        scan(
            pheno=people[: 399 + bool(time)],
            traits="event",
            time=time,
            out=cohort / name,
            save_summaries=True,
        )
    with pytest.raises(skatter.InputError, match=r"binary in .*plain but survival in .*timed"):
        skatter.run_meta([cohort / "timed", cohort / "plain"])


@pytest.mark.parametrize("codes", [(0, 1, 2), (1, 2, 3), (0, 2, 0), ("alive", "stroke", "died")])
def test_competing_events_are_censored_once_the_event_is_named(scan, cohort, people, codes, caplog):
    censored, event, competing = codes
    status = np.where(people.event == 1, event, np.where(people.index % 3, censored, competing))
    options = {"pheno": people.assign(status=status), "traits": "status", "time": "time"}
    with pytest.raises(skatter.InputError, match="--event-codes"):
        scan(**options)
    wanted = scan(pheno=people, traits="event", time="time")
    assert_same(scan(**options, event_codes=event), wanted)
    assert f"= censored, {event} = event; the time scale is time, with everyone at risk from 0" in caplog.text
    sheet = pd.DataFrame({"trait": ["status"], "event_codes": [event]})
    assert_same(scan(**options, trait_sheet=sheet), wanted)
    null = skatter.fit_null(status, cohort.covariates, time=people.time, event_codes=event)
    assert_same(skatter.associate(cohort.gene("G0"), null), wanted[:3], ["n", "n_cases", "mlog10p"], 1e-6)


def test_a_time_that_only_events_have_draws_a_warning(scan, people, warned):
    scan(pheno=people.assign(time=people.time.where(people.index % 4 > 0)), traits="event", time="time")
    assert "lack a value" not in warned()
    scan(pheno=people.assign(time=people.time.where(people.event == 1)), traits="event", time="time")
    n_censored = (people.event == 0).sum()
    assert f"{n_censored} of the {n_censored} censored samples lack a value" in warned()
