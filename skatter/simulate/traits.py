"""Traits under the papers' models."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import optimize, special

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.simulate.families import Families
from skatter.simulate.panel import Panel

COVARIATE_EFFECT = 0.5
HERITABILITY = 0.5  # of what the covariates and the causal variants leave
LARGEST_BATCH = 1_000_000


@dataclass(frozen=True)
class Architecture:
    """A share of the variants below `causal_maf` have an effect of `effect` |log10 MAF|."""

    causal: float = 0.2
    protective: float = 0.0
    effect: float = 0.5
    causal_maf: float = 0.03

    def __post_init__(self) -> None:
        for name in ("causal", "protective", "causal_maf"):
            if not 0 <= getattr(self, name) <= 1:
                raise InputError(
                    f"--{name.replace('_', '-')} must be from 0 to 1, not {getattr(self, name):g}"
                )
        if not 0 <= self.effect <= 20:
            raise InputError(f"--effect must be from 0 to 20, not {self.effect:g}")

    def effects(self, maf: Array, rng: np.random.Generator) -> Array:
        """Draw each variant's effect. At least one variant is causal, if any can be."""
        candidates = np.flatnonzero((maf > 0) & (maf < self.causal_maf))
        betas = np.zeros(len(maf))
        if len(candidates) and self.causal:
            chosen = rng.choice(candidates, max(1, round(self.causal * len(candidates))), replace=False)
            betas[chosen] = -self.effect * np.log10(maf[chosen])
            betas[chosen[: int(self.protective * len(chosen) + rng.random())]] *= -1
        return betas


@dataclass(frozen=True)
class Sampling:
    """`cases` of None takes people as they come. The first covariate is binary, and the others normal."""

    n: int
    cases: int | None = None
    prevalence: float = 0.1
    n_covariates: int = 2

    def __post_init__(self) -> None:
        if not 1e-4 <= self.prevalence <= 1 - 1e-4:
            raise InputError(f"--prevalence must be from 0.0001 to 0.9999, not {self.prevalence:g}")
        if self.cases is not None and not 0 < self.cases < self.n:
            raise InputError(f"--case-share must leave cases and controls among {self.n:,} samples")


@dataclass(frozen=True)
class Participants:
    pairs: list[Array]  # for each causal gene, each person's two haplotypes
    covariates: Array
    quantitative: Array
    binary: Array


@cache
def intercept_for(prevalence: float, n_covariates: int) -> float:
    """The log odds that gives this prevalence where there is no genetic effect."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    spread = COVARIATE_EFFECT * (
        np.sqrt(max(n_covariates - 1, 0)) * nodes + np.array([[0], [min(n_covariates, 1)]])
    )
    intercept: float = optimize.brentq(
        lambda at: special.expit(at + spread).mean(axis=0) @ weights / weights.sum() - prevalence, -30, 30
    )
    return intercept


def draw_people(
    genes: Sequence[tuple[Panel, Array]], sampling: Sampling, rng: np.random.Generator
) -> Participants:
    """Each gene is its region and its variants' effects, on the trait's scale or that of log odds."""
    loads = [region.haplotypes @ betas for region, betas in genes]
    intercept = intercept_for(sampling.prevalence, sampling.n_covariates)
    batches = []
    wanted = None if sampling.cases is None else np.array([sampling.n - sampling.cases, sampling.cases])
    while wanted is None or wanted.any():
        size = sampling.n
        if wanted is not None:
            needed = max(wanted / [1 - sampling.prevalence, sampling.prevalence])
            size = int(min(1.1 * needed + 50, LARGEST_BATCH))
        pairs = [region.random_pairs(size, rng) for region, _ in genes]
        covariates = rng.standard_normal((size, sampling.n_covariates))
        covariates[:, :1] = covariates[:, :1] > 0
        predictor = COVARIATE_EFFECT * covariates.sum(axis=1) + sum(
            load[pair].sum(axis=0) for load, pair in zip(loads, pairs)
        )
        case = rng.random(size) < special.expit(intercept + predictor)
        kept = np.arange(size)
        if wanted is not None:
            chosen = [np.flatnonzero(case == status)[: wanted[status]] for status in (0, 1)]
            kept = np.concatenate(chosen)
            wanted = wanted - [len(people) for people in chosen]
        batches.append([predictor[kept], case[kept], covariates[kept], *(pair.T[kept] for pair in pairs)])
        if wanted is None:
            break
    order = rng.permutation(sampling.n)
    predictor, case, covariates, *pairs = (np.concatenate(column)[order] for column in zip(*batches))
    quantitative = predictor + rng.standard_normal(sampling.n)
    return Participants([pair.T for pair in pairs], covariates, quantitative, case.astype(float))


def _draw_relatives(
    genes: Sequence[tuple[Panel, Array]], sampling: Sampling, families: Families, rng: np.random.Generator
) -> Participants:
    """Each alone follows the model of `draw_people`, but their residuals are correlated."""
    n = families.n_related
    pairs = [families.haplotype_pairs(region, rng)[:, :n] for region, _ in genes]
    covariates = rng.standard_normal((n, sampling.n_covariates))
    covariates[:, :1] = covariates[:, :1] > 0
    for sex, parents in enumerate(families.parents):  # the first covariate is written as the sex
        covariates[parents[(parents >= 0) & (parents < n)], :1] = sex
    predictor = COVARIATE_EFFECT * covariates.sum(axis=1) + sum(
        (region.haplotypes @ betas)[pair].sum(axis=0) for (region, betas), pair in zip(genes, pairs)
    )
    risk = special.expit(intercept_for(sampling.prevalence, sampling.n_covariates) + predictor)
    case = special.ndtr(families.residuals(HERITABILITY, rng)[:n]) < risk
    return Participants(
        pairs, covariates, predictor + families.residuals(HERITABILITY, rng)[:n], case.astype(float)
    )


def draw_study(
    genes: Sequence[tuple[Panel, Array]], sampling: Sampling, families: Families, rng: np.random.Generator
) -> Participants:
    """Families are taken as they come, and the unrelated people make up the number of cases."""
    if not families.n_related:
        return draw_people(genes, sampling, rng)
    related = _draw_relatives(genes, sampling, families, rng)
    n = sampling.n - families.n_related
    cases = None if sampling.cases is None else sampling.cases - int(related.binary.sum())
    if cases is not None and not 0 < cases < n:
        raise InputError(
            f"families come as they are, and {related.binary.sum():,.0f} of their {families.n_related:,} "
            f"members are cases, so the other {n:,} samples cannot make up --case-share. "
            "Lower --related, or bring --prevalence nearer to --case-share"
        )
    others = draw_people(genes, replace(sampling, n=n, cases=cases), rng)
    return Participants(
        [np.hstack(both) for both in zip(related.pairs, others.pairs)],
        np.vstack([related.covariates, others.covariates]),
        np.append(related.quantitative, others.quantitative),
        np.append(related.binary, others.binary),
    )
