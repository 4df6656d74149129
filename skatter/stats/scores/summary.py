"""What every test works from: the scores U of some columns, and their covariance V."""

from dataclasses import dataclass

from skatter.arrays import Array
from skatter.stats.distributions.covariance import Covariance

# A variance below this share of what it was has been explained away.
EXPLAINED = 1e-9


@dataclass(frozen=True)
class Summary:
    scores: Array  # columns x traits
    low_rank: Array  # columns x covariates: V = G'DG - low_rank low_rank'
    covariance: Covariance
    informative: Array  # False for a column that the covariates explain

    def take(self, chosen: Array) -> "Summary":
        if len(chosen) == len(self.scores):
            return self
        parts = self.scores[chosen], self.low_rank[chosen], self.covariance.take(chosen)
        return Summary(*parts, self.informative[chosen])
