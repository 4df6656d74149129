"""The step that finds principal components, and writes them as a table of covariates."""

import logging
from dataclasses import dataclass

from skatter.arrays import Array
from skatter.importing.cohort import Cohort
from skatter.io.folder import fingerprint
from skatter.report.figures import scatter_panels
from skatter.steps.matrix import common_matrix
from skatter.steps.pca import loadings
from skatter.steps.pca.common import FEWEST_VARIANTS, common_components
from skatter.steps.pca.sparse import MISSING, RARE, sparse_components
from skatter.steps.step import Step
from skatter.steps.variants import Survey
from skatter.steps.work import Work

logger = logging.getLogger(__name__)


def _named(stem: str, scores: Array) -> dict[str, Array]:
    return {f"{stem}{k}": column.round(5) for k, column in enumerate(scores.T, 1)}


@dataclass(frozen=True)
class Pca(Step):
    title, flag, file_name = "Components", "--pcs", "pcs.tsv"
    suffixes = (loadings.SUFFIX, ".png")

    project: str | None = None  # another cohort's loadings

    @property
    def choices(self) -> object:
        return self.project and fingerprint(self.project)

    def make(self, work: Work, location: str) -> dict[str, bytes]:
        files, kinds = {}, []
        if self.project:
            kinds.append(_named("PC", loadings.projected(work, self.project)))
        else:
            surveys = [Survey.of(store) for store in work.stores]
            if common := common_components(work, common_matrix(work, surveys)):
                kinds.append(_named("PC", common.scores))
                files[loadings.SUFFIX] = loadings.loadings_table(common, Cohort(work.stores))
            else:
                logger.warning(
                    f"Components: fewer than {FEWEST_VARIANTS} unlinked common variants are on the "
                    f"autosomes, so "
                    "ancestry shows only in rare ones. Add a store that has more, such as an array's"
                )
            found = sparse_components(work, surveys)
            kinds += [_named("RPC", found[RARE]), _named("MPC", found[MISSING])]
            logger.info(
                f"Components: {len(kinds[-2])} of rare variants and {len(kinds[-1])} of missing calls"
            )
        table = work.table({name: column for kind in kinds for name, column in kind.items()})
        logger.info(f"Components: written to {location}, and drawn in {location}.png")
        return files | {"": table, ".png": scatter_panels(kinds)}
