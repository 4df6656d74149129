"""Other tools' studies, conditioning, and REMETA's files as skatter writes them."""

import gzip
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import skatter
from skatter import InputError
from tests.cohorts import Cohort, assert_same
from tests.meta.other_tools import END, Scored, block

HALVES = slice(0, 500), slice(500, 1200)
LAYOUTS = {
    "regenie": lambda scored, folder: scored.write_regenie(folder),
    "saige": lambda scored, folder: scored.write_saige(folder),
    "saige-joined": lambda scored, folder: scored.write_saige(folder, is_joined=True),
    "raremetalworker": lambda scored, folder: scored.write_raremetal(folder),
    "rvtests": lambda scored, folder: scored.write_raremetal(folder, as_rvtests=True),
}
# Two common variants that are in no set, and are linked to some of G0's.
COMMON = ["1:320:A:G", "1:330:A:G"]
COLUMNS = (
    "set",
    "mask",
    "test",
    "status",
    "mlog10p",
    "beta",
    "n",
    "n_cases",
    "n_variants",
    "mac",
    "direction",
)


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """Each half has been scanned."""
    cohort, rng = Cohort.make(tmp_path_factory.mktemp("cohort"), n=1200), np.random.default_rng(1)
    calls = cohort.genotypes = np.nan_to_num(cohort.genotypes)
    calls[:, 0] = rng.binomial(2, 0.04, 1200)
    calls[:, 22] = np.minimum(calls[:, 0] + rng.binomial(1, 0.15, 1200), 2)
    calls[:, 23] = 2 - np.minimum(calls[:, 22] * (rng.random(1200) < 0.5) + rng.binomial(1, 0.2, 1200), 2)
    cohort.people["qt"] = 3 * (cohort.people.qt + 0.8 * calls[:, 22]).round(3)
    cohort.people["bt"] = (rng.random(1200) < 0.08 + 0.1 * calls[:, 22]).astype(int)
    cohort.save()
    cohort.table("anno.txt", cohort.variants.query("id not in @COMMON")[["id", "set", "label"]], header=False)
    for number, samples in enumerate(HALVES):
        skatter.run_scan(
            cohort.write_bed(f"half{number}", samples),
            **{"pheno": cohort / "pheno.tsv", "anno": cohort / "anno.txt", "masks": cohort / "masks.txt"},
            **{"save_summaries": True, "summary_variants": COMMON, "tests": "burden", "report": False},
            calibration="carriers" if number else "asymptotic",
            out=cohort / f"own{number}",
        )
    return cohort


@pytest.fixture
def meta(cohort):
    def run(*studies, **options):
        usual = {"traits": "qt", "tests": "burden,hom-skat,het-skat", "report": False, "max_maf": 0.1}
        is_foreign = not all(str(study).startswith(str(cohort / "own")) for study in studies)
        return skatter.run_meta(
            studies, **usual | {"anno": cohort / "anno.txt" if is_foreign else None} | options
        )

    return run


@pytest.fixture(scope="module")
def expected(cohort):
    """The results from both halves' own summaries."""
    options = {"tests": "burden,hom-skat,het-skat", "max_maf": 0.1}
    return skatter.run_meta([cohort / "own0", cohort / "own1"], **options).groupby("trait")


@pytest.mark.parametrize(
    ("layout", "trait"),
    [
        ("regenie", "qt"),
        ("saige", "qt"),
        ("raremetalworker", "qt"),
        ("regenie", "bt"),
        ("saige-joined", "bt"),
        ("rvtests", "bt"),
    ],
)
def test_a_foreign_study_gives_what_its_own_scan_would(cohort, meta, expected, tmp_path, layout, trait):
    LAYOUTS[layout](Scored.of(cohort, HALVES[0], trait), tmp_path)
    found = meta(tmp_path, cohort / "own1", traits=trait)
    assert_same(found, expected.get_group(trait), COLUMNS, 1e-4 if trait == "qt" else 0.02)
    assert trait == "qt" or found.method.str.contains("carriers").any()


def test_regenies_correction_is_undone_and_not_made_twice(cohort, meta, tmp_path):
    scored = Scored.of(cohort, HALVES[0], "bt")
    assert (scored.p < 0.05).any()
    scored.write_regenie(tmp_path / "plain")
    scored.write_regenie(tmp_path / "firth", is_corrected=True)
    assert_same(*(meta(tmp_path / name, traits="bt") for name in ("plain", "firth")), tolerance=1e-3)


def test_a_study_by_its_prefix_has_the_sets_of_its_ld_and_resumes(cohort, meta, tmp_path, caplog):
    Scored.of(cohort, HALVES[0], "qt").write_regenie(tmp_path)
    for file in list(tmp_path.iterdir()):
        file.rename(tmp_path / f"north.{file.name}")
    (tmp_path / "northern.regenie").write_text((tmp_path / "north.step2_qt.regenie").read_text())
    first = meta(tmp_path / "north", anno=None, out=tmp_path / "out")
    assert list(first.set.unique()) == ["G0", "G1", "G2", "G3"]
    (kept,) = (tmp_path / "out" / "studies").iterdir()
    shutil.rmtree(kept)
    assert_same(meta(tmp_path / "north", anno=None, out=tmp_path / "out"), first)
    with pytest.raises(InputError, match="holds a different run"):
        meta(tmp_path / "north", out=tmp_path / "out")
    meta(tmp_path / "north", out=tmp_path / "out", overwrite=True)
    assert not kept.exists()


def test_variants_and_sets_without_ld_are_counted(cohort, meta, tmp_path, caplog):
    Scored.of(cohort, HALVES[0], "qt").write_regenie(tmp_path, buffer=["1:100:A:G"])
    for file in tmp_path.glob("chr2.*"):
        file.unlink()
    assert list(meta(tmp_path).set.unique()) == ["G0", "G1"]
    assert "2 sets (G2, G3) are not in the LD files" in caplog.text
    assert "1 set members have a score but no LD" in caplog.text


def test_a_chromosome_without_scores_gets_a_warning(cohort, meta, tmp_path, caplog):
    Scored.of(cohort, HALVES[0], "qt").write_saige(tmp_path)
    table = pd.read_csv(tmp_path / "variants.txt", sep="\t").query("CHR == 1")
    table.astype({"CHR": float}).to_csv(tmp_path / "variants.txt", index=False)
    assert list(meta(tmp_path, anno=None).set.unique()) == ["G0", "G1"]
    assert "2 sets of the LD files (G2, G3) have no scores" in caplog.text


def conditioned(halves, members):
    """The flat burden's score and variance over some studies that are added, given the common variants."""
    names = [*members, *COMMON]
    scores = sum(
        pd.Series(half.scores, half.variants.id).reindex(names, fill_value=0) for half in halves
    ).to_numpy()
    frames = (pd.DataFrame(half.covariance, half.variants.id, half.variants.id) for half in halves)
    covariance = sum(frame.reindex(index=names, columns=names, fill_value=0) for frame in frames).to_numpy()
    slopes = np.linalg.solve(covariance[-2:, -2:], covariance[-2:, :-2]).T
    return scores[:-2] - slopes @ scores[-2:], covariance[:-2, :-2] - slopes @ covariance[-2:, :-2]


@pytest.mark.parametrize(
    ("layout", "tolerance"), [("own", 1e-6), ("h", 1e-3), ("b", 0.05), ("rvtests", 1e-5)]
)
def test_conditioning_equals_its_dense_form(cohort, meta, tmp_path, layout, tolerance, caplog):
    halves = [Scored.of(cohort, samples, "qt") for samples in HALVES]
    if layout != "own":
        halves[0].write_raremetal(tmp_path, True) if layout == "rvtests" else halves[0].write_regenie(
            tmp_path, COMMON, layout
        )
    first, names = cohort / "own0" if layout == "own" else tmp_path, [COMMON[0], "chr1:330:G:A", "rs404"]
    options = {"weights": "flat", "mask_labels": "LoF;missense;synonymous", "tests": "burden,het-skat"}
    found = meta(first, cohort / "own1", condition=names, **options).set_index(["set", "test"])
    frequency = cohort.gene("G0").mean(0) / 2
    is_rare = (frequency > 0) & (frequency < 1) & (np.minimum(frequency, 1 - frequency) <= 0.1)
    members, signs = cohort.variants.id[:12][is_rare], np.where(frequency < 0.5, 1, -1)[is_rare]
    scores, covariance = conditioned(halves, members)
    log_p = stats.chi2.logsf((signs @ scores) ** 2 / (signs @ covariance @ signs), 1) / np.log(10)
    assert found.mlog10p["G0", "burden"] == pytest.approx(-log_p, abs=tolerance)
    apart = sum(np.sum(conditioned([half], members)[0] ** 2) for half in halves)
    assert found.statistic["G0", "het-skat"] == pytest.approx(apart, rel=tolerance)
    assert found.method.str.endswith("+conditioned").groupby("set").all().tolist() == [
        True,
        True,
        False,
        False,
    ]
    assert "no set is conditioned on rs404," in caplog.text


def test_conditioning_removes_a_shadow_from_every_test(cohort, meta):
    study = cohort / "own0"
    before = meta(study, tests="burden,hom-skat").query("set == 'G0'")
    after = meta(study, condition=COMMON, tests="all,omnibus", collapse_mac=5).query("set == 'G0'")
    assert before.mlog10p.max() > 3
    assert after.mlog10p.max() < 1.5
    assert after.status.eq("ok").all()
    on_member = meta(study, condition="1:100:A:G", tests="burden").query("set == 'G0'")
    assert on_member.n_variants.max() == before.n_variants.max() - 1


def test_a_study_that_lacks_a_condition_is_named_in_a_warning(cohort, meta, tmp_path, caplog):
    Scored.of(cohort, HALVES[0], "qt").write_saige(tmp_path)
    meta(tmp_path, cohort / "own1", condition=COMMON)
    assert "in 1 sets, a study lacks a variant that others have" in caplog.text


@pytest.mark.parametrize("trait", ["qt", "bt"])
def test_what_is_exported_for_remeta_is_read_back(cohort, meta, tmp_path, trait):
    number = int(trait == "bt")  # REMETA's files do not hold the law of skewed residuals
    skatter.export(cohort / f"own{number}", tmp_path, format="remeta")
    for condition in (None, COMMON):
        options = {"traits": trait, "condition": condition, "masks": cohort / "masks.txt"}
        found, own = meta(tmp_path / trait, **options), meta(cohort / f"own{number}", **options)
        assert_same(found, own, COLUMNS, 2e-3 if trait == "qt" else 0.05)  # the latter are sampled
    written, scored = (
        pd.read_csv(tmp_path / f"{trait}.regenie.gz", sep="\t"),
        Scored.of(cohort, HALVES[number], trait),
    )
    assert written.Name.tolist() == scored.variants.id.tolist()
    _, single, double = scored.counts(scored.cases)
    assert (written.Cases_Het + 2 * written.Cases_Alt).tolist() == (single + 2 * double).tolist()


def test_remetas_files_cannot_hide_counts(cohort, tmp_path):
    with pytest.raises(InputError, match="cannot take --hide-counts-below"):
        skatter.export(cohort / "own1", tmp_path, format="remeta", hide_counts_below=21)
    assert not list(tmp_path.iterdir())


def edited(pattern, new):
    return lambda path: path.write_text(re.sub(pattern, new, path.read_text(), count=1, flags=re.MULTILINE))


def cut(size):
    return lambda path: path.write_bytes(path.read_bytes()[:size])


def without_last_line(path):
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))


def in_index(old, new):
    return lambda path: path.write_bytes(block(gzip.decompress(path.read_bytes()).replace(old, new, 1)) + END)


def from_other_chromosome(path):
    path.with_name(path.name.replace("chr1", "chr2")).replace(path)
    for other in path.parent.glob("chr2.*"):
        other.unlink()


HTP, GENES, INDEX = "step2_qt.regenie", "chr1.remeta.gene.ld", "chr1.remeta.ld.idx.gz"
TWICE = edited(r"^(1[:\t]100\b.*\n)", r"\1\1")
DAMAGE = [
    ("regenie", HTP, cut(-120), "line .*: it has .* fields but the header has 22; the file may be truncated"),
    ("regenie", HTP, edited("AAF", "Frequency"), "line 1: there is no AAF column"),
    ("regenie", HTP, TWICE, "line 3: variant 1:100:A:G is also on line 2"),
    ("regenie", HTP, edited("\tA\tG\t", "\tG\tA\t"), "line 2: .*Ref and Alt are the other way round"),
    ("regenie", HTP, edited("SKATV", "OTHER"), "line 2: .*without the SCORE and SKATV"),
    ("regenie", HTP, edited("ADD-LR", "REC-LR"), "line 2: Model is 'REC-LR'"),
    ("regenie", GENES, cut(-28), "the file is truncated"),
    ("regenie", GENES, cut(0), "this is not REMETA's LD file"),
    (
        "regenie",
        GENES,
        lambda path: path.write_bytes(block(b"another format 1") + END),
        "not REMETA's LD file",
    ),
    ("regenie", GENES, lambda path: path.write_bytes(path.read_bytes()[:300] + END), "damaged or truncated"),
    ("regenie", GENES, from_other_chromosome, "another's|another chromosome's"),
    ("regenie", GENES, lambda path: path.unlink(), "there is no such file"),
    (
        "regenie",
        INDEX,
        in_index(b"100:A:G", b"100:G:A"),
        "line 1: 1:100:G:A has its alleles the other way round",
    ),
    ("regenie", INDEX, in_index(b"1:110:A:G", b"1:100:A:G"), "line 1: gene 'G0' lists a variant twice"),
    ("saige", "variants.txt", edited("\tvar\t", "\tvarT\t"), "line 1: there is no var column"),
    ("saige", "variants.txt", TWICE, "line 3: variant 1:100:A:G is also on line 2"),
    ("saige", "ld.marker_info.txt", edited("\tA\tG\t", "\tG\tA\t"), "line 2: .*which is the major allele in"),
    ("saige", "ld.marker_info.txt", edited(r"^1\t100\t.*\n", ""), "line 2: .*must count up from 0"),
    ("saige", "ld_G0.txt", without_last_line, "set 'G0' does not fit"),
    ("saige", "ld_G0.txt", lambda path: shutil.copy(path.with_name("ld_G2.txt"), path), "does not fit"),
    ("saige-joined", "ld.LDmat.txt", without_last_line, "it is truncated"),
    ("raremetalworker", "study.cov.txt", without_last_line, "is the file truncated"),
    ("raremetalworker", "study.cov.txt", edited(r",[^,]*,$", ","), "line 4: .*not as long as"),
    ("rvtests", "study.score.txt", edited("U_STAT", "U"), "line 3: there is no U_STAT column"),
    ("rvtests", "study.score.txt", TWICE, "line 5: variant 1:100:A:G is also on line 4"),
]


@pytest.mark.parametrize(("layout", "name", "damage", "cause"), DAMAGE)
def test_a_damaged_file_is_one_clear_error(cohort, meta, tmp_path, layout, name, damage, cause):
    LAYOUTS[layout](Scored.of(cohort, HALVES[0], "qt"), tmp_path)
    damage(tmp_path / name)
    with pytest.raises(InputError, match=f"{re.escape(name)}.*({cause})"):
        meta(tmp_path)


def test_files_that_do_not_belong_together_are_refused(cohort, meta, tmp_path):
    for number, samples in enumerate(HALVES):
        Scored.of(cohort, samples, "qt").write_raremetal(tmp_path / str(number))
    with pytest.raises(InputError, match="has no sets of its own"):
        meta(tmp_path / "0", anno=None)
    with pytest.raises(InputError, match="are the same study"):
        meta(tmp_path / "0", shutil.copytree(tmp_path / "0", tmp_path / "again"))
    with pytest.raises(InputError, match="holds one unnamed trait"):
        meta(tmp_path / "0", cohort / "own1", traits=None)
    with pytest.raises(InputError, match=r"but not .* covariances; give the folder"):
        meta(tmp_path / "0" / "study.score.txt")
    shutil.copy(tmp_path / "1" / "study.cov.txt", tmp_path / "0")
    with pytest.raises(InputError, match=r"study\.cov.txt, line .*another trait's or study's"):
        meta(tmp_path / "0")
