import itertools
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from matplotlib import pyplot
from scipy import stats

import skatter
from skatter.report import charts, colours, overview
from skatter.report.figures import draw, write_plots
from skatter.report.overview import q_strengths
from skatter.report.page import thresholds_in_words
from skatter.report.run import write_report
from skatter.runs.hiding import Hiding
from skatter.runs.run_folder import RunFolder
from tests.report.browsing import CATEGORY, DESCRIPTION, HOSTILE, TRAIT, move_to_highest_point, strokes


def test_hovering_and_clicking_on_a_hostile_name(run, opened):
    page, best = opened(run), skatter.read_results(run).nsmallest(1, "p").iloc[0]
    page.fill("#set-name", "g0")
    assert page.text_content("#set-summary").startswith("G0 and ")
    page.select_option("#trait", index=0)
    place = move_to_highest_point(page, "#manhattan")
    assert page.text_content("#tip").startswith(
        f"{HOSTILE}, {TRAIT}\np = {best.p:.1e}\n{best.test} of <u>coding"
    )
    page.mouse.click(*place)
    assert page.input_value("#set-name") == HOSTILE
    assert page.text_content("#set-summary").startswith(f"{HOSTILE} and {TRAIT}: p = {best.p:.1e}")
    move_to_highest_point(page, "#variants")
    assert page.text_content("#tip").startswith("2:")
    move_to_highest_point(page, "#effects")
    effect = pd.read_parquet(run / "hits.parquet").effect[0]
    assert page.text_content("#tip").startswith(f"<u>coding, MAF \u2264 0.5\n{effect:.3g} (")
    move_to_highest_point(page, "#phenome")
    assert page.text_content("#tip").startswith(f"{HOSTILE}, {TRAIT}")
    assert page.evaluate("[window.ran, document.scripts.length]") == [None, 2]
    assert page.locator("img, b, i, u").count() == 0


def test_tables_sort_search_and_open_a_set(run, opened):
    page = opened(run)
    page.get_by_text("strongest pairs").click()

    def column(number):
        return page.locator(f"#top tbody tr:visible td:nth-child({number})").all_text_contents()

    ps = list(map(float, column(5)))
    assert (len(ps), ps) == (12, sorted(ps))
    for wanted in (ps, ps[::-1]):
        page.locator("#top th").nth(4).click()
        assert list(map(float, column(5))) == wanted
    page.fill("[data-table=top]", "SCRIPT> bt")
    assert sorted(column(1)) == [HOSTILE, "<script>"]
    page.locator("#top").get_by_role("button", name="<script>", exact=True).click()
    assert page.text_content("#set-summary").startswith("<script> and bt: p = ")
    page.locator("#traits").get_by_role("button", name=TRAIT).click()
    assert page.text_content("#manhattan figcaption").startswith(TRAIT)
    page.fill("#set-name", "absent")
    assert "no such set" in page.text_content("#set-summary")


def test_the_control_lambda_and_methods_fit_a_phone(run, opened):
    page, rows = opened(run), skatter.read_results(run).query("trait == @TRAIT and test == 'skato'")
    lambdas = [f"{charts.inflation(own.mlog10p.to_numpy()):.2f}" for _, own in rows.groupby("mask")]
    assert page.locator("#qq figcaption span").all_text_contents() == [
        f" \u03bb = {lambdas[0]}",
        f" \u03bb = {lambdas[1]}, negative control",
    ]
    assert page.locator("#traits tbody tr").first.locator("td").all_text_contents()[-2] == lambdas[0]
    methods = page.text_content("#paragraph")
    for words in (f"skatter {skatter.__version__}", "logistic regression for bt", "age and sex", "ajhg.2012"):
        assert words in methods
    page.set_viewport_size({"width": 360, "height": 700})
    page.wait_for_function("() => document.querySelector('#manhattan svg').clientWidth < 360")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_the_hits_fit_any_screen_and_state_their_threshold(run, opened):
    page, hit = opened(run), pd.read_parquet(run / "hits.parquet").iloc[0]
    assert f"p < {hit.threshold:.3g}, which is 0.05 divided by" in page.text_content("#threshold")
    for width in (1210, 360):
        page.set_viewport_size({"width": width, "height": 700})
        assert page.evaluate("byId('hits').parentNode.scrollWidth") < width
        assert f"{hit.threshold:.3g}" in page.inner_text("#hits")
    assert hit.lead_variant not in page.inner_text("#hits")
    page.check("#hits-columns")
    assert hit.lead_variant in page.inner_text("#hits")
    assert thresholds_in_words([20_000, 0, 5000], False) == (
        "2.5e-6 to 1.0e-5, which is 0.05 divided by the number of a trait's p-values (5,000 to 20,000). "
        "The study-wide threshold, for all the traits, is 2.0e-6"
    )


def test_a_label_has_one_colour_in_every_plot_and_no_result_has_it(run, opened):
    page, seen = opened(run), set()
    for name in (HOSTILE, "G0", "<script>"):
        page.fill("#set-name", name)
        seen |= set(strokes(page, "#variants"))
    wanted = colours.label_colours(["<i>missense", "synonymous", "LoF"])
    assert seen == {*wanted.values()} and wanted["synonymous"] == colours.CONTROL
    assert colours.label_colours(["utr", "pLoF"]) == {"pLoF": wanted["LoF"], "utr": colours.SPARE[0]}
    assert {*strokes(page, "#manhattan")} & seen == set()
    lines = skatter.plot(run, "variants").lines[1:]
    assert {line.get_label(): line.get_color() for line in lines} == wanted
    pyplot.close("all")


def test_the_phenome_is_grouped_by_category_and_shows_direction(run, opened):
    page = opened(run)
    texts = page.locator("#phenome text").all_text_contents()
    assert texts[:2] == [CATEGORY, "no category"] and DESCRIPTION in texts
    assert page.evaluate("traitsInOrder.map(trait => trait.name)") == [TRAIT, "opposite", "bt"]
    for way, words in (("up", f"{TRAIT}\n"), ("down", f"opposite ({DESCRIPTION})\n")):
        move_to_highest_point(page, "#phenome", f".{way}[fill='{colours.HIT}']")
        assert page.text_content("#tip").startswith(f"{HOSTILE}, {words}")
    cells = page.locator("#traits tbody tr").last.locator("td").all_text_contents()
    assert cells[:3] == ["opposite", DESCRIPTION, CATEGORY] and DESCRIPTION in page.inner_text("#hits")
    assert "SECRET" not in page.content()


@pytest.mark.parametrize("least", [None, 21])
def test_a_direction_is_the_burdens_and_is_hidden_with_it(run, least):
    folder = RunFolder(run)
    hiding, manifest, rows = (
        least and Hiding(folder, least),
        folder.manifest(),
        pq.read_table(run / "results.parquet"),
    )
    rows = (hiding.of_sets(rows) if hiding else rows).to_pandas()
    burdens = rows.query("test == 'burden'").set_index(["trait", "set", "mask"]).beta.fillna(0)
    found, seen = overview.Overview.of(folder, manifest, manifest.traits, hiding), set()
    for trait, shown in found.traits.items():
        for rank, _, kind, direction in np.concatenate([cloud.points for cloud in shown.clouds]).tolist():
            assert direction == np.sign(
                burdens[trait, found.sets["set"][rank].as_py(), manifest.mask_kinds[kind].mask]
            )
            seen.add(direction)
    assert seen == {-1, 1, 0 if least else 1}


def test_an_omnibus_run_shows_that_tests_p_value_and_qq_plot(scan_of_hostile_names, opened):
    run = scan_of_hostile_names("omnibus", tests="burden,omnibus", traits=[TRAIT], calibration="asymptotic")
    page, rows = opened(run), skatter.read_results(run)
    omnibus = rows.query("test == 'omnibus'")
    assert f"{omnibus.p.min():.1e}" != f"{rows.drop(omnibus.index).p.min():.1e}"
    assert (
        page.text_content("#set-summary") == f"{HOSTILE} and {TRAIT}: p = {omnibus.p.min():.1e}, by omnibus."
    )
    inflation = charts.inflation(omnibus.mlog10p.to_numpy())
    assert page.text_content("#qq figcaption").startswith(f"omnibus \u03bb = {inflation:.2f}")
    assert colours.HIT in strokes(page, "#qq")
    page.select_option("#mask", "<u>coding")
    assert page.locator("#hits tbody tr:visible").count() and colours.HIT not in strokes(page, "#manhattan")
    page.select_option("#mask", "all")
    page.select_option("#test", "burden")
    assert page.locator("#qq svg").count() == 2 and colours.HIT not in strokes(page, "#qq")
    for kind, test in itertools.product(["qq", "manhattan"], ["omnibus", "burden"]):
        drawn = {line.get_color() for line in skatter.plot(run, kind, test=test).lines}
        assert (colours.HIT in drawn) == (test == "omnibus")
    pyplot.close("all")


def test_chromosomes_labels_do_not_overprint():
    chroms, lengths = [*map(str, range(1, 23)), "X"], np.geomspace(250, 10, 23)
    places = np.arange(23).repeat(2), np.outer(lengths, [0, 1]).ravel()
    axes = draw(charts.manhattan("", chroms, *places, np.ones(46), pa.chunked_array([["G"] * 46]), 5))
    axes.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in axes.get_xticklabels()]
    assert len(boxes) > 12 and all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))
    pyplot.close("all")


def test_a_thinned_page_keeps_the_strongest_sets(run, opened, monkeypatch, tmp_path):
    run = shutil.copytree(run, tmp_path / "run")
    monkeypatch.setattr(overview, "MOST_POINTS", 2)
    monkeypatch.setattr(overview, "ROWS_AT_ONCE", 1)
    write_report(RunFolder(run))
    page = opened(run)
    assert page.evaluate("data.traits.map(trait => trait.clouds[0].size)") == [1, 1, 1]
    assert "not drawn" in page.text_content("#manhattan figcaption")
    move_to_highest_point(page, "#manhattan")
    assert page.text_content("#tip").startswith(HOSTILE)


def test_a_meta_analysis_shows_its_studies(run, opened, cohort):
    skatter.run_meta([run], out=cohort / "meta")
    page = opened(cohort / "meta")
    assert "pooled" in page.text_content("#variants")
    assert "difference per allele" in page.text_content("#effects")


@pytest.mark.parametrize(("kind", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_plots_as_files(scan, cohort, kind, start):
    scan(sets=cohort.text("one.txt", "../$x^$ 1:100:A:G 1:110:A:G\n"), tests="skat", out=cohort / "run")
    write_plots(RunFolder(cohort / "run"), kind)
    assert [path.read_bytes().startswith(start) for path in (cohort / "run" / "plots").glob(f"*.{kind}")] == [
        True
    ] * 3


def test_plots_as_axes(run, cohort):
    results = skatter.read_results(run)
    axes = skatter.plot(results, trait="bt", test="skat")
    drawn = np.concatenate([line.get_ydata() for line in axes.lines if line.get_marker() == "o"])
    assert sorted(drawn) == sorted(results.query("trait == 'bt' and test == 'skat'").mlog10p)
    assert "\u03bb" in skatter.plot(run, "qq").get_title()
    assert skatter.plot(run, "variants", set="$x^$", trait="bt").get_title() == "bt: $x^$"
    skatter.run_meta([run], out=cohort / "meta")
    assert [label.get_text() for label in skatter.plot(cohort / "meta", "forest").get_yticklabels()] == [
        str(run),
        "pooled",
    ]
    pyplot.close("all")


def test_a_run_with_no_p_value_has_a_report(scan, cohort, opened):
    scan(max_maf=1e-9, out=cohort / "run", report=True)
    assert "No set has a p-value" in opened(cohort / "run").inner_text("body")


def test_q_values_and_lambda():
    ps = np.random.default_rng(0).random(501) ** 2
    assert 10 ** -q_strengths(-np.log10(ps)) == pytest.approx(stats.false_discovery_control(ps))
    assert charts.inflation(-np.log10(ps)) == pytest.approx(
        stats.chi2.isf(np.median(ps), 1) / stats.chi2.median(1)
    )


def test_the_report_names_nobody(scan, cohort, warned):
    cohort.people["IID"] = [f"PERSON{k}" + "'s" * (k == 77) for k in range(400)]
    ids = cohort.save().people.IID
    pairs = "".join(
        f"{ids[77]} {name} 0.25\n" for name in [*ids[101:109], *(f"PERSON{k}" for k in range(900, 920))]
    )
    cohort.text("pheno.tsv", "Exported for PERSON5\n\nall rows\n" + (cohort / "pheno.tsv").read_text())
    kinship, withdrawn = (
        cohort.text("k.kin0", "IID1 IID2 KINSHIP\n" + pairs),
        cohort.text("gone.txt", "PERSON999\n"),
    )
    scan(kinship=kinship, remove=withdrawn, out=cohort / "run", report=True)
    assert all(f"PERSON{k}" in warned() for k in (77, 900, 999))
    page = (cohort / "run/report.html").read_text()
    assert "PERSON" not in page and "(such as [see run.log]) is genotyped" in page
