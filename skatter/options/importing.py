"""The options of `import`."""

from dataclasses import dataclass

from skatter.options.common import ClusterOptions, GenotypeOptions, OverwriteOptions


@dataclass(frozen=True)
class ImportOptions:
    genotypes: GenotypeOptions
    output: OverwriteOptions
    where: ClusterOptions
