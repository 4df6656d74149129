"""Which of a scan's inputs give its sets, and which their labels."""

from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from skatter.engine.background import in_background
from skatter.errors import InputError
from skatter.io.catalog import Catalog
from skatter.io.sets.annotations import read_annotations
from skatter.io.sets.files import read_sets
from skatter.io.sets.listing import Listing, Regions
from skatter.io.sets.regions import sliding_windows
from skatter.io.sets.vcf_consequences import is_vcf, read_vcf_consequences
from skatter.io.tables.table import as_text
from skatter.io.text.lines import TEXT
from skatter.options.scan import SetOptions
from skatter.scan.members import Members, labelled, members_of, with_domains

if TYPE_CHECKING:
    import pandas

NO_SETS = "no sets were given: use --sets, --anno or --window"


def _of_dataframe(frame: "pandas.DataFrame", what: str, needed: tuple[str, ...]) -> Listing:
    name = f"the {what} dataframe"
    columns = {str(column).lower(): frame[column] for column in frame.columns}
    if not set(needed) <= set(columns):
        raise InputError(f"{name} needs the columns {', '.join(needed)}")
    text = {
        key: as_text(pa.array(columns[key].astype("string"), TEXT))
        for key in ("set", "variant", "label")
        if key in columns
    }
    weights = columns["weight"].to_numpy(float) if "weight" in columns else None
    sets, rows = text["set"].dictionary_encode(), np.arange(len(frame)) + 1
    return Listing(name, "table", sets, text["variant"], rows, text.get("label"), weights=weights, unit="row")


def _given_sets(options: SetOptions, catalog: Catalog) -> list[Listing | Regions]:
    if options.window:
        return [sliding_windows(catalog, options.window, options.step or max(options.window // 2, 1))]
    return [
        read_sets(own, catalog) if isinstance(own, str) else _of_dataframe(own, "sets", ("set", "variant"))
        for own in options.sets
    ]


def _given_annotations(options: SetOptions, catalog: Catalog, weight_column: int | None) -> list[Listing]:
    return [
        read_annotations(own, catalog, weight_column)
        if isinstance(own, str)
        else _of_dataframe(own, "annotation", ("set", "variant", "label"))
        for own in options.anno
    ]


def annotations_are_vcf(options: SetOptions) -> bool:
    return any(isinstance(own, str) and is_vcf(own) for own in options.anno)


def read_members(
    options: SetOptions,
    catalog: Catalog,
    annotated_vcfs: list[str],
    *,
    needs_labels: bool = False,
    weight_column: int | None = None,
) -> Members:
    """`annotated_vcfs` are genotype files whose own consequences serve where there is no --anno."""
    with in_background(
        lambda: _given_annotations(options, catalog, weight_column), start=not annotations_are_vcf(options)
    ) as read_alongside:
        sets = _given_sets(options, catalog)
        annotations = read_alongside()
    has_labels = any(isinstance(own, Listing) and own.labels is not None for own in sets)
    if not annotations and annotated_vcfs and (not sets or (needs_labels and not has_labels)):
        annotations = [read_vcf_consequences(annotated_vcfs, ", ".join(annotated_vcfs))]
    if weight_column and not any(own.weights is not None for own in annotations):
        raise InputError(f"--weights anno:{weight_column} needs a REGENIE annotation file in --anno")
    if not annotations:
        if not sets:
            raise InputError(NO_SETS)
        return members_of(sets, catalog, "Sets")
    members = members_of(annotations, catalog, "Annotations")
    if sets:
        members = labelled(
            members_of(sets, catalog, "Sets"), members, (sets[0].source, annotations[0].source)
        )
    for own in annotations:
        members = members if own.domains is None else with_domains(members, own, catalog)
    return members
