"""The flags that come from a hit's carriers and missing calls, and the effect where most people carry."""

import numpy as np
import pandas as pd
import pytest

from tests.cohorts import Cohort

N = 2000


@pytest.fixture
def hits(scan, tmp_path):
    """Every gene raises the trait. G0 has nothing else to it, and the others each have one fault."""
    rng, made = np.random.default_rng(3), Cohort.make(tmp_path, n=N, genes=6)
    people = made.people.assign(
        site=rng.choice([*"abcde"], N), pc=rng.normal(size=N) + 12 * (np.arange(N) < 300)
    )
    shares = np.full((N, 6), 0.003)
    shares[:, 1] = 0.012 * (people.site == "b")
    shares[:, 2] = 0.015 * (people.pc > 6)
    shares[:, 3] = 0.006 * (people.age > 0.3)
    shares[:, 5] = 0.1
    made.genotypes = rng.binomial(2, shares.repeat(12, axis=1)).astype(float)
    made.people = people.assign(qt=(made.genotypes.sum(axis=1) + rng.standard_normal(N)).round(4))
    made.genotypes[np.flatnonzero(made.people.qt > made.people.qt.quantile(0.9))[:60], 48] = np.nan
    made.save().table("covar.tsv", made.people[["IID", "age", "sex", "site", "pc"]])
    scan(traits="qt", tests="burden", max_maf=0.5, weights="flat", hit_p=0.01, out=made / "run")
    return made, pd.read_csv(made / "run" / "hits.tsv", sep="\t").set_index("set").sort_index()


def test_each_fault_draws_its_own_flag(hits):
    flags = {"clustered_carriers", "older_carriers", "missing_calls_differ"}
    found = [" ".join(flags & set(str(text).split(","))) for text in hits[1]["flags"]]
    assert found == ["", *["clustered_carriers"] * 2, "older_carriers", "missing_calls_differ", ""]


def test_the_effect_is_per_allele_where_most_people_carry(hits):
    made, found = hits
    covariates = pd.get_dummies(made.people[["age", "sex", "site", "pc"]], dtype=float)
    design = np.column_stack([made.gene("G5").sum(axis=1), covariates])
    assert found.effect["G5"] == pytest.approx(np.linalg.lstsq(design, made.people.qt)[0][0])
    assert found.effect_kind.tolist() == ["difference"] * 5 + ["difference per allele"]
