"""`skatter replicate`: one run's hits, looked up in a run of other people."""

import logging
import math
from typing import Any

import pyarrow as pa

from skatter.errors import InputError
from skatter.io.tables.table import some
from skatter.runs.hits import ALPHA, read_finding
from skatter.runs.manifest import Manifest, MetaManifest
from skatter.runs.rows import p_columns
from skatter.runs.run_folder import RunFolder
from skatter.runs.tiles import read_rows
from skatter.stats.meta.association import by_inverse_variance, study_effects
from skatter.stats.outcome import Outcome
from skatter.stats.settings import OMNIBUS

logger = logging.getLogger(__name__)

REPLICATION = pa.schema(
    {
        **dict.fromkeys(["trait", "set", "mask"], pa.string()),
        "max_maf": pa.float64(),
        "test": pa.string(),
        **dict.fromkeys(
            ["p", "replication_p", "beta", "se", "replication_beta", "replication_se"], pa.float64()
        ),
        "direction": pa.string(),
        **dict.fromkeys(["joint_beta", "joint_se", "joint_p"], pa.float64()),
        "status": pa.string(),
    }
)
Row = dict[str, Any]


class _Results:
    """A run's rows for the traits and sets of some hits."""

    def __init__(self, run: RunFolder, hits: list[Row]) -> None:
        self.manifest, self._rows = run.manifest(), dict[tuple[object, ...], Row]()
        listed = read_rows(run, traits=list(self.manifest.traits)[:1], columns=["set"])
        self._sets = set(listed["set"].unique().to_pylist())
        sets_by_trait: dict[str, list[str]] = {}
        for hit in hits:
            if hit["trait"] in self.manifest.traits and hit["set"] in self._sets:
                sets_by_trait.setdefault(hit["trait"], []).append(hit["set"])
        for trait, sets in sets_by_trait.items():
            for row in read_rows(run, traits=[trait], sets=sets).to_pylist():
                self._rows[self._key(row, row["test"])] = row

    @staticmethod
    def _key(row: Row, test: str) -> tuple[object, ...]:
        """A meta-analysis's hom- tests stand for a scan's. An omnibus hit's mask is only the one that won."""
        mask = () if test == OMNIBUS else (row["mask"], row["max_maf"])
        return row["trait"], row["set"], test.removeprefix("hom-"), *mask

    def row(self, hit: Row, test: str) -> Row:
        """Find a test's row for the hit's mask; or give only a status that says what the run lacks."""
        if found := self._rows.get(self._key(hit, test)):
            return found
        masks = {kind[:2] for kind in self.manifest.mask_kinds}
        absences = {
            "trait_absent": hit["trait"] not in self.manifest.traits,
            "set_absent": hit["set"] not in self._sets,
            "mask_absent": test != OMNIBUS and (hit["mask"], hit["max_maf"]) not in masks,
        }
        return {"status": next((status for status, holds in absences.items() if holds), "test_absent")}


def _other_scale(trait: str, first: Manifest, second: Manifest) -> str | None:
    """Say why two runs' effects on a trait cannot be pooled, if they cannot."""
    one, other = first.traits[trait], second.traits[trait]
    kinds = {entry.model.removesuffix("-mixed") for entry in (one, other) if entry.model}
    if len(kinds) > 1 or (one.n_cases is None) != (other.n_cases is None):
        return "the runs have other kinds of model"
    if one.n_cases is None and {one.is_ranked, other.is_ranked} == {True, False}:
        return "only one run is rank-normalised"
    if first.settings.weights != second.settings.weights:
        return f"the weights are {first.settings.weights} and {second.settings.weights}"
    return None


def _effects(burden: Row, again: Row, *, may_pool: bool) -> Row:
    """Compare the two runs' burden rows, and pool them as a meta-analysis pools its studies' effects."""
    found = {"beta": burden.get("beta"), "se": burden.get("se")}
    found |= {"replication_beta": again.get("beta"), "replication_se": again.get("se")}
    if not all(found.values()):
        return found
    found["direction"] = "same" if burden["beta"] * again["beta"] > 0 else "opposite"
    if may_pool:
        outcomes = [
            Outcome(-row["mlog10p"] * math.log(10), row["statistic"], "", row["beta"], row["se"])
            for row in (burden, again)
        ]
        joint = by_inverse_variance(*study_effects(outcomes), "")
        found |= {"joint_beta": joint.beta, "joint_se": joint.se, "joint_p": float(p_columns(joint.log_p)[0])}
    return found


def _log_summary(rows: list[Row], other: RunFolder) -> None:
    tested = [row for row in rows if row["replication_p"] is not None]
    passing = [row for row in tested if row["replication_p"] < ALPHA / len(tested)]
    n_same = sum(row.get("direction") == "same" for row in passing)
    logger.log(
        logging.INFO if len(tested) == len(rows) else logging.WARNING,
        f"Replication: {other} tests {len(tested):,} of the {len(rows):,} hits"
        + f". {len(passing):,} have p < {ALPHA}/{len(tested)} there, {n_same:,} of them in the same direction"
        * bool(tested),
    )


def replicate(run: RunFolder, other: RunFolder) -> pa.Table:
    """Make a row for each hit of `run`, in the order of hits.tsv."""
    if (table := read_finding(run, "hits.parquet")) is None:
        raise InputError(f"{run} has no list of hits. Run its command again to make one")
    hits = table.to_pylist()
    first, second = _Results(run, hits), _Results(other, hits)
    for study, pooled in ((run, second.manifest), (other, first.manifest)):
        places = study.folder.location, study.folder.path("summaries")
        if isinstance(pooled, MetaManifest) and set(places) & set(pooled.studies):
            raise InputError(f"{study} is one of the studies of the other run, which is then no replication")
    unpooled: dict[str, str] = {}
    for trait in (name for name in first.manifest.traits if name in second.manifest.traits):
        cohorts = {each.manifest.traits[trait].cohort or each.manifest.id for each in (first, second)}
        if len(cohorts) == 1:
            raise InputError(
                f"{run} and {other} analyse the same people for {trait}, which is no replication"
            )
        if reason := _other_scale(trait, first.manifest, second.manifest):
            unpooled[trait] = reason
    for reason in dict.fromkeys(unpooled.values()):
        traits = [trait for trait in unpooled if unpooled[trait] == reason]
        logger.warning(f"Replication: no joint effect is given for {some(traits)}, since {reason}")
    rows = []
    for hit in hits:
        again, burdens = second.row(hit, hit["test"]), (each.row(hit, "burden") for each in (first, second))
        effects = _effects(*burdens, may_pool=hit["trait"] not in unpooled)
        rows.append(hit | effects | {"replication_p": again.get("p"), "status": again["status"]})
    _log_summary(rows, other)
    return pa.Table.from_pylist(rows, REPLICATION)
