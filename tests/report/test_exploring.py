"""The overview, the mask filter, addresses and downloads."""

from urllib.parse import urlencode
from xml.etree import ElementTree

import pandas as pd
import pytest

import skatter
from skatter.report.colours import HIT
from tests.report.browsing import DESCRIPTION, HOSTILE, TRAIT, move_to_highest_point


def downloaded(page, button):
    with page.expect_download() as download:
        page.locator(button).dispatch_event("click")
    return download.value


def downloaded_table(page, button):
    return pd.read_csv(downloaded(page, button).path(), sep="\t")


def variants_of_the_hit(run):
    return (
        pd.read_parquet(run / "top_sets.parquet")
        .query("set == @HOSTILE and trait == @TRAIT")
        .sort_values("p")
    )


def test_the_overview_opens_a_set_and_follows_the_mask(run, opened):
    page, rows = opened(run), skatter.read_results(run)
    page.fill("#set-name", "G0")
    page.mouse.click(*move_to_highest_point(page, "#grid", f".down[fill='{HIT}']"))
    assert page.text_content("#set-summary").startswith(f"{HOSTILE} and opposite")
    page.select_option("#mask", "silent")
    best = rows.query("mask == 'silent' and trait == 'opposite'").nsmallest(1, "p").iloc[0]
    move_to_highest_point(page, "#manhattan")
    subject, p, test, *_ = page.text_content("#tip").split("\n")
    assert subject.startswith(best.set) and test.startswith(f"{best.test} of silent")
    assert float(p.removeprefix("p = ")) == pytest.approx(best.p, rel=0.05)
    assert page.locator("#qq svg").count() == 1
    assert "under silent" in page.text_content("#grid") and "under silent" in page.text_content("#phenome")
    masks = page.locator("#top tbody tr:not([hidden]) td:nth-child(7)").all_text_contents()
    assert 0 < len(masks) < 12 and all(mask.startswith("silent") for mask in masks)


def test_an_address_opens_its_set_and_the_back_button_the_one_before(run, opened):
    page = opened(run, urlencode({"set": "<script>", "trait": "bt", "mask": "<u>coding"}))
    assert page.text_content("#set-summary").startswith("<script> and bt")
    assert page.input_value("#mask") == "<u>coding"
    page.locator("#hits tbody button").first.click()
    assert page.url.endswith(urlencode({"set": HOSTILE, "trait": TRAIT, "mask": "<u>coding"}))
    page.go_back()
    page.wait_for_function("() => byId('set-name').value === '<script>'")
    page.evaluate("location.hash = 'set=<img src=z>%'")
    page.get_by_text("no such set").wait_for()
    assert page.locator("img").count() == 0


def test_tables_and_plots_download_as_they_are_shown(run, opened):
    page, wanted = opened(run), variants_of_the_hit(run)
    found = downloaded_table(page, "#variant-table .download")
    assert found.variant.tolist() == wanted.variant.tolist()
    assert found.carriers.tolist() == wanted.n_carriers.tolist()
    assert found[["beta", "se", "MAF", "p"]].values == pytest.approx(
        wanted[["beta", "se", "maf", "p"]].values, rel=0.05
    )
    page.fill("[data-table=hits]", "opposite")
    hits = downloaded_table(page, "[data-table=hits] ~ .download")
    assert hits[["set", "description"]].values.tolist() == [[HOSTILE, f"'{DESCRIPTION}"]]
    assert hits["leading variant"].notna().all()
    plot = downloaded(page, "#variants .download")
    assert plot.suggested_filename.startswith("script-img-src-x") and plot.suggested_filename.endswith(".svg")
    texts = list(ElementTree.parse(plot.path()).getroot().itertext())
    assert texts[0].startswith(HOSTILE) and "<i>missense" in texts
    assert page.locator(".download").count() == page.locator("table, svg").count()


def test_a_download_of_variants_hides_small_counts(run, opened, tmp_path):
    skatter.export(run, tmp_path, hide_counts_below=21)
    found, whole = downloaded_table(opened(tmp_path), "#variant-table .download"), variants_of_the_hit(run)
    assert found.variant.tolist() == whole.variant[whole.n_carriers > 20].tolist() != whole.variant.tolist()
    assert not {"carriers", "MAF"} & {*found}
