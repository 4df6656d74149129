"""Finding the files of another tool's study, and telling what each holds."""

import logging
import os
import re
from dataclasses import dataclass
from enum import Enum

from skatter.errors import InputError
from skatter.io.folder import Folder, is_present
from skatter.io.remeta_layout import REMETA_SUFFIXES
from skatter.io.tables.table import some
from skatter.io.text.decoding import decompressed

logger = logging.getLogger(__name__)


class Kind(Enum):
    """What a file holds. Each value is its name in messages."""

    HTP = "REGENIE's HTP"
    REMETA_LD = "REMETA's LD"
    SAIGE_VARIANTS = "SAIGE's single variants"
    SAIGE_LD = "SAIGE's LD"
    SCORES = "RAREMETALWORKER's or rvtests' scores"
    COVARIANCES = "RAREMETALWORKER's or rvtests' covariances"
    SAIGE_GENES = "SAIGE's gene table"
    REGENIE_GENES = "REGENIE's gene table"
    SKATTER_GENES = "skatter's results"


# A table needs only some of its telling headings, so that one with a column missing gets an error.
ENOUGH_HEADINGS = 3
HEADINGS = {
    Kind.HTP: "lci_effect aaf num_cases cases_ref cases_het",
    Kind.SAIGE_VARIANTS: "markerid ac_allele2 af_allele2 tstat",
    Kind.SAIGE_LD: "major_allele minor_allele missing_rate index",
    Kind.SCORES: "n_informative informative_alt_ac u_stat sqrt_v_stat",
    Kind.COVARIANCES: "chrom current_pos markers_in_window cov_matrices start_pos num_marker marker_pos",
    Kind.SAIGE_GENES: "region group pvalue_burden beta_burden se_burden",
    Kind.REGENIE_GENES: "genpos allele0 chisq log10p",
    Kind.SKATTER_GENES: "mlog10p n_collapsed statistic rho",
}
LINKAGE_OF = {Kind.HTP: Kind.REMETA_LD, Kind.SAIGE_VARIANTS: Kind.SAIGE_LD, Kind.SCORES: Kind.COVARIANCES}
GENE_TABLES = (Kind.SAIGE_GENES, Kind.REGENIE_GENES, Kind.SKATTER_GENES)
SAIGE_MARKERS = re.compile(r"\.marker_info\.txt(\.gz)?$")
HEADER_WITHIN_BYTES = 1 << 15


def kind_of(path: str) -> Kind | None:
    """Tell what a file holds, from its header; or for REMETA's files, from its name."""
    if path.endswith(REMETA_SUFFIXES):
        return Kind.REMETA_LD
    with decompressed(path) as (content, _):
        start = content.read(HEADER_WITHIN_BYTES).replace(b"\0", b"").decode("latin-1").lower()
    for line in start.splitlines():
        words = set(re.findall(r"\w+", line, re.ASCII))
        for kind, headings in HEADINGS.items():
            if len(words.intersection(headings.split())) >= ENOUGH_HEADINGS:
                return kind
    return None


def _files_of(name: str) -> list[str]:
    """List the files in a folder; or if there is none, those whose names begin with `name` and a dot or _."""
    folder, start = name, ""
    if not Folder(name).names() if Folder(name).remote else not os.path.isdir(Folder(name).location):
        folder, start = os.path.split(name)
    names = (each for each in Folder(folder or ".").names() if not each.startswith("."))
    chosen = (each for each in names if not start or each.startswith((f"{start}.", f"{start}_")))
    return [path for each in chosen if is_present(path := os.path.join(os.path.expanduser(folder), each))]


@dataclass(frozen=True)
class StudyFiles:
    name: str
    kind: Kind  # that of `tables`
    tables: list[str]
    linkage: list[str]  # none beside gene tables
    passed_over: list[str]

    def log(self) -> None:
        counts = f"{len(self.tables):,} of {self.kind.value}" + f", {len(self.linkage):,} of LD" * bool(
            self.linkage
        )
        others = [os.path.basename(path) for path in self.passed_over]
        logger.info(f"{self.name}: files, {counts}" + f". It passes over {some(others, 5)}" * bool(others))

    @classmethod
    def find(cls, name: str) -> "StudyFiles | None":
        """Find the study that a folder, a prefix or one gene table holds; or None if there is none."""
        is_one_file = is_present(os.path.expanduser(name))
        paths = [name] if is_one_file else _files_of(name)
        by_kind: dict[Kind | None, list[str]] = {}
        for path in paths:
            kind = kind_of(path)
            # A run's folder is a study only through its summaries.
            by_kind.setdefault(None if kind == Kind.SKATTER_GENES and not is_one_file else kind, []).append(
                path
            )
        unknown = by_kind.pop(None, [])
        if not by_kind:
            return None
        kind = _kind_of_study(name, by_kind, is_one_file)
        linkage = by_kind.get(LINKAGE_OF.get(kind), [])
        if kind == Kind.SAIGE_VARIANTS:  # its matrices have no header
            prefixes = [SAIGE_MARKERS.sub("", path) for path in linkage]
            starts = tuple(prefix + end for prefix in prefixes for end in ("_", ".LDmat.txt", ".index.txt"))
            linkage = linkage + [path for path in unknown if path.startswith(starts)]
        used = {*by_kind[kind], *linkage}
        return cls(name, kind, by_kind[kind], linkage, [path for path in paths if path not in used])


def _kind_of_study(name: str, by_kind: dict[Kind | None, list[str]], is_one_file: bool) -> Kind:
    """Choose scores with their LD, or else gene tables."""
    kinds = [kind for kind, linkage in LINKAGE_OF.items() if kind in by_kind and linkage in by_kind]
    kinds = kinds or [kind for kind in GENE_TABLES if kind in by_kind]
    if len(kinds) > 1:
        raise InputError(f"{name} has both {kinds[0].value} and {kinds[1].value}; keep each study apart")
    if kinds:
        return kinds[0]
    pairs = [*LINKAGE_OF.items(), *((linkage, scores) for scores, linkage in LINKAGE_OF.items())]
    present, absent = next(pair for pair in pairs if pair[0] in by_kind)
    remedy = (
        "give the folder that has both, or the start of their names" if is_one_file else "add those files"
    )
    raise InputError(f"{name} has {present.value} but not {absent.value}; {remedy}")
