"""The omnibus test's type I error and power, on the genes of a cohort that make_population.py wrote.

`size` draws null residuals for a gene's carriers, tilted along one of many weightings at a time, and weights
each draw by its likelihood ratio. So a few hundred draws show the chance of a p-value below 2.5e-6. The tilts
share no code with skatter's sampler. `power` compares the test with the `cauchy` row on normal traits.
"""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from skatter.io.folder import Folder
from skatter.io.sets.masks import Selection
from skatter.io.store.store import Store
from skatter.stats.association.mask_scores import MaskScores
from skatter.stats.association.omnibus import Kernel
from skatter.stats.association.registry import across_masks, run_tests
from skatter.stats.association.weightings import Weightings
from skatter.stats.genotypes.variants import Variants, VariantScores
from skatter.stats.outcome import Outcome
from skatter.stats.scores.alone import ModelMasks
from skatter.stats.scores.whole_set import KERNEL_TESTS, WholeSet
from skatter.stats.settings import Settings
from validation.common import fit, in_parallel, parser, print_table

MASKS = {"LoF": ["pLoF"], "coding": ["pLoF", "missense"], "all": ["pLoF", "missense", "synonymous"]}
KINDS, ALPHAS, GENES, DRAWS = ("normal", "log-normal", "1:99"), np.array([1e-4, 2.5e-6]), 24, 240
SCENARIOS = ("follow the score", "ignore the score", "go both ways", "are of one variant")
SETTINGS, DEFAULT_TESTS = Settings(score_names=("damage",)), ("burden", *KERNEL_TESTS)
# An effect needs everyone's values, and plays no part in a p-value.
MaskScores.with_effect = lambda _self, _weights, log_p: Outcome(log_p)


@cache
def tables(cohort):
    variants = pd.read_csv(cohort / "anno.txt", sep="\t", names=["variant", "gene", "label"])
    covariates = pd.read_csv(cohort / "covar.tsv", sep="\t").iloc[:, 2:].to_numpy()
    return variants.merge(pd.read_csv(cohort / "scores.tsv", sep="\t")), covariates


class Gene:
    def __init__(self, cohort, number, kind, rng):
        variants, covariates = tables(cohort)
        self.table = table = variants[variants.gene == f"G{number}"]
        mean, noise = (
            0.04 * (covariates[:, 0] - 56) + 0.4 * covariates[:, 1],
            rng.standard_normal(len(covariates)),
        )
        trait = {"normal": mean + noise, "log-normal": np.exp(0.8 * noise), "1:99": mean + noise}[kind]
        self.model = model = fit(
            1.0 * (trait > np.quantile(trait, 0.99)) if kind == "1:99" else trait, covariates
        )
        calls, blank = (
            Store(Folder(cohort / "cohort.zarr")).calls(table.index.to_numpy()),
            VariantScores.blank(len(table)),
        )
        variants = Variants.of(calls, blank._replace(phred=table[["damage"]].to_numpy()))
        masks = {
            Selection(name, 0.01, name): table.label.isin(labels).to_numpy() & variants.counts.within(0.01)
            for name, labels in MASKS.items()
        }
        self.whole = WholeSet.alone(variants, masks, (table.label == "pLoF").to_numpy(), model, SETTINGS)
        collapsed = ModelMasks(variants, list(masks.values()), model, SETTINGS)
        self.masks = {
            each: mask for k, each in enumerate(masks) if not isinstance(mask := collapsed.mask(k), str)
        }
        self.people = np.unique(self.whole.mask.columns.samples)
        self.columns = self.whole.mask.columns.restricted(self.people).sparse()
        self._x = model.covariates.of_samples(self.people)
        self.variances = model.variances[self.people] if len(model.variances) else np.ones(len(self.people))
        self._rest = np.linalg.cholesky(np.eye(model.rank) - (self._x.T * self.variances) @ self._x)

    def log_ps(self, residuals, rng, tests=KERNEL_TESTS):
        """Test the carriers' residuals, with normal ones for everyone else. Gives omnibus and cauchy."""
        explained = residuals @ self._x + self._rest @ rng.standard_normal(len(self._rest))
        everyone = np.bincount(self.people, residuals, self.model.n_samples)

        def scored(mask):
            scores = mask.columns.sums(everyone) - mask.summary.low_rank @ explained
            return replace(mask, summary=replace(mask.summary, scores=scores[:, None]), memory={})

        rows = [
            Kernel(selection, *row)
            for selection, mask in self.masks.items()
            for row in zip(tests, run_tests(scored(mask), {0: tests})[0])
        ]
        kernels = [row for row in rows if row.test in KERNEL_TESTS]
        found = replace(self.whole, mask=scored(self.whole.mask)).test(0, kernels).outcome
        return found.log_p, across_masks(row[1:] for row in rows).log_p


class Law:
    """The carriers' residuals, which are independent, under a tilt for each person."""

    def __init__(self, gene, kind):
        self.kind, self.grid = kind, np.linspace(-12, 12, 2401)
        if kind == "1:99":
            self.risks = gene.model.mean[gene.people]
        elif kind == "log-normal":
            ordered = np.sort(gene.model.residuals[:, 0])  # the largest stay apart, and the rest are binned
            parts = [*np.array_split(ordered[:-200], 400), *ordered[-200:, None]]
            self.values, sizes = np.array([[part.mean(), len(part)] for part in parts]).T
            logs = np.log(sizes / len(ordered)) + self.grid[:, None] * self.values
            self.log_sums = special.logsumexp(logs, axis=1)
            self.chances = np.exp(logs - self.log_sums[:, None])
            self.means = self.chances @ self.values

    def rounded(self, tilts):
        return tilts.clip(-12, 12).round(2) if self.kind == "log-normal" else tilts

    def moments(self, tilts):
        """Give the logarithm of each residual's generating function, and its tilted mean."""
        if self.kind == "normal":
            return tilts**2 / 2, tilts
        if self.kind == "1:99":
            risks = special.expit(special.logit(self.risks) + tilts)
            return np.log1p(self.risks * np.expm1(tilts)) - tilts * self.risks, risks - self.risks
        places = np.rint((tilts + 12) * 100).astype(int)
        return self.log_sums[places], self.means[places]

    def aimed(self, direction, divergence):
        """Scale a direction until the tilted law is this far from the null one, if it can be."""
        low, high, direction = 0.0, 12.0, direction / np.abs(direction).max()
        for _ in range(14):
            log_sums, means = self.moments(tilts := self.rounded((middle := (low + high) / 2) * direction))
            low, high = (middle, high) if tilts @ means - log_sums.sum() < divergence else (low, middle)
        return tilts

    def draw(self, tilts, rng):
        if self.kind == "normal":
            return tilts + rng.standard_normal(len(tilts))
        if self.kind == "1:99":
            return (rng.random(len(tilts)) < self.moments(tilts)[1] + self.risks) - self.risks
        residuals = np.empty(len(tilts))
        for place in np.unique(places := np.rint((tilts + 12) * 100).astype(int)):
            residuals[places == place] = rng.choice(
                self.values, np.sum(places == place), p=self.chances[place]
            )
        return residuals


def size_of(cohort, kind, number, seed):
    """Give each draw's term in the chance of a p-value below each of ALPHAS, over that alpha."""
    rng = np.random.default_rng([seed, KINDS.index(kind), number])
    gene = Gene(cohort, number, kind, rng)
    law, whole, features = Law(gene, kind), gene.whole, gene.whole.mask.features
    masks = {each: members[whole.variants] for each, members in whole.masks.items()}
    burdens = Weightings(masks, features, whole.is_lof[whole.variants], SETTINGS).weights
    single = np.eye(len(features.mac))[features.mac > 10]
    # SKAT is extreme along mixtures of a mask's commonest variants.
    mixtures = [
        rng.standard_normal(len(marks)) * marks * features.mac / features.mac.max()
        for marks in [*masks.values()] * 12
    ]
    tilts = np.array(
        [
            law.aimed(sign * gene.columns @ weights, rng.uniform(8, 15))
            for weights in (*burdens, *single, *filter(np.any, mixtures))
            for sign in (1, -1)
        ]
    )
    log_sums = np.array([law.moments(row)[0].sum() for row in tilts])
    # Few carriers cannot be extreme in every direction, so such tilts are not drawn from.
    is_far = np.array([row @ law.moments(row)[1] for row in tilts]) - log_sums > 6
    tilts, log_sums, terms = tilts[is_far], log_sums[is_far], []
    for chosen in rng.integers(len(tilts), size=DRAWS):
        residuals = law.draw(tilts[chosen], rng)
        weight = len(tilts) * np.exp(-special.logsumexp(tilts @ residuals - log_sums))
        # A draw that is far beyond both limits adds nothing, and is the slowest to test.
        log_p = gene.log_ps(residuals, rng)[0] if weight > 1e-3 * ALPHAS.min() else -np.inf
        terms.append(weight * (log_p < np.log(ALPHAS)) / ALPHAS)
    return np.mean(terms, axis=0)


def size(arguments):
    rows, numbers = [], range(round(GENES * arguments.scale))
    for kind in KINDS:
        sizes = np.array(in_parallel(size_of, [(arguments.cohort, kind, k, arguments.seed) for k in numbers]))
        errors = sizes.std(axis=0, ddof=1) / len(sizes) ** 0.5
        rows.append([kind, *(f"{mean:.2f} ± {error:.2f}" for mean, error in zip(sizes.mean(axis=0), errors))])
    print_table(["trait", *(f"{alpha:g}" for alpha in ALPHAS)], rows)


def power_of(cohort, number, seed):
    """Count the discoveries of each test under each scenario, where the best burden's z is from 4 to 8."""
    rng = np.random.default_rng([seed, number])
    gene = Gene(cohort, number, "normal", rng)
    table, mac, found = gene.table.iloc[gene.whole.variants], gene.whole.mask.features.mac, np.zeros((4, 3))
    is_coding, is_lof = (table.label != "synonymous").to_numpy(), (table.label == "pLoF").to_numpy()
    for _ in range(10):
        acts = is_lof | (is_coding & (rng.random(len(mac)) < 0.3))
        one = np.arange(len(mac)) == np.argmax(rng.random(len(mac)) * is_coding * (mac >= 5))
        effects = (
            (rng.random(len(mac)) < table.damage**2),
            is_coding & (rng.random(len(mac)) < 0.5),
            acts * rng.choice([-1, 1], len(mac)),
            one,
        )
        for scenario, effect in enumerate(effects):
            if (shift := gene.columns @ np.asarray(effect, float)).any():
                shift *= rng.uniform(4, 8) * (1.5 if scenario == 2 else 1) / np.linalg.norm(shift)
                log_ps = gene.log_ps(shift + rng.standard_normal(len(shift)), rng, DEFAULT_TESTS)
                found[scenario] += [*(np.array(log_ps) < np.log(2.5e-6)), 1]
    return found


def power(arguments):
    tasks = [(arguments.cohort, number, arguments.seed) for number in range(round(200 * arguments.scale))]
    rows = [
        [scenario, f"{omnibus / n:.0%}", f"{cauchy / n:.0%}", f"{omnibus / cauchy:.2f}"]
        for scenario, (omnibus, cauchy, n) in zip(SCENARIOS, sum(in_parallel(power_of, tasks)))
    ]
    print_table(["The effects", "omnibus", "cauchy", "ratio"], rows)


if __name__ == "__main__":
    parsing = parser(__doc__, study=("size", "power"))
    parsing.add_argument("cohort", type=Path, help="with cohort.zarr imported")
    given = parsing.parse_args()
    (size if given.study == "size" else power)(given)
