"""`skatter polygenic`: the step on its own, and its predictions in REGENIE's form."""

import logging
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from skatter.engine.cluster.pool import Pool
from skatter.errors import InputError
from skatter.importing.sources import Source
from skatter.io.folder import Folder
from skatter.io.genome import chromosome
from skatter.io.lock import locked
from skatter.io.samples import Samples, join_text
from skatter.io.tables.loco import read_predictions
from skatter.io.text.lines import TEXT, clip
from skatter.options.scan import AUTO, ModelOptions, TraitOptions
from skatter.options.steps import PolygenicOptions
from skatter.stats.models.registry import check_trait_type
from skatter.steps.sequence import AutomaticSteps, read_people

logger = logging.getLogger(__name__)

REGENIE_LIST, REGENIE_CHROMOSOMES = "regenie_pred.list", 23


def _regenie_file(location: str, samples: Samples) -> bytes:
    """Write one trait's .loco file. Where there are no FIDs, each is 0, as PLINK has them."""
    predictions = read_predictions(location, samples)
    fids = pa.repeat(pa.scalar("0", TEXT), len(samples)) if samples.fid is None else samples.fid
    lines, present = [["FID_IID", *join_text(fids, samples.iid, "_").to_pylist()]], predictions.present
    for number in map(str, range(1, REGENIE_CHROMOSOMES + 1)):
        values = np.where(present, 0.0, np.nan)
        if predictions.labels:
            values[present] = predictions.row(predictions.label_for(chromosome(number)), present)
        lines.append(
            [number, *pa.array(values.round(4), from_pandas=True).cast(TEXT).fill_null("NA").to_pylist()]
        )
    return "".join(" ".join(line) + "\n" for line in lines).encode()


def write_polygenic(sources: Sequence[Source], options: PolygenicOptions, folder: Folder, pool: Pool) -> None:
    """Make each trait's predictions in `folder`, or finish an earlier attempt."""
    traits = TraitOptions(**vars(options.traits), loco=(AUTO,))
    check_trait_type(traits.trait_type)
    phenotypes, relatives = read_people(traits, ModelOptions(**vars(options.ranks)), sources)
    if options.output.regenie and (spaced := [name for name in phenotypes.tested if len(name.split()) > 1]):
        raise InputError(
            f"--regenie: REGENIE cannot read the trait {clip(spaced[0])}, whose name has a space"
        )
    with locked(folder):
        AutomaticSteps(traits, sources, folder, options.output.overwrite).run(phenotypes, relatives, pool)
        if options.output.regenie:
            lines = []
            for number, (name, trait) in enumerate(phenotypes.tested.items(), 1):
                folder.write(
                    f"regenie_{number}.loco", _regenie_file(str(trait.predictions), sources[0].samples)
                )
                lines.append(f"{name} {folder.path(f'regenie_{number}.loco')}\n")
            folder.write(REGENIE_LIST, "".join(lines).encode())
            logger.info(f"Polygenic scores: {folder}/{REGENIE_LIST} is for REGENIE's --pred")
