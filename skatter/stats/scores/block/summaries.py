"""One model's summary of a mask, taken from a block's products so that a calibration need not redo it."""

from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array
from skatter.stats.distributions.covariance import DenseCovariance
from skatter.stats.models.model import Model
from skatter.stats.scores.block.block import TraitBlock
from skatter.stats.scores.block.products import Products
from skatter.stats.scores.summary import Summary


@dataclass(frozen=True)
class BlockSummaries:
    block: TraitBlock
    products: Products
    in_mask: Array  # masks x lanes x columns
    is_sound: Array  # masks x lanes: the block holds all of its columns, and each is informative

    def of(self, model: Model, mask: int) -> Summary | None:
        """Take one model's summary of a mask from the block, or None if it is not sound.

        Any of the model's traits that the block lacks has no scores.
        """
        lanes = {trait.number: lane for lane, trait in enumerate(self.block.traits) if trait.model is model}
        lane, products, covariates = min(lanes.values()), self.products, model.covariates
        if not self.is_sound[mask, lane]:
            return None
        columns = np.flatnonzero(self.in_mask[mask, lane])
        larger, smaller = np.maximum.outer(columns, columns), np.minimum.outer(columns, columns)
        sums = products.sums[:, lane].reshape(len(products.scores), -1)
        scores = np.full((len(columns), len(model.traits)), np.nan)
        scores[:, list(lanes)] = products.scores[np.ix_(columns, np.array([*lanes.values()]))]
        return Summary(
            scores,
            sums[np.ix_(columns, covariates.columns)] @ covariates.mixing,
            DenseCovariance(products.covariance[larger * (larger + 1) // 2 + smaller, lane]),
            np.ones(len(columns), bool),
        )
