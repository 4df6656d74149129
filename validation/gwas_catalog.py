"""Run the GWAS Catalog's validator on exported files: `python validation/gwas_catalog.py FILE...`.

It needs gwascatalog-sumstatlib[pydantic], and so Python 3.13, but neither skatter nor a network.
"""

import sys
import tempfile
from pathlib import Path

from gwascatalog.sumstatlib import GeneSumstatModel, SumstatTable

# Only burdens have a beta, so no effect is the primary one.
CONFIG = {"allow_zero_p_values": False, "assembly": None, "primary_effect_size": None}


def is_accepted(path: Path) -> bool:
    table = SumstatTable(GeneSumstatModel, path, CONFIG)
    with tempfile.TemporaryDirectory() as scratch:
        writer = table.open_writer(Path(scratch) / "validated.tsv")
        writer.run()
    verdict = f"refused, for {table.errors[0]}" if table.errors else "accepted"
    print(f"{path}: {verdict}. {writer.valid_count:,} of {table.n_rows:,} rows are valid")
    return not table.errors


if __name__ == "__main__":
    verdicts = [is_accepted(Path(name)) for name in sys.argv[1:]]
    sys.exit(not all(verdicts))
