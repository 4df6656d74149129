"""Writing a cohort's text files, and the command line of a cohort's writer."""

import argparse
import inspect
from pathlib import Path

import pyarrow as pa
from pyarrow import csv

PVAR_HEADER = "#CHROM\tPOS\tID\tREF\tALT"


def write_lines(path, lines):
    path.write_text("\n".join(lines) + "\n")


def write_table(path, ids, columns):
    """A table of samples, with NA for NaN. Arrow writes it, because a phenome is too wide for Python."""
    options = csv.WriteOptions(include_header=False, delimiter="\t", quoting_style="none")
    with open(path, "wb") as file:
        file.write(("\t".join(["FID", "IID", *columns]) + "\n").encode())
        for start in range(0, len(ids), 20_000):
            rows = slice(start, start + 20_000)
            arrays = (pa.array(values[rows], from_pandas=True) for values in (ids, ids, *columns.values()))
            text = [own.cast("string").fill_null("NA") for own in arrays]
            csv.write_csv(pa.table(text, ["FID", "IID", *columns]), file, options)


def write_psam(path, ids, sex):
    """`sex` is 0 or 1 for each sample."""
    rows = (f"{name}\t{name}\t{1 + int(code)}" for name, code in zip(ids, sex))
    write_lines(path, ["#FID\tIID\tSEX", *rows])


def run_as_command(writer, description):
    """Call `writer(folder, ...)`, with a flag for each of its other parameters."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    for option in list(inspect.signature(writer).parameters.values())[1:]:
        parser.add_argument(
            f"--{option.name}", type=type(option.default), default=option.default, help="default: %(default)s"
        )
    writer(**vars(parser.parse_args()))
