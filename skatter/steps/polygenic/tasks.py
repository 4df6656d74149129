"""The polygenic step's tasks, in their order. Each writes one file, and reads those of the stages before.

trait: residuals -> chromosome: scores, linkage -> trait: effects -> chromosome: predictions -> trait: file
"""

from collections.abc import Sequence
from functools import lru_cache
from importlib import import_module
from typing import NamedTuple

import numpy as np

from skatter.arrays import Array, offsets_of
from skatter.compiled.lanes import LANES
from skatter.errors import InputError
from skatter.io.folder import Folder
from skatter.io.samples import Samples
from skatter.io.tables.covariate_table import CovariateTable
from skatter.io.tables.scores_folder import WHOLE_GENOME, TraitScores
from skatter.options.scan import ModelOptions
from skatter.runs.stored_models import decode_arrays, decode_covariate, encode_arrays
from skatter.stats.models.design import Design
from skatter.stats.models.linear import LinearModel
from skatter.stats.models.model import Observations
from skatter.stats.models.registry import MODELS
from skatter.steps.bits import WORD
from skatter.steps.matrix import Matrix
from skatter.steps.polygenic.combining import adjusted, combined
from skatter.steps.polygenic.effects import held_out_effects
from skatter.steps.polygenic.folds import N_FOLDS, Folds
from skatter.steps.polygenic.linkage import Linkage, linkage_of
from skatter.steps.polygenic.products import add_predictions, scores_of
from skatter.steps.work import load, load_row, save

FEWEST_FOR_LINKAGE, MOST_FOR_LINKAGE = 4096, 32_768  # people


class People(NamedTuple):
    """What every task shares. Each array of people is in the order of the folds."""

    key: str  # a hash of the step's inputs
    covariates: tuple[str, ...]  # the names of their files
    bounds: tuple[int, ...]  # of the folds

    def spans(self, among: Array | None = None) -> list[slice]:
        """Give each fold's slice of everyone, or of some people in ascending order."""
        bounds = np.array(self.bounds) if among is None else np.searchsorted(among, self.bounds)
        return Folds(np.empty(0), bounds).spans


class TraitTask(NamedTuple):
    inputs: str  # a file with who is analysed, their values, and any further columns
    kind: str
    module: str  # which defines its model
    options: ModelOptions
    covariates: tuple[str, ...]


@lru_cache(1)
def _covariates(location: str, people: People) -> CovariateTable:
    read = {name: decode_covariate(Folder(location).read(name))[1] for name in people.covariates}
    return CovariateTable(read, people.bounds[-1])


def _design(folder: Folder, people: People, covariates: Sequence[str], rows: Array) -> Design:
    return _covariates(folder.location, people).design(covariates, rows)


def write_residuals(folder: Folder, name: str, people: People, trait: TraitTask) -> None:
    """Write a trait's residuals under the model of its covariates, with NaN for those who lack it.

    They are all 0 if it cannot be fitted. The scan says why.
    """
    import_module(trait.module)
    columns, kind = decode_arrays(folder.read(trait.inputs)), MODELS[trait.kind]
    rows, values, residuals = (
        columns.pop("analysed"),
        columns.pop("values"),
        np.full(people.bounds[-1], np.nan),
    )
    residuals[rows] = 0.0
    try:
        design = _design(folder, people, trait.covariates, rows)
    except InputError:
        design = None
    if design and not kind.refusal("", values, design):
        model, _ = kind.fit(Observations(design, {"": values}, columns=columns), trait.options)
        residuals[rows] = adjusted(model.residuals[:, 0], design.basis, people.spans(rows))
    save(folder, name, residuals.astype(np.float32))


def write_linkage(
    folder: Folder, name: str, people: People, covariates: Sequence[str], matrix: Matrix
) -> None:
    """Write one chromosome's linkage. The people are shuffled, so the first are a fair sample."""
    n = people.bounds[-1]
    design = _design(
        folder, people, covariates, np.arange(min(n, max(min(n // 16, MOST_FOR_LINKAGE), FEWEST_FOR_LINKAGE)))
    )
    folder.write(name, encode_arrays(linkage_of(matrix, design.basis)._asdict()))


def _in_groups(rows: Array) -> Array:
    """Turn traits x items into (groups, items, LANES)."""
    padded = np.zeros((-(-len(rows) // LANES) * LANES, rows.shape[1]))
    padded[: len(rows)] = rows
    return np.ascontiguousarray(padded.reshape(-1, LANES, rows.shape[1]).swapaxes(1, 2))


def _by_trait(groups: Array, n_traits: int) -> Array:
    """Undo `_in_groups`."""
    return groups.swapaxes(1, 2).reshape(-1, groups.shape[1])[:n_traits]


def _places(matrix: Matrix) -> tuple[list[slice], Array]:
    """Give each file's slice of a chromosome's bits, and Z's values at every bit."""
    bounds = WORD * offsets_of([width for _, width in matrix.bits.files])
    values = np.zeros((bounds[-1], 4))
    values[matrix.places] = matrix.values
    return [slice(start, stop) for start, stop in zip(bounds, bounds[1:])], values


def write_scores(folder: Folder, name: str, people: People, matrix: Matrix, residuals: Sequence[str]) -> None:
    """Write Z'y within each fold, for one chromosome and some traits, as traits x variants x folds."""
    traits, (files, values) = np.nan_to_num([load(folder, file) for file in residuals]), _places(matrix)
    scores = np.empty((len(traits), len(matrix.places), N_FOLDS), np.float32)
    for fold, span in enumerate(people.spans()):
        groups = _in_groups(traits[:, span])
        found = [
            scores_of(matrix.bits.of_file(k, span.start, span.stop), values[places], groups)
            for k, places in enumerate(files)
        ]
        scores[:, :, fold] = _by_trait(np.hstack(found), len(traits))[:, matrix.places]
    save(folder, name, scores)


@lru_cache(1)
def _linkage(location: str, key: str, files: tuple[str, ...]) -> Linkage:
    return Linkage.join([Linkage(**decode_arrays(Folder(location).read(name))) for name in files])


def _standardised(folder: Folder, name: str) -> tuple[Array, Array, float]:
    """Read who has a trait, their residuals over the standard deviation of those, and that deviation."""
    residuals = load(folder, name).astype(float)
    rows = np.flatnonzero(~np.isnan(residuals))
    deviation = float(residuals[rows].std()) or 1.0
    return rows, residuals[rows] / deviation, deviation


def write_effects(
    folder: Folder,
    name: str,
    people: People,
    residuals: str,
    linkage: tuple[str, ...],
    scores: Sequence[str],
    row: int,
) -> None:
    """Write one trait's effects, as folds x variants. `row` is its place in the files of `scores`."""
    rows, _, deviation = _standardised(folder, residuals)
    by_fold = np.concatenate([load_row(folder, file, row) for file in scores]) / deviation
    counts = np.diff(np.searchsorted(rows, people.bounds))
    effects = held_out_effects(by_fold.astype(float), counts, _linkage(folder.location, people.key, linkage))
    save(folder, name, np.ascontiguousarray(effects.T, np.float32))


def write_predictions(
    folder: Folder, name: str, people: People, matrix: Matrix, first: int, effects: Sequence[str]
) -> None:
    """Write traits x people from one chromosome, whose variants begin at `first` among the effects."""
    files, values = _places(matrix)
    by_fold = np.zeros((N_FOLDS, len(effects), len(values)), np.float32)
    for trait, file in enumerate(effects):
        by_fold[:, trait, matrix.places] = load(folder, file)[:, first : first + len(matrix.places)]
    predictions = np.empty((len(effects), people.bounds[-1]), np.float32)
    for span, of_fold in zip(people.spans(), by_fold):
        sums = _in_groups(np.zeros((len(effects), span.stop - span.start)))
        for k, places in enumerate(files):
            bits = matrix.bits.of_file(k, span.start, span.stop)
            add_predictions(bits, values[places], _in_groups(of_fold[:, places]), sums)
        predictions[:, span] = _by_trait(sums, len(effects))
    save(folder, name, predictions)


def write_trait(
    folder: Folder,
    name: str,
    people: People,
    trait: TraitTask,
    residuals: str,
    predictions: Sequence[tuple[str, str]],
    row: int,
) -> None:
    """Write a trait's finished file. `predictions` has each chromosome with its file."""
    rows, standardised, deviation = _standardised(folder, residuals)
    chroms, r2, leaving_out = (
        list(dict.fromkeys(chrom for chrom, _ in predictions)),
        0.0,
        np.empty((0, len(rows))),
    )
    if standardised.any():
        parts, spans = np.zeros((len(chroms), len(rows))), people.spans(rows)
        for chrom, file in predictions:
            parts[chroms.index(chrom)] += load_row(folder, file, row)[rows]
        basis = _design(folder, people, trait.covariates, rows).basis
        score = combined(adjusted(parts, basis, spans), standardised, spans)
        if (r2 := score.r2) and score.predicts:
            # One step of Fisher's scoring takes a residual to the scale of log odds, or log hazards.
            unit = 1.0 if trait.kind == LinearModel.kind else 1 / (deviation * (1 - r2))
            leaving_out = unit * (score.parts.sum(axis=0) - np.vstack([np.zeros(len(rows)), score.parts]))
    ids = decode_arrays(folder.read("samples"))
    order = np.argsort(ids["rows"][rows])
    samples = Samples.of_arrays("", ids).take(ids["rows"][rows[order]])
    labels = [WHOLE_GENOME, *chroms][: len(leaving_out)]
    folder.write(name, TraitScores(trait.kind, r2, samples, labels, leaving_out[:, order]).encode())
