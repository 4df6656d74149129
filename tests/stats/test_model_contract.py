"""What every model must satisfy. A newly registered one is checked with no change here."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import sparse

from skatter.io.tables.covariate_table import CovariateTable
from skatter.io.tables.covariates import Covariate
from skatter.options.scan import ModelOptions
from skatter.stats.distributions import covariance
from skatter.stats.genotypes.calls import Calls
from skatter.stats.models.linear import LinearModel
from skatter.stats.models.mixed.families import Families
from skatter.stats.models.model import TIME, Observations
from skatter.stats.models.registry import MIXED_MODELS, MODELS
from tests.cohorts import random_genotypes

N = 300
SIBLINGS = sparse.csr_array(sparse.kron(sparse.eye_array(N // 3), 0.5 + 0.5 * np.eye(3)))
AGE = np.random.default_rng(0).uniform(0, 2, N)


@dataclass(frozen=True)
class DoubtfulModel(LinearModel):
    """Overrides `gram` alone, as an outside author might."""

    def gram(self, columns):
        return 1.2 * super().gram(columns)


def fitted(kind, relatives=False):
    rng = np.random.default_rng(1)
    values = AGE + rng.standard_normal(N) + rng.standard_normal(N // 3).repeat(3)
    is_binary = kind.count_cases(np.arange(2.0)) is not None
    observed = Observations(
        CovariateTable({"age": Covariate(AGE)}, N).design(["age"], np.arange(N)),
        {"trait": 1.0 * (values > 2) if is_binary else values.round() if "ordinal" in kind.kind else values},
        families=Families.of(SIBLINGS) if relatives else None,
        columns={TIME: rng.exponential(1, N)},
    )
    return kind.fitted(observed, ModelOptions(calibration="carriers"))[0]


@pytest.fixture(
    scope="module",
    params=[*MODELS.values(), *MIXED_MODELS.values(), DoubtfulModel],
    ids=lambda kind: kind.__name__,
)
def model(request):
    return fitted(request.param, request.param in MIXED_MODELS.values())


def columns_of(genotypes):
    return Calls.of_matrix(genotypes).imputed(np.arange(genotypes.shape[1]))


GENOTYPES = random_genotypes(np.random.default_rng(2), N, 12, missing=0, flipped=0)
COLUMNS = columns_of(GENOTYPES)


def test_the_covariance_is_symmetric_and_never_negative(model):
    matrix = model.summarise(COLUMNS).covariance.matrix
    assert matrix == pytest.approx(matrix.T) and np.linalg.eigvalsh(matrix)[0] > -1e-9 < np.trace(matrix)


def test_a_summary_is_linear_in_the_genotypes(model):
    mixing = np.random.default_rng(3).random((12, 2)) / 12
    whole, mixed = model.summarise(COLUMNS), model.summarise(columns_of(GENOTYPES @ mixing))
    assert mixed.scores == pytest.approx(mixing.T @ whole.scores)
    assert mixed.covariance.matrix == pytest.approx(mixing.T @ whole.covariance.matrix @ mixing)


def test_a_covariate_has_no_score(model):
    assert model.summarise(columns_of(AGE[:, None] / 2)).scores == pytest.approx(0, abs=1e-3)


def test_every_shortcut_agrees_with_gram(model, monkeypatch):
    gram = model.gram(COLUMNS)
    assert model.gram_diagonal(COLUMNS) == pytest.approx(gram.diagonal())
    if weights := model.block_weights:
        matrix = np.diag(weights.diagonal if len(weights.diagonal) else np.ones(N))
        if weights.between is not None:
            matrix += (weights.between + weights.between.T).toarray()
        assert GENOTYPES.T @ matrix @ GENOTYPES == pytest.approx(gram)
    dense = model.summarise(COLUMNS).covariance.matrix
    monkeypatch.setattr(covariance, "DENSE_LIMIT", 2)
    assert model.summarise(COLUMNS).covariance.times(np.eye(12)) == pytest.approx(dense)


def test_a_stored_model_gives_the_same_summary(model):
    stored = type(model).from_arrays(model.to_arrays(), model.covariates)
    before, after = model.summarise(COLUMNS), stored.summarise(COLUMNS)
    assert after.scores == pytest.approx(before.scores, abs=1e-12)
    assert after.covariance.matrix == pytest.approx(before.covariance.matrix, abs=1e-12)


def test_only_a_model_that_a_block_would_misread_is_kept_out_of_it(model):
    assert (model.block_weights is None) == isinstance(model, DoubtfulModel)
