"""Plain dense twins of the proportional-odds model, and of the mixed models that are fitted by PQL."""

import numpy as np
from scipy import optimize, special

from tests.dense_mixed import deviance, projection


def chances(cuts, eta):
    """Samples x levels."""
    return np.diff(special.expit(np.r_[-np.inf, cuts, np.inf] - eta[:, None]), axis=1)


def fit(levels, x, offset=0.0):
    """Maximise the likelihood by a general search. Gives the cuts and the coefficients."""
    n_cuts = levels.max()

    def parts(theta):
        return theta[0] + np.r_[0, np.cumsum(np.exp(theta[1:n_cuts]))], theta[n_cuts:]

    def loss(theta):
        cuts, beta = parts(theta)
        return -np.log(chances(cuts, offset + x @ beta)[np.arange(len(levels)), levels] + 1e-300).sum()

    return parts(optimize.minimize(loss, np.zeros(n_cuts + x.shape[1]), jac="3-point", tol=1e-9).x)


def score_and_information(levels, cuts, eta):
    """Each sample's, in eta, by finite differences."""
    slopes = (chances(cuts, eta + 1e-5) - chances(cuts, eta - 1e-5)) / 2e-5
    scores = slopes / chances(cuts, eta)
    return scores[np.arange(len(eta)), levels], np.sum(slopes * scores, axis=1)


def summary(levels, x, g):
    """U and V from the information of all the indicators, with every cut and coefficient projected out."""
    cuts, beta = fit(levels, x)
    design, theta = np.column_stack([x, g]), np.r_[cuts, beta, np.zeros(g.shape[1])]

    def at(theta):
        return chances(theta[: len(cuts)], design @ theta[len(cuts) :])

    slopes = np.array([(at(theta + h) - at(theta - h)) / 2e-5 for h in 1e-5 * np.eye(len(theta))])
    information = np.einsum("aij,bij->ab", slopes, slopes / at(theta))
    scores = (slopes / at(theta))[:, np.arange(len(levels)), levels].sum(axis=1)
    return scores[-g.shape[1] :], np.linalg.inv(np.linalg.inv(information)[-g.shape[1] :, -g.shape[1] :])


def quasi_likelihood(working, covariates, kinship):
    """Give r, P and tau. `working` takes eta to each sample's score and information."""
    x, eta = np.column_stack([np.ones(len(covariates)), covariates]), np.zeros(len(covariates))
    for _ in range(25):
        scores, information = working(eta)
        noise, response = np.diag(1 / information), eta + scores / information
        tau = optimize.minimize_scalar(
            lambda tau, noise=noise, z=response: deviance(noise + tau * kinship, x, z), bounds=(0, 3)
        ).x
        p = projection(noise + tau * kinship, x)
        eta = eta + (response - noise @ p @ response - eta).clip(-1, 1)
    return working(eta)[0], p, tau
