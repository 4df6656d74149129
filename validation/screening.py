"""Millions of null tests in minutes.

Under the model, genotypes are independent of traits and covariates, so dealing a gene's genotypes to
the samples in a new order is a new null test, against the same fitted model. One matrix product gives
the scores of thousands of deals. Only the deals that rank highest on a rough statistic can be
significant, so only they go through skatter itself; the others count as not significant.
"""

from collections import Counter

import numpy as np
from scipy import stats

from skatter.stats.distributions.covariance import whitening


class Deals:
    """Random orders of one cohort."""

    def __init__(self, model, count, rng):
        self.model, n = model, model.n_samples
        self.orders = rng.permuted(np.tile(np.arange(n, dtype=np.int32), (count, 1)), axis=1)
        self.residuals = np.ascontiguousarray(model.residuals[:, 0].astype(np.float32)[self.orders].T)

    def scores(self, columns):
        """Columns x deals."""
        return (columns.sparse().T.astype(np.float32) @ self.residuals).astype(float)

    def dealt(self, calls, deal):
        return calls.renumbered(self.orders[deal], calls.n_samples)


def mixtures(weighted, rhos=(0, 0.1, 1)):
    squares = np.sum(weighted**2, axis=0)
    burdens = weighted.sum(axis=0) ** 2
    return [(1 - rho) * squares + rho * burdens for rho in rhos]


def chi_square(scores, covariance):
    return np.sum((whitening(covariance).T @ scores) ** 2, axis=0)


def rank_strength(statistic):
    """-log of the share of deals that rank at least as high."""
    return -np.log(stats.rankdata(-statistic, "max") / len(statistic))


def shortlist(statistics, share):
    """Each deal within the top `share` on any statistic, with its best rank as a part of that share."""
    count = max(2, round(share * len(statistics[0])))
    depth = {}
    for statistic in statistics:
        top = np.argpartition(-statistic, count)[:count]
        for rank, deal in enumerate(top[np.argsort(-statistic[top])].tolist()):
            depth[deal] = min(depth.get(deal, 1), (rank + 1) / count)
    return depth


class Rejections:
    """Counts by (label, alpha). Few `deep` ones, from a shortlist's outer half, show it is long enough."""

    def __init__(self, alphas):
        self.alphas = alphas
        self.tests = Counter()
        self.rejected = Counter()
        self.deep = Counter()

    def add(self, label, log_p, depth):
        for alpha in self.alphas:
            if log_p < np.log(alpha):
                self.rejected[label, alpha] += 1
                self.deep[label, alpha] += depth > 0.5

    @staticmethod
    def total(parts):
        whole = Rejections(parts[0].alphas)
        for part in parts:
            for name in ("tests", "rejected", "deep"):
                getattr(whole, name).update(getattr(part, name))
        return whole

    def cell(self, label, alpha):
        """The rate over alpha, with its exact 95% interval."""
        count, expected = self.rejected[label, alpha], self.tests[label] * alpha
        low = stats.chi2.ppf(0.025, 2 * count) / 2 if count else 0
        high = stats.chi2.ppf(0.975, 2 * count + 2) / 2
        return f"{count / expected:.2f} ({low / expected:.2f}-{high / expected:.2f})"

    def audit(self):
        """A test that is far too liberal outruns the shortlist, so its rate is a lower bound."""
        shares = {key: self.deep[key] / count for key, count in self.rejected.items() if count >= 50}
        doubtful = ", ".join(
            f"{label} at {alpha:g}: {share:.0%}" for (label, alpha), share in shares.items() if share > 0.03
        )
        return (
            f"{min(self.tests.values()):,} tests a cell; "
            f"over 3% of rejections from the shortlist's outer half in: {doubtful or 'no cell'}"
        )
