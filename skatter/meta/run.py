"""A meta-analysis from start to finish."""

import logging
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pyarrow as pa

from skatter.engine.cluster.pool import Pool
from skatter.engine.run import Engine, balanced_parts, encode_plan
from skatter.engine.run_log import keeping_log
from skatter.errors import InputError
from skatter.io.folder import Folder
from skatter.io.genome import chromosome, genome_rank
from skatter.io.lock import locked
from skatter.io.runs.request import Request
from skatter.io.runs.run_folder import RunFolder
from skatter.io.sets.masks import choose_masks
from skatter.io.text.lines import clip
from skatter.meta.job import MetaJob
from skatter.meta.studies import Study, matched_traits, shared_masks
from skatter.options.meta import MetaOptions
from skatter.stats.association.meta import META_TESTS
from skatter.stats.association.registry import chosen_tests
from skatter.stats.genotypes.weights import FORMS, Weights
from skatter.stats.settings import Settings

logger = logging.getLogger(__name__)


def _rule(weights: str, studies: list[Study]) -> Weights:
    if weights == "given":
        if without := [study.name for study in studies if not study.has_weights]:
            raise InputError(f"--weights given: {without[0]} was scanned without per-variant weights")
        return Weights("given")
    if rule := Weights.parse(weights):
        return rule
    raise InputError(f"--weights {weights}: a meta-analysis takes {FORMS}, or given")


def _plan(studies: list[Study], n_trials: int) -> tuple[pa.Table, Any]:
    """Every study's sets, matched by name; and the cost of each."""
    sets: dict[str, dict[str, Any]] = {}
    for k, study in enumerate(studies):
        for name, label, start, end, size, part, row in study.sets:
            chrom = label and chromosome(label)
            entry = sets.setdefault(
                name,
                {
                    "set": name,
                    "chrom": None,
                    "start": None,
                    "end": None,
                    "places": [-1, -1] * len(studies),
                    "sizes": [],
                },
            )
            if chrom is not None and (entry["chrom"] is None or (size and not any(entry["sizes"]))):
                entry |= {"chrom": chrom, "start": start, "end": end}
            elif size and chrom == entry["chrom"] and chrom is not None:
                entry |= {"start": min(start, entry["start"]), "end": max(end, entry["end"])}
            entry["places"][2 * k : 2 * k + 2] = part, row
            entry["sizes"].append(size)
    shared = sum(len(entry["sizes"]) > 1 for entry in sets.values())
    if len(studies) > 1 and not shared:
        examples = [f"{study.name} (such as {clip(study.sets[0][0])})" for study in studies[:2]]
        raise InputError(f"no set of {examples[0]} is in {examples[1]}")
    logger.info(f"Sets: {len(sets):,}, of which {shared:,} are in more than one study")
    ordered = sorted(
        sets.values(),
        key=lambda e: (
            genome_rank(e["chrom"]),
            e["start"] or 0,
            e["end"] or 0,
            e["set"] if e["chrom"] else "",
        ),
    )
    costs = np.array(
        [
            n_trials * sum(2e-3 + 1e-7 * size**2 + 1e-10 * min(size, 4000) ** 3 for size in e["sizes"])
            for e in ordered
        ]
    )
    schema = pa.schema(
        {
            "set": pa.string(),
            "chrom": pa.string(),
            "start": pa.int64(),
            "end": pa.int64(),
            "places": pa.large_list(pa.int64()),
        }
    )
    return pa.Table.from_pylist(ordered, schema), costs


def _contents(studies: list[Study], options: MetaOptions) -> tuple[dict[str, Any], pa.Buffer]:
    traits = {}
    for trait, names in matched_traits(studies, options.studies.traits).items():
        entries = [study.traits[name] for study, name in zip(studies, names) if name]
        cases = [entry["n_cases"] for entry in entries]
        corrected = any(entry["calibration"] != "asymptotic" for entry in entries)
        sizes = {"n": sum(entry["n"] for entry in entries), "n_cases": None if None in cases else sum(cases)}
        traits[trait] = sizes | {"names": names, "calibration": "saddlepoint" if corrected else "asymptotic"}
    if options.masks.masks or options.masks.mask_labels:
        masks = choose_masks(
            options.masks, list(dict.fromkeys(own for study in studies for own in study.labels))
        )
    else:
        masks = shared_masks(studies)
    tests, limits = options.tests, options.masks.max_maf
    settings = Settings(tests.tests, _rule(tests.weights, studies), tests.rho)
    logger.info(
        f"Masks: {', '.join(masks)}. Pooled MAF limits: "
        f"{', '.join(f'{limit:g}' for limit in limits)}. Weights: {settings.weights}"
    )
    logger.info(f"Tests: {', '.join(settings.tests)}")
    sets, costs = _plan(studies, len(traits) * len(masks) * len(limits))
    parts = balanced_parts(costs)
    contents = {
        "traits": traits,
        "settings": asdict(settings),
        "masks": masks,
        "limits": limits,
        "groups": options.studies.groups or list(range(len(studies))),
        "n_parts": len(parts) - 1,
        "seconds": float(costs.sum()),
    }
    return contents, encode_plan(sets, parts)


def meta_analyse(locations: list[str], options: MetaOptions, run: RunFolder, pool: Pool) -> None:
    tests = tuple(chosen_tests(options.tests.tests, META_TESTS))
    options, groups = replace(options, tests=replace(options.tests, tests=tests)), options.studies.groups
    if not locations:
        raise InputError("no studies were given")
    if groups and len(groups) != len(locations):
        raise InputError(
            f"--groups names {len(groups)} groups for {len(locations)} studies; give one for each, in order"
        )
    studies = [Study.open(location) for location in locations]
    if any(study.location in (run.folder.location, run.folder.path("summaries")) for study in studies):
        raise InputError(f"--out {run} is one of the studies; choose another folder")
    request = Request.of("meta", options)
    for study in studies:
        request.add_input("studies", study.name, study.fingerprint)
    with locked(run.folder), keeping_log(run) as notes:
        if not (manifest := run.resumable(request, overwrite=options.output.overwrite)):
            contents, plan = _contents(studies, options)
            name = f"{request.id}-plan.arrow"
            contents |= {
                "plan": name,
                "shared": {name: run.write_shared(name, plan)},
                "notes": notes.lasting(),
            }
            manifest = run.begin(request, contents, keep_imports=[])
        manifest["studies"] = [Folder(location).location for location in locations]
        tally = Engine(MetaJob, run, manifest, pool).finish()["tally"]
        matched, flipped, conflicted, single = (
            tally.get(key, 0) for key in ("matched", "flipped", "conflicted", "single")
        )
        logger.log(
            logging.WARNING if conflicted or (len(studies) > 1 and not matched) else logging.INFO,
            f"Variants: {matched:,} matched across studies, of which {flipped:,} were flipped; "
            f"{conflicted:,} conflicted "
            f"(other alleles at the same site) and count separately; {single:,} are in one study only",
        )
