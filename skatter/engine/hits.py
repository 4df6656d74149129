"""Having the workers explain a run's hits, and writing hits.tsv."""

import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import pyarrow as pa

from skatter.engine.gathering import TOP_SETS, Gathering
from skatter.engine.job import AnyJob, Ticket, job_for
from skatter.engine.verdict import INFLATED
from skatter.errors import InputError, RunError
from skatter.runs.explanations import write_explanations
from skatter.runs.hits import ALPHA, HITS, MASK_EFFECTS, Explanation, Lead, MaskEffect, bonferroni
from skatter.runs.results import details_table, with_weighting, write_table, write_tables
from skatter.runs.rows import p_columns
from skatter.runs.tiles import Tiles
from skatter.stats.association.choosing import needing
from skatter.stats.association.registry import EXPOSURE

logger = logging.getLogger(__name__)

HITS_SHOWN, LEADS_A_TASK, LEAD_SECONDS = 200, 20, 0.1
FEW_CARRIERS, FEW_CASES = 10, 5
UNEXPLAINED = "unexplained"


class Explained(NamedTuple):
    lead: Lead
    place: dict[str, object]  # chrom, start and end
    found: Explanation | None  # None if that failed


def explain_leads(ticket: Ticket, number: int, leads: Sequence[Lead]) -> list[Explained]:
    """A worker's task: some leads of one tile."""
    job, names = job_for(ticket), {lead.set for lead in leads}
    tile, explained = job.manifest.tiles[number], []
    sets = {planned.name: planned for planned in job.sets(tile) if planned.name in names}
    for lead in leads:
        planned, found = sets[lead.set], None
        try:
            found = job.explain(planned, tile, lead)
        except (InputError, RunError, OSError):
            raise
        except Exception:  # one hit must not cost the others
            logger.debug("no explanation for set %s", lead.set, exc_info=True)
        place: dict[str, object] = {"chrom": planned.chrom, "start": planned.start, "end": planned.end}
        explained.append(Explained(lead, place, found))
    return explained


def flags_of(lead: Lead, found: Explanation, threshold: float) -> Iterator[str]:
    """Reasons to look twice. docs/results.md says what each means."""
    effect, counts, variant = found.best.effect, found.best.counts, found.variant
    log_p_of_a_loss = max(-lead.strength * math.log(10) / 2, math.log(threshold))
    if variant.name and not variant.log_p_without < log_p_of_a_loss:
        yield "one_variant"
    if found.conditional.log_p >= log_p_of_a_loss:
        yield "common_variant"
    if counts.n_carriers is not None and counts.n_carriers < FEW_CARRIERS:
        yield "few_carriers"
    elif counts.n_case_carriers is not None and counts.n_case_carriers < FEW_CASES and effect.effect > 1:
        yield "few_case_carriers"
    if lead.kind.test in needing(EXPOSURE):
        yield "effect_is_not_the_interaction"
    elif effect.ci_low < effect.of_nothing < effect.ci_high:
        yield "no_net_effect"
    yield from found.doubts


def _effect_columns(lead: Lead, effect: MaskEffect) -> dict[str, object]:
    subject = {"trait": lead.trait, "set": lead.set, "mask": effect.mask, "max_maf": effect.max_maf}
    return subject | effect.effect._asdict() | effect.counts._asdict()


def _table(rows: list[dict[str, object]], schema: pa.Schema) -> pa.Table:
    columns = [
        pa.array([row.get(column.name) for row in rows], column.type, from_pandas=True) for column in schema
    ]
    return pa.table(columns, schema=schema)


class Hits:
    def __init__(self, tiles: Tiles, gathered: Gathering, hit_p: float | None) -> None:
        self._tiles, self._gathered, self._hit_p = tiles, gathered, hit_p
        traits, kinds = list(tiles.manifest.traits), tiles.manifest.row_kinds
        self._controls = {
            selection.name for selection, is_control in tiles.manifest.controls.items() if is_control
        }
        rows = zip(gathered.leads.tolist(), gathered.is_hit(gathered.leads).tolist())
        self._leads: list[Lead] = []
        for rank, ((strength, set_rank, trait, kind), is_hit) in enumerate(rows):
            name, is_shown = tiles.set_names[set_rank].as_py(), rank < HITS_SHOWN
            self._leads.append(Lead(traits[trait], name, kinds[kind], strength, is_hit, is_shown))

    def explained(self, on_workers: Callable[..., list[list[Explained]]]) -> list[Explained]:
        """Strongest first. `on_workers` is the engine's `map`."""
        rows, by_tile = self._gathered.leads, defaultdict[int, list[Lead]](list)
        for number, lead in zip(self._tiles.numbers_of(rows["set"], rows["trait"]).tolist(), self._leads):
            by_tile[number].append(lead)
        tasks = [
            (number, leads[at : at + LEADS_A_TASK])
            for number, leads in sorted(by_tile.items())
            for at in range(0, len(leads), LEADS_A_TASK)
        ]
        label = "Hits" if len(rows) > 10 * TOP_SETS else None
        found = on_workers(label, explain_leads, tasks, LEAD_SECONDS * len(rows))
        by_lead = {(each.lead.trait, each.lead.set): each for task in found for each in task}
        return [by_lead[lead.trait, lead.set] for lead in self._leads]

    def _row(self, lead: Lead, place: dict[str, object], found: Explanation | None) -> dict[str, object]:
        entry, trait = self._tiles.manifest.traits[lead.trait], self._tiles.trait_ranks[lead.trait]
        threshold, n_tests = float(self._gathered.thresholds[trait]), self._gathered.n_tests
        flags = list(flags_of(lead, found, threshold)) if found else []
        if not (found and (found.best.effect.effect_kind or self._tiles.manifest.settings.is_joint)):
            flags.append(UNEXPLAINED)
        flags += ["synonymous"] * (lead.kind.mask in self._controls)
        flags += [INFLATED] * (self._gathered.verdicts[trait].verdict == INFLATED)
        found = found or Explanation(MaskEffect(lead.kind.mask, lead.kind.max_maf))
        best, variant = found.best, found.variant
        log_ps = [
            -lead.strength * math.log(10),
            variant.log_p,
            variant.log_p_without,
            found.conditional.log_p,
        ]
        return {
            **_effect_columns(lead, best),
            **place,
            **dict(zip(("p", "lead_p", "p_without_lead", "p_conditional"), p_columns(log_ps)[0].tolist())),
            "test": lead.kind.test,
            "mlog10p": lead.strength,
            "threshold": threshold,
            "threshold_from": "given" if self._hit_p else f"{ALPHA}/{n_tests[trait]}",
            "study_wide": "yes" if lead.strength > bonferroni(int(n_tests.sum())) else "no",
            "n": entry.n,
            "n_cases": entry.n_cases,
            "lead_variant": variant.name,
            "flags": ",".join(flags) or None,
            "weighting": found.weighting,
            "conditioned_on": ",".join(found.conditional.names) or None,
        }

    def write(self, job: AnyJob, explained: list[Explained]) -> None:
        """hits.tsv and hits.parquet, and what the report's views and a merge need."""
        folder = job.run.folder
        rows = [self._row(*explanation) for explanation in explained if explanation.lead.is_hit]
        schema = with_weighting(HITS, job.settings.tests)
        write_tables(folder, "hits", schema, [_table(rows, schema)])
        shown = [(lead, found) for lead, _, found in explained if found]
        details = [row for _, found in shown for row in found.details]
        write_table(folder, "top_sets.parquet", details_table(details, job.details_schema))
        effects = [_effect_columns(lead, mask) for lead, found in shown for mask in found.masks]
        write_table(folder, "top_masks.parquet", _table(effects, MASK_EFFECTS))
        write_explanations(job.run, [(lead, found) for lead, _, found in explained])
        if failed := sum(UNEXPLAINED in str(row["flags"]) for row in rows):
            logger.warning(f"Hits: {failed:,} lack an estimate of their effect. Their p-values stand")
