"""Plain dense twins of the statistics, written from the formulas and sharing no code with skatter."""

import numpy as np
from scipy import integrate, special, stats

RHOS = (0, 0.01, 0.04, 0.09, 0.25, 0.5, 1)


def prepare(genotypes, max_maf=0.5, collapse=0):
    """Minor-allele columns with missing calls at the mean, the same with them at 0, and the MAFs."""
    usable = (np.isnan(genotypes).mean(0) < 0.15) & np.array([len(set(g[g == g])) > 1 for g in genotypes.T])
    g = genotypes[:, usable]
    g = np.where(np.nanmean(g, 0) > 1, 2 - g, g)
    g = g[:, np.nanmean(g, 0) / 2 <= max_maf]
    if (merged := np.nansum(g, 0) <= collapse).any():
        g = np.column_stack([g[:, ~merged], np.nan_to_num(g[:, merged]).max(1)])
    mean = np.nanmean(g, 0)
    return np.where(np.isnan(g), mean, g), np.nan_to_num(g), mean / 2


def logistic(x, y, firth=False):
    beta = np.zeros(x.shape[1])
    for _ in range(60):
        mu = special.expit(x @ beta)
        inverse = np.linalg.inv(x.T @ (x * (mu * (1 - mu))[:, None]))
        hat = mu * (1 - mu) * np.sum(x @ inverse * x, 1)
        step = inverse @ x.T @ (y - mu + firth * hat * (0.5 - mu))
        beta += step / max(1, np.abs(x @ step).max() / 3)
    return beta, special.expit(x @ beta), inverse


class Model:
    def __init__(self, y, covariates):
        self.y = y
        self.x = np.column_stack([np.ones(len(y)), covariates])
        self.binary = set(y) <= {0, 1}
        if self.binary:
            self.mu = logistic(self.x, y)[1]
            self.r, self.d = y - self.mu, self.mu * (1 - self.mu)
            self.log_likelihood = stats.bernoulli.logpmf(y, self.mu).sum()
        else:
            residual = y - self.x @ np.linalg.lstsq(self.x, y)[0]
            variance = residual @ residual / (len(y) - self.x.shape[1])
            self.r = residual / variance
            self.d = np.full(len(y), 1 / variance)
            self.log_likelihood = -len(y) / 2 * np.log(residual @ residual)

    def adjusted(self, g):
        dx = self.x * self.d[:, None]
        return g - self.x @ np.linalg.solve(self.x.T @ dx, dx.T @ g)

    def summary(self, g):
        adjusted = self.adjusted(g)
        return g.T @ self.r, adjusted.T @ (adjusted * self.d[:, None])

    def with_columns(self, added):
        return Model(self.y, np.column_stack([self.x[:, 1:], added]))

    def burden(self, column):
        u, v = self.summary(column[:, None])
        return stats.chi2.sf(u[0] ** 2 / v[0, 0], 1)

    def skat(self, g):
        u, v = self.summary(g)
        return mixture_tail(np.linalg.eigvalsh(v), u @ u)

    def chi_square(self, g):
        u, v = self.summary(g[:, g.any(0)])
        scale = np.sqrt(np.diag(v))
        u, v = u / scale, v / np.outer(scale, scale)
        return stats.chi2.sf(u @ np.linalg.pinv(v, 1e-8, True) @ u, np.linalg.matrix_rank(v, 1e-7))

    def kernel_components(self, kernel):
        """The eigenvalues of the adjusted n x n kernel, and the residual's z on each eigenvector."""
        root = np.sqrt(self.d)
        values, vectors = np.linalg.eigh(root[:, None] * self.adjusted(self.adjusted(kernel).T) * root)
        kept = values > 1e-11 * values[-1]
        return values[kept], vectors[:, kept].T @ (self.r / root)

    def kernel_test(self, kernel):
        return mixture_tail(self.kernel_components(kernel)[0], self.r @ kernel @ self.r)


def mixture_tail(values, q):
    """Imhof's integral, good to about 1e-8."""
    values = values[values > 1e-12 * values.max()] / q
    if len(values) == 1:
        return stats.chi2.sf(1 / values[0], 1)

    def part(u, wave):
        return wave(np.arctan(values * u).sum() / 2) * np.exp(-np.log1p((values * u) ** 2).sum() / 4) / u

    head = integrate.quad(lambda u: part(u, lambda a: np.sin(a - u / 2)), 0, 20, limit=200)[0]
    cosine = integrate.quad(part, 20, np.inf, (np.sin,), weight="cos", wvar=0.5)[0]
    sine = integrate.quad(part, 20, np.inf, (np.cos,), weight="sin", wvar=0.5)[0]
    return 0.5 + (head + cosine - sine) / np.pi


def beta_weights(maf, a=1, b=25):
    return stats.beta.pdf(maf, a, b)


def ibs_kernel(g, weights):
    return sum(w**2 * (2 - np.abs(column[:, None] - column)) for column, w in zip(g.T, weights))


def cauchy(ps, weights=None):
    return stats.cauchy.sf(np.average(np.tan((0.5 - np.array(ps)) * np.pi), weights=weights))
