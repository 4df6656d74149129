"""One half of a cohort's hits, looked up in the other half."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import skatter
from skatter import InputError
from skatter.cli.main import app


@pytest.fixture
def half(scan, cohort):
    """Scan a half, where every set is a hit."""

    def run(number, name, **options):
        usual = {"keep": cohort.people.IID[number::2], "calibration": "asymptotic", "hit_p": 1}
        return scan(out=cohort / name, **usual | options)

    return run


def test_effects_are_compared_and_pooled_and_absent_hits_are_listed(half, cohort, warned):
    first = half(0, "first", traits="qt,bt", tests="burden,skato")
    second = half(1, "second", tests="burden,skato", remove_sets="G3", save_summaries=True)
    found = skatter.replicate(cohort / "first", cohort / "second")
    assert found.status.value_counts().to_dict() == {"trait_absent": 4, "ok": 3, "set_absent": 1}
    assert "tests 3 of the 8 hits" in warned()
    found = found[found.status == "ok"].set_index("set")
    expected = second.set_index(["set", "test"]).p[list(zip(found.index, found.test))]
    np.testing.assert_array_equal(found.replication_p, expected)

    a, b = (
        run.query("trait == 'qt' and test == 'burden'").set_index("set").loc[found.index]
        for run in (first, second)
    )
    assert (found.direction == "same").tolist() == (np.sign(a.beta) == np.sign(b.beta)).tolist()
    variance = 1 / (a.se**-2 + b.se**-2)
    joint = variance * (a.beta / a.se**2 + b.beta / b.se**2)
    np.testing.assert_allclose(found.joint_beta, joint)
    np.testing.assert_allclose(found.joint_p, stats.chi2.sf(joint**2 / variance, 1))

    skatter.run_meta([cohort / "second"], tests="burden,hom-skato", out=cohort / "meta", report=False)
    with pytest.raises(InputError, match="second is one of the studies of the other run"):
        skatter.replicate(cohort / "second", cohort / "meta")
    arguments = ["replicate", str(cohort / "first"), str(cohort / "meta"), "--out"]
    CliRunner().invoke(app, [*arguments, str(cohort / "table.tsv")], catch_exceptions=False)
    written = pd.read_csv(cohort / "table.tsv", sep="\t").dropna(subset="replication_p")
    np.testing.assert_allclose(written.replication_p, found.replication_p, rtol=1e-4)
    assert "another kind of file" in str(
        CliRunner().invoke(app, [*arguments, str(cohort / "first/hits.tsv")]).exception
    )


def test_other_weights_give_no_joint_effect_and_the_same_people_are_refused(half, cohort, warned):
    half(0, "first", tests="omnibus")
    second = half(1, "second", tests="omnibus", weights="flat")
    found = skatter.replicate(cohort / "first", cohort / "second").sort_values("set")
    assert found.replication_p.tolist() == second.p[second.test == "omnibus"].tolist()
    assert found.direction.notna().all() and found.joint_beta.isna().all()
    assert "the weights are beta:1,25 and flat" in warned()
    with pytest.raises(InputError, match="analyse the same people"):
        skatter.replicate(cohort / "first", cohort / "first")
