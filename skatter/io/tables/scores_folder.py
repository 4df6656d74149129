"""What the polygenic step writes: the table polygenic.tsv, and a file for each trait in polygenic/."""

import csv
import io
import zipfile
from dataclasses import dataclass

import numpy as np

from skatter.arrays import Array
from skatter.errors import InputError
from skatter.io.folder import Folder, Location, opened
from skatter.io.samples import Samples

TABLE, FILES, SUFFIX = "polygenic.tsv", "polygenic", ".npz"
VERSION = 1
WHOLE_GENOME = "0"  # labels the row that leaves no chromosome out
COLUMNS = ("trait", "type", "n", "r2", "used", "file")


@dataclass(frozen=True)
class TraitScores:
    """One trait's predictions, in the unit of `Observations.predictions`."""

    kind: str  # as in --trait-type
    r2: float  # held out, with the residuals of the model of the covariates
    samples: Samples  # those who have the trait
    chroms: list[str]  # what each row leaves out. There are none if the score does not predict
    rows: Array  # those x samples

    def encode(self) -> memoryview:
        """Half precision has three digits, which is more than a prediction needs."""
        arrays = {"version": VERSION, "kind": self.kind, "r2": self.r2, "chroms": np.array(self.chroms, str)}
        arrays |= self.samples.to_arrays() | {"rows": self.rows.astype(np.float16)}
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:  # np.savez would record the date
            for name, values in arrays.items():
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                    np.save(member, np.asarray(values))
        return buffer.getbuffer()

    @classmethod
    def read(cls, location: Location) -> "TraitScores":
        try:
            with opened(location) as file:
                arrays = dict(np.load(io.BytesIO(file.read())))
            if (version := int(arrays["version"])) <= VERSION:
                samples, chroms = Samples.of_arrays(str(location), arrays), arrays["chroms"].tolist()
                return cls(str(arrays["kind"]), float(arrays["r2"]), samples, chroms, arrays["rows"])
        except InputError:
            raise
        except (zipfile.BadZipFile, ValueError, KeyError, EOFError, TypeError, NotImplementedError):
            raise InputError(f"{location} is damaged; run the polygenic step again to redo it") from None
        raise InputError(f"{location} has prediction format {version}; upgrade skatter to read it")


def scores_table(rows: list[tuple[object, ...]]) -> bytes:
    """Write the table from rows of COLUMNS."""
    csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n").writerows([COLUMNS, *rows])
    return text.getvalue().encode()


def listed_files(folder: Folder) -> dict[str, str]:
    """Read each trait's file from the table, as a path inside `folder`."""
    try:
        rows = csv.DictReader(io.StringIO(folder.read(TABLE).decode("utf-8-sig")), delimiter="\t", restval="")
        return {row["trait"]: row["file"] for row in rows if row["file"].strip()}
    except FileNotFoundError:
        raise InputError(f"{folder} has no {TABLE}; finish `skatter polygenic` there first") from None
    except (KeyError, UnicodeDecodeError, csv.Error):
        raise InputError(f"{folder}/{TABLE} is not as `skatter polygenic` wrote it") from None
