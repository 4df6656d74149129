import os
import shutil

import numpy as np
import pandas as pd
import pytest

import skatter
from tests.cohorts import Cohort
from tests.report.browsing import CATEGORY, DESCRIPTION, HOSTILE, TRAIT


@pytest.fixture(scope="session")
def scan_of_hostile_names(tmp_path_factory):
    """Scans a cohort in which the set with the hostile name raises the first trait, and returns the run."""
    cohort = Cohort.make(tmp_path_factory.mktemp("report"))
    names = {"set": {"G1": "<script>", "G2": HOSTILE, "G3": "$x^$"}, "label": {"missense": "<i>missense"}}
    anno, calls = cohort.variants.replace(names).rename(columns={"id": "variant"}), cohort.gene("G2")
    alleles = np.nansum(np.where(np.nanmean(calls, axis=0) > 1, 2 - calls, calls), axis=1)
    raised = cohort.people.qt + 0.8 * alleles
    usual = {
        "pheno": cohort.people.assign(**{TRAIT: raised}, opposite=-cohort.people.qt - 0.6 * alleles),
        "covar": cohort / "covar.tsv",
        "anno": anno,
        "masks": {"<u>coding": ["LoF", "<i>missense"], "silent": "synonymous"},
        "weights": "flat",
    }

    def scan(name, **options):
        skatter.run_scan(cohort / "cohort.bed", out=cohort / name, **usual | options)
        return cohort / name

    return scan


@pytest.fixture(scope="session")
def run(scan_of_hostile_names):
    """The hostile set lowers `opposite`, which shares the first trait's category."""
    sheet = {
        "trait": [TRAIT, "bt", "opposite"],
        "Description": ["", "", DESCRIPTION],
        "category": [CATEGORY, "", CATEGORY],
        "remark": ["SECRET"] * 3,
    }
    return scan_of_hostile_names("run", trait_sheet=pd.DataFrame(sheet), save_summaries=True)


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    chromium = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("needs Chromium on the PATH, or in CHROMIUM")
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=chromium) as launched:
        yield launched


@pytest.fixture
def opened(browser):
    """Opens a run's report. At the end, no page has had an error or asked for anything else."""
    with browser.new_context(offline=True) as context:
        page, requests, errors = context.new_page(), [], []
        page.set_default_timeout(10_000)
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        yield lambda folder, address="": page.goto(f"{(folder / 'report.html').as_uri()}#{address}") and page
        assert (errors, [url for url in requests if not url.endswith("/report.html")]) == ([], [])
