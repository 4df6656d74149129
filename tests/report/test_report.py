import os
import shutil

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import skatter
from skatter.io.runs.run_folder import RunFolder
from skatter.report import charts
from skatter.report.findings import q_strengths
from skatter.report.page import write_report
from skatter.report.svg import as_svg

HOSTILE = "<script>window.ran=1</script>"


@pytest.fixture
def run(scan, cohort):
    sets = cohort.variants.replace({"set": {"G1": "<script>", "G2": HOSTILE, "G3": "$x^$"}}).rename(
        columns={"id": "variant"}
    )
    scan(sets=sets, traits="qt,bt", out=cohort / "run", report=True, save_summaries=True)
    return cohort / "run"


@pytest.fixture
def page():
    from playwright.sync_api import sync_playwright

    chromium = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("needs Chromium on the PATH, or in CHROMIUM")
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=chromium) as browser:
        yield browser.new_context(offline=True).new_page()


def test_sorting_searching_and_hostile_names_in_a_browser(run, page):
    requests, errors = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.goto((run / "report.html").as_uri())

    def column(number):
        return page.locator(f"#top tbody tr:visible td:nth-child({number})").all_text_contents()

    ps = list(map(float, column(4)))
    assert len(ps) == 24
    assert ps == sorted(ps)
    page.get_by_role("button", name="p", exact=False).first.click()
    assert list(map(float, column(4))) == ps[::-1]
    page.get_by_role("button", name="MAC").click()
    assert column(10) == sorted(column(10), key=float)
    page.fill("#search", "<SCRIPT> skato")
    assert sorted(column(1)) == ["<script>"] * 2 + [HOSTILE] * 2
    assert page.text_content("#shown") == "4 of 24 rows"
    assert page.evaluate("[window.ran, document.scripts.length]") == [None, 1]
    assert [page.locator(f"figure.{kind} svg").count() for kind in ("manhattan", "qq", "variants")] == [
        6,
        6,
        8,
    ]
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert (len(requests), errors) == (1, [])


@pytest.mark.parametrize(("kind", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_plots_as_files(scan, cohort, kind, start):
    scan(sets=cohort.text("one.txt", "../$x^$ 1:100:A:G 1:110:A:G\n"), tests="skat", out=cohort / "run")
    write_report(RunFolder(cohort / "run"), kind)
    assert [path.read_bytes().startswith(start) for path in (cohort / "run" / "plots").glob(f"*.{kind}")] == [
        True
    ] * 3


def test_plots_as_axes(run, cohort, client):
    results = skatter.read_results(run)
    axes = skatter.plot(results, trait="qt", test="skat")
    drawn = np.concatenate([line.get_ydata() for line in axes.lines if line.get_marker() == "o"])
    assert sorted(drawn) == sorted(results.query("trait == 'qt' and test == 'skat'").mlog10p)
    assert "\u03bb" in skatter.plot(run, "qq").get_title()
    assert skatter.plot(run, "variants", set="$x^$", trait="bt").get_title() == "bt: $x^$"
    skatter.run_meta([run], out=cohort / "meta", client=client)
    assert [label.get_text() for label in skatter.plot(cohort / "meta", "forest").get_yticklabels()] == [
        str(run),
        "pooled",
    ]
    assert 'class="forest"' in (cohort / "meta" / "report.html").read_text()
    pyplot.close("all")


def test_a_run_with_no_p_value_has_a_report(scan, cohort):
    scan(max_maf=1e-9, out=cohort / "run", report=True)
    assert "No set has a p-value" in (cohort / "run" / "report.html").read_text()


def test_q_values_and_lambda():
    ps = np.random.default_rng(0).random(501) ** 2
    assert 10 ** -q_strengths(-np.log10(ps)) == pytest.approx(stats.false_discovery_control(ps))
    assert charts.inflation(-np.log10(ps)) == pytest.approx(
        stats.chi2.isf(np.median(ps), 1) / stats.chi2.median(1)
    )


def test_the_plots_of_a_whole_exome_stay_small():
    rng, size = np.random.default_rng(0), 18_000 * 9
    strengths = -np.log10(rng.random(size))
    chrom = np.sort(rng.integers(22, size=size))
    manhattan = charts.manhattan(
        "x", list(map(str, range(1, 23))), chrom, rng.random(size) * 1e8, strengths, np.arange(size)
    )
    assert 250 * (len(as_svg(manhattan)) + len(as_svg(charts.qq("x", strengths)))) < 9e6
