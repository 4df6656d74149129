"""The fit of one null model, as a worker does it."""

import logging
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from importlib import import_module
from typing import NamedTuple

import msgspec
import numpy as np

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.spool import Spooled
from skatter.io.tables.covariate_table import CovariateTable
from skatter.options.scan import ModelOptions
from skatter.runs.run_folder import RunFolder
from skatter.runs.stored_models import (
    decode_covariate,
    encode_arrays,
    encode_model,
    marked_rows,
)
from skatter.stats.models.joint import JointModel
from skatter.stats.models.linear import LinearModel, transformed
from skatter.stats.models.model import EXPOSURE, Model, Observations, Refusal
from skatter.stats.models.registry import stored_model
from skatter.stats.scores.choice import route_of
from skatter.traits.analysis import observe
from skatter.traits.relatives import StoredKinship

WORSE_THAN_NONE = 1.05
# In so many samples, a chromosome's fit builds on the first one's if their predictions differ by less than
# this SD.
BUILT_ON_FROM, NEAR = 10_000, 0.4


class SharedFile(NamedTuple):
    name: str
    checksum: int


class PredictionRows(NamedTuple):
    """A trait's --loco predictions, for its analysed samples."""

    rows: list[Spooled]  # calibrations follow the first
    by_chrom: dict[str, int]  # each one's row
    is_in_trait_units: bool = False


@dataclass(frozen=True)
class FitTask:
    folder: str  # the run's
    kept_in: str  # the folder to write to: the run's, or that of --null-models
    stem: str  # of the files to write. It is a hash of all that decides them
    kind: str
    module: str  # which defines the model
    options: ModelOptions
    traits: list[str]
    n_people: int
    analysed: Spooled  # a bit for each of those
    values: list[Spooled]  # each trait's
    columns: dict[str, Spooled]  # as in `Observations`
    predictions: PredictionRows
    covariates: tuple[SharedFile, ...]
    variance_groups: SharedFile | None
    kinship: SharedFile | None


@dataclass
class Fit:
    """What the command needs to know. It is kept too, and marks the fit as finished."""

    files: dict[str, SharedFile] = field(default_factory=dict)  # by chromosome
    values: SharedFile | None = None  # for `skatter carriers`
    calibrations: dict[str, str] = field(default_factory=dict)  # of each trait that was fitted
    variance_components: dict[str, float] = field(default_factory=dict)
    varied: list[str] = field(default_factory=list)  # the traits that have a variance model
    refusals: dict[str, Refusal] = field(default_factory=dict)
    messages: list[tuple[int, str]] = field(default_factory=list)  # with their levels

    @property
    def shared(self) -> list[SharedFile]:
        return [*self.files.values(), *filter(None, [self.values])]


def kept_fit(run: RunFolder, stem: str) -> Fit | None:
    """One that an interrupted command finished, if its files are sound."""
    with suppress(FileNotFoundError, InputError, msgspec.DecodeError):
        fit = msgspec.json.decode(run.folder.read(f"shared/{stem}.json"), type=Fit)
        for file in fit.shared:
            run.read_shared(*file)
        return fit
    return None


@lru_cache(1)
def _covariates(
    folder: str, files: tuple[SharedFile, ...], n_people: int
) -> tuple[CovariateTable, list[str]]:
    decoded = {file.name: decode_covariate(RunFolder(folder).read_shared(*file)) for file in files}
    table = CovariateTable({key: covariate for key, (_, covariate) in decoded.items()}, n_people)
    return table, [name for name, _ in decoded.values()]


@lru_cache(1)
def _kinship(folder: str, file: SharedFile) -> StoredKinship:
    return StoredKinship.decode(RunFolder(folder).read_shared(*file))


def _observations(task: FitTask, people: Array, values: list[Array], fit: Fit) -> Observations | None:
    """Gather what a model is fitted to, for the traits that are not refused, if any."""
    run, kind = RunFolder(task.folder), stored_model(task.kind)
    owner = task.traits[0] + " and the traits with its samples" * (len(task.traits) > 1)
    table, names = _covariates(task.folder, task.covariates, task.n_people)
    column = task.variance_groups and decode_covariate(run.read_shared(*task.variance_groups))[1]
    try:
        design = table.design([file.name for file in task.covariates], people, names)
        observed, fit.refusals, warnings = observe(kind, dict(zip(task.traits, values)), design, column)
    except InputError as error:
        fit.refusals = {name: Refusal("too_few_samples", f"trait {name}: {error}") for name in task.traits}
        return None
    fit.messages += [(logging.WARNING, f"{owner}: {warning}") for warning in warnings]
    if task.kinship and observed.traits:
        return replace(
            observed, families=_kinship(task.folder, task.kinship).among(people, owner, fit.messages)
        )
    return observed if observed.traits else None


def _record(model: Model, warnings: list[str], asked: str, fit: Fit) -> None:
    fit.messages += [(logging.WARNING, warning) for warning in warnings]
    fit.calibrations = dict(zip(model.traits, model.calibrations))
    fit.variance_components = model.variance_components
    for k, (name, calibration) in enumerate(fit.calibrations.items()):
        why = "--calibration asks for it" if calibration == asked else model.why_calibrated(k)
        fit.messages.append((logging.INFO, f"Calibration of {name}: {calibration}, since {why}"))
        if note := model.variance_note(k):
            fit.varied.append(name)
            fit.messages.append(
                (logging.INFO, f"Variance model of {name}: {note}, which follow the covariates")
            )
        if (route := route_of(None, None, model, k)).reason:
            fit.messages.append(
                (logging.INFO, f"Speed: {name} is tested {route.back_end}, since {route.reason}")
            )
        if listed := ", ".join(f"{part} {value:.4g}" for part, value in fit.variance_components.items()):
            fit.messages.append((logging.INFO, f"Variance components of {name}: {listed}"))


def _as_given(observed: Observations, kind: type[Model]) -> dict[str, Array]:
    """Each trait's values, and any times, under the names that a table of carriers gives them."""
    if kind is JointModel:
        return observed.columns
    found = {}
    for name, values in observed.traits.items():
        found[name] = values if kind.count_cases(values) is None else values.astype(np.int8)
        found |= {f"{name} {part}": values for part, values in observed.columns.items() if part != EXPOSURE}
    return found


def _prediction_rows(task: FitTask, values: Array, observed: Observations, fit: Fit) -> Array:
    """Give the predictions in the unit that the model wants, or one empty row if there are none."""
    if not task.predictions.rows:
        return np.empty((1, 0))
    rows = np.array([row.read() for row in task.predictions.rows], float)
    if not issubclass(stored_model(task.kind), LinearModel):
        return rows
    design = observed.design
    if task.predictions.is_in_trait_units:
        rows /= design.residual(values - values.mean()).std()
    residuals = design.residual(transformed(values, design, task.options))
    if (left := float(design.residual(residuals / residuals.std() - rows[0]).var())) > WORSE_THAN_NONE:
        cause = f"its --loco predictions multiply the residual variance by {left:.3g}, and so cost power"
        fit.messages.append(
            (logging.WARNING, f"{task.traits[0]}: {cause}. Are they of this trait, in this unit?")
        )
    return rows


def fit_model(task: FitTask) -> Fit:
    """One model, or under --loco one for each chromosome."""
    run, fit = RunFolder(task.kept_in), Fit()
    import_module(task.module)
    analysed, values = task.analysed.read(), [each.read() for each in task.values]
    if observed := _observations(task, marked_rows(analysed), values, fit):
        columns = {role: column.read() for role, column in task.columns.items()}
        name = f"{task.stem}-values.npy"
        as_given = _as_given(replace(observed, columns=columns), stored_model(task.kind))
        fit.values = SharedFile(name, run.write_shared(name, encode_arrays(as_given)))
        rows, warned = _prediction_rows(task, values[0], observed, fit), set[str]()
        for number, row in enumerate(rows):
            chroms = [chrom for chrom, its_row in task.predictions.by_chrom.items() if its_row == number]
            predictions = {task.traits[0]: row} if len(row) else {}
            is_near = len(row) >= BUILT_ON_FROM and np.std(row - rows[0]) < NEAR
            earlier = observed.earlier if is_near else {}
            model, warnings = stored_model(task.kind).fitted(
                replace(observed, predictions=predictions, columns=columns, earlier=earlier), task.options
            )
            if not fit.calibrations:
                _record(model, warnings, task.options.calibration, fit)
            else:
                new = [warning for warning in warnings if warning not in warned]
                fit.messages += [
                    (logging.WARNING, f"{warning} (on chromosome {chroms[0]})") for warning in new
                ]
            warned.update(warnings)
            if chroms:
                # One chromosome's residuals may fall just the other side of normal.
                data = encode_model(replace(model, calibrations=tuple(fit.calibrations.values())), analysed)
                name = f"{task.stem}-{number}.npy"
                fit.files |= dict.fromkeys(chroms, SharedFile(name, run.write_shared(name, data)))
    run.folder.write(f"shared/{task.stem}.json", msgspec.json.encode(fit), durable=False)
    return fit
