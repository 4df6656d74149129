"""What goes wrong for users of other tools, one test for each kind."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import skatter
from skatter import InputError
from skatter.scan.worker.job import ScanJob
from skatter.stats.distributions import covariance
from tests.cohorts import assert_same, random_traits


@pytest.mark.parametrize("ids", ["rsID", "."])
def test_variants_match_by_position_and_alleles(scan, cohort, ids):
    wanted = scan()
    cohort.table("sets.txt", cohort.variants[["set"]].assign(id="chr" + cohort.variants.id), header=False)
    assert_same(
        scan(cohort.write_bed("renamed", sid=[f"rs{k}" if ids == "rsID" else "." for k in range(48)])), wanted
    )


def test_no_match_shows_an_id_from_each_side_and_some_are_listed(scan, cohort, caplog):
    with pytest.raises(InputError, match=r"such as '22:5:C:T'.*such as 1:100:A:G"):
        scan(sets=cohort.text("other.txt", "G0 22:5:C:T\n"))
    results = scan(cohort.write_bed("half", chosen=slice(24)), out=cohort / "run")
    assert "24 of 48 variants are in the genotypes" in caplog.text
    assert list(pd.read_csv(cohort / "run" / "unmatched.tsv", sep="\t").variant) == list(
        cohort.variants.id[24:]
    )
    assert list(results.status) == ["ok"] * 6 + ["no_variants"] * 6


def test_a_label_in_another_case_is_the_same_and_both_are_named(scan, cohort, caplog):
    assert_same(
        scan(anno=cohort / "anno.txt", mask_labels="LOF"), scan(anno=cohort / "anno.txt", mask_labels="LoF")
    )
    assert "label LOF is read as LoF" in caplog.text


def test_a_shared_id_or_sample_is_never_silently_the_first(scan, cohort):
    ids = ["rs1", "rs1", *cohort.variants.id[2:]]
    with pytest.raises(InputError, match=r"ID 'rs1' is shared by two variants.*1:100:A:G.*1:110:A:G"):
        scan(cohort.write_bed("twice", sid=ids), sets=cohort.text("named.txt", "G0 rs1\n"))
    with pytest.raises(InputError, match="'F7 I7' stands twice, at line 9 and line 402"):
        scan(pheno=cohort.table("twice.tsv", cohort.people.iloc[[*range(400), 7]]))


def test_sample_ids_are_text(scan, cohort):
    wanted = scan()
    cohort.people["IID"] = "1"
    assert_same(scan(cohort.save() / "cohort.bed"), wanted)
    with pytest.raises(InputError, match="IID '1' is not unique"):
        scan(pheno=cohort.table("bare.tsv", cohort.people[["IID", "qt"]]))
    cohort.people["IID"] = ["007", "7", "NA", "1e3", "1000", *(f"I{k}" for k in range(395))]
    assert_same(
        scan(
            cohort.save() / "cohort.bed", pheno=cohort.table("bare.tsv", cohort.people[["qt", "IID"]][::-1])
        ),
        wanted,
    )


def test_tiny_and_degenerate_masks_have_a_row_for_every_test(scan, cohort):
    cohort.genotypes[:, :7] = np.column_stack(
        [np.eye(400, 3), cohort.genotypes[:, [20, 20]], np.zeros((400, 2))]
    )
    members = {
        "none": [],
        "one": [3],
        "two": [0, 3],
        "singletons": [0, 1, 2],
        "identical": [3, 4],
        "monomorphic": [5, 6],
    }
    text = "".join(f"{name} rs0 {' '.join(cohort.variants.id[own])}\n" for name, own in members.items())
    results = scan(cohort.write_bed("odd"), sets=cohort.text("odd.txt", text), traits="qt,bt", tests="all")
    assert results.groupby(["set", "trait"]).size().nunique() == 1
    assert set(results.status) == {"ok", "no_variants", "no_variance"}
    assert (results.p.notna() == (results.status == "ok")).all()


def test_one_gene_that_raises_stops_no_other(scan, monkeypatch):
    wanted, read = scan(), ScanJob.read
    monkeypatch.setattr(
        ScanJob,
        "read",
        lambda job, planned, tile: 1 / 0 if planned.name == "G1" else read(job, planned, tile),
    )
    results = scan()
    assert set(zip(results.status[3:6], results.method[3:6])) == {
        ("failed", "ZeroDivisionError: division by zero")
    }
    assert_same(results[results.set != "G1"], wanted[wanted.set != "G1"])


def test_huge_effects_are_ordered_positive_and_finite():
    rng = np.random.default_rng(0)
    genotypes = rng.binomial(2, 0.01, (30_000, 5)).astype(float)
    noise = rng.standard_normal(30_000)
    burden = genotypes.sum(1) / np.sqrt(30_000 * genotypes.sum(1).var())
    found = [skatter.associate(genotypes, skatter.fit_null(noise + z * burden)) for z in (6, 10, 42)]
    assert (np.diff([rows.mlog10p for rows in found], axis=0) > 0).all()
    assert all((rows.p > 0).all() and np.isfinite(rows.mlog10p).all() for rows in found)
    assert found[-1].mlog10p.min() > 320


def test_one_case_to_99_controls_with_ultra_rare_variants_has_a_calibrated_tail():
    """Each gene's whole null distribution is enumerated, by the number of its carriers who are cases."""
    null = skatter.fit_null(np.arange(20_000) < 200)
    sizes = np.zeros((30, 3))
    for count, size in enumerate(sizes, 5):
        variants = np.repeat(np.arange(count), np.resize([1, 1, 2, 3], count))[:count]
        for cases in range(1, 6):
            carriers = np.append(np.arange(cases), 1000 + np.arange(count - cases))
            genotypes = sparse.csc_array((np.ones(count), (carriers, variants)), (20_000, count))
            rejected = skatter.associate(genotypes, null).p.to_numpy() < 1e-4
            size += rejected * stats.hypergeom.pmf(cases, 20_000, 200, count)
    assert list(sizes.mean(0)) == pytest.approx([1e-4] * 3, rel=0.5)


def test_one_outlying_carrier_is_visible_and_no_discovery(scan, cohort):
    cohort.genotypes[:, :12], cohort.people.loc[0, "qt"] = 0, 30
    cohort.genotypes[0, 0] = 1
    cohort.save()
    row = scan(keep_sets="G0").iloc[0]
    assert (row.n_carriers, row.mac, row.p) == (1, 1, pytest.approx(0.5 / 400, rel=0.4))
    assert scan(keep_sets="G0", calibration="asymptotic").mlog10p[0] > 20
    assert set(scan(keep_sets="G0", min_mac=2).status) == {"low_mac"}
    assert scan(keep_sets="G0", rank_normal=True).mlog10p[0] < 4


def test_the_effect_and_the_variants_behind_a_hit(scan, cohort):
    results = scan(out=cohort / "run", detail="G1", weights="flat")
    variants, left_out = (
        pd.read_csv(cohort / "run" / name, sep="\t") for name in ("variants.tsv", "leave_one_out.tsv")
    )
    assert results.loc[3, ["beta", "se", "n_carriers"]].notna().all()
    assert len(variants) == results.n_variants[3] == len(left_out) / 3
    name = variants.variant[2]
    alone = scan(keep_sets="G1", keep_variants=name, weights="flat").iloc[0]
    assert list(variants.loc[2, ["beta", "se", "p", "mac"]]) == pytest.approx(
        [alone.beta, alone.se, alone.p, alone.mac]
    )
    assert list(left_out[left_out.left_out == name].p) == pytest.approx(
        list(scan(keep_sets="G1", remove_variants=name, weights="flat").p)
    )


def test_males_on_x_written_either_way(scan, cohort):
    cohort.variants.loc[24:, "chrom"] = "X"
    cohort.variants.loc[36:, "position"] += 9_000_000
    male = (cohort.people.sex == 1).to_numpy()
    cohort.genotypes[male, 36:] = 2 * np.minimum(cohort.genotypes[male, 36:], 1)
    records = cohort.records()
    diploid = scan(cohort.write_vcf("diploid.vcf"), sex="sex")
    for record in records[36:]:
        record[-1] = np.where(male, [call[0] for call in record[-1]], record[-1])
    assert_same(scan(cohort.write_vcf("haploid.vcf", records), sex="sex"), diploid)
    assert list(diploid.mac == scan(cohort / "diploid.vcf").mac) == [True] * 9 + [False] * 3


def test_swapped_alleles_and_formats_give_the_same_p_and_sign(scan, cohort):
    cohort.genotypes[:, 0] = np.resize([0, 1, 2, 1], 400)
    wanted = scan(cohort.write_bed("tie"), weights="flat")
    assert_same(scan(cohort.write_bed("swapped", swap=True), weights="flat"), wanted)
    assert_same(scan(cohort.write_vcf("cohort.vcf"), weights="flat"), wanted)


def test_a_multi_allelic_site_split_or_not(scan, cohort, caplog):
    calls = np.random.default_rng(0).choice(
        ["0/0", "0/1", "0/2", "1/2", "2/2"], 400, p=[0.9, 0.04, 0.04, 0.01, 0.01]
    )
    first = np.char.replace(calls, "2", "0")
    second = np.char.replace(np.char.replace(calls, "1", "0"), "2", "1")
    site = [
        [1, 5, "rs1", "A", alt, "PASS", ".", "GT", own]
        for alt, own in (("C,T", calls), ("C", first), ("T", second))
    ]
    for names in ("rs1", "1:5:A:C 1:5:A:T"):
        sets = cohort.text("site.txt", f"G {names}\n")
        merged = scan(cohort.write_vcf("merged.vcf", site[:1]), sets=sets)
        assert_same(merged, scan(cohort.write_vcf("split.vcf", site[1:]), sets=sets))
        assert merged.n_variants[0] == 2
    assert "name a multi-allelic site" in caplog.text


def test_degenerate_covariates_are_handled_and_named(scan, cohort, caplog):
    people = cohort.people.assign(
        again=cohort.people.age * 2, site=np.where(np.arange(400) < 30, "remote", "city")
    )
    assert_same(scan(covar=people, covariates="age,sex,again"), scan())
    women = people.assign(qt=people.qt.where(people.sex == 2), bt=people.bt.where(people.site == "city", 0))
    assert_same(scan(pheno=women), scan(pheno=women, covariates="age"))
    assert set(scan(pheno=women, covar=people, covariates="age,site", traits="bt").status) == {"ok"}
    assert all(
        text in caplog.text
        for text in (
            "covariate again is constant or collinear",
            "covariate sex is constant",
            "site=remote predicts",
        )
    )


@pytest.mark.parametrize("coding", [("0", "1"), ("1", "2"), ("control", "Case"), ("FALSE", "TRUE")])
@pytest.mark.parametrize("missing", ["NA", "", ".", "-9", "-999"])
def test_binary_codings_and_missing_codes(scan, cohort, caplog, coding, missing):
    people = cohort.people[["IID", "bt", "qt"]]
    options = {"traits": "bt", "calibration": "asymptotic", "tests": "burden"}
    written = people.assign(bt=np.where(np.arange(400) < 15, missing, np.array(coding)[people.bt]))
    assert_same(scan(pheno=cohort.table("coded.tsv", written), **options), scan(pheno=people[15:], **options))
    assert f"{coding[0].lower()} = control, {coding[1].lower()} = case" in caplog.text


def test_an_ambiguous_code_is_a_message(scan, cohort):
    people = cohort.people.assign(qt=(cohort.people.qt * 5).round())
    assert (people.qt == -9).any()
    with pytest.raises(InputError, match=r"column qt: -9 could be a measurement or mean missing"):
        scan(pheno=people)
    assert (scan(pheno=people, missing="none").n[0], scan(pheno=people, missing="-9").n[0]) == (
        400,
        (people.qt != -9).sum(),
    )
    with pytest.raises(InputError, match="it holds 0, 1 and 2"):
        scan(pheno=people.assign(qt=np.arange(400) % 3))
    assert scan(pheno=people.assign(qt=np.arange(400) % 3), trait_type="binary").n[0] == 266


def test_memory_for_a_gene_of_10_000_variants_follows_carriers(monkeypatch):
    rng = np.random.default_rng(0)
    genotypes = sparse.csc_array(
        (np.ones(30_000), (rng.permutation(50_000)[:30_000], np.arange(30_000) // 3)), (50_000, 10_000)
    )
    covariates, qt, _ = random_traits(rng, 50_000)
    null = skatter.fit_null(qt, covariates)
    monkeypatch.setattr(covariance, "STEPS", 50)
    tracemalloc.start()
    rows = skatter.associate(genotypes, null, collapse_mac=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (set(rows.status), rows.n_variants[0]) == ({"ok"}, 10_000)
    assert peak < 10_000**2 * 8 / 4


def test_partial_output_cannot_pass_for_whole(scan, cohort, monkeypatch):
    rows = ScanJob.rows

    def stop_at_g2(job, planned, *rest):
        if planned.name == "G2":
            raise skatter.RunError("the machine went away")
        return rows(job, planned, *rest)

    with monkeypatch.context() as patch, pytest.raises(skatter.RunError):
        patch.setattr(ScanJob, "rows", stop_at_g2)
        scan(out=cohort / "run")
    assert not list((cohort / "run").glob("results*"))
    with pytest.raises(InputError, match="unfinished"):
        skatter.read_results(cohort / "run")
    pd.testing.assert_frame_equal(scan(out=cohort / "run"), scan(), check_exact=True)
