"""Plain dense twins of the mixed models. They maximise the restricted likelihood itself."""

import numpy as np
from scipy import linalg, optimize, special

from tests import dense

SIBLINGS = 0.5 + 0.5 * np.eye(2)
NUCLEAR = np.array([[2, 0, 1, 1], [0, 2, 1, 1], [1, 1, 2, 1], [1, 1, 1, 2]]) / 2
TWINS = np.ones((2, 2))


def random_kinship(rng, families=40):
    """K for shuffled families of several shapes, and some unrelated people."""
    kinship = linalg.block_diag(*[SIBLINGS, NUCLEAR, np.eye(2)] * families, TWINS, TWINS)
    order = rng.permutation(len(kinship))
    return kinship[np.ix_(order, order)]


def heritable(kinship, rng):
    """Standard normals that are 50% heritable."""
    root = np.linalg.cholesky(kinship + np.eye(len(kinship)))
    return root @ rng.standard_normal(len(kinship)) / 2**0.5


def projection(sigma, x):
    inverse = np.linalg.inv(sigma)
    return inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)


def deviance(sigma, x, y):
    logs = np.linalg.slogdet(sigma)[1] + np.linalg.slogdet(x.T @ np.linalg.solve(sigma, x))[1]
    return logs + y @ projection(sigma, x) @ y


class MixedModel(dense.Model):
    """`taus` has each group's residual variance, if the trait is quantitative, and then the genetic one."""

    def __init__(self, y, covariates, kinship, groups=None):
        x = np.column_stack([np.ones(len(y)), covariates])
        if set(y) <= {0, 1}:
            eta = special.logit(dense.logistic(x, y)[1])
            for _ in range(12):
                mu = special.expit(eta)
                noise, working = np.diag(1 / (mu * (1 - mu))), eta + (y - mu) / (mu * (1 - mu))
                tau = optimize.minimize_scalar(
                    lambda tau, noise=noise, z=working: deviance(noise + tau * kinship, x, z), bounds=(0, 3)
                ).x
                self.p, self.taus = projection(noise + tau * kinship, x), [tau]
                eta = working - noise @ self.p @ working
            self.r = y - special.expit(eta)
            return
        parts = (
            [np.diag(1.0 * (groups == own)) for own in np.unique(groups)]
            if groups is not None
            else [np.eye(len(y))]
        )
        parts = np.array([*parts, kinship])
        self.taus = optimize.minimize(
            lambda taus: deviance(np.tensordot(taus, parts, 1), x, y),
            np.full(len(parts), 0.5),
            bounds=[(0.01, None)] * (len(parts) - 1) + [(0, None)],
            tol=1e-12,
        ).x
        self.p = projection(np.tensordot(self.taus, parts, 1), x)
        self.r = self.p @ y

    def summary(self, g):
        return g.T @ self.r, g.T @ self.p @ g
