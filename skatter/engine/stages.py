"""Cutting work into tiles, and telling what a command adds to the run that is already in its folder."""

import hashlib
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.io.samples import positions_in
from skatter.io.sets.masks import Masks
from skatter.io.text.lines import clip
from skatter.runs.manifest import Block, Manifest, Stage
from skatter.runs.plan import encode_plan, read_plan_column
from skatter.runs.request import Request
from skatter.runs.run_folder import RunFolder
from skatter.stats.settings import Settings

logger = logging.getLogger(__name__)

LEAST_TILES, MOST_TILES, TILE_SECONDS = 32, 20_000, 2.0


def balanced_parts(costs: Array, n_blocks: int = 1) -> Array:
    """Cut the sets into parts of about equal cost, from each set's seconds over all blocks.

    It returns where each part starts, then where the last one ends.

    The number of workers plays no role.
    """
    total = np.cumsum(costs + 1e-6)
    count = math.ceil(int(np.clip(total[-1] / TILE_SECONDS, LEAST_TILES, MOST_TILES)) / n_blocks)
    part_of = (count * (total - costs / 2) / total[-1]).astype(int).clip(max=count - 1)
    return np.append(np.unique(part_of, return_index=True)[1], len(costs))


@dataclass(frozen=True)
class Work:
    """All that a command asks for."""

    sets: pa.Table  # a row for each `PlannedSet`
    traits: Mapping[str, str]  # each one's digest
    costs: Callable[[Sequence[str]], Array]  # each set's seconds, for some traits
    settings: Settings
    masks: Masks
    labels: Sequence[str] = ()
    columns: Sequence[str] = ()


@dataclass(frozen=True)
class Growth:
    """What is new in it. A first command has no `earlier` run, and all is new."""

    work: Work
    earlier: Manifest | None
    is_new_set: Array

    @classmethod
    def of(cls, work: Work, earlier: Manifest | None, request: Request, run: RunFolder) -> "Growth":
        """Find what this work adds to an earlier run.

        It is an error if any of the earlier results would change or go.
        """
        if earlier is None:
            return cls(work, None, np.ones(len(work.sets), bool))

        def refuse(cause: str) -> Exception:
            return run.different_run(*request.changes_from(earlier.request).values(), cause)

        plan = run.folder.read(f"shared/{earlier.plan}")
        names, digests = read_plan_column(plan, "set"), read_plan_column(plan, "digest")
        if not digests:
            raise refuse(f"skatter {earlier.skatter_version} began it, so nothing can be added to it")
        for name, entry in earlier.traits.items():
            if work.traits.get(name) != entry.digest:
                raise refuse(f"trait {name} {'has changed' if name in work.traits else 'is no longer given'}")
        names = pa.concat_arrays(names)
        places = positions_in(names, work.sets["set"].combine_chunks())
        differs = (places < 0) | (
            work.sets["digest"].to_numpy()[places] != pa.concat_arrays(digests).to_numpy()
        )
        if differs.any():
            first = int(differs.argmax())
            cause = "has changed" if places[first] >= 0 else "is no longer given"
            raise refuse(f"set {clip(names[first].as_py())} {cause}")
        if work.settings != earlier.settings or list(work.masks) != list(earlier.masks):
            raise refuse("its weights, masks or tests have changed")
        growth = cls(work, earlier, np.bincount(places, minlength=len(work.sets)) == 0)
        logger.info(
            f"Adding {len(growth.new_traits):,} traits and {growth.is_new_set.sum():,} sets to {run}",
            extra={"progress": True},
        )
        return growth

    @property
    def new_traits(self) -> list[str]:
        return [name for name in self.work.traits if not (self.earlier and name in self.earlier.traits)]

    @property
    def earlier_blocks(self) -> list[Block]:
        return self.earlier.blocks if self.earlier else []

    def stages(
        self, earlier_blocks: list[Block], new_blocks: list[Block], share: Callable[[str, memoryview], str]
    ) -> tuple[str, list[Stage]]:
        """The plan of all sets, and every stage. `share` stores a file, and gives its name."""
        work, stages = self.work, list(self.earlier.stages if self.earlier else ())
        for chosen, blocks in (
            (self.is_new_set, earlier_blocks),
            (np.ones(len(work.sets), bool), new_blocks),
        ):
            if blocks and chosen.any():
                costs = work.costs([name for block in blocks for name in block.traits])[chosen]
                parts = balanced_parts(costs, len(blocks))
                plan = share(
                    "plan.arrow", encode_plan(work.sets if chosen.all() else work.sets.filter(chosen), parts)
                )
                seconds = float(costs.sum())
                stages.append(
                    Stage(plan, len(parts) - 1, blocks, seconds, work.masks, [*work.labels], [*work.columns])
                )
        if new_blocks:
            return stages[-1].plan, stages
        return share("plan.arrow", encode_plan(work.sets, np.array([0, len(work.sets)]))), stages


class SharedFiles:
    """Writes the files that workers read, each named by its content."""

    def __init__(self, run: RunFolder, earlier: Manifest | None) -> None:
        self.run, self.checksums = run, dict(earlier.shared if earlier else {})

    def __call__(self, kind: str, data: memoryview) -> str:
        name = f"{hashlib.sha256(data).hexdigest()[:16]}-{kind}"
        if name not in self.checksums:
            self.checksums[name] = self.run.write_shared(name, data)
        return name
