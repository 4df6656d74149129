"""A block of traits gives each one what it gets alone."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from skatter.io.tables.covariate_table import CovariateTable
from skatter.io.tables.covariates import Covariate
from skatter.options.scan import ModelOptions
from skatter.scan.worker.testing import findings_alone
from skatter.stats.genotypes.calls import Calls
from skatter.stats.genotypes.quality import IN_MALES
from skatter.stats.genotypes.variants import Variants
from skatter.stats.genotypes.weights import Weights
from skatter.stats.models.mixed.families import Families
from skatter.stats.models.model import Observations
from skatter.stats.models.registry import model_for
from skatter.stats.scores.block.block import TraitBlock, traits_a_block
from skatter.stats.scores.block.counting import BlockCalls
from skatter.stats.scores.block.masks import BlockMasks
from skatter.stats.settings import Settings
from tests import dense
from tests.cohorts import random_genotypes

N = 300
SIBLINGS = sparse.csr_array(sparse.kron(sparse.eye_array(N // 3), 0.5 + 0.5 * np.eye(3)))


def random_models(rng, count, relatives=False):
    """Of both kinds, each with its own samples and covariates."""
    covariates = {
        "age": Covariate(rng.normal(50, 9, N)),
        "site": Covariate(1.0 * rng.integers(0, 3, N), [*"abc"]),
    }
    table, models = CovariateTable(covariates, N), []
    for k in range(count):
        people, is_related = np.flatnonzero(rng.random(N) < rng.uniform(0.5, 1.1)), relatives and k % 3 < 2
        values = (rng.standard_normal(N) + rng.standard_normal(N // 3).repeat(3))[people]
        observed = Observations(
            table.design([["age", "site"], ["site"], []][k % 3], people),
            {f"t{k}": 1.0 * (values > 0.7) if k % 2 else values},
            families=Families.of(SIBLINGS[people][:, people]) if is_related else None,
        )
        kind = model_for("binary" if k % 2 else "quantitative", relatives=is_related)
        models.append(kind.fit(observed, ModelOptions(calibration="asymptotic"))[0])
    return models


def in_block(models, calls, masks, limit, weights, settings, haploid=None):
    block = TraitBlock.of(models)
    counted = BlockCalls.of(block, calls, haploid)
    members = [own & counted.counts.within(limit) for own in masks]
    return BlockMasks(block, counted, members, weights, settings).results()


@given(
    st.integers(0, 2**32),
    st.sampled_from([0, 3, 8]),
    st.sampled_from([Weights(), Weights("given"), Weights("flat", times_given=True)]),
    st.booleans(),
    st.booleans(),
)
def test_a_block_agrees_with_each_trait_alone(seed, collapse, rule, relatives, dosages):
    rng = np.random.default_rng(seed)
    genotypes = random_genotypes(rng, N, 25, missing=0.03, flipped=0.02)
    calls = Calls.of_matrix(genotypes * rng.uniform(0.6, 1, genotypes.shape) ** dosages)
    models, weights, limit = random_models(rng, 3, relatives), rng.random(25), rng.choice([0.03, 0.2])
    masks, settings = (
        [rng.random(25) < share for share in (0.1, 0.5, 1)],
        Settings(weights=rule, collapse_mac=collapse, min_mac=4),
    )
    in_whom, male = IN_MALES * (rng.random(25) < 0.3), 1.0 * (rng.random(N) < 0.5)
    found = in_block(models, calls, masks, limit, weights, settings, (in_whom, male))
    for k, model in enumerate(models):
        own = model.covariates.restrict(calls)
        variants = Variants.of(own, weights, None, (in_whom, male[model.covariates.people]))
        members = [mask & variants.counts.within(limit) for mask in masks]
        (alone,) = findings_alone(variants, members, model, [0], settings, [settings.tests] * 3)
        for mask, (counts, outcomes) in enumerate(alone):
            if not found.is_left[k, mask].any():
                np.testing.assert_allclose(found.counts[k, mask], np.array(counts, float))
                assert {own.status for own in outcomes} == {found.statuses[k, mask]}
                wanted = [[own.log_p, own.statistic, own.beta, own.se] for own in outcomes]
                np.testing.assert_allclose(found.numbers[k, mask, :, :4], wanted, 1e-6, 1e-8)


@pytest.mark.parametrize("relatives", [False, True])
def test_a_trait_gets_the_same_digits_in_any_block(relatives):
    rng = np.random.default_rng(1)
    genotypes = random_genotypes(rng, N, 60, flipped=0)
    models, masks = random_models(rng, 64, relatives), [rng.random(60) < 0.3, np.ones(60, bool)]
    given = (
        Calls.of_matrix(genotypes * rng.uniform(0.6, 1, genotypes.shape)),
        masks,
        0.05,
        np.ones(60),
        Settings(collapse_mac=4),
    )
    together = in_block(models, *given)
    assert np.isfinite(together.numbers[..., 0]).all() and not together.is_left.any()
    for chosen in ([0], [63], [5, 40, 2], range(63, 40, -1)):
        apart = in_block([models[k] for k in chosen], *given)
        np.testing.assert_array_equal(apart.numbers, together.numbers[list(chosen)])
        np.testing.assert_array_equal(apart.counts, together.counts[list(chosen)])


def test_a_scan_of_many_traits_matches_the_dense_twin(scan, cohort):
    rng = np.random.default_rng(2)
    values = np.where(rng.random((400, 70)) < rng.uniform(0, 0.4, 70), np.nan, rng.standard_normal((400, 70)))
    pheno = pd.DataFrame(values).add_prefix("t").assign(IID=cohort.people.IID)
    options = {"traits": None, "max_maf": 0.1, "collapse_mac": 3, "calibration": "asymptotic"}
    results = scan(pheno=pheno, **options).set_index(["trait", "set", "test"])
    for k in (0, 39, 40, 69):
        has = ~np.isnan(values[:, k])
        twin, (columns, _, maf) = (
            dense.Model(values[has, k], cohort.covariates[has]),
            dense.prepare(cohort.gene("G1")[has], 0.1, 3),
        )
        weighted = columns * dense.beta_weights(maf)
        assert results.p[f"t{k}", "G1", "burden"] == pytest.approx(
            twin.burden(weighted.sum(axis=1)), rel=1e-8
        )
        assert results.p[f"t{k}", "G1", "skat"] == pytest.approx(twin.skat(weighted), rel=1e-5)


def test_blocks_are_even_and_shrink_for_large_cohorts():
    assert [traits_a_block(n, 200_000) for n in (1, 64, 100, 1000)] == [8, 64, 56, 64]
    assert traits_a_block(1000, 500_000) == 32
