import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import skatter
from skatter import InputError
from skatter.engine import stages
from skatter.stats.models.linear import LinearModel
from tests import dense
from tests.cohorts import assert_same, command


def test_masks_limits_and_collapsing_match_the_dense_twin(scan, cohort):
    cohort.people.loc[::7, "qt"] = np.nan
    options = {
        "anno": cohort / "anno.txt",
        "masks": cohort / "masks.txt",
        "max_maf": [0.02, 0.5],
        "collapse_mac": 4,
    }
    results = scan(
        pheno=cohort.people[["IID", "qt", "bt"]], traits="qt,bt", calibration="asymptotic", **options
    )
    assert len(results) == 2 * 4 * 2 * 2 * 3
    assert list(results.set.unique()) == ["G0", "G1", "G2", "G3"]
    for row in results[results.test == "skat"].itertuples():
        kept = cohort.people[row.trait].notna().to_numpy()
        members = (cohort.variants.set == row.set) & cohort.variants.label.isin(
            ["LoF", "missense"][: 1 + (row.mask == "coding")]
        )
        g, _, maf = dense.prepare(cohort.genotypes[kept][:, members], row.max_maf, 4)
        model = dense.Model(cohort.people[row.trait].to_numpy()[kept], cohort.covariates[kept])
        assert row.n == kept.sum()
        assert row.p == pytest.approx(
            model.skat(g * dense.beta_weights(maf)) if len(maf) else np.nan, abs=1e-6, nan_ok=True
        )


def test_results_do_not_depend_on_parts_or_other_traits(scan, cohort, monkeypatch):
    people = cohort.people.assign(
        other=cohort.people.age**2, gappy=cohort.people.qt.where(cohort.people.age > -1)
    )
    together = scan(pheno=people, traits="other,gappy,bt,qt", tests="all")
    monkeypatch.setattr(stages, "LEAST_TILES", 1)
    for trait in ("qt", "bt"):
        pd.testing.assert_frame_equal(
            together[together.trait == trait].reset_index(drop=True),
            scan(traits=trait, tests="all"),
            check_exact=True,
        )


def test_the_cauchy_row_combines_masks_and_limits(scan, cohort):
    results = scan(
        anno=cohort / "anno.txt", masks=cohort / "masks.txt", max_maf="0.05,0.5", tests="skato,cauchy"
    )
    for _, rows in results.groupby("set"):
        assert list(rows.test) == ["skato"] * 4 + ["cauchy"]
        assert rows.p.iloc[-1] == pytest.approx(dense.cauchy(rows.p.iloc[:-1].dropna()))


def test_a_changed_run_is_refused_and_overwrite_spares_other_files(scan, cohort):
    first = scan(out=cohort / "run")
    mine = cohort / "run" / "parts" / "notes.txt"
    mine.write_text("mine")
    with pytest.raises(InputError, match=r"--max-maf was the default and is now 0\.1"):
        scan(out=cohort / "run", max_maf=0.1)
    with pytest.raises(InputError, match="no column 'nothing'"):
        scan(out=cohort / "run", traits="nothing", overwrite=True)
    assert_same(skatter.read_results(cohort / "run"), first)
    cohort.table("pheno.tsv", cohort.people[["FID", "IID", "qt"]][10:])
    with pytest.raises(InputError, match="the pheno input has changed"):
        scan(out=cohort / "run")
    assert set(scan(out=cohort / "run", overwrite=True).n) == {390}
    assert mine.read_text() == "mine"


def test_someone_elses_results_are_not_replaced(scan, cohort):
    theirs = cohort.text("results.tsv", "precious")
    with pytest.raises(InputError, match="may not be skatter's"):
        scan(out=cohort.folder, overwrite=True)
    assert theirs.read_text() == "precious"


def test_a_moved_run_resumes_with_its_own_bootstraps(scan, cohort, caplog):
    first = scan(out=cohort / "run", traits="bt")
    moved = (cohort / "run").rename(cohort / "moved")
    kept = {path: path.stat().st_mtime_ns for path in (moved / "shared").iterdir()}
    (moved / "parts" / "00001.parquet").unlink()
    pd.testing.assert_frame_equal(scan(out=moved, traits="bt"), first, check_exact=True)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert "Resuming: 3 of 4 parts" in caplog.text
    assert not scan(traits="bt", seed=2).p.equals(first.p)


def test_too_few_cases_stops_only_that_trait(scan, cohort, caplog):
    people = cohort.people.assign(rare=np.arange(400) < 2)
    results = scan(pheno=people, traits="rare,qt")
    assert results.groupby("trait").status.unique().map(list).to_dict() == {
        "rare": ["too_few_cases"],
        "qt": ["ok"],
    }
    assert "trait rare has 2 cases" in caplog.text
    with pytest.raises(InputError, match="trait rare has 2 cases"):
        scan(pheno=people, traits="rare")


def test_conditioning_adds_a_covariate_and_removes_the_variant(scan, cohort):
    variant = int(np.nanvar(cohort.genotypes[:, :12], 0).argmax())
    calls, name = cohort.genotypes[:, variant], cohort.variants.id[variant]
    covariates = cohort.people[["IID", "age", "sex"]].assign(lead=np.nan_to_num(calls, nan=np.nanmean(calls)))
    assert_same(scan(condition=name), scan(covar=covariates, remove_variants=name))
    with pytest.raises(InputError, match="rs0"):
        scan(condition=f"{name},rs0")


def test_rank_normal(scan, cohort):
    ranks = special.ndtri((stats.rankdata(cohort.people.qt.round(1)) - 3 / 8) / 400.25)
    assert_same(
        scan(pheno=cohort.people.round(1), rank_normal=True), scan(pheno=cohort.people.assign(qt=ranks))
    )


@pytest.mark.parametrize("separator", [" ", ","])
def test_loco_uses_each_sets_chromosome(scan, cohort, separator):
    predictions = np.random.default_rng(0).normal(0, 0.3, (23, 400)).round(4)
    rows = [
        ["FID_IID", *(cohort.people.FID + "_" + cohort.people.IID)[::-1]],
        *([k + 1, *row[::-1]] for k, row in enumerate(predictions)),
    ]
    cohort.text("step1.loco", "".join(separator.join(map(str, row)) + " \n" for row in rows))
    results = scan(
        loco=cohort.text("step1_pred.list", "qt /elsewhere/step1.loco\n"), tests="burden", weights="flat"
    )
    model = dense.Model(cohort.people.qt.to_numpy(), cohort.covariates)
    for row in results.itertuples():
        left = model.r / np.sqrt(model.d) - predictions[int(row.chrom) - 1]
        burden = model.adjusted(dense.prepare(cohort.gene(row.set))[0].sum(1, keepdims=True))[:, 0]
        assert row.statistic == pytest.approx((burden @ left) ** 2 / (burden @ burden) / (left @ left / 397))


def test_keeping_and_removing(scan, cohort):
    whole = scan()
    some = cohort.people[["FID", "IID"]]
    wanted = scan(cohort.write_bed("part", slice(250)))
    assert_same(scan(keep=cohort.table("keep.txt", some[:250], header=False)), wanted)
    assert_same(scan(remove=cohort.table("remove.txt", some[250:][["IID"]])), wanted)
    for options in (
        {"keep_sets": "G2,G3"},
        {"remove_sets": cohort.text("names.txt", "G0\nG1\n")},
        {"regions": "chr2"},
        {"remove_regions": cohort.text("x.bed", "1\t0\t900\n")},
    ):
        assert_same(scan(**options), whole[6:])
    assert_same(scan(regions="1:100-150"), scan(keep_variants=list(cohort.variants.id[:6]), keep_sets="G0"))
    assert list(scan(min_mac=whole.mac.max()).status == "low_mac") == list(whole.mac < whole.mac.max())


def test_a_name_like_a_formula_is_text_in_the_tsv_and_exact_in_parquet(scan, cohort):
    names = {"G0": "=SUM(1,2)", "G1": "@cmd", "G2": "-2+3", "G3": "plain"}
    sets = cohort.table("odd.txt", cohort.variants.replace({"set": names})[["set", "id"]], header=False)
    results = scan(
        sets=sets, pheno=cohort.people.rename(columns={"qt": "+x"}), traits="+x", out=cohort / "run"
    )
    written = pd.read_csv(cohort / "run" / "results.tsv", sep="\t")
    assert (list(results.set.unique()), set(results.trait)) == (list(names.values()), {"+x"})
    assert (list(written.set.unique()), set(written.trait)) == (
        ["'=SUM(1,2)", "'@cmd", "'-2+3", "plain"],
        {"'+x"},
    )


def test_a_dry_run_reports_and_writes_nothing(cohort):
    cohort.text("sets.txt", (cohort / "sets.txt").read_text() + "G0\trs404\n")
    done = command(*cohort.arguments("run", "--dry-run"))
    assert done.returncode == 0
    assert all(
        text in done.stderr for text in ("48 of 49 variants", "rs404", "4 sets", "24 result rows", "Estimate")
    )
    assert not (cohort / "run").exists()


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--sets", "absent.txt"], "absent.txt: there is no such file"),
        (["--traits", "height"], "no column 'height'. It has FID, IID, qt, bt"),
    ],
)
def test_bad_input_is_one_message_and_exit_2(cohort, more, message):
    done = command(*cohort.arguments("run", *more))
    assert (done.returncode, done.stderr.count("error:"), "Traceback" in done.stderr) == (2, 1, False)
    assert message in done.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tests": "skat,magic"}, "no test 'magic'"),
        ({"max_maf": "0.1,rare"}, "--max-maf must be"),
        ({"rho": "0,2"}, "--rho must be"),
        ({"weights": "beta:1"}, "two positive numbers"),
        ({"weights": "heavy"}, "no such file"),
        ({"calibration": "firth"}, "must be one of"),
        ({"sets": None}, "no sets were given"),
        ({"pheno": None, "traits": None}, "holds no trait"),
        ({"detail": "G9"}, "no set 'G9'"),
        ({"mist_labels": "LoF"}, "no variant has the label"),
        ({"out": "s3://key:secret@bucket/run"}, "must not hold credentials"),
    ],
)
def test_bad_options(scan, options, message):
    with pytest.raises(InputError, match=message):
        scan(**options)


def test_a_client_and_workers_cannot_both_be_given(scan, client):
    with pytest.raises(InputError, match="both say where to run"):
        scan(client=client, workers=2)


def test_a_constant_or_fully_explained_trait(scan, cohort):
    with pytest.raises(InputError, match="trait qt is constant over"):
        scan(pheno=cohort.people.assign(qt=3.5))
    with pytest.raises(InputError, match="constant once the covariates"):
        scan(pheno=cohort.people.assign(qt=2 * cohort.people.age))


def test_a_script_needs_no_main_guard(cohort):
    script = (
        "import skatter\nprint(len(skatter.run_scan('cohort.bed', pheno='pheno.tsv', sets='sets.txt', "
        "traits='qt', workers=2)))"
    )
    done = subprocess.run(
        [sys.executable, cohort.text("script.py", script)],
        cwd=cohort.folder,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert (done.stdout, done.stderr) == ("12\n", "")


def test_a_programs_own_logging_gets_our_warnings_and_none_of_dasks(cohort):
    script = """
import logging, skatter
logging.basicConfig()
skatter.run_scan("cohort.bed", pheno="pheno.tsv", anno="anno.txt", mask_labels="LOF", traits="qt")
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=cohort.folder, capture_output=True, text=True)
    assert done.stderr == "WARNING:skatter.io.sets.masks:Mask LOF: label LOF is read as LoF\n"


def test_help_imports_nothing_heavy():
    script = "import sys, skatter.cli.main; print({'numpy', 'numba', 'distributed'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"


def test_a_later_chromosomes_fit_may_warn_too(scan, cohort, warned, monkeypatch):
    header = ["FID_IID", *(cohort.people.FID + "_" + cohort.people.IID)]
    rows = [header, *([chrom, *[chrom / 10] * 400] for chrom in (1, 2))]
    cohort.text("step1.loco", "".join(" ".join(map(str, row)) + "\n" for row in rows))
    fit = LinearModel.fit

    def warning_fit(observed, options):
        return fit(observed, options)[0], ["always", f"offset {observed.predictions['qt'][0]}"]

    monkeypatch.setattr(LinearModel, "fit", warning_fit)
    scan(loco=cohort.text("pred.list", "qt step1.loco\n"))
    assert warned().splitlines() == ["always", "offset 0.1", "offset 0.2 (on chromosome 2)"]
