"""A scan from start to finish."""

import logging
import time
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.cluster.pool import Pool
from skatter.errors import InputError
from skatter.io.catalog import Catalog
from skatter.io.folder import fingerprint
from skatter.io.lock import locked
from skatter.io.loco import prediction_files
from skatter.io.readers.vcf import VcfReader, open_vcf
from skatter.io.results import LEAVE_ONE_OUT, VARIANTS, Row, table_of, tsv_rows, write_tables
from skatter.io.run_folder import Request, RunFolder, digest
from skatter.io.sets.consequences import consequence_field
from skatter.io.summaries import write_index
from skatter.io.text import clip
from skatter.scan.cohort import Cohort, Source, open_sources, shared_samples
from skatter.scan.engine import Engine, Ticket, encode_plan, job_for
from skatter.scan.filters import named_variants, names_in
from skatter.scan.job import ScanJob
from skatter.scan.members import read_members
from skatter.scan.models import fit_models
from skatter.scan.notes import Notes, taking_notes
from skatter.scan.options import ScanOptions
from skatter.scan.phenotypes import Phenotypes, read_phenotypes
from skatter.scan.plan import SECONDS_AN_ENTRY, Plan, make_plan

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Prepared:
    rows: Array
    phenotypes: Phenotypes
    plan: Plan
    conditioned: dict[str, int]


def _prepare(
    options: ScanOptions, sources: list[Source], run: RunFolder | None, pool: Pool | None
) -> Prepared:
    """Read and match every input. Tables come first, so that a mistake in them costs no import."""
    rows = shared_samples(sources)
    phenotypes = read_phenotypes(options, sources[0].samples, rows.min(axis=0) >= 0)
    vcfs = [
        r.path
        for source in sources
        for r in source.readers
        if isinstance(r, VcfReader) and consequence_field(open_vcf(r.path))
    ]
    if options.sets is None and options.anno is None and not options.window and not vcfs:
        raise InputError("no sets were given: use --sets, --anno or --window")
    if run and pool:
        for source in sources:
            source.stored(run.folder, pool)
    catalogs = [source.catalog() for source in sources]
    catalog = Catalog.join(catalogs)
    logger.info(
        f"Genotypes: {len(sources[0].samples):,} samples and {len(catalog):,} variants in {catalog.name}"
    )
    conditioned = (
        named_variants(options.condition, "--condition", catalog, require_all=True)
        if options.condition
        else np.empty(0, int)
    )
    n_stored = np.repeat(
        np.array([len(source.samples) for source in sources], np.int32), [len(part) for part in catalogs]
    )
    plan = make_plan(
        options, read_members(options, catalog, vcfs), catalog, phenotypes, conditioned, n_stored
    )
    return Prepared(
        rows, phenotypes, plan, {catalog.shown(variant): variant for variant in conditioned.tolist()}
    )


def dry_run(genotypes: Any, options: ScanOptions) -> None:
    """Say what matches and how much work there is. Nothing is imported, fitted or written."""
    sources = open_sources(genotypes, options.hard_calls)
    prepared = _prepare(options, sources, None, None)
    plan, n_traits = prepared.plan, len(prepared.phenotypes.traits)
    if plan.unmatched:
        logger.warning(
            f"Unmatched, for example: {', '.join(plan.unmatched['variant'].unique()[:10].to_pylist())}"
        )
    empty = int(np.sum(pa.compute.list_value_length(plan.sets["variants"]).to_numpy() == 0))
    per_set = sum(
        1 if test == "cauchy" else len(plan.masks) * len(options.max_maf) for test in plan.settings.tests
    )
    logger.info(
        f"Work: {len(plan.sets):,} sets ({empty:,} with no variant to test), "
        f"{len(plan.sets) * n_traits * per_set:,} result rows, {len(plan.parts) - 1:,} parts"
    )
    caveat = (
        "" if all(source.store for source in sources) else ", apart from importing and reading the genotypes"
    )
    logger.info(
        f"Estimate: about {max(plan.costs.sum(), 1):,.0f} s on one core{caveat}. This was a dry run; "
        "nothing was written"
    )


def _begin(
    options: ScanOptions,
    sources: list[Source],
    run: RunFolder,
    pool: Pool,
    request: Request,
    files: dict[str, list[str]],
    notes: Notes,
) -> dict[str, Any]:
    prepared = _prepare(options, sources, run, pool)
    plan, phenotypes, parts = prepared.plan, prepared.phenotypes, prepared.plan.parts
    stores, shared = [source.stored(run.folder, pool) for source in sources], {}

    def share(name: str, data: Any) -> str:
        name = f"{request.id}-{name}"
        shared[name] = run.write_shared(name, data)
        return name

    filled = pa.compute.list_value_length(plan.sets["variants"]).to_numpy() > 0
    chroms = plan.sets["chrom"].filter(filled).unique().to_pylist()
    traits = {
        name: {
            "n": int(analysed.sum()),
            "n_cases": int(phenotypes.traits[name].values[analysed].sum())
            if phenotypes.traits[name].binary
            else None,
            "calibration": phenotypes.calibrations.get(name, "asymptotic"),
            "refused": phenotypes.refused.get(name),
            "cohort": digest([request.inputs["genotypes"], np.packbits(analysed).tobytes().hex()]),
        }
        for name, analysed in phenotypes.analysed.items()
    }
    contents = {
        "created": time.strftime("%Y-%m-%dT%H:%M:%S%z"),
        "files": files,
        "traits": traits,
        "settings": asdict(plan.settings),
        "masks": plan.masks,
        "limits": options.max_maf,
        "labels": plan.labels,
        "columns": plan.columns,
        "groups": fit_models(
            options, phenotypes, Cohort(stores), prepared.rows, prepared.conditioned, chroms, share
        ),
        "plan": share("plan.arrow", encode_plan(plan.sets, parts)),
        "n_parts": len(parts) - 1,
        "seconds": float(plan.costs.sum()),
        "store_fingerprints": [store.fingerprint for store in stores],
        "shared": shared,
        "notes": notes.lasting(),
    }
    manifest = run.begin(request, contents, keep_imports=[store.folder.location for store in stores])
    if plan.unmatched:
        run.folder.write(
            "unmatched.tsv",
            ("\t".join(plan.unmatched.column_names) + "\n").encode() + tsv_rows(plan.unmatched),
        )
    return manifest


def scan(
    genotypes: Any,
    options: ScanOptions,
    run: RunFolder,
    pool: Pool,
    *,
    overwrite: bool,
    detail: tuple[str, ...],
) -> None:
    sources = open_sources(genotypes, options.hard_calls)
    values, prints, files = options.described()
    prints["genotypes"], files["genotypes"] = (
        [mark for s in sources for mark in s.fingerprints],
        [s.name for s in sources],
    )
    if options.loco:
        wanted = [
            path
            for trait, path in prediction_files(options.loco).items()
            if trait in (options.traits or [trait])
        ]
        prints["loco"] = [fingerprint(path) for path in wanted]
    request = Request("scan", values, prints)
    with locked(run.folder), taking_notes(run) as notes:
        if manifest := run.resumable(request, overwrite=overwrite):
            for level, message in manifest["notes"]:
                logger.log(level, message)
        else:
            entries = sum(
                s.store.array(f"{kind}_sample")["shape"][0]
                for s in sources
                if s.store
                for kind in ("carrier", "missing")
            )
            if (
                entries * SECONDS_AN_ENTRY > 2
            ):  # surely enough work for processes, so let them start meanwhile
                pool.start(float("inf"))
            manifest = _begin(options, sources, run, pool, request, files, notes)
        manifest["stores"] = [source.stored(run.folder, pool).folder.location for source in sources]
        del sources
        engine = Engine(ScanJob, run, manifest, pool)
        detailed = _find_sets(engine, names_in(detail)) if detail else []
        engine.finish()
        if options.save_summaries:
            _write_summary_index(engine)
        if detailed:
            found = engine.map("Details", _set_details, detailed, len(detailed))
            for stem, schema, tables in zip(
                ("variants", "leave_one_out"), (VARIANTS, LEAVE_ONE_OUT), zip(*found)
            ):
                write_tables(run.folder, stem, schema, (table_of(rows, schema) for rows in tables))
            logger.info(f"Details: {run}/variants.tsv and {run}/leave_one_out.tsv")


def _find_sets(engine: Engine, names: list[str]) -> list[tuple[int, str]]:
    found = [
        (part, s["set"])
        for part in range(engine.manifest["n_parts"])
        for s in engine.job.sets(part)
        if s["set"] in names
    ]
    if absent := set(names) - {name for _, name in found}:
        raise InputError(f"--detail: there is no set {clip(min(absent))}")
    return found


def _set_details(ticket: Ticket, part: int, name: str) -> tuple[list[Row], list[Row]]:
    job: Any = job_for(ticket)
    planned = next(planned for planned in job.sets(part) if planned["set"] == name)
    return job.details(planned, None), job.leave_one_out(planned)


def _write_summary_index(engine: Engine) -> None:
    manifest = engine.manifest
    models = [model["traits"] for group in manifest["groups"] for model in group["models"]]
    traits = {
        name: {key: manifest["traits"][name][key] for key in ("n", "n_cases", "calibration", "cohort")}
        | {"model": model, "column": column}
        for model, names in enumerate(models)
        for column, name in enumerate(names)
    }
    sets = [
        [s["set"], s["chrom"], s["start"], s["end"], len(s["variants"]), part, row]
        for part in range(manifest["n_parts"])
        for row, s in enumerate(engine.job.sets(part))
    ]
    described = {key: manifest[key] for key in ("id", "skatter_version", "masks", "labels")}
    write_index(
        engine.run.folder / "summaries",
        described | {"has_weights": "weight" in manifest["columns"], "traits": traits, "sets": sets},
    )
    logger.info(
        f"Summaries: {engine.run}/summaries is all that a meta-analysis needs; "
        "the rest of the folder holds individual data"
    )
