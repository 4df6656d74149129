"""The numbers that workers need for each member of a set: weights, frequencies, ploidy and scores."""

import logging
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.catalog.by_variant import ByVariant
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.excerpt import Excerpt
from skatter.io.genome import NON_PAR, is_always_haploid, may_be_haploid
from skatter.io.sets.masks import spelled_as_in
from skatter.io.sets.variant_values import read_frequencies, read_scores, read_weights
from skatter.options.scan import VariantOptions
from skatter.options.values import is_file
from skatter.runs.plan import MIST, PHRED, named
from skatter.scan.planning.members import Members
from skatter.stats.association.choosing import needing
from skatter.stats.association.registry import SCORES
from skatter.stats.genotypes.quality import IN_EVERYONE, IN_MALES
from skatter.stats.genotypes.weights import FORMS, Weights
from skatter.stats.settings import OMNIBUS

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class WeightChoice:
    """What --weights says: at most one of these."""

    rule: Weights | None = None
    column: int | None = None
    files: tuple[str, ...] = ()

    @classmethod
    def of(cls, given: tuple[str, ...]) -> "WeightChoice":
        if len(given) == 1 and (column := re.fullmatch(r"anno:([4-9]|[1-9]\d+)", given[0])):
            return cls(column=int(column[1]))
        if len(given) == 1 and (rule := Weights.parse(given[0])):
            return cls(rule)
        if absent := [name for name in given if not is_file(name)]:
            alone = " Only files can be repeated" if len(given) > 1 else ""
            raise InputError(
                f"--weights {absent[0]}: there is no such file, and it is not {FORMS}, or anno:COLUMN.{alone}"
            )
        return cls(files=given)


def _rule(choice: WeightChoice, like: Members) -> Weights:
    rule = choice.rule or Weights()
    if choice.files or (like.weight is not None and not like.weights_multiply and not choice.rule):
        return Weights("given")
    if like.weight is not None and not like.weights_multiply:
        logger.info(f"Weights: --weights {rule} replaces those of the set file")
    return replace(rule, times_given=like.weight is not None and like.weights_multiply)


class MemberValues:
    """Reads the files once, then gives each stretch's columns. `like` has the sets' labels and weights."""

    def __init__(
        self,
        options: VariantOptions,
        like: Members,
        catalog: Catalog,
        scores: dict[str, ByVariant],
        any_male: bool,
    ) -> None:
        choice, self._build, self._any_male = WeightChoice.of(options.weights), options.build, any_male
        self.weights, self._counts = _rule(choice, like), Counter[str]()
        self._by_variant = {"weight": read_weights(choice.files, catalog)} if choice.files else {}
        if options.frequencies:
            self._by_variant |= read_frequencies(
                options.frequencies, catalog, singletons=options.flagged_singletons
            )
        self._by_variant |= {PHRED + name: score for name, score in scores.items()}
        self._by_label = {}
        for name in options.mist_labels:
            if not (spellings := spelled_as_in([name], like.labels, "--mist-labels")):
                raise InputError(f"--mist-labels: no variant has the label {name}")
            self._by_label[MIST + name] = np.isin(like.labels, spellings)
        self._by_variant |= {
            MIST + name: score for name, score in read_scores(options.mist_scores, catalog).items()
        }
        has_weights = self.weights.kind == "given" or self.weights.times_given
        has_ploidy = any(
            is_always_haploid(contig) or (any_male and may_be_haploid(contig)) for contig in catalog.contigs
        )
        names = [*["weight"] * has_weights, *["haploid"] * has_ploidy, *self._by_label, *self._by_variant]
        self.names = list(dict.fromkeys(names))
        self.characteristics = named(MIST, self.names)

    def ploidy(self, excerpt: Excerpt) -> Array:
        """Say in whom each variant is haploid."""
        in_males = self._any_male and excerpt.haploid_in_males(NON_PAR[self._build])
        return np.where(in_males, IN_MALES, IN_EVERYONE * excerpt.haploid_in_everyone())

    def columns(self, members: Members, excerpt: Excerpt) -> dict[str, Array]:
        """Give a value for each member, under each of `names`."""
        found = {} if members.weight is None else {"weight": members.weight}
        if "haploid" in self.names:
            found["haploid"] = self.ploidy(excerpt)[excerpt.rows_of(members.variant)]
            self._counts["on X"] += int(np.sum(found["haploid"] == IN_MALES))
        found |= {name: has_label[members.label] for name, has_label in self._by_label.items()}
        found |= {name: values.at(members.variant) for name, values in self._by_variant.items()}
        self._counts.update(
            {name: int(np.isnan(found[name]).sum()) for name in self.names}, members=len(members.set)
        )
        return {
            name: np.nan_to_num(found[name]) if name.startswith(PHRED) else found[name] for name in self.names
        }

    def log(self, tests: Collection[str]) -> None:
        """Report the members that lack a value, once every stretch has had its columns."""
        counts = self._counts
        for name, effect in (
            ("weight", "their masks get the status missing_weight"),
            ("frequency", "they are left out"),
        ):
            if counts[name]:
                logger.warning(f"{counts[name]:,} set members have no {name} in its file, so {effect}")
        if counts["on X"]:
            logger.info(
                f"Chromosome X: a male's call counts as one allele at {counts['on X']:,} set members outside "
                f"build {self._build}'s PARs"
            )
        for column in (name for name in self.names if name.startswith(PHRED)):
            name = column.removeprefix(PHRED)
            largest = self._by_variant[column].largest
            if counts[column]:
                absent = f"{counts[column]:,} of {counts['members']:,} set members"
                but = ". For omnibus, a loss of function then ranks highest" * (OMNIBUS in tests)
                logger.warning(f"Scores: {absent} have no {name}, and count as 0 in it{but}")
            if 0 < largest <= 1 and set(tests) & set(needing(SCORES)):
                logger.warning(
                    f"Scores: {name} is at most {largest:g}, but is read as PHRED, or -10 log10 of a rank"
                )
