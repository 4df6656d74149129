"""A biobank's covariates and traits. Every trait is 50% heritable on its normal scale."""

import numpy as np

GOLDEN_RATIO = 0.618034  # its multiples spread the traits' settings evenly, however many traits there are


def draw_covariates(population, rng):
    samples = len(population)
    covariates = {"age": rng.normal(56, 8, samples).round(1), "sex": rng.integers(0, 2, samples)}
    for k in range(1, 11):
        covariates[f"PC{k}"] = (rng.normal(0, 0.05, samples) + (population.ancestry == k)).round(5)
    return covariates


def draw_traits(population, covariates, count, rng, kinds):
    """`count` traits of each of the `kinds`, by name. Each has its own missing samples."""
    samples, sex = len(population), covariates["sex"]
    predictor = 0.04 * (covariates["age"] - 56) + 0.4 * (sex - 0.5) + 0.2 * (population.ancestry == 1)

    def liability():
        return predictor + 0.5**0.5 * (population.breeding_values(rng) + rng.standard_normal(samples))

    traits = {}
    for k in range(1, count + 1):
        setting = (k * GOLDEN_RATIO) % 1
        for columns in [{"N": liability()}] if kinds == "N" else _one_of_each_kind(liability, setting, rng):
            measured = rng.random(samples) > 10 ** rng.uniform(-2.5, -0.5)
            if k % 10 == 0:  # every tenth trait is of one sex
                measured &= sex == 1
            for letter, values in columns.items():
                if letter in kinds:
                    traits[f"{letter}{k:03}"] = np.where(measured, values, np.nan).round(4)
    return dict(sorted(traits.items()))


def _one_of_each_kind(liability, setting, rng):
    """Each kind's columns, by their letter. `setting`, from 0 to 1, sets the skew and the share of cases."""
    risk, hazard = liability(), np.exp(liability())
    onset = rng.exponential(1 / hazard)
    end = rng.uniform(0.5, 1.5, len(onset)) * np.quantile(onset, 0.005 * 40**setting)
    return [
        {"N": liability()},
        {"S": np.exp((0.5 + 0.5 * setting) * liability())},
        {"Z": rng.poisson(0.1 * np.exp(liability()))},
        {"B": risk > np.quantile(risk, 1 - 0.002 * 100**setting)},
        {"E": onset < end, "T": 10 * np.minimum(onset, end) / end.mean() + 0.001},
    ]
