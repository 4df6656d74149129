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
from skatter.stats.association.registry import run_tests
from skatter.stats.genotypes.calls import Calls
from skatter.stats.genotypes.collapsing import stacked
from skatter.stats.genotypes.quality import IN_MALES
from skatter.stats.genotypes.variants import Variants, VariantScores
from skatter.stats.genotypes.weights import Weights
from skatter.stats.models.mixed.families import Families
from skatter.stats.models.model import Observations
from skatter.stats.models.registry import model_for
from skatter.stats.scores.alone import ModelMasks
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


def in_block(models, calls, masks, limit, scores, settings, haploid=None):
    block = TraitBlock.of(models)
    counted = BlockCalls.of(block, calls, haploid)
    members = stacked([mask & counted.counts.within(limit) for mask in masks])
    return BlockMasks(block, counted, members, scores, settings)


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
    models, limit = random_models(rng, 3, relatives), rng.choice([0.03, 0.2])
    scores = VariantScores(rng.random(25), rng.random((25, 2)), 30 * rng.random((25, 1)))
    masks = [rng.random(25) < share for share in (0.1, 0.5, 1)]
    settings = Settings(("burden", "skat", "skato", "burden-max"), rule, collapse_mac=collapse, min_mac=4)
    in_whom, male = IN_MALES * (rng.random(25) < 0.3), 1.0 * (rng.random(N) < 0.5)
    together = in_block(models, calls, masks, limit, scores, settings, (in_whom, male))
    (numbers, stands), counts = together.normal_results(), together.counts()
    for lane in np.flatnonzero(~together.is_alone[:3]).tolist():
        model = models[lane]
        variants = Variants.of(
            model.covariates.restrict(calls), scores, (in_whom, male[model.covariates.people])
        )
        alone = ModelMasks(
            variants, [mask & variants.counts.within(limit) for mask in masks], model, settings
        )
        for k in range(3):
            np.testing.assert_allclose(counts[k, lane], np.array(alone.counts(k), float))
            if isinstance(mask := alone.mask(k), str):
                assert mask == together.collapsing.statuses[k, lane]
                continue
            assert_same_mask(together.mask(k, slice(lane, lane + 1)), mask)
            outcomes = run_tests(mask, {0: settings.tests})[0]
            wanted = np.array([[each.log_p, each.statistic, each.beta, each.se] for each in outcomes])
            np.testing.assert_allclose(
                numbers[k, lane, stands[k, lane], :4], wanted[stands[k, lane]], 1e-6, 1e-8
            )


def assert_same_mask(first, second):
    def arrays(mask):
        genotypes = mask.columns, mask.called, mask.variants().carriers
        summary = mask.summary.scores, mask.summary.low_rank, mask.summary.covariance.matrix
        return [
            *(columns.sparse().toarray() for columns in genotypes),
            *summary,
            *vars(mask.features).values(),
        ]

    for found, wanted in zip(arrays(first), arrays(second), strict=True):
        np.testing.assert_allclose(found, wanted, 1e-9, 1e-10)


@pytest.mark.parametrize("relatives", [False, True])
def test_a_trait_gets_the_same_digits_in_any_block(relatives):
    rng = np.random.default_rng(1)
    genotypes = random_genotypes(rng, N, 60, flipped=0)
    models, masks = random_models(rng, 64, relatives), [rng.random(60) < 0.3, np.ones(60, bool)]
    given = (
        Calls.of_matrix(genotypes * rng.uniform(0.6, 1, genotypes.shape)),
        masks,
        0.05,
        VariantScores.blank(60),
        Settings(collapse_mac=4),
    )
    together = in_block(models, *given)
    numbers, stands = together.normal_results()
    assert np.isfinite(numbers[..., 0]).all() and stands.all()
    for chosen in ([0], [63], [5, 40, 2], list(range(63, 40, -1))):
        apart = in_block([models[k] for k in chosen], *given)
        np.testing.assert_array_equal(apart.normal_results()[0][:, : len(chosen)], numbers[:, chosen])
        np.testing.assert_array_equal(apart.counts()[:, : len(chosen)], together.counts()[:, chosen])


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


def test_only_the_mask_in_which_someone_has_no_call_leaves_burden_max_to_its_trait():
    rng = np.random.default_rng(3)
    genotypes = random_genotypes(rng, N, 20, missing=0, flipped=0)
    genotypes[:10, :10] = np.nan
    masks, settings = [np.arange(20) < 10, np.arange(20) < 20], Settings(("burden-max",))
    given = Calls.of_matrix(genotypes), masks, 0.5, VariantScores.blank(20), settings
    stands = in_block(random_models(rng, 2), *given).normal_results()[1]
    assert stands[:, :2, 0].tolist() == [[False, False], [True, True]]
