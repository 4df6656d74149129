"""From a set's counted calls to its masks' columns, in every lane of a block."""

import math

import numpy as np
from scipy import sparse

from skatter.arrays import Array
from skatter.stats.distributions.covariance import Covariance, DenseCovariance, SparseCovariance
from skatter.stats.distributions.tridiagonal import LARGEST_UNBLOCKED
from skatter.stats.genotypes.calls import Calls
from skatter.stats.genotypes.collapsing import Collapsing
from skatter.stats.genotypes.columns import COMMON_OVERLAP, Columns, free_slots
from skatter.stats.genotypes.variants import VariantScores
from skatter.stats.models.model import Summary
from skatter.stats.scores.block.block import TraitBlock
from skatter.stats.scores.block.counting import BlockCalls, words_of
from skatter.stats.scores.block.entries import entries_of, lane_columns, pseudo_sums
from skatter.stats.scores.block.products import Products, lane_matrix, lane_rows, products_of, sparse_products
from skatter.stats.scores.mask import Mask
from skatter.stats.settings import Settings

# A column whose variance is below this share of its size may be explained by the covariates.
SUSPECT = 1e-6


class BlockColumns:
    """The columns of a set's masks for a block of traits. Arrays begin with masks x lanes.

    It leaves the set to a trait's model alone if the minor allele is not the store's, if the covariates may
    explain a column, or if the set is so large or common that BLAS is faster.
    """

    most_columns: float = LARGEST_UNBLOCKED

    def __init__(
        self,
        block: TraitBlock,
        counted: BlockCalls,
        members: Array,
        scores: VariantScores,
        settings: Settings,
    ) -> None:
        """`members` is masks x lanes x variants."""
        self.block, self.counted, self.scores, self.settings = block, counted, scores, settings
        collapsing = Collapsing(counted.counts, members, settings)
        is_single = collapsing.in_mask[:, :, : len(collapsing.single)].any(axis=0)
        n_entries = (is_single * counted.n_entries[:, collapsing.single]).sum(axis=1)
        is_large = (is_single.sum(axis=1) >= self.most_columns) | (
            n_entries > COMMON_OVERLAP * block.n_samples
        )
        self.is_alone: Array = is_large | (members & counted.is_special).any(axis=(0, 2))  # lanes
        if self.is_alone.any():
            collapsing = Collapsing(counted.counts, members & ~self.is_alone[:, None], settings)
        self.collapsing = collapsing
        self._entries = entries_of(counted, collapsing.single, words_of(collapsing.groups))
        self._products, variances = self._multiplied()
        self._features = collapsing.features(scores, pseudo_sums(self._entries).T)
        self._variances = variances.T / block.mean_variances[:, None]  # in an average person's
        sizes = np.maximum(self._products.squares.T / block.mean_variances[:, None], self._features.copies)
        self.is_alone |= (collapsing.in_mask & ~(self._variances > SUSPECT * sizes)).any(axis=(0, 2))

    def _multiplied(self) -> tuple[Products, Array]:
        """Find the products, and the scores' variances as columns x lanes."""
        products = products_of(self._entries, self.block.people, self.block.mixing)
        return products, products.variances

    def _covariance(self, chosen: Array, lane: int, low_rank: Array) -> Covariance:
        return DenseCovariance(lane_matrix(self._products, chosen, lane))

    def mask(self, number: int, lanes: slice) -> Mask:
        """Give a mask that is tested, under the model whose traits have these lanes."""
        lane, model = lanes.start, self.block.traits[lanes.start].model
        chosen = np.flatnonzero(self.collapsing.in_mask[number, lane])
        low_rank = self._products.low_rank[:, lane].reshape(len(self._products.scores), -1)[
            chosen, : model.rank
        ]
        scores, is_informative = self._products.scores[chosen, lanes], np.ones(len(chosen), bool)

        def gather(is_imputed: bool) -> Columns:
            places, slots = model.covariates.places, free_slots(model.n_samples)
            return Columns(
                model.n_samples, *lane_columns(self._entries, chosen, lane, is_imputed, places, slots)
            )

        def variants() -> Calls:
            return self.counted.among(model, np.flatnonzero(self.collapsing.members[number, lane]))

        summary = Summary(scores, low_rank, self._covariance(chosen, lane, low_rank), is_informative)
        return Mask(summary, self._features.take(chosen, lane), model, self.settings, gather, variants)


class UncollapsedColumns(BlockColumns):
    """Any number of variants as columns of their own. Few pairs share a carrier, so G'DG is kept sparse."""

    most_columns = math.inf

    def _multiplied(self) -> tuple[Products, Array]:
        products, self._places, self._values = sparse_products(
            self._entries, self.block.people, self.block.mixing
        )
        low_rank = products.low_rank.reshape(len(products.scores), *self.block.mixing.shape[1:])
        return products, products.squares - np.sum(low_rank**2, axis=1)

    def _covariance(self, chosen: Array, lane: int, low_rank: Array) -> Covariance:
        rows = lane_rows(
            self._places, self._values, np.bincount(chosen, minlength=len(self._products.scores)) > 0, lane
        )
        return SparseCovariance.of(sparse.csr_array(rows, (len(chosen), len(chosen))), low_rank)
