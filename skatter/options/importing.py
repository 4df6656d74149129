"""The options of `import`."""

from dataclasses import dataclass

from skatter.options.common import ClusterOptions, GenotypeOptions, OverwriteOptions
from skatter.options.declaration import option, refuse_both, require_with
from skatter.options.values import FILES, FILES_OR_NAMES, FLAG, TableSource, text


@dataclass(frozen=True)
class StoreOptions(OverwriteOptions):
    add: bool = option(FLAG, False, "Add these files to the store in --out.")
    keep_annotations: bool = option(FLAG, False, "Keep a VCF's INFO in the store, for masks and scores.")

    def __post_init__(self) -> None:
        refuse_both(self, "add", "overwrite")


@dataclass(frozen=True)
class ChoiceOptions:
    """The part of the files to import. Each means what it does in a scan."""

    PANEL = "Filters"

    keep: tuple[TableSource, ...] = option(FILES, (), "Only these samples.")
    remove: tuple[TableSource, ...] = option(
        FILES, (), "Not these samples, or those that `skatter qc` flagged."
    )
    id_column: str | None = option(text("NAME"), None, "Their column, if it is not IID or the like.")
    keep_variants: tuple[str, ...] = option(FILES_OR_NAMES, (), "Only these variants.")
    remove_variants: tuple[str, ...] = option(FILES_OR_NAMES, (), "Not these variants.")
    regions: tuple[str, ...] = option(FILES_OR_NAMES, (), "Only variants here: a BED file, or 2,7:100-900.")
    remove_regions: tuple[str, ...] = option(FILES_OR_NAMES, (), "No variants here.")

    def __post_init__(self) -> None:
        if not self.remove:
            require_with(self, "id_column", "keep")


@dataclass(frozen=True)
class ImportOptions:
    genotypes: GenotypeOptions
    choice: ChoiceOptions
    output: StoreOptions
    where: ClusterOptions
