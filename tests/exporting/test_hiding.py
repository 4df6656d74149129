import itertools
import json
import re
import shutil

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import skatter
from skatter.cli.main import app
from skatter.report import figures
from skatter.runs.hiding import Hiding
from skatter.runs.ledger import Count, Ledger
from skatter.runs.run_folder import RunFolder
from tests.cohorts import Cohort
from tests.exporting.test_formats import read

COUNTS = ["n", "n_cases", "n_carriers", "n_case_carriers", "n_control_carriers", "mac"]
MASKS = {"lof": ["LoF"], "missense": ["missense"], "coding": ["LoF", "missense"]}
# The first two sets overlap.
SETS = {"A": range(8), "B": range(10), "C": range(10, 18)}


@given(st.integers(2, 25), st.lists(st.lists(st.integers(0, 400), min_size=1, max_size=3), max_size=4))
def test_a_ledger_admits_counts_just_when_no_sum_or_difference_is_small(least, offers):
    ledger, held = Ledger(least), []
    for number, values in enumerate(offers):
        every = held + values
        signs = np.indices([3] * len(every)).reshape(len(every), -1) - 1
        is_safe = not np.isin(every @ signs, range(1, least)).any()
        assert ledger.admit(*(Count((number, k), value) for k, value in enumerate(values))) == is_safe
        held = every if is_safe else held


def true_counts(cohort, traits, row):
    """What each person adds to each count of a row, found from the calls."""
    values = traits[row.trait].to_numpy()
    is_analysed, members = ~np.isnan(values), list(SETS[row.set])
    calls = cohort.genotypes[:, members] * is_analysed[:, None]
    is_rare = calls.sum(axis=0) == 1
    if not np.isnan(row.max_maf):
        is_rare = calls.sum(axis=0) / 2 / is_analysed.sum() <= row.max_maf
    is_labelled = cohort.variants.label[members].isin(MASKS[row.mask.removesuffix(".singleton")])
    alleles = calls[:, is_rare & is_labelled].sum(axis=1)
    carries, is_case = alleles > 0, values == 1
    return dict(zip(COUNTS, [is_analysed, is_case, carries, carries & is_case, carries & ~is_case, alleles]))


def small_groups(groups, least):
    """Count the ways to single out a few people by adding and subtracting up to four groups."""
    groups = np.array([np.zeros(len(groups[0])), *np.unique(groups, axis=0)], np.int8)
    firsts, seconds = np.triu_indices(len(groups), 1)
    pairs = np.concatenate([groups[:1], groups[firsts] + groups[seconds], groups[firsts] - groups[seconds]])
    pairs = np.concatenate([pairs, -pairs])
    sizes = pairs.sum(axis=1, dtype=np.int16)
    return sum(
        np.count_nonzero((pairs[np.isin(sizes + size, range(1, least))] + pair).min(axis=1) >= 0)
        for pair, size in zip(pairs, sizes)
    )


def shown_groups(cohort, traits, tables, sets):
    """The people behind every count that some sets' rows show. Each count must be the true one."""
    groups, rows = [], pd.concat(tables)
    for row in rows[rows.set.isin([*sets])].drop_duplicates(["trait", "set", *COUNTS]).itertuples():
        for name, people in true_counts(cohort, traits, row).items():
            if not np.isnan(getattr(row, name)):
                assert getattr(row, name) == people.sum()
                groups.append(people)
    return groups


@settings(max_examples=settings().max_examples // 7, phases=[Phase.generate])  # a seed does not shrink
@given(seed=st.integers(0, 999), least=st.sampled_from([5, 11, 21]), n_absent=st.integers(1, 30))
def test_no_small_count_can_be_had_by_subtraction(tmp_path_factory, seed, least, n_absent):
    cohort, rng = Cohort.make(tmp_path_factory.mktemp("cohort"), seed, 500, 2, 9), np.random.default_rng(seed)
    frequencies = np.exp(rng.uniform(np.log(0.001), np.log(0.15), 18))
    cohort.genotypes = rng.binomial(2, frequencies, (500, 18)).astype(float)
    cohort.variants["chrom"], cohort.variants["label"] = "1", rng.choice(MASKS["coding"], 18)
    people = cohort.save().people.assign(qt=cohort.people.qt + cohort.genotypes.sum(axis=1))
    is_present = people.index >= n_absent
    traits = people[["IID", "qt", "bt"]].assign(
        fewer_samples=people.qt.where(is_present),
        fewer_cases=people.bt * is_present,
        men=people.qt.where((people.sex == 1) & is_present),
        women=people.qt.where((people.sex == 2) & is_present),
    )
    anno = pd.concat(cohort.variants.iloc[members].assign(set=name) for name, members in SETS.items())
    skatter.run_scan(
        cohort / "cohort.bed",
        pheno=traits,
        traits=rng.permutation(traits.columns[1:]).tolist(),
        anno=anno.rename(columns={"id": "variant"})[["variant", "set", "label"]],
        masks=MASKS,
        max_maf="singleton,0.0333,0.5",
        tests="burden",
        calibration="asymptotic",
        report=False,
        out=cohort / "run",
    )
    skatter.export(cohort / "run", cohort / "out", hide_counts_below=least)
    tables = [read(cohort / "out" / name) for name in ("results.tsv", "hits.tsv")]
    assert tables[0].n_carriers.notna().any()
    for sets in ("AB", "C"):
        assert small_groups(shown_groups(cohort, traits, tables, sets), least) == 0


def test_the_search_for_small_groups_finds_those_of_two_three_and_four_counts():
    def group(start, stop):
        return np.isin(np.arange(300), range(start, stop))

    assert small_groups([group(0, 100), group(0, 70)], 21) == 0
    for others in ([(0, 97)], [(0, 60), (60, 97)], [(0, 60), (60, 130), (97, 130)]):
        assert small_groups([group(0, 100), *itertools.starmap(group, others)], 21) > 0


@pytest.fixture(scope="module")
def hidden(scanned, tmp_path_factory):
    out = tmp_path_factory.mktemp("hidden")
    for format in ("tsv", "saige", "regenie", "gwas-catalog"):
        skatter.export(scanned / "run", out, format=format, hide_counts_below=21)
    return out


def test_p_values_stay_and_a_few_carriers_have_no_count_effect_or_telling_text(run, hidden):
    found, whole = read(hidden / "results.tsv"), read(run / "results.tsv")
    assert list(found) == list(whole)
    assert found.p.equals(whole.p)
    is_few = whole[["n_carriers", "n_case_carriers", "n_control_carriers"]].isin(range(1, 21)).any(axis=1)
    assert whole.beta[is_few].notna().any() and found.beta.notna().any()
    assert found.loc[is_few, ["beta", "se", "statistic", *COUNTS[2:]]].isna().all(axis=None)
    assert found[["n_variants", "n_collapsed", "method"]].isna().all(axis=None)
    assert {"low_mac", "too_few_cases"} < {*whole.status} and {*found.status} == {"ok", "not_tested"}
    sizes = found.groupby("trait")[["n", "n_cases"]].count().gt(0)
    assert (sizes.index[sizes.n].tolist(), sizes.index[sizes.n_cases].tolist()) == (["bt", "qt"], ["bt"])


def test_a_variant_shows_no_count_or_frequency_and_a_rare_one_no_row(run, hidden):
    found, whole = read(hidden / "single_variants.tsv"), read(run / "single_variants.tsv")
    assert 0 < len(found) < len(whole)
    assert found.p.tolist() == whole.p[whole.n_carriers > 20].tolist()
    assert found[["maf", "n_called", *COUNTS[2:]]].isna().all(axis=None)


def test_other_formats_show_only_what_the_tsv_does(hidden):
    rows = read(hidden / "results.tsv").query("trait == 'most' and test == 'burden' and status == 'ok'")
    saige = read(hidden / "most.gene.txt.gz").query("Group != 'Cauchy'")
    regenie = read(hidden / "sets_most.regenie", sep=" ", skiprows=1).query("TEST == 'ADD'")
    for errors in (saige.SE_Burden, regenie.SE):
        np.testing.assert_allclose(errors, rows.se)
    blank = [
        saige[["MAC", "Number_rare", "Number_ultra_rare"]],
        read(hidden / "most.variant.txt.gz")[["AC_Allele2", "AF_Allele2", "MissingRate", "N"]],
        regenie[["N", "A1FREQ"]],
        read(hidden / "variants_qt.regenie", sep=" ")[["N", "A1FREQ"]],
        read(hidden / "most.tsv")[["n", "n_snps"]],
    ]
    assert all(len(table) and table.isna().all(axis=None) for table in blank)


def test_a_new_column_or_flag_is_hidden(run):
    hits = pq.read_table(run / "hits.parquet").slice(0, 1).drop_columns("flags")
    hits = hits.append_column("n_homozygous", [[500]]).append_column(
        "flags", [["three_men,inflated,few_carriers"]]
    )
    (row,) = Hiding(RunFolder(run), 21).of_sets(hits).to_pylist()
    assert (row["n_homozygous"], row["lead_variant"], row["flags"]) == (None, None, "inflated")
    assert row["effect"] == hits["effect"][0].as_py() > 0


def test_the_report_has_no_rare_variant_and_no_hidden_number(run, hidden, tmp_path):
    copy = shutil.copytree(run, tmp_path / "run")
    pages = []
    for more in ([], ["--hide-counts-below", "21"]):
        app(["report", str(copy), *more], standalone_mode=False)
        pages.append((copy / "report.html").read_text())
    assert pages[1] == (hidden / "report.html").read_text()
    variants = pd.read_parquet(run / "top_sets.parquet").groupby("variant").n_carriers.max()
    telling = [*variants.index[variants <= 20], ">997<", "997 to", ">7<", "low_mac", "too_few_cases"]
    assert [text for text in telling if text not in pages[0]] == []
    assert [text for text in telling if text in pages[1]] == []
    views = json.loads(re.search('application/json">(.*)</script>', pages[1])[1])["views"]
    assert {variant[3] for view in views for variant in view["variants"]} == {None}
    shown = {mask[name] for view in views for mask in view["masks"] for name in COUNTS[2:5]} - {None}
    assert shown and shown <= {*read(hidden / "results.tsv")[COUNTS].stack()}


def test_plots_have_no_rare_variant_and_replace_those_that_do(run, tmp_path, monkeypatch):
    def positions(chart, _):
        points = [layer.x for layer in chart.layers if layer.shape == "points"]
        return " ".join(map(str, np.concatenate(points))).encode()

    monkeypatch.setattr(figures, "as_image", positions)
    copy = RunFolder(shutil.copytree(run, tmp_path / "run"))
    figures.write_plots(copy, "svg")
    figures.write_plots(copy, "png", Hiding(copy, 21))
    drawn = {int(x) for file in tmp_path.glob("run/plots/*-variants-*") for x in file.read_text().split()}
    assert drawn == {*pd.read_parquet(run / "top_sets.parquet").query("n_carriers > 20").position}


def test_other_files_beside_a_hidden_export_are_named(run, tmp_path, warned):
    (tmp_path / "qt.tsv").touch()
    skatter.export(run, tmp_path, hide_counts_below=21)
    assert "may show counts: qt.tsv" in warned()
