"""The sets of --sets and --anno among another tool's variants, read as a scan reads them."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.shelves import SitesInMemory
from skatter.io.folder import Folder
from skatter.io.samples import positions_in
from skatter.io.sorted_rows import KEY
from skatter.io.text.lines import TEXT
from skatter.meta.foreign.scores import Members, VariantScores
from skatter.options.meta import GivenSetOptions
from skatter.options.scan import SetOptions
from skatter.runs.tsv import tsv_header, tsv_rows
from skatter.scan.planning.set_inputs import read_given_sets
from skatter.scan.planning.variant_fields import VariantFields

logger = logging.getLogger(__name__)


def _sites_of(scores: VariantScores) -> pa.Table:
    """List the variants as `SitesInMemory` takes them."""
    columns = scores.chrom, scores.position, scores.id, scores.ref, scores.alt, np.ones(len(scores), bool)
    return pa.table(list(columns), ["chrom", "position", "id", "ref", "alt", "pass"])


def rows_named(names: Sequence[str], scores: VariantScores) -> Array:
    """Find the variants of --condition, by ID or by position and alleles."""
    if not names:
        return np.empty(0, int)
    catalog = Catalog([SitesInMemory(_sites_of(scores), 0)], scores.file[0].as_py())
    return np.unique(
        catalog.match(pa.array(names, TEXT), lambda _, cause: InputError(f"--condition: {cause}"))[1]
    )


@dataclass(frozen=True)
class GivenSets:
    sites: pa.Array  # every trait's variants. The members' rows are places here
    sets: dict[str, Members]
    labels: list[str]

    @classmethod
    def read(
        cls, options: GivenSetOptions, traits: Iterable[VariantScores], study: str, folder: Folder
    ) -> "GivenSets | None":
        """Read the files once for all of a study's traits. Variants that it lacks are listed in `folder`."""
        if not (options.sets or options.anno):
            return None
        sites, tables = pa.array([], TEXT), []
        for scores in traits:
            is_new = positions_in(scores.sites, sites) < 0
            sites = pa.concat_arrays([sites, scores.sites.filter(is_new)])
            tables.append(_sites_of(scores).filter(is_new))
        catalog = Catalog([SitesInMemory(pa.concat_tables(tables), 0)], study)
        logger.info(
            f"{study}: its {len(sites):,} variants stand for the genotypes. Any unmatched.tsv is in {folder}"
        )
        fields = VariantFields((), (), catalog, for_staar=False)
        found = read_given_sets(SetOptions(options.sets, options.anno), catalog, [], fields)
        sets: dict[str, Members] = {}
        for members, _ in found.stretches(np.ones(len(found.names), bool), None):
            bounds = np.searchsorted(members.set, np.arange(1, len(members.names)))
            labels = np.array(members.labels, object)[members.label]
            sets |= dict(
                zip(members.names, map(Members, np.split(members.variant, bounds), np.split(labels, bounds)))
            )
        if absent := [
            rows.drop_columns(KEY) for file in found.like.unmatched if len(file) for rows in file.batches()
        ]:
            folder.write("unmatched.tsv", b"".join([tsv_header(absent[0].schema), *map(tsv_rows, absent)]))
        return cls(sites, sets, found.like.labels)

    def among(self, scores: VariantScores) -> dict[str, Members]:
        """Give each set's members as rows of one trait's scores."""
        row_of_site, sets = scores.by_site.find(self.sites), {}
        for name, (places, labels) in self.sets.items():
            rows = row_of_site[places]
            sets[name] = Members(rows[rows >= 0], labels[rows >= 0])
        return sets
