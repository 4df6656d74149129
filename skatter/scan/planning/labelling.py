"""Giving the members of one file's sets the labels and weights that the annotations have for them."""

import logging
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import look_up, pairs_of
from skatter.errors import InputError
from skatter.io.sets.genes import by_symbol_or_id, short_names
from skatter.io.sets.masks import UNLABELLED
from skatter.io.tally import Tally
from skatter.io.text.lines import TEXT, clip
from skatter.scan.planning.members import VARIANT_BITS, Members, MemberTable, sorted_once

logger = logging.getLogger(__name__)

ANY_GENE = ""  # no real set has this name
WEIGHTS_DIFFER = (
    "Annotations: {count} variants have different weights in different genes. A set that is not one of those "
    "genes takes the first"
)


def _with_unions(annotated: MemberTable, unions: dict[str, list[int]]) -> MemberTable:
    """Add sets that each have the members of some annotated sets, with the labels from all of those."""
    owners = np.repeat(np.arange(len(unions)), [len(parts) for parts in unions.values()])
    parts, names, tally = np.concatenate(list(unions.values())), [*annotated.like.names, *unions], Tally()

    def added_to(given: Members) -> Members:
        chosen, entries = pairs_of(parts, given.set)
        members = given.where(np.append(np.arange(len(given.set)), entries))
        sets = np.append(given.set, len(given.names) + owners[chosen])
        members, conflicts = sorted_once(replace(members, names=names, set=sets), tally)
        tally.add(logging.WARNING, WEIGHTS_DIFFER, len(conflicts))
        return members

    table = MemberTable.of(map(added_to, annotated.batches()))
    tally.log()
    return table


def for_sets(annotated: MemberTable, set_names: pa.Array, are_regions: bool) -> MemberTable:
    """Add the sets from which some of `set_names` take labels: those of a symbol's genes, or of any gene."""
    number = {name: k for k, name in enumerate(annotated.like.names)}
    longer = by_symbol_or_id(number)
    unknown = set_names.filter(pc.invert(pc.is_in(set_names, pa.array(number, TEXT))))
    unions = {
        name: [number[whole] for whole in longer[name]]
        for name in unknown.filter(pc.is_in(unknown, pa.array(longer, TEXT))).to_pylist()
    }
    if are_regions and len(unknown) > len(unions):
        unions[ANY_GENE] = list(number.values())
    return _with_unions(annotated, unions) if unions else annotated


class Labeller:
    """Labels go by set and variant. A region that the annotations do not name takes them by variant."""

    def __init__(self, annotated: MemberTable, sources: tuple[str, str]) -> None:
        """`annotated` is what `for_sets` gave. `sources` name the sets' file and the annotations'."""
        self.annotated, self.sources, self._names = annotated, sources, annotated.like.names
        self._number = {name.lower(): k for k, name in enumerate(self._names)}
        self._number |= {name: k for k, name in enumerate(self._names)}
        self._n_found, self._n_missing, self._n_by_variant, self._example, self._unnamed = 0, 0, 0, "", ""

    def _set_named(self, name: str) -> int:
        """Find the annotated set that a name means. For SYMBOL(ID), the ID is tried before the symbol."""
        if (found := self._number.get(name, self._number.get(name.lower()))) is not None:
            return found
        return next((self._number[short] for short in short_names(name)[::-1] if short in self._number), -1)

    def labelled(self, members: Members) -> Members:
        annotated, is_first = (
            self.annotated.of_variants(members.variant),
            np.diff(members.set, prepend=-1) > 0,
        )
        names = [members.names[k] for k in members.set[is_first].tolist()]
        theirs = np.array(list(map(self._set_named, names)), np.int64)[np.cumsum(is_first) - 1]
        by_variant = (theirs < 0) & members.are_regions
        theirs[by_variant] = self._number.get(ANY_GENE, -1)
        found = look_up(annotated.keys, theirs << VARIANT_BITS | members.variant)
        self._n_found += int(np.sum(found >= 0))
        self._n_missing += int(np.sum(found < 0))
        self._example = self._example or members.names[0]
        if len(borrowed := np.flatnonzero(by_variant & (found >= 0))):
            self._n_by_variant += len(borrowed)
            self._unnamed = self._unnamed or members.names[members.set[borrowed[0]]]
        weight = members.weight
        if annotated.weight is not None:
            weight = np.append(annotated.weight, np.nan)[found]
        return replace(
            members,
            labels=annotated.labels,
            label=np.append(annotated.label, 0)[found],
            weight=weight,
            unmatched=members.unmatched + annotated.unmatched,
            labelled_by=annotated.labelled_by,
        )

    def check(self) -> None:
        """Report how many members found a label, once every set is labelled. None is an error."""
        if not self._n_found:
            raise InputError(
                f"no set and variant of {self.sources[0]} (such as set {clip(self._example)}) is in "
                f"{self.sources[1]} (such as set {clip(self._names[0])})"
            )
        if self._n_missing:
            logger.warning(
                f"Annotations: {self._n_missing:,} set members have none, and take the label {UNLABELLED}"
            )
        if self._n_by_variant:
            logger.log(
                logging.INFO if self._n_by_variant == self._n_found else logging.WARNING,
                f"Annotations: they do not name some regions, such as {self._unnamed}, so "
                f"{self._n_by_variant:,} members take their labels in any gene",
            )
