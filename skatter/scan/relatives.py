"""The relatives among the analysed samples, and what the user should know of them."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skatter.arrays import Array
from skatter.engine.cluster.pool import Pool
from skatter.importing.sources import Source
from skatter.io.folder import Folder
from skatter.io.kinship.files import read_kinship
from skatter.io.samples import Samples
from skatter.kinship.run import find_relatives
from skatter.options.scan import AUTO, TraitOptions
from skatter.stats.mixed.families import Families

logger = logging.getLogger(__name__)

FOUND = "kinship.kin0"
REMEDY = "Without --kinship they are taken as unrelated, and p-values are too small"


@dataclass(frozen=True)
class Relatives:
    kinship: sparse.csr_array  # K, over the genotyped samples
    samples: Samples

    @classmethod
    def read(cls, options: TraitOptions, samples: Samples) -> "Relatives | None":
        """None where no file is given."""
        if not options.kinship or AUTO in options.kinship:
            return None
        return cls(read_kinship(options.kinship, samples), samples)

    @classmethod
    def found(cls, sources: Sequence[Source], folder: Folder, pool: Pool) -> "Relatives":
        location = find_relatives(sources, folder, FOUND, pool)
        return cls(read_kinship([location], sources[0].samples), sources[0].samples)

    def among(self, analysed: Array, owner: str) -> Families:
        """`analysed` holds row numbers, and `owner` names their traits."""
        families = Families.of(self.kinship[analysed][:, analysed])
        for warning in families.warnings(lambda member: self.samples.shown(analysed[member])):
            logger.warning(f"{owner}: {warning}")
        if families.n_related:
            logger.info(
                f"Relatives of {owner}: {families.n_related:,} of {len(analysed):,} samples have one, "
                f"and the largest family has {families.largest_size:,}"
            )
        return families


def warn_of_pedigrees(sources: Sequence[Source], options: TraitOptions, analysed: Sequence[Array]) -> None:
    """A store knows only how many pairs its .fam listed, so it is silent once samples are chosen by list."""
    if options.kinship or options.loco:
        return
    anyone = np.logical_or.reduce(analysed)
    for source in sources:
        for reader in source.readers[:1]:
            if pairs := reader.listed_relatives(sources[0].samples, anyone):
                logger.warning(
                    f"{reader.files()[-1]} lists {pairs:,} analysed pairs of parent and child, or of "
                    f"siblings. {REMEDY}"
                )
                return
        if source.store and not (options.keep or options.remove):
            file = source.store.attributes["sources"][0]
            if pairs := file.get("related_pairs", 0):
                logger.warning(
                    f"{source.name} was imported from {file['name']}, whose pedigree lists {pairs:,} "
                    "pairs of parent and "
                    f"child, or of siblings. {REMEDY}"
                )
                return
