"""`skatter carriers`: who carries a set's variants, with their traits. This is individual data."""

import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from skatter.arrays import Array, owners
from skatter.errors import InputError
from skatter.runs.manifest import ScanManifest
from skatter.runs.named_tables import Destination
from skatter.runs.run_folder import RunFolder
from skatter.runs.stored_models import decode_arrays
from skatter.runs.tiles import Tiles
from skatter.scan.worker.job import ScanJob
from skatter.scan.worker.sites import Sites
from skatter.stats.genotypes.calls import CARRIER_DOSAGE
from skatter.stats.genotypes.variants import Variants
from skatter.stats.models.model import Model
from skatter.stats.scores.alone import ModelMasks
from skatter.stats.settings import Selection

logger = logging.getLogger(__name__)

CARRIER_COLUMNS = ["FID", "IID", "set", "variant"]
BURDEN_COLUMNS = ["FID", "IID", "set", "trait"]


@dataclass(frozen=True)
class Analysis:
    """The set as one model saw it."""

    model: Model
    traits: list[str]  # those of the model that are wanted
    samples: Array  # the model's, as rows of the first store
    variants: Variants
    sites: Sites
    members: dict[Selection, Array]
    values: dict[str, Array]  # the traits, and their times


def _analyses(job: ScanJob, name: str, traits: Sequence[str] | None) -> Iterator[Analysis]:
    tiles = Tiles(job.run, job.manifest)
    ranks, every = tiles.ranks_of_traits(traits), list(job.manifest.traits)
    wanted = {every[rank] for rank in ranks}
    for tile in tiles.holding(tiles.ranks_of_sets([name]), ranks):
        if not (given := job.read(job.set_named(tile, name), tile)):
            continue
        files = {entry.traits[0]: entry.values for entry in tile.block.models}
        for model, variants, sites in job.by_model(given, wanted):
            if not (file := files[model.traits[0]]):
                raise InputError(
                    f"{job.run} has no trait values, since skatter {job.manifest.skatter_version} kept "
                    "none. Scan again with --overwrite"
                )
            unwanted = set(model.traits) - wanted
            yield Analysis(
                model,
                [trait for trait in model.traits if trait in wanted],
                given.models.people.subset.rows[0, model.covariates.people],
                variants,
                sites,
                dict(zip(job.selections, given.members(variants.counts))),
                {key: array for key, array in decode_arrays(job.shared(file)).items() if key not in unwanted},
            )


def _identities(job: ScanJob, rows: Array, name: str) -> dict[str, pa.Array]:
    samples = job.cohort.stores[0].samples()
    families = pa.nulls(len(rows), pa.string()) if samples.families is None else samples.families.take(rows)
    return {"FID": families, "IID": samples.iid.take(rows), "set": pa.repeat(name, len(rows))}


def _mask_name(selection: Selection) -> str:
    return selection.name if selection.max_maf is None else f"{selection.name}:{selection.max_maf:g}"


def carrier_table(job: ScanJob, name: str, traits: Sequence[str] | None) -> pa.Table:
    """A row for each analysed sample and variant of a mask that it carries."""
    dosages: dict[tuple[int, str, int], float] = {}  # by variant, minor allele and sample
    sites: dict[tuple[int, str], Sites] = {}
    masks: dict[tuple[int, str], set[Selection]] = {}
    for analysis in _analyses(job, name, traits):
        chosen = np.flatnonzero(np.logical_or.reduce(list(analysis.members.values())))
        keys = [(int(k), analysis.sites.allele[k]) for k in chosen]
        for key in keys:
            sites.setdefault(key, analysis.sites)
            masks.setdefault(key, set()).update(
                mask for mask, members in analysis.members.items() if members[key[0]]
            )
        carriers = analysis.variants.calls.carriers.take(chosen)
        carriers = carriers.where(carriers.values >= CARRIER_DOSAGE)
        entries = zip(
            owners(carriers.offsets).tolist(), analysis.samples[carriers.samples].tolist(), carriers.values
        )
        dosages |= {(*keys[column], sample): dosage for column, sample, dosage in entries}

    order = sorted(dosages)
    rows = np.array([sample for *_, sample in order], int)
    columns = _identities(job, rows, name)
    fields = {"variant": "id", "chrom": "chrom", "position": "position", "minor_allele": "allele"}
    for column, field in (fields | {"major_allele": "other_allele", "label": "label"}).items():
        columns[column] = pa.array([getattr(sites[key[:2]], field)[key[0]] for key in order])
    listed = {
        key: ",".join(_mask_name(selection) for selection in job.selections if selection in masks[key])
        for key in masks
    }
    columns["masks"] = pa.array([listed[key[:2]] for key in order], pa.string())
    columns["dosage"] = pa.array([dosages[key] for key in order], pa.float64())
    # A second pass, since every carrier is known only now, and a phenome's traits would not fit in memory.
    for analysis in _analyses(job, name, traits):
        for trait, values in analysis.values.items():
            everyone = np.full(job.cohort.stores[0].n_samples, np.nan)
            everyone[analysis.samples] = values
            columns[f"trait {trait}" if trait in columns else trait] = pa.array(
                everyone[rows], from_pandas=True
            )
    return pa.table(columns)


def burden_tables(job: ScanJob, name: str, traits: Sequence[str] | None) -> Iterator[pa.Table]:
    """Yield a table for each trait and mask, with a row for each analysed sample."""
    for analysis in _analyses(job, name, traits):
        n, identities = analysis.model.n_samples, _identities(job, analysis.samples, name)
        masks = ModelMasks(analysis.variants, list(analysis.members.values()), analysis.model, job.settings)
        for number, (selection, members) in enumerate(analysis.members.items()):
            if isinstance(mask := masks.mask(number), str):
                continue
            sums = {
                "n_alleles": analysis.variants.calls.carriers.combined(members.astype(float)),
                "burden": mask.columns.combined(mask.features.weights),
            }
            for trait in analysis.traits:
                limit = pa.scalar(selection.max_maf, pa.float64())
                labels = {"trait": trait, "mask": selection.name, "max_maf": limit}
                yield pa.table(
                    identities
                    | {column: pa.repeat(label, n) for column, label in labels.items()}
                    | {column: np.bincount(*entries, n).astype(float) for column, entries in sums.items()}
                )


def _destination(location: str, first_columns: list[str], run: RunFolder) -> Destination:
    destination = Destination.of(location, first_columns)
    if f"{destination.folder.location}/".startswith(run.folder.path("summaries") + "/"):
        raise InputError(f"{location}: summaries are meant to be shared, so carriers cannot go among them")
    return destination


def write_carriers(
    run: RunFolder, name: str, traits: Sequence[str] | None, out: str, burden: str | None = None
) -> None:
    if not isinstance(manifest := run.manifest(), ScanManifest):
        raise InputError(f"{run} holds a meta-analysis, which knows no people. Give one study's scan")
    if burden and os.path.abspath(out) == os.path.abspath(burden):
        raise InputError("--out and --burden must be two files")
    tiles = Tiles(run, manifest)
    tile = next(tiles.holding(tiles.ranks_of_sets([name]), tiles.ranks_of_traits(traits)))
    job, for_carriers = ScanJob(run, manifest.with_stores_of(tile)), _destination(out, CARRIER_COLUMNS, run)
    for_burdens = _destination(burden, BURDEN_COLUMNS, run) if burden else None
    table = carrier_table(job, name, traits)
    for_carriers.write([table])
    logger.info(f"Carriers: {len(table):,} rows of individual data in {out}")
    if for_burdens:
        logger.info(f"Burdens: {for_burdens.write(burden_tables(job, name, traits)):,} rows in {burden}")
