import numpy as np
import pandas as pd
import pytest

import skatter
from skatter.cli.main import app
from tests import dense
from tests.cohorts import command


@pytest.fixture
def carriers(cohort):
    def run(*more, out="carriers.tsv"):
        app(list(map(str, ["carriers", cohort / "run", "--out", cohort / out, *more])), standalone_mode=False)
        return pd.read_csv(cohort / out, sep="\t")

    return run


@pytest.fixture
def results(scan, cohort):
    cohort.people.loc[::7, "qt"] = np.nan
    cohort.people["time"] = 1 + np.arange(400) % 30
    options = {"anno": cohort / "anno.txt", "masks": cohort / "masks.txt", "max_maf": 0.1, "bootstraps": 0}
    sheet = pd.DataFrame({"trait": ["qt", "bt"], "time": [None, "time"]})
    outputs = {"out": cohort / "run", "report": True, "save_summaries": True}
    people = {"pheno": cohort.people, "remove": cohort.people.IID[:20], "traits": None, "trait_sheet": sheet}
    return scan(**options, **outputs, **people)


def test_a_row_for_each_carrier_and_variant_with_the_traits(results, carriers, cohort):
    calls = pd.DataFrame(cohort.gene("G1"), cohort.people.IID, cohort.variants.query("set == 'G1'").id)[20:]
    calls = calls.where(calls.mean().le(1).to_numpy() | calls.isna(), 2 - calls)
    in_a_mask = (calls.mean() <= 0.2) & (np.arange(12) % 3 != 2)
    wanted = calls.loc[:, in_a_mask].T.stack().loc[lambda own: own > 0]
    found = carriers("--set", "G1")
    assert len(found) > 20
    assert found.set_index(["variant", "IID"]).dosage.to_dict() == wanted.to_dict()
    people = cohort.people.set_index("IID").loc[found.IID]
    np.testing.assert_array_equal(found[["qt", "bt", "bt time"]], people[["qt", "bt", "time"]])
    assert found.FID.tolist() == people.FID.tolist()
    assert dict(zip(found.label, found.masks)) == {"LoF": "lof:0.1,coding:0.1", "missense": "coding:0.1"}
    assert carriers("--set", "G1", "--traits", "qt").pipe(
        lambda own: "bt" not in own and own.qt.notna().all()
    )


def test_the_burdens_are_what_was_tested(results, carriers, cohort):
    carriers("--set", "G1", "--traits", "qt", "--burden", cohort / "burden.tsv")
    burdens = pd.read_csv(cohort / "burden.tsv", sep="\t").query("mask == 'coding'").merge(cohort.people)
    row = results.query("trait == 'qt' and set == 'G1' and mask == 'coding' and test == 'burden'").iloc[0]
    model = dense.Model(burdens.qt.to_numpy(), burdens[["age", "sex"]].to_numpy())
    beta = np.linalg.lstsq(np.column_stack([model.x, burdens.burden]), burdens.qt)[0][-1]
    assert (len(burdens), burdens.n_alleles.sum(), beta) == pytest.approx((row.n, row.mac, row.beta))


def test_nobody_is_named_in_the_report_the_hits_or_the_summaries(results, carriers, cohort):
    names = {*carriers("--set", "G1").IID}
    for path in (cohort / "run" / name for name in ("report.html", "hits.tsv", "summaries/index.json")):
        assert not names & set(path.read_text().replace('"', " ").replace(">", " ").replace("<", " ").split())


@pytest.mark.parametrize(
    ("arguments", "out", "cause"),
    [
        ("--set G9", "carriers.tsv", "has no set 'G9'"),
        ("--set G1 --traits height", "carriers.tsv", "has no trait 'height'"),
        ("--set G1", "pheno.tsv", "is another kind of file"),
        ("--set G1", "run", "is a folder"),
        ("--set G1", "run/summaries/carriers.tsv", "summaries are meant to be shared"),
    ],
)
def test_a_mistake_writes_nothing(results, carriers, cohort, arguments, out, cause):
    before = {path: path.stat().st_mtime_ns for path in cohort.folder.rglob("*")}
    with pytest.raises(skatter.InputError, match=cause):
        carriers(*arguments.split(), out=out)
    assert {path: path.stat().st_mtime_ns for path in cohort.folder.rglob("*")} == before


def test_a_set_that_nobody_carries_has_a_header(scan, carriers, cohort):
    scan(max_maf=1e-9, out=cohort / "run")
    found = carriers("--set", "G1")
    assert found.empty
    assert "IID" in found


def test_a_dosage_makes_a_carrier_from_a_half_in_every_table(scan, cohort, carriers):
    dosages = np.random.default_rng(0).choice(
        [0, 0.1, 0.25, 0.5, 1], (400, 48), p=[0.7, 0.2, 0.06, 0.02, 0.02]
    )
    records = [[*record[:7], "DS", map(str, column)] for record, column in zip(cohort.records(), dosages.T)]
    vcf, is_carrier = cohort.write_vcf("imputed.vcf", records), dosages[:, :12] >= 0.5
    traits = cohort.people.assign(third=cohort.people.qt**2)
    options = {"pheno": traits, "traits": "qt,bt,third", "keep_sets": "G0", "calibration": "asymptotic"}
    outputs = {"single_variant": True, "detail": "G0", "hit_p": 1, "out": cohort / "run", "overwrite": True}
    for tests in ("burden", "burden,burden-max"):
        found = scan(vcf, tests=tests, **options, **outputs)
        assert set(found.n_carriers) == {is_carrier.any(axis=1).sum()}
        assert set(found.n_case_carriers.dropna()) == {cohort.people.bt[is_carrier.any(axis=1)].sum()}
    assert set(pd.read_parquet(cohort / "run/hits.parquet").n_carriers) == set(found.n_carriers)
    for name in ("variants", "single_variants"):
        table = pd.read_parquet(cohort / f"run/{name}.parquet").query("trait == 'bt'")
        assert table.n_carriers.tolist() == is_carrier.sum(axis=0).tolist()
    assert table.n_case_carriers.tolist() == (cohort.people.bt @ is_carrier).tolist()
    assert len(carriers("--set", "G0")) == is_carrier.sum()


@pytest.mark.parametrize("has_own_store", [True, False])
def test_a_moved_run_finds_its_store(scan, cohort, carriers, has_own_store):
    store = None if has_own_store else skatter.import_genotypes(cohort / "cohort.bed", cohort / "old/store")
    scan(store, out=cohort / "old/run")
    for path in (cohort / "old").iterdir():
        path.rename(cohort / path.name)
    wanted = carriers("--set", "G1")
    assert len(wanted) > 20
    if not has_own_store:
        (cohort / "store").rename(cohort / "elsewhere")
        with pytest.raises(skatter.InputError, match="repeat the scan's command with its new path"):
            carriers("--set", "G1")
        scan(cohort / "elsewhere", out=cohort / "run")
        pd.testing.assert_frame_equal(carriers("--set", "G1"), wanted)


def test_names_stay_text_in_a_header_the_log_and_the_terminal(cohort, carriers):
    names = {"qt": "=cmd|calc", "bt": "a\x1b[2Jb\nforged"}
    cohort.people[["IID", "qt", "bt"]].rename(columns=names).to_parquet(cohort / "pheno.tsv")
    done = command(*cohort.arguments("run", "--workers", 1, "--hit-p", 1, "--no-report"))
    for text in (done.stderr, done.stdout, (cohort / "run/run.log").read_text()):
        assert r"a\x1b[2Jb\nforged" in text and "\x1b" not in text and "\nforged" not in text
    assert list(carriers("--set", "G1"))[-2:] == ["'=cmd|calc", names["bt"]]
