"""The relatives among the analysed samples, and what the user should know of them."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
from scipy import sparse

from skatter.arrays import Array
from skatter.importing.sources import Source
from skatter.io.kinship.files import read_kinship
from skatter.io.samples import Samples, join_text
from skatter.io.text.buffers import buffers_of, text_of
from skatter.io.text.lines import clip
from skatter.options.scan import AUTO, TraitOptions
from skatter.runs.stored_models import decode_arrays, encode_arrays
from skatter.stats.models.mixed.families import Families, KinshipMatrix

logger = logging.getLogger(__name__)

SPARSE = ("data", "indices", "indptr")
REMEDY = "Without --kinship they are taken as unrelated, and p-values are too small"


@dataclass(frozen=True)
class Relatives:
    kinship: KinshipMatrix  # K, over the genotyped samples
    samples: Samples

    @classmethod
    def read(cls, files: Sequence[str], samples: Samples) -> "Relatives | None":
        """Read the kinships, or return None where no file is given."""
        return cls(read_kinship(files, samples), samples) if files and AUTO not in files else None

    def encode(self, people: Array) -> memoryview:
        """Encode the kinships for the workers. `people` marks the samples that any trait may analyse."""
        kinship, families = self.kinship[people][:, people], self.samples.families
        names = self.samples.iid if families is None else join_text(families, self.samples.iid, " ")
        offsets, text = buffers_of(names.filter(people))
        parts = (
            {name: getattr(kinship, name) for name in SPARSE}
            if sparse.issparse(kinship)
            else {"full": kinship}
        )
        return encode_arrays(parts | {"name_offsets": offsets, "names": text[: offsets[-1]]})


@dataclass(frozen=True)
class StoredKinship:
    kinship: KinshipMatrix  # K, over the people
    names: pa.Array

    @classmethod
    def decode(cls, data: bytes) -> "StoredKinship":
        arrays = decode_arrays(data)
        names = text_of(arrays["name_offsets"], arrays["names"])
        if "full" in arrays:
            return cls(arrays["full"], names)
        return cls(sparse.csr_array(tuple(arrays[name] for name in SPARSE), (len(names),) * 2), names)

    def among(self, analysed: Array, owner: str, messages: list[tuple[int, str]]) -> Families:
        """`analysed` holds row numbers, and `owner` names their traits. It adds to `messages`."""
        families = Families.of(self.kinship[analysed][:, analysed])
        for warning in families.warnings(lambda member: clip(self.names[analysed[member]].as_py())):
            messages.append((logging.WARNING, f"{owner}: {warning}"))
        if families.spectrum:
            messages.append((logging.INFO, f"Relatives of {owner}: the matrix is dense, and is used in full"))
        elif families.n_related:
            text = f"{families.n_related:,} of {len(analysed):,} samples have one"
            text += f", and the largest family has {families.largest_size:,}"
            messages.append((logging.INFO, f"Relatives of {owner}: {text}"))
        return families


def warn_of_pedigrees(sources: Sequence[Source], options: TraitOptions, anyone: Array) -> None:
    """A store knows only how many pairs its .fam listed, so it is silent once samples are chosen by list."""
    if options.kinship or set(options.loco) - {AUTO}:
        return
    for source in sources:
        for reader in source.readers[:1]:
            if pairs := reader.listed_relatives(sources[0].samples, anyone):
                logger.warning(
                    f"{reader.samples().source} lists {pairs:,} analysed pairs of parent and child, or of "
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
