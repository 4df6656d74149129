"""The steps that come before the fits, in order, as a scan and `skatter polygenic` both run them."""

from collections.abc import Sequence

from skatter.engine.cluster.pool import Pool
from skatter.importing.sources import Source, shared_samples
from skatter.io.folder import Folder
from skatter.io.scratch import Readers
from skatter.options.scan import AUTO, ModelOptions, TraitOptions
from skatter.options.steps import SearchOptions
from skatter.steps.kinship.full import MATRIX
from skatter.steps.kinship.run import Kinship
from skatter.steps.pca.run import Pca
from skatter.steps.polygenic.run import Polygenic
from skatter.steps.step import Step
from skatter.traits.phenotypes import Phenotypes
from skatter.traits.reading import read_phenotypes
from skatter.traits.relatives import Relatives
from skatter.traits.tables import step_covariates


def read_people(
    options: TraitOptions, model: ModelOptions, sources: Sequence[Source], readers: Readers | None = None
) -> tuple[Phenotypes, Relatives | None]:
    """Read the traits and covariates, and any components and relatives that come from files."""
    samples = sources[0].samples
    phenotypes = read_phenotypes(options, model, samples, shared_samples(sources).min(axis=0) >= 0, readers)
    for table in set(options.pcs) - {AUTO}:
        phenotypes.adjust_for(step_covariates(table, Pca.flag, samples))
    return phenotypes, Relatives.read(options.kinship, samples)


def steps_of(options: TraitOptions, sources: Sequence[Source]) -> list[Step]:
    """List the steps that are asked for and need only the genotypes, in order."""
    steps = (Kinship(sources, SearchOptions()), options.kinship), (Pca(sources), options.pcs)
    return [step for step, given in steps if AUTO in given]


class AutomaticSteps:
    """The steps that the options ask for with `auto`. Making this checks that they would lose no table.

    Those that need only the genotypes write to `common`, if several scans share them.
    """

    def __init__(
        self,
        options: TraitOptions,
        sources: Sequence[Source],
        folder: Folder,
        overwrite: bool,
        common: Folder | None = None,
    ) -> None:
        self.options, self.sources, self.folder, self.overwrite = options, sources, folder, overwrite
        self.steps, self.common = steps_of(options, sources), common or folder
        for step in self.steps:
            step.check_replaceable(self.common, overwrite=overwrite)

    def run(self, phenotypes: Phenotypes, relatives: Relatives | None, pool: Pool) -> Relatives | None:
        """Give `phenotypes` their components and predictions, and return the relatives."""
        folder, samples = self.folder, self.sources[0].samples
        for step in self.steps:
            table = step.run(self.common, step.file_name, pool)
            if isinstance(step, Kinship):
                relatives = Relatives.read(
                    [table + MATRIX * self.common.exists(step.file_name + MATRIX)], samples
                )
            else:
                phenotypes.adjust_for(step_covariates(table, step.flag, samples))
        if AUTO in self.options.loco:
            polygenic = Polygenic(self.sources, phenotypes, relatives, folder)
            polygenic.check_replaceable(folder, overwrite=self.overwrite)
            polygenic.run(folder, Polygenic.file_name, pool)
            phenotypes.predict_with({name: folder.path(file) for name, file in polygenic.files.items()})
        return relatives
