"""What keeps memory flat changes no result: pages, stretches, excerpts, and windows that share their work."""

from pathlib import Path

import pandas as pd
import pytest

import skatter
from skatter.engine import stages
from skatter.io.catalog import catalog
from skatter.io.store import spans, writer
from skatter.io.store.store import Store
from skatter.scan.planning import stretches
from skatter.scan.worker import overlaps
from skatter.scan.worker.job import ScanJob


@pytest.fixture
def in_small_pieces(monkeypatch):
    def shrink():
        for module in (spans, writer):
            monkeypatch.setattr(module, "PAGE_VARIANTS", 5)
        monkeypatch.setattr(stretches, "STRETCH_MEMBERS", 7)
        monkeypatch.setattr(catalog, "WHOLE_UP_TO", 0)

    return shrink


@pytest.mark.parametrize(
    "options",
    [
        {"sets": None, "window": 100, "step": 30},
        {"sets": None, "window": 20, "step": 50, "remove_regions": "1:100-200"},
        {"sets": None, "window": 60, "regions": "1:200-300,2", "anno": "anno.txt", "masks": "masks.txt"},
        {"remove_variants": "1:110:A:G,chr2:400:G:A,absent", "condition": "rs3", "single_variant": True},
    ],
)
def test_small_pieces_change_nothing(scan, cohort, monkeypatch, in_small_pieces, options):
    """The second file repeats some variants of the first."""
    monkeypatch.chdir(cohort.folder)
    cohort.variants.loc[3, "id"] = "rs3"
    files = [
        cohort.save().write_bed("first", chosen=slice(30)),
        cohort.write_bed("second", chosen=slice(20, None)),
    ]
    scan(out="whole", **options)
    in_small_pieces()
    scan(files, out="pieces", **options)
    for table in Path("whole").glob("*.tsv"):
        found, wanted = (pd.read_csv(own, sep="\t") for own in (Path("pieces", table.name), table))
        pd.testing.assert_frame_equal(found, wanted, rtol=1e-8)


def test_a_region_reads_only_its_own_pages(scan, cohort, monkeypatch, in_small_pieces):
    in_small_pieces()
    store, read, at = skatter.import_genotypes(cohort / "cohort.bed", cohort / "store"), set(), Store.at
    monkeypatch.setattr(
        Store, "at", lambda own, name, rows: read.update(rows.tolist()) or at(own, name, rows)
    )
    assert set(scan(store, sets=None, window=20, regions="1:210-230").status) == {"ok"}
    assert read == set(range(10, 16))


@pytest.mark.parametrize("tests", ["burden,skat,skato,cauchy", "acat-v,burden-max"])
def test_overlapping_windows_share_a_pass(scan, cohort, monkeypatch, caplog, tests):
    monkeypatch.setattr(stages, "LEAST_TILES", 1)
    options = {
        "sets": None,
        "window": 80,
        "step": 20,
        "traits": "qt,bt,flat",
        "tests": tests,
        "collapse_mac": 5,
    }
    options |= {
        "pheno": cohort.people.assign(flat=3.5),
        "anno": cohort / "anno.txt",
        "masks": cohort / "masks.txt",
    }
    passes, read = [], ScanJob.read
    monkeypatch.setattr(ScanJob, "read", lambda *given: passes.append(1) or read(*given))
    shared, n_shared, losses = scan(**options), len(passes), caplog.messages[-1]
    monkeypatch.setattr(overlaps, "MOST_SETS", 1)
    pd.testing.assert_frame_equal(shared, scan(**options), rtol=1e-8)
    assert caplog.messages[-1] == losses and losses.startswith("Variants")
    assert len(passes) - 2 * n_shared > 20


def test_a_variant_at_the_very_start_of_the_genome_is_found(scan, cohort, in_small_pieces):
    cohort.variants.loc[0, ["position", "id"]] = 3, "1:3:A:G"
    options = {"genotypes": cohort.write_bed("early"), "sets": {"early": ["1:3:A:G", "1:110:A:G"]}}
    wanted = scan(**options)
    in_small_pieces()
    assert wanted.n_variants.eq(2).all()
    pd.testing.assert_frame_equal(scan(**options), wanted)
