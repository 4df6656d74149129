"""Which samples a trait analyses, under which model, and what that is fitted to.

Scans and `fit_null` ask here.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array
from skatter.io.tables.codings import Trait
from skatter.io.tables.covariates import Covariate, members_by_level
from skatter.io.tables.times import follow_up_needs
from skatter.options.scan import ModelOptions
from skatter.stats.models.design import Design
from skatter.stats.models.linear import LinearModel
from skatter.stats.models.model import EXPOSURE, Model, Observations, Refusal
from skatter.stats.models.registry import model_for
from skatter.stats.tails.choose import ASYMPTOTIC


class Choice(NamedTuple):
    analysed: Array  # marks the samples
    losses: dict[str, int]  # how many of the others each cause removed
    model: type[Model]


def choose(
    trait: Trait,
    columns: Mapping[str, Array],
    covariates: Mapping[str, Covariate],
    groups: Mapping[str, Covariate],
    needs: Mapping[str, Array],
    options: ModelOptions,
    *,
    has_relatives: bool,
) -> Choice:
    """Choose a trait's samples and model.

    `columns` are those of `Observations`. `groups` has the variance groups, if any, which only a quantitative
    trait heeds. Each of `needs` marks who meets a further need, and is named for those who do not.
    """
    groups = groups if trait.kind == LinearModel.kind else {}
    needs = {**needs, "lack it": ~np.isnan(trait.values), **follow_up_needs(columns)}
    needs |= {f"lack {name}": ~np.isnan(column.values) for name, column in {**covariates, **groups}.items()}
    analysed, losses = np.ones(len(trait.values), bool), {}
    for cause, met in needs.items():
        losses[cause], analysed = int(np.count_nonzero(analysed & ~met)), analysed & met
    has_groups = bool(groups) or (EXPOSURE in columns and options.calibration != ASYMPTOTIC)
    return Choice(
        analysed, losses, model_for(trait.kind, relatives=has_relatives, variance_groups=has_groups)
    )


def observe(
    model: type[Model], traits: Mapping[str, Array], design: Design, groups: Covariate | None
) -> tuple[Observations, dict[str, Refusal], Sequence[str]]:
    """Gather what a model is fitted to, apart from the traits that it refuses. Any warnings come last."""
    refusals = {
        name: found for name, values in traits.items() if (found := model.refusal(name, values, design))
    }
    kept = {name: values for name, values in traits.items() if name not in refusals}
    members = members_by_level(groups, design.covariates.people) if groups else {}
    dropped = (
        f"covariate {', '.join(design.dropped)} is constant or collinear with earlier ones, and is dropped"
    )
    return Observations(design, kept, variance_groups=members), refusals, [dropped] * bool(design.dropped)
