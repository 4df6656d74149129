"""The command that finds relatives."""

from typing import Annotated

from skatter.cli.parameters import Genotypes, merged, option, taking
from skatter.options.declaration import parse
from skatter.options.kinship import KinshipOptions


@taking(KinshipOptions)
def kinship(
    genotypes: Genotypes,
    out: Annotated[str, option("The table of pairs: a path, or an s3:// or gs:// address.", "FILE.kin0")],
    **given: object,
) -> None:
    """Find relatives from their genotypes, for scan's --kinship. The same command again resumes."""
    options = parse(KinshipOptions, merged(KinshipOptions, given))
    from skatter.engine.cluster.pool import Pool
    from skatter.steps.kinship.run import write_kinship

    with Pool(options.where) as pool:
        write_kinship(genotypes, out, options, pool)
