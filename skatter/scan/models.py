"""Null models: fitted once by the client, kept in the run folder, and read once by each worker."""

import io
import logging
from collections.abc import Callable, Iterator
from dataclasses import fields
from typing import Any

import numpy as np

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.tables.covariates import design_columns
from skatter.options.scan import ModelOptions
from skatter.scan.cohort import Cohort, Subset
from skatter.scan.phenotypes import Phenotypes
from skatter.stats.models.design import Design, Null, fit_binary, fit_linear, rank_normal

logger = logging.getLogger(__name__)

EVERYWHERE = ""  # the chromosome key of a model without --loco


def encode(**arrays: Any) -> memoryview:
    """NumPy's own format, one array after another; .npz would checksum them a second time."""
    buffer = io.BytesIO()
    for value in (list(arrays), *arrays.values()):
        np.save(buffer, np.asarray(value), allow_pickle=False)
    return buffer.getbuffer()


def decode(data: bytes) -> dict[str, Array]:
    buffer = io.BytesIO(data)
    return {name: np.load(buffer) for name in np.load(buffer).tolist()}


def decode_null(data: bytes) -> Null:
    arrays: dict[str, Any] = decode(data)
    arrays["traits"], arrays["calibration"] = tuple(arrays["traits"].tolist()), str(arrays["calibration"])
    return Null(**arrays)


def _design(phenotypes: Phenotypes, analysed: Array, traits: list[str], dosages: dict[str, Array]) -> Design:
    columns, names = design_columns(phenotypes.covariates, analysed)
    if dosages:
        columns = np.column_stack([columns, *dosages.values()])
        names = [*names, *dosages]
    owner = traits[0] + " and the traits with its samples" * (len(traits) > 1)
    design = Design.of(columns, names)
    if design.dropped:
        logger.warning(
            f"{owner}: covariate {', '.join(design.dropped)} is constant or collinear with earlier ones, "
            "and is dropped"
        )
    return design


def _fit(
    options: ModelOptions,
    phenotypes: Phenotypes,
    design: Design,
    analysed: Array,
    names: list[str],
    chroms: list[str],
) -> Iterator[Null]:
    """One model for each chromosome, of one binary trait or of several quantitative ones."""
    values = {name: phenotypes.traits[name].values[analysed] for name in names}
    binary = phenotypes.traits[names[0]].binary
    if options.rank_normal and not binary:
        values = {name: rank_normal(column) for name, column in values.items()}
    for chrom in chroms:
        predictions = {
            name: phenotypes.predictions[name].without(chrom, analysed)
            for name in names
            if phenotypes.predictions
        }
        if not binary:
            yield fit_linear(design, values, predictions)
            continue
        (name,) = names
        null, notes = fit_binary(
            design,
            name,
            values[name],
            calibration=phenotypes.calibrations[name],
            bootstraps=options.bootstraps,
            seed=options.seed,
            offset=predictions.get(name),
        )
        for note in notes if chrom == chroms[0] else ():
            logger.warning(note)
        yield null


def fit_models(
    options: ModelOptions,
    phenotypes: Phenotypes,
    cohort: Cohort,
    rows: Array,
    conditioned: dict[str, int],
    chroms: list[str],
    share: Callable[[str, Any], str],
) -> list[dict[str, Any]]:
    """The manifest's entry for each group of samples. `share` stores a file and gives its name."""
    groups = []
    chroms = chroms if phenotypes.predictions else [EVERYWHERE]
    for number, (analysed, traits) in enumerate(phenotypes.groups()):
        dosages = {}
        if conditioned:
            calls = Subset(cohort, rows[:, analysed]).restrict(
                cohort.read(np.array(list(conditioned.values())))
            )
            dosages = {
                name: np.nan_to_num(calls.dense(k), nan=2 * calls.frequency[k])
                for k, name in enumerate(conditioned)
            }
        try:
            design = _design(phenotypes, analysed, traits, dosages)
        except InputError as error:
            for name in traits:
                phenotypes.refuse(name, "too_few_samples", f"trait {name}: {error}")
            continue
        for name in traits:
            if (
                design.explains(phenotypes.traits[name].values[analysed])
                and not phenotypes.traits[name].binary
            ):
                phenotypes.refuse(
                    name, "constant_trait", f"trait {name} is constant once the covariates are accounted for"
                )
        if not (traits := [name for name in traits if name not in phenotypes.refused]):
            continue
        models: list[dict[str, Any]] = []
        quantitative = [name for name in traits if not phenotypes.traits[name].binary]
        for names in filter(None, [quantitative, *([name] for name in traits if name not in quantitative)]):
            files = [
                share(
                    f"null-{number}-{len(models)}-{k}.npy",
                    encode(**{f.name: getattr(null, f.name) for f in fields(Null)}),
                )
                for k, null in enumerate(_fit(options, phenotypes, design, analysed, names, chroms))
            ]
            models.append({"traits": names, "files": dict(zip(chroms, files))})
        male = np.zeros(len(analysed), bool) if phenotypes.male is None else phenotypes.male[analysed]
        samples = share(f"samples-{number}.npy", encode(rows=rows[:, analysed].astype(np.int32), male=male))
        groups.append({"samples": samples, "models": models})
    return groups
