"""Which of a scan's inputs give its sets, and which their labels."""

import logging
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.engine.background import in_background
from skatter.errors import InputError
from skatter.io.catalog.catalog import Catalog
from skatter.io.catalog.named_rows import Origin
from skatter.io.catalog.places import Intervals
from skatter.io.folder import on_disk
from skatter.io.readers.vcf_file import VcfFile
from skatter.io.sets.annotations import read_annotations
from skatter.io.sets.fields import FIELD, LABEL, FieldNames, find_fields
from skatter.io.sets.files import read_sets
from skatter.io.sets.listing import DOMAIN, WEIGHT, Entries, Listing, Regions, entry_rows, listing_of
from skatter.io.sets.regions import sliding_windows
from skatter.io.sets.vcf_consequences import entry_layouts, is_vcf, read_vcf_consequences
from skatter.io.tables.table import as_text, some
from skatter.options.scan import SetOptions
from skatter.options.values import TableSource
from skatter.scan.planning.filters import NO_SET_IS_LEFT
from skatter.scan.planning.labelling import Labeller, for_sets
from skatter.scan.planning.members import MemberTable
from skatter.scan.planning.set_files import in_genes, log_regions, members_of, with_domains
from skatter.scan.planning.stretches import ListedSets, RegionSets, Sets
from skatter.scan.planning.variant_fields import VariantFields

if TYPE_CHECKING:
    import pandas

logger = logging.getLogger(__name__)

NO_SETS = "no sets were given: use --sets, --anno or --window"


def _text_of(column: "pandas.Series") -> pa.Array:
    # A concatenated dataframe's column comes in several chunks.
    return as_text(pa.table({"text": column.astype("string")})["text"].combine_chunks())


def _of_dataframe(
    frame: "pandas.DataFrame", what: str, needed: tuple[str, ...], wanted: Collection[str], catalog: Catalog
) -> Listing:
    name = f"the {what} dataframe"
    columns = {str(column).lower(): frame[column] for column in frame.columns}
    if not set(needed) <= set(columns):
        raise InputError(f"{name} needs the columns {', '.join(needed)}")
    text = {key: _text_of(columns[key]) for key in ("set", "variant", "label") if key in columns}
    weights = columns["weight"].to_numpy(float) if "weight" in columns else None
    headings = list(map(str, frame.columns))
    found = find_fields(wanted, headings, name)
    cells = {FIELD + key: _text_of(frame.iloc[:, k]) for key, k in found.items()}
    rows = entry_rows(
        text["variant"], np.arange(len(frame)) + 1, label=text.get("label"), weight=weights, **cells
    )
    fields = FieldNames.of(headings, wanted, name)
    entries = Entries("table", text["set"].dictionary_encode(), rows, fields)
    return listing_of([entries], Origin(name, "row"), catalog, bool(wanted))


def _given_sets(
    options: SetOptions, catalog: Catalog, wanted: Collection[str], inside: Intervals | None
) -> list[Listing | Regions]:
    if options.window:
        windows = sliding_windows(
            catalog, options.window, options.step or max(options.window // 2, 1), inside
        )
        if not len(windows.starts):
            raise InputError(NO_SET_IS_LEFT if inside else f"no window holds a variant of {catalog.name}")
        return [windows]
    return [
        read_sets(source, catalog, bool(wanted))
        if isinstance(source, str)
        else _of_dataframe(source, "sets", ("set", "variant"), wanted, catalog)
        for source in options.sets
    ]


def _is_plain_vcf(source: TableSource) -> bool:
    """Whether a source is a VCF that names no genes, so that only its INFO fields are of use."""
    if not (isinstance(source, str) and is_vcf(source)):
        return False
    with on_disk(source) as path:
        return not entry_layouts(VcfFile(path))


def _given_annotations(
    options: SetOptions, catalog: Catalog, weight_column: int | None, wanted: Collection[str]
) -> list[Listing]:
    return [
        read_annotations(source, catalog, weight_column, wanted)
        if isinstance(source, str)
        else _of_dataframe(
            source, "annotation", ("set", "variant", *["label"] * (not wanted)), wanted, catalog
        )
        for source in options.anno
        if not (wanted and _is_plain_vcf(source))
    ]


def annotated_vcfs(paths: Sequence[str]) -> list[str]:
    return [path for path in paths if entry_layouts(VcfFile(path))]


def annotations_are_vcf(options: SetOptions) -> bool:
    return any(isinstance(source, str) and is_vcf(source) for source in options.anno)


def _with_masks(
    fields: VariantFields, sets: list[Listing | Regions], annotations: list[Listing], vcfs: list[str]
) -> tuple[list[Listing | Regions], list[Listing]]:
    """The sets and annotations, with the labels of --mask added to whichever gives the labels."""
    listed = annotations or [source for source in sets if isinstance(source, Listing)]
    fields.add_listings(listed)
    fields.add_vcfs(vcfs)
    fields.settle()
    if not fields.masks:
        return sets, annotations
    if listed and not annotations:
        return [*fields.labelled(), *(source for source in sets if isinstance(source, Regions))], []
    if not listed:  # regions take their labels by variant
        fields.add_listings(fields.variants_of_tables())
    return sets, fields.labelled()


def read_given_sets(
    options: SetOptions,
    catalog: Catalog,
    vcfs: list[str],
    fields: VariantFields,
    *,
    needs_labels: bool = False,
    weight_column: int | None = None,
    inside: Intervals | None = None,
) -> Sets:
    """Read a scan's sets, with their labels.

    `vcfs` are the genotype files of that kind. Their own consequences serve where there is no --anno.
    """
    with in_background(
        lambda: _given_annotations(options, catalog, weight_column, fields.wanted),
        start=not annotations_are_vcf(options),
    ) as read_alongside:
        sets = _given_sets(options, catalog, fields.wanted, inside)
        annotations = read_alongside()
    has_labels = any(isinstance(source, Listing) and source.has(LABEL) for source in sets)
    annotated = [] if annotations else annotated_vcfs(vcfs)
    layouts = [(layout, path) for path in annotated for layout in entry_layouts(VcfFile(path))]
    has_fields = any(layout.find(fields.unsettled, path) for layout, path in layouts)
    if annotated and (not sets or (needs_labels and not has_labels) or has_fields):
        annotations = [read_vcf_consequences(annotated, annotated, catalog, fields.wanted)]
        if others := [path for path in vcfs if path not in annotated]:
            logger.warning(f"{some(others, 5)}: there is no CSQ or ANN, so these variants have no labels")
    if fields.wanted:
        given = [source for source in options.anno if isinstance(source, str) and is_vcf(source)]
        sets, annotations = _with_masks(fields, sets, annotations, given or vcfs)
    if weight_column and not any(annotation.has(WEIGHT) for annotation in annotations):
        raise InputError(f"--weights anno:{weight_column} needs a REGENIE annotation file in --anno")
    if not annotations and not sets:
        raise InputError(NO_SETS)
    return _combined(sets, annotations, catalog)


def _combined(sets: list[Listing | Regions], annotations: list[Listing], catalog: Catalog) -> Sets:
    members = annotated = members_of(annotations, catalog, "Annotations") if annotations else None
    regions = [in_genes(source) for source in sets if isinstance(source, Regions)]
    labeller = None
    if annotated is not None and sets:
        names = [given.sets if isinstance(given, Listing) else given.sets.dictionary for given in sets]
        sources = sets[0].source, annotations[0].source
        labeller = Labeller(
            for_sets(annotated, pc.unique(pa.concat_arrays(names)), len(regions) == len(sets)), sources
        )
    with_any_domains = [listing for listing in annotations if listing.has(DOMAIN)]
    if len(regions) == len(sets) > 0 and not with_any_domains:
        for region_file in regions:
            log_regions(region_file)
        return RegionSets(Regions.join(regions) if regions[1:] else regions[0], labeller, catalog)
    if sets or members is None:
        members = members_of(sets, catalog, "Sets")
    if labeller:
        members = MemberTable.of(map(labeller.labelled, members.batches()))
        labeller.check()
    for listing in with_any_domains:
        members = with_domains(members, listing)
    return ListedSets(members, catalog)
