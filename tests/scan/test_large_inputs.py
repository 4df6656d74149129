"""Annotations and scores give the same plan whether they are read whole or a few rows at a time."""

import numpy as np
import pytest

import skatter
from skatter import InputError
from skatter.importing.sources import open_sources
from skatter.io import sorted_rows
from skatter.io.catalog import catalog
from skatter.io.readers import vcf_file
from skatter.io.sets import vcf_consequences, vcf_info
from skatter.io.text import decoding
from skatter.options.declaration import parse
from skatter.options.scan import ScanOptions
from skatter.runs.plan import MemberLists
from skatter.scan.preparation import Prepared
from tests.annotated import INPUTS, write_annotated


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    write_annotated(folder := tmp_path_factory.mktemp("annotated"), seed=3)
    skatter.import_genotypes(folder / "genotypes.vcf", folder / "store")
    return folder


@pytest.fixture
def plan_of(files, monkeypatch):
    """Gives a plan's sets, its members, and what is left out."""
    monkeypatch.chdir(files)

    def plan(**given):
        options, members = parse(ScanOptions, {"pheno": "pheno.tsv", **given}), []

        def share(_, data):
            members.append(MemberLists.decode(bytes(data)))
            return ""

        made = Prepared.of(options, open_sources(["store"], options.genotypes), None, share).plan
        ((_, variants, labels, values),) = members
        return {
            "sets": made.sets.to_pylist(),
            "members": (variants.tolist(), np.array(made.labels)[labels].tolist(), repr(values.tolist())),
            "masks": {name: sorted(labels or ()) for name, labels in made.masks.items()},
            "unmatched": [line for rows in made.unmatched_rows() for line in rows["line"].to_pylist()],
            "left out": made.left_out,
        }

    return plan


@pytest.fixture
def shrink(monkeypatch):
    def run():
        monkeypatch.setattr(sorted_rows, "RUN_ROWS", 12)
        monkeypatch.setattr(decoding, "LONG_BLOCK_BYTES", 200)
        monkeypatch.setattr(catalog, "WHOLE_UP_TO", 0)
        monkeypatch.setattr(vcf_file, "BATCH_BYTES", 400)
        monkeypatch.setattr(vcf_file, "PLAIN_BLOCK", 200)

    return run


def counts_in(messages):
    return {
        message.partition("such as")[0] for message in messages if message.startswith(("Ann", "Set", "Fie"))
    }


@pytest.mark.parametrize("name", INPUTS)
def test_small_batches_change_nothing(plan_of, shrink, caplog, name):
    whole, counts = plan_of(**INPUTS[name]), counts_in(caplog.messages)
    caplog.clear()
    shrink()
    assert plan_of(**INPUTS[name]) == whole and whole["members"][0]
    assert counts_in(caplog.messages) == counts and "read whole" not in caplog.text


def test_plain_records_are_read_as_any_other_is(plan_of, monkeypatch):
    def read_none(sites):
        return np.zeros(len(sites), bool)

    wanted = plan_of(**INPUTS["VEP's VCF"])
    monkeypatch.setattr(vcf_consequences, "_plain_transcripts", lambda sites, *_: ([], read_none(sites)))
    monkeypatch.setattr(
        vcf_info._PlainKeys,
        "_plain_rows",
        lambda _, sites: (vcf_info._table([], ["REVEL"]), read_none(sites)),
    )
    assert plan_of(**INPUTS["VEP's VCF"]) == wanted


@pytest.mark.parametrize(
    ("early", "late", "cause"),
    [
        ("\t\t0.9", "\t0.9\t0.1", "columns"),  # by themselves, the early lines would lose column 4
        ("\t0,1\t0", "\t0,1,0.9\t0", "commas"),
    ],
)
def test_a_file_whose_blocks_disagree_is_read_whole(
    plan_of, shrink, files, tmp_path, caplog, early, late, cause
):
    lines = (files / "anno.txt").read_text().splitlines()
    (tmp_path / "anno").write_text(
        "".join(f"{line}{late if k > 40 else early}\n" for k, line in enumerate(lines))
    )
    options = {"anno": tmp_path / "anno", "mask": "high: anno:4 > 0.5"}
    whole = plan_of(**options)
    shrink()
    assert plan_of(**options) == whole
    assert any("is read whole" in message and cause in message for message in caplog.messages)


@pytest.mark.parametrize(
    ("option", "file", "last", "cause"),
    [
        ("anno", "anno.txt", "rs1", "expected a variant, a set and a label"),
        ("weights", "weights.txt", "{first}\t7", ".* stands again elsewhere, with another value"),
        ("scores", "mist.tsv", "{first}\t-1", "CADD is -1"),
    ],
)
def test_a_fault_in_a_late_block_names_its_line(plan_of, shrink, files, tmp_path, option, file, last, cause):
    lines = (files / file).read_text().splitlines()
    first = next(
        line for line in (files / "genotypes.vcf").read_text().splitlines() if line[0] != "#"
    ).split()
    site = ":".join([*first[:2], first[3], first[4][0]])
    (tmp_path / file).write_text("\n".join([*lines, last.format(first=site)]))
    shrink()
    with pytest.raises(InputError, match=f"{file}, line {len(lines) + 1}: {cause}"):
        plan_of(**{"anno": "anno.txt", "scores": "mist.tsv", "tests": "staar-b", option: tmp_path / file})
