"""The pedigree of a .fam or .psam, and the kinships that follow from it."""

import logging
import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.kinship.entries import Entries, genotyped_rows, warn_of_unlisted
from skatter.io.samples import Samples, join_text, positions_in
from skatter.io.text.header import Layout, find_layout
from skatter.io.text.lines import TEXT, WHITE_SPACE, Lines, holds
from skatter.io.text.records import TITLE_LINES, records

logger = logging.getLogger(__name__)

FAM_COLUMNS = ["FID", "IID", "PAT", "MAT", "SEX"]
NO_PARENT = ["0", ".", "NA", "-9", ""]
FAM_ROW = re.compile(r'([^\s,;]+[\s,;]+){4}"?([\dMFU.]|-9|NA|male|female)"?([\s,;].*)?', re.IGNORECASE)


def pedigree_header(lines: Lines) -> Layout | None:
    """Find a header that begins as a .psam's does. A matrix may have IID in its corner, but no more."""

    def rank(header: list[str]) -> int:
        names = [name.lstrip("#").upper() for name in header]
        return 2 * (
            "IID" in names[:3]
            and (len(names) < 3 or len(set(names) & {*FAM_COLUMNS, "SID"}) > 1 or header[0][:1] == "#")
        )

    return find_layout(lines, rank, within=TITLE_LINES + 1)


@dataclass(frozen=True)
class Pedigree:
    """`parents` is (2, people), with -1 for none. The `unlisted` parents are numbered after the `listed`."""

    listed: Samples
    unlisted: Samples
    parents: Array
    strays: Array  # the rows that name a parent whose only row is in another family

    @classmethod
    def read(cls, location: str) -> "Pedigree | None":
        """Read a pedigree, or return None for a .psam without the columns of parents."""
        lines = Lines.read(location).without("##")
        layout = pedigree_header(lines)
        names = [name.lstrip("#").upper() for name in layout.header] if layout else FAM_COLUMNS
        if "PAT" not in names and "MAT" not in names:
            return None
        if not len(lines := layout.body(lines) if layout else lines):
            raise InputError(f"{location} lists no samples")
        first = lines.text[0].as_py()
        if layout:
            fields = lines.split(layout.separator, quotes='"' in first)
        elif '"' not in first and FAM_ROW.fullmatch(first) and len(first.split()) > 4:  # as PLINK writes it
            fields = lines.split(WHITE_SPACE, quotes=False)
        else:
            fields = records(lines, len(names), " ".join(names), regular=True)
        fields.require(len(names), " ".join(names))
        columns = {name: fields.column(names.index(name)) for name in FAM_COLUMNS if name in names}
        listed = Samples(
            location, columns["IID"], columns.get("FID"), place=lambda row: f"line {fields.numbers[row]}"
        )
        nobody = pa.array(["0"] * len(listed), TEXT)
        named = pa.concat_arrays([columns.get(name, nobody) for name in ("PAT", "MAT")])
        if holds(named, "."):  # a data frame's column of numbers is saved as 0.0 or 1001.0
            whole = pc.replace_substring_regex(named, r"^(\d+)\.0+([eE]\+0+)?$", r"\1")
            named = pc.if_else(pc.is_in(named, listed.iid), named, whole)
        return cls._linked(listed, named)

    @classmethod
    def _linked(cls, listed: Samples, named: pa.Array) -> "Pedigree":
        """Link each person to their parents.

        `named` is every father, then every mother. A parent is looked for in the child's family.
        """
        n, families = len(listed), listed.families
        keys, wanted = listed.iid, named
        # A copy of the IID names no family.
        if has_families := families is not None and not families.equals(listed.iid):
            keys = join_text(families, keys, "\t")
            wanted = join_text(pa.concat_arrays([families, families]), named, "\t")
        parents = positions_in(wanted, keys)
        code = positions_in(named, pa.array(NO_PARENT, TEXT))
        parents[code == 0] = -1
        unlisted = (parents < 0) & (code < 0)
        parents[unlisted] = n + wanted.filter(unlisted).dictionary_encode().indices.to_numpy()
        is_elsewhere = (positions_in(named, listed.iid) >= 0) & (len(pc.unique(listed.iid)) == n)
        strays = np.flatnonzero((unlisted & is_elsewhere).reshape(2, n).any(axis=0))
        mentions = np.flatnonzero(unlisted)[np.unique(parents[unlisted], return_index=True)[1]]
        fid = families.take(mentions % n) if families is not None and has_families else None
        founders = Samples(listed.source, named.take(mentions), fid)
        return cls(
            listed, founders, np.hstack([parents.reshape(2, n), np.full((2, len(mentions)), -1)]), strays
        )

    def generations(self) -> list[Array]:
        """Everyone, in groups that each follow all their parents."""
        is_placed = np.append(np.zeros(self.parents.shape[1], bool), True)  # the last stands for no parent
        waiting, groups = np.arange(self.parents.shape[1]), []
        while len(waiting):
            ready = is_placed[self.parents[:, waiting]].all(axis=0)
            if not ready.any():
                raise self._cycle(int(waiting[0]), is_placed)
            groups.append(waiting[ready])
            is_placed[groups[-1]] = True
            waiting = waiting[~ready]
        return groups

    def _cycle(self, person: int, is_placed: Array) -> InputError:
        seen = set()
        while person not in seen:
            seen.add(person)
            person = next(int(parent) for parent in self.parents[:, person] if not is_placed[parent])
        listed = self.listed
        return InputError(
            f"{listed.source}, {listed.place(person)}: {listed.shown(person)} is their own ancestor"
        )


def relationships(parents: Array, generations: list[Array], chosen: Array) -> sparse.csr_array:
    """Twice the kinship among the chosen people. `parents` is (2, people), with -1 for none.

    K = T D T' (Henderson 1976): T holds the share of each person's genome that comes from each ancestor,
    and D the variance that each person's own meioses add. Only relatives ever have an entry.
    """
    n = parents.shape[1]
    side, child = np.nonzero(parents >= 0)
    halves = sparse.csr_array((np.full(len(child), 0.5), (child, parents[side, child])), (n, n))
    shares = sparse.eye_array(n, format="csr")
    added, diagonal = np.ones(n), np.append(np.ones(n), 0)  # the last stands for no parent
    for group in generations[1:]:
        rows = sparse.csr_array((np.ones(len(group)), (group, group)), (n, n))
        shares = shares + rows @ halves @ shares
        added[group] = 1 - diagonal[parents[:, group]].sum(axis=0) / 4
        diagonal[group] = shares[group].power(2) @ added
    shares = shares[chosen]
    return sparse.csr_array(shares @ sparse.diags_array(added) @ shares.T)


def _rows_of_unlisted_parents(pedigree: Pedigree, rows: Array, samples: Samples) -> Array:
    """A parent with no row may still be genotyped. `rows` are those of the listed people in `samples`."""
    parents = pedigree.unlisted
    unclaimed = np.setdiff1d(np.arange(len(samples)), rows)
    fid = None if samples.fid is None else samples.fid.take(unclaimed)
    others = Samples(samples.source, samples.iid.take(unclaimed), fid)
    if not pc.is_in(parents.iid, others.iid).true_count:
        return np.full(len(parents), -1)
    if others.families is not None and parents.families is not None:
        keys = (join_text(side.fid, side.iid, "\t") for side in (parents, others))
        return np.append(unclaimed, -1)[positions_in(*keys)]
    return np.append(unclaimed, -1)[parents.rows_in(others)]


def read_pedigree(location: str, samples: Samples) -> Entries:
    """The kinships of the whole pedigree, cut to the genotyped samples afterwards."""
    pedigree = Pedigree.read(location)
    if pedigree is None:
        raise InputError(f"{location}: the header has no PAT or MAT column, so there is no pedigree")
    listed, parents = pedigree.listed, pedigree.parents
    listed.rows_in(listed)  # refuses a person who stands twice
    logger.info(
        f"Kinship: {location} is a pedigree of {len(listed):,} people, of whom "
        f"{(parents >= 0).any(axis=0).sum():,} have a named parent. "
        f"{parents.shape[1] - len(listed):,} parents have no row, and are founders"
    )
    if len(pedigree.strays):
        logger.warning(
            f"{location}, {listed.place(pedigree.strays[0])}: a parent's only row is under another FID, so "
            f"they are taken as two people ({len(pedigree.strays):,} such lines). Give a family one FID"
        )
    generations = pedigree.generations()
    rows = genotyped_rows(listed, samples)
    rows = np.append(rows, _rows_of_unlisted_parents(pedigree, rows, samples))
    warn_of_unlisted(rows, samples, location)
    chosen = np.flatnonzero(rows >= 0)
    lower = sparse.tril(relationships(parents, generations, chosen), format="coo")
    first, second = rows[chosen[lower.row]], rows[chosen[lower.col]]
    return Entries(location, first, second, lower.data, np.zeros(lower.nnz, int), np.ones(lower.nnz, bool))


def pedigree_pairs_among(path: str, samples: Samples, analysed_mask: Array) -> int:
    """How many parent-child, sibling and half-sibling pairs a .fam or .psam lists among the analysed.

    `analysed_mask` is (samples,).
    """
    pedigree = Pedigree.read(path)
    if pedigree is None or (pedigree.parents < 0).all():
        return 0
    listed = pedigree.listed
    rows = np.arange(len(listed)) if listed.same_as(samples) else listed.rows_in(samples, repeats=True)
    is_analysed = np.zeros(pedigree.parents.shape[1] + 1, bool)  # the last stands for no parent
    is_analysed[: len(listed)] = (rows >= 0) & analysed_mask[rows]
    fathers, mothers = pedigree.parents[:, is_analysed[:-1]]
    couples = (fathers * len(is_analysed) + mothers)[(fathers >= 0) & (mothers >= 0)]

    def sharing(keys: Array) -> int:
        counts = np.unique(keys[keys >= 0], return_counts=True)[1]
        return int(np.sum(counts * (counts - 1) // 2))

    siblings = sharing(fathers) + sharing(mothers) - sharing(couples)
    return int(is_analysed[fathers].sum() + is_analysed[mothers].sum()) + siblings
