"""A meta-analysis from start to finish."""

import logging
from collections.abc import Mapping
from dataclasses import replace

from skatter.engine.cluster.pool import Pool
from skatter.engine.run import Engine
from skatter.engine.run_log import RunLog, keeping_log
from skatter.engine.stages import Growth, SharedFiles, Work
from skatter.errors import InputError
from skatter.io.folder import Folder, fingerprint
from skatter.io.lock import locked
from skatter.io.scratch import clearing_scratch
from skatter.meta.chosen import log_conditioning
from skatter.meta.foreign.converting import CONVERTED, ForeignStudy, remove_converted
from skatter.meta.foreign.files import GENE_TABLES, StudyFiles
from skatter.meta.job import MetaJob
from skatter.meta.planning import Planned, plan_for_summaries
from skatter.meta.studies import Study
from skatter.meta.table_job import TableJob
from skatter.options.meta import MetaOptions
from skatter.runs.conditions import condition_names
from skatter.runs.manifest import Block, Manifest, MetaManifest
from skatter.runs.request import Request, digest
from skatter.runs.run_folder import RunFolder
from skatter.stats.association.choosing import chosen_tests
from skatter.stats.meta.association import META_TESTS, OMNIBUS_ROWS
from skatter.stats.settings import OMNIBUS

logger = logging.getLogger(__name__)

TRAITS_A_BLOCK = 64
# A study may itself have gained some.
MAY_ADD_TRAITS_OR_SETS = ("traits", "studies")


def _begin(
    planned: Planned,
    groups: list[str | int],
    run: RunFolder,
    request: Request,
    log: RunLog,
    earlier: Manifest | None,
) -> MetaManifest:
    """Write the plan and the manifest. An `earlier` run is added to."""
    digests = {name: entry.digest for name, entry in planned.traits.items()}
    costs = planned.costs * len(planned.masks) * len(planned.limits)
    work = Work(planned.sets, digests, lambda names: costs * len(names), planned.settings, planned.masks)
    growth = Growth.of(work, earlier, request, run)
    new, share = growth.new_traits, SharedFiles(run, earlier)
    blocks = [Block(new[first : first + TRAITS_A_BLOCK]) for first in range(0, len(new), TRAITS_A_BLOCK)]
    plan, stages = growth.stages(growth.earlier_blocks, blocks, share)
    for name, data in planned.files.items():
        share(name, data)
    manifest = MetaManifest(
        id=earlier.id if earlier else request.id,
        **vars(request),
        traits=planned.traits,
        settings=planned.settings,
        masks=planned.masks,
        limits=planned.limits,
        plan=plan,
        stages=stages,
        shared=share.checksums,
        notes=log.lasting(earlier.notes if earlier else []),
        groups=groups,
    )
    run.begin(manifest, keep_imports=[], grows=earlier is not None)
    return manifest


def _with_tests_and_conditions(options: MetaOptions) -> MetaOptions:
    """Spell out the tests, and the variants in --condition's files."""
    not_in_all = [OMNIBUS, *(name for name, test in META_TESTS.items() if not test.in_all)]
    tests = tuple(chosen_tests(options.tests.tests, [*META_TESTS, OMNIBUS], not_in_all))
    tests = tuple(dict.fromkeys(OMNIBUS_ROWS * (OMNIBUS in tests) + tests))
    studies = replace(options.studies, condition=condition_names(options.studies.condition, "--condition"))
    return replace(options, tests=replace(options.tests, tests=tests), studies=studies)


def _log_matches(tally: Mapping[str, int], n_studies: int) -> None:
    matched, flipped, conflicted, single = (
        tally.get(key, 0) for key in ("matched", "flipped", "conflicted", "single")
    )
    logger.log(
        logging.WARNING if conflicted or (n_studies > 1 and not matched) else logging.INFO,
        f"Variants: {matched:,} matched across studies, of which {flipped:,} were flipped; "
        f"{conflicted:,} conflicted "
        f"(other alleles at the same site) and count separately; {single:,} are in one study only",
    )


def _check_options(found: list[Study | StudyFiles], options: MetaOptions) -> None:
    groups = options.studies.groups
    if groups and len(groups) != len(found):
        raise InputError(
            f"--groups names {len(groups)} groups for {len(found)} studies; give one for each, in order"
        )
    if groups and not any(test.startswith("het-") for test in options.tests.tests):
        logger.warning("--groups has no effect, since no test in --tests uses it")
    if options.studies.sample_sizes:
        raise InputError("--sample-sizes is only for gene tables")
    if (options.sets.sets or options.sets.anno) and all(isinstance(study, Study) for study in found):
        raise InputError(
            "--sets and --anno are only for the files of REGENIE, SAIGE, RAREMETALWORKER and rvtests"
        )


def _combine_summaries(
    found: list[Study | StudyFiles], options: MetaOptions, run: RunFolder, pool: Pool
) -> None:
    options = _with_tests_and_conditions(options)
    _check_options(found, options)
    request, converted = Request.of("meta", options), run.folder / CONVERTED
    sets_mark = [request.inputs.get(name) for name in ("sets", "anno")]
    given = [each if isinstance(each, Study) else ForeignStudy(each, options, sets_mark) for each in found]
    for study in given:
        request.add_input(
            "studies", study.name, study.index.contents if isinstance(study, Study) else study.mark
        )
    with locked(run.folder), keeping_log(run) as log, clearing_scratch(run.folder):
        manifest = run.resumable(
            request, MAY_ADD_TRAITS_OR_SETS, pool.run_chore, overwrite=options.output.overwrite
        )
        begins = not manifest or bool(request.changes_from(manifest.request))
        studies = [each if isinstance(each, Study) else each.open(converted, anew=begins) for each in given]
        if begins:
            groups: list[str | int] = [*options.studies.groups] or [*range(len(studies))]
            manifest = _begin(plan_for_summaries(studies, options), groups, run, request, log, manifest)
            remove_converted(converted, kept=request.inputs["studies"])
        assert isinstance(manifest, MetaManifest)
        manifest.studies = [study.location for study in studies]
        tally = Engine(MetaJob(run, manifest), pool).finish(options.output).tally
        _log_matches(tally, len(studies))
        if options.studies.condition:
            log_conditioning(options.studies.condition, tally)


def _combine_tables(found: list[StudyFiles], options: MetaOptions, run: RunFolder, pool: Pool) -> None:
    from skatter.meta.table_plan import plan_for_tables  # it imports pandas, which is slow

    request = Request.of("meta", options)
    for files in found:
        request.add_input("studies", files.name, digest(sorted(map(fingerprint, files.tables))))
    with locked(run.folder), keeping_log(run) as log, clearing_scratch(run.folder):
        if not (manifest := run.resumable(request, (), pool.run_chore, overwrite=options.output.overwrite)):
            planned = plan_for_tables(found, request.inputs["studies"], options)
            manifest = _begin(planned, [*range(len(found))], run, request, log, None)
            remove_converted(run.folder / CONVERTED, kept=())
        assert isinstance(manifest, MetaManifest)
        Engine(TableJob(run, manifest), pool).finish(options.output)


def _study_at(location: str) -> Study | StudyFiles:
    if not Study.is_at(location) and (files := StudyFiles.find(location)):
        return files
    return Study.open(location)  # which has the error for a place with no study


def meta_analyse(locations: list[str], options: MetaOptions, run: RunFolder, pool: Pool) -> None:
    if not locations:
        raise InputError("no studies were given")
    found = list(map(_study_at, locations))
    if any(
        Folder(name).location in (run.folder.location, run.folder.path("summaries")) for name in locations
    ):
        raise InputError(f"--out {run} is one of the studies; choose another folder")
    tables = [study for study in found if isinstance(study, StudyFiles) and study.kind in GENE_TABLES]
    if not tables:
        _combine_summaries(found, options, run, pool)
    elif len(tables) == len(found):
        _combine_tables(tables, options, run, pool)
    else:
        other = next(study for study in found if study not in tables)
        raise InputError(
            f"{tables[0].name} is a gene table, which can be combined only with others; give the gene-level "
            f"results of {other.name}, such as its results.tsv"
        )
