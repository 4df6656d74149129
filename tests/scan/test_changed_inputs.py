"""A file that changes between two commands gets a refusal, or the results of a fresh run."""

import shutil

import numpy as np
import pandas as pd
import pytest

import skatter
from skatter.cli.main import app
from skatter.options.declaration import declared
from skatter.options.reference import COMMANDS
from tests.cohorts import Cohort
from tests.meta.other_tools import Scored

# Each function writes an option's files, as version 0 or 1, and gives the options of the command.
SCANS = {}


def changing(*options):
    return lambda write: SCANS.update(dict.fromkeys(options, write)) or write


def lines(cohort, name, items):
    return cohort.text(name, "".join(f"{item}\n" for item in items))


@changing("pheno")
def trait(cohort, version, option):
    return {option: cohort.table("x.tsv", cohort.people.assign(qt=cohort.people.qt ** (1 + version)))}


@changing("pheno: a dataframe's order")
def ordered_answers(cohort, version, option):
    levels = [*"abc"] if version else [*"bac"]
    return {"pheno": cohort.people.assign(qt=pd.Categorical(np.resize([*"abc"], 400), levels, ordered=True))}


@changing("covar")
def covariate(cohort, version, option):
    return {option: cohort.table("x.tsv", cohort.people[["IID", ("age", "sex")[version]]])}


@changing("trait_sheet")
def sheet(cohort, version, option):
    return {option: cohort.text("x.tsv", f"trait\ttransform\nqt\t{('none', 'rank-normal')[version]}\n")}


@changing("keep", "remove")
def samples(cohort, version, option):
    return {option: lines(cohort, "x.txt", cohort.people.IID[version : 200 + version])}


def write_predictions(cohort, name, seed):
    values = np.random.default_rng(seed).normal(0, 0.3, (2, 400)).round(3)
    rows = [["FID_IID", *(cohort.people.FID + "_" + cohort.people.IID)], [1, *values[0]], [2, *values[1]]]
    lines(cohort, name, (" ".join(map(str, row)) for row in rows))


@changing("loco", "loco: a name with a comma")
def predictions(cohort, version, option):
    name = "qt" if option == "loco" else "ldl,direct"
    write_predictions(cohort, "x.loco", version)
    table = cohort.table("x.tsv", cohort.people.rename(columns={"qt": name}))
    return {"loco": cohort.text("x.list", f"{name} x.loco\n"), "pheno": table, "traits": name}


@changing("loco: names swapped")
def swapped_predictions(cohort, version, option):
    for seed in (0, 1):
        write_predictions(cohort, f"{seed}.loco", seed)
    first, second = ("qt", "bt")[:: 1 - 2 * version]
    return {"loco": cohort.text("x.list", f"{first} 0.loco\n{second} 1.loco\n"), "traits": None}


@changing("pcs")
def components(cohort, version, option):
    scores = np.random.default_rng(version).standard_normal(len(cohort.people))
    return {option: cohort.table("x.tsv", cohort.people[["FID", "IID"]].assign(PC1=scores))}


@changing("kinship")
def kinships(cohort, version, option):
    order = cohort.people.IID[cohort.people.qt.argsort()].tolist()[version:]
    return {
        option: lines(
            cohort,
            "x.kin0",
            ["IID1 IID2 KINSHIP", *(f"{a} {b} 0.25" for a, b in zip(order[:99:2], order[1::2]))],
        )
    }


@changing("kinship: its list of samples")
def kinship_samples(cohort, version, option):
    order = cohort.people.iloc[np.roll(cohort.people.qt.argsort(), version)]
    cohort.table("x.grm.id", order[["FID", "IID"]], header=False)
    lines(
        cohort,
        "x.grm.sp",
        [*(f"{k} {k} 1" for k in range(400)), *(f"{k + 1} {k} 0.5" for k in range(0, 99, 2))],
    )
    return {"kinship": str(cohort / "x")}


@changing("condition", "keep_variants", "remove_variants")
def variants(cohort, version, option):
    return {option: lines(cohort, "x.txt", cohort.variants.id[version::5])}


@changing("summary_variants")
def neighbours(cohort, version, option):
    return variants(cohort, version, option) | {"save_summaries": True}


@changing("keep_sets", "remove_sets", "detail")
def set_names(cohort, version, option):
    return {option: lines(cohort, "x.txt", [f"G{version}"])}


@changing("condition_hits")
def conditions_of_hits(cohort, version, option):
    rows = ["trait set variant", f"qt G0 {cohort.variants.id[20 + version]}"]
    return {option: lines(cohort, "x.txt", rows), "hit_p": 1}


@changing("regions", "remove_regions")
def regions(cohort, version, option):
    return {option: cohort.text("x.bed", f"1\t0\t{150 + 30 * version}\n")}


@changing("sets")
def sets(cohort, version, option):
    return {option: cohort.table("x.txt", cohort.variants[["set", "id"]][version::2], header=False)}


@changing("anno")
def annotations(cohort, version, option):
    table = cohort.variants.assign(label=np.roll(cohort.variants.label, version))[["id", "set", "label"]]
    return {option: cohort.table("x.txt", table, header=False), "mask_labels": "LoF"}


@changing("masks")
def masks(cohort, version, option):
    return {option: cohort.text("x.txt", f"M1 {('LoF', 'missense')[version]}\n"), "anno": cohort / "anno.txt"}


@changing("weights", "frequencies", "mist_scores", "scores", "scores: in a mask")
def numbers(cohort, version, option):
    values = np.random.default_rng(version).random(48).round(3)
    heading = {"weights": "weight", "frequencies": "frequency"}.get(option, "score")
    more = {
        "frequencies": {"max_maf": 0.3},
        "mist_scores": {"tests": "mist-f"},
        "scores": {"tests": "staar-b"},
        "scores: in a mask": {"mask": "high: score > 0.5"},
    }
    table = cohort.table("x.tsv", cohort.variants[["id"]].assign(**{heading: values}))
    return {option.partition(":")[0]: table, **more.get(option, {})}


@changing("genotypes")
def genotypes(cohort, version, option):
    cohort.genotypes = np.roll(cohort.genotypes, version, axis=0)
    return {option: cohort.write_bed("x")}


@changing("genotypes: a store")
def store(cohort, version, option):
    skatter.import_genotypes(genotypes(cohort, version, "bed")["bed"], cohort / "x.zarr", overwrite=True)
    return {"genotypes": cohort / "x.zarr"}


@changing("sample")
def bgen_samples(cohort, version, option):
    import bgen

    if not (cohort / "x.bgen").exists():
        with bgen.BgenWriter(str(cohort / "x.bgen"), 400) as writer:
            for site, calls in zip(
                cohort.variants.itertuples(), np.nan_to_num(cohort.genotypes.T).astype(int)
            ):
                writer.add_variant(site.id, site.id, site.chrom, site.position, ["A", "G"], np.eye(3)[calls])
    return {
        "genotypes": cohort / "x.bgen",
        option: lines(cohort, "x.txt", np.roll(cohort.people.IID, version)),
    }


def assert_refused_or_fresh(run, folder, tables=("results.tsv",)):
    """`run(version, out)` writes the inputs and runs the command."""

    def contents(out):
        return [(folder / out / name).read_bytes() for name in tables]

    run(0, folder / "run")
    old = contents("run")
    run(1, folder / "fresh")
    assert contents("fresh") != old, "the change must matter"
    try:
        run(None, folder / "run")
    except skatter.InputError as error:
        assert "--overwrite" in str(error)
        assert contents("run") == old
    else:
        assert contents("run") == contents("fresh")


@pytest.mark.parametrize("option", SCANS)
def test_a_scan_sees_a_changed_file(scan, cohort, option):
    options = {}

    def run(version, out):
        options.update({} if version is None else SCANS[option](cohort, version, option))
        scan(out=out, **options)

    outputs = {
        "detail": "variants.tsv",
        "condition_hits": "hits.tsv",
        "summary_variants": "summaries/00000.parquet",
    }
    assert_refused_or_fresh(run, cohort.folder, [outputs.get(option, "results.tsv")])


METAS = ["masks", "studies", "studies: an added trait", "studies: an added set"]


@pytest.mark.parametrize("option", METAS)
def test_a_meta_analysis_sees_a_changed_file(scan, cohort, option):
    def run(version, out):
        if version is not None:
            shutil.rmtree(cohort / "study", ignore_errors=True)
            usual = {"out": cohort / "study", "save_summaries": True, "anno": cohort / "anno.txt"}
            if option == "studies: an added trait":
                scan(**usual)
                later = cohort.table(
                    "x.tsv", cohort.people[["IID"]].assign(z=np.roll(cohort.people.age, 1 + version))
                )
                scan(pheno=[cohort / "pheno.tsv", later], traits="qt,z", **usual)
            elif option == "studies: an added set":
                scan(**usual)
                later = lines(
                    cohort, "x.txt", (f"NEW {name}" for name in cohort.variants.id[[0, 1 + version, 9]])
                )
                scan(sets=[cohort / "sets.txt", later], **usual)
            else:
                scan(**usual, **trait(cohort, version * (option == "studies"), "pheno"))
                masks(cohort, version * (option == "masks"), "masks")
        skatter.run_meta(
            [cohort / "study"], out=out, report=False, masks=None if ":" in option else cohort / "x.txt"
        )

    assert_refused_or_fresh(run, cohort.folder)


FOREIGN = {"sets": sets, "anno": annotations, "condition": variants}


@pytest.mark.parametrize("option", FOREIGN)
def test_a_meta_analysis_of_another_tools_study_sees_a_changed_file(cohort, option):
    cohort.genotypes, options = np.nan_to_num(cohort.genotypes), {"tests": "burden", "report": False}
    Scored.of(cohort, slice(None), "qt").write_saige(cohort / "study")

    def run(version, out):
        options.update({} if version is None else FOREIGN[option](cohort, version, option))
        skatter.run_meta([cohort / "study"], out=out, **options)

    assert_refused_or_fresh(run, cohort.folder)


def test_an_import_sees_a_changed_list_of_samples(cohort):
    skatter.import_genotypes(out=cohort / "store", **bgen_samples(cohort, 0, "sample"))
    with pytest.raises(skatter.InputError, match="--overwrite"):
        skatter.import_genotypes(out=cohort / "store", **bgen_samples(cohort, 1, "sample"))


CHOICES = ["keep", "remove", "keep_variants", "remove_variants", "regions", "remove_regions"]


@pytest.mark.parametrize("option", CHOICES)
def test_an_import_sees_a_changed_choice(cohort, option):
    def import_part(count):
        if "regions" in option:
            lines = [
                f"{row.chrom}\t{row.position - 1}\t{row.position}" for row in cohort.variants.itertuples()
            ]
        else:
            lines = cohort.variants.id if "variants" in option else cohort.people.IID
        listed = cohort.text("choice.txt", "".join(f"{line}\n" for line in lines[:count]))
        skatter.import_genotypes(cohort / "cohort.bed", cohort / "store", **{option: listed})

    import_part(10)
    with pytest.raises(skatter.InputError, match="--overwrite"):
        import_part(11)


def test_finding_relatives_sees_a_changed_list_of_samples(cohort):
    cohort = Cohort.make(cohort / "array", genes=100)
    cohort.genotypes = np.random.default_rng(0).binomial(2, 0.4, cohort.genotypes.shape)

    def find(version):
        given = bgen_samples(cohort, version, "sample")
        arguments = ["kinship", given["genotypes"], "--sample", given["sample"], "--out", cohort / "k.kin0"]
        app([*map(str, arguments), "--workers", "1"], standalone_mode=False)

    find(0)
    with pytest.raises(skatter.InputError, match="--overwrite"):
        find(1)


CHECKED = {"scan": SCANS, "meta": [*METAS, *FOREIGN], "import": ["sample", *CHOICES], "kinship": ["sample"]}


@pytest.mark.parametrize("command", COMMANDS)
def test_every_option_that_names_a_file_is_checked_here(command):
    """--cluster says only where a command runs."""
    options = list(declared(COMMANDS[command]))
    naming_files = {
        option.name
        for option in options
        if option.kind.names_files != "never" or "FILE" in (option.kind.metavar or "")
    }
    assert naming_files - {"cluster"} <= set(CHECKED[command])
