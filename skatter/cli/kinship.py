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
    from skatter import commands

    commands.kinship(genotypes, out, options)
