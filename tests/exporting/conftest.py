import numpy as np
import pytest

import skatter
from tests.cohorts import Cohort

GENES = {"G0": "LDLR", "G1": "HLA-DRA", "G2": "C1orf112", "G3": "PCSK9", "G4": "APOB"}


@pytest.fixture(scope="session")
def scanned(tmp_path_factory):
    """A cohort, and its run of nested masks and limits. `most` is `qt` without three people."""
    cohort = Cohort.make(tmp_path_factory.mktemp("exporting"), n=1000, genes=5)
    cohort.variants["set"] = cohort.variants.set.replace(GENES)
    cohort.variants["chrom"] = np.where(cohort.variants.set == "APOB", "X", "1")
    calls = cohort.gene("LDLR")
    alleles = np.nansum(np.where(np.nanmean(calls, axis=0) > 1, 2 - calls, calls), axis=1)
    cohort.people["qt"] += 0.5 * alleles
    people = cohort.save().people
    skatter.run_scan(
        cohort / "cohort.bed",
        pheno=people.assign(most=people.qt[3:], rare=1 * (people.index < 7)),
        traits="qt,bt,most,rare",
        covariates="age",
        sex="sex",
        anno=cohort / "anno.txt",
        mask_labels="LoF,missense;LoF",
        max_maf="singleton,0.02,0.5",
        tests="burden,skat,skato,acat-v,cauchy",
        weights="flat",
        calibration="asymptotic",
        min_mac=2,
        single_variant=True,
        single_variant_mac=1,
        report=False,
        out=cohort / "run",
    )
    return cohort


@pytest.fixture
def run(scanned):
    return scanned / "run"
