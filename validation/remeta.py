"""Compare `meta` with REMETA, on two simulated cohorts that the real REGENIE has analysed.

    python -m validation.remeta FOLDER --regenie PATH --remeta PATH [--conditional-remeta PATH]

It needs plink2 too. It prints the largest difference in log10 p of each comparison, and fails if one that
should agree is over 0.01. REMETA 0.11.1 scales the conditioning variants by the wrong variances, or stops,
so give release 0.9.1 for those comparisons.
"""

import argparse
import contextlib
import logging
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import to_bed

import skatter

SIZES = {"north": 3000, "south": 2000}
N_GENES, GENE_BASES, GAP = 20, 4000, 6000
MAX_MAF, TOLERANCE = 0.02, 0.01
# Below p = 1e-5, REMETA's SKAT is a saddlepoint approximation.
SADDLEPOINT_FROM, SADDLEPOINT_TOLERANCE = 5, 0.05
EVERY_PAIR = ("--target-r2", 1e-12, "--buffer-r2", 1e-12, "--float-size", 4)
MODELS = {"REMETA-BURDEN-META": "burden", "REMETA-SKAT-META": "hom-skat"}


def run(*words):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, words))}\n{done.stdout[-1000:]}{done.stderr[-1000:]}")


def simulate(rng):
    """Write both cohorts, their genes and masks, and the common variants that have effects."""
    import msprime

    length, n = N_GENES * (GENE_BASES + GAP), sum(SIZES.values())
    demography = msprime.Demography.isolated_model([100_000], growth_rate=[0.002])
    trees = msprime.sim_ancestry(
        n, demography=demography, sequence_length=length, recombination_rate=1e-8, random_seed=1
    )
    trees = msprime.sim_mutations(trees, 1e-8, model=msprime.BinaryMutationModel(), random_seed=1)
    calls = np.array(
        [np.minimum(site.genotypes, 1).reshape(n, 2).sum(1) for site in trees.variants()], np.int8
    ).T
    variants = pd.DataFrame({"position": trees.sites_position.astype(int) + 1, "af": calls.mean(0) / 2})
    variants["id"] = [f"1:{position}:A:G" for position in variants.position]
    variants["gene"] = [f"G{k}" for k in variants.position // (GENE_BASES + GAP)]
    variants["in_gene"] = variants.position % (GENE_BASES + GAP) < GENE_BASES
    variants["label"] = rng.choice(["LoF", "missense"], len(variants), p=[0.3, 0.7])
    # REMETA's limit is on ALT's frequency, in the studies that have the variant. Keep clear of that.
    members = variants[variants.in_gene & (variants.af < 0.5) & ~variants.af.between(0.015, 0.03)]
    # REMETA 0.9.1 skips the first row of an HTP file that has no index, so that row is kept out of the masks.
    is_early = members.position <= members.position[members.af > 0.002].min()
    members = members.assign(label=members.label.mask(is_early, "other"))
    members[["id", "gene", "label"]].to_csv("anno.txt", sep="\t", header=False, index=False)
    genes = members.groupby("gene", sort=False)
    Path("sets.txt").write_text("".join(f"{g}\t1\t{v.position.min()}\t{','.join(v.id)}\n" for g, v in genes))
    Path("genes.txt").write_text(
        "".join(f"{g}\t1\t{v.position.min()}\t{v.position.max()}\n" for g, v in genes)
    )
    Path("masks.txt").write_text("lof LoF\ncoding LoF,missense\n")
    common = variants[variants.af.between(0.04, 0.4)]
    chosen = pd.concat(
        [common[~common.in_gene].sample(4, random_state=1), common[common.in_gene].sample(1, random_state=1)]
    )
    Path("condition.txt").write_text("\n".join(chosen.id) + "\n")
    is_causal = variants.in_gene & (variants.af < 0.01) & variants.gene.isin(["G2", "G9", "G15"])
    effects = 0.4 * is_causal * (rng.random(len(variants)) < 0.6) + 0.3 * variants.id.isin(chosen.id)
    age = rng.standard_normal(n)
    genetic = (calls - calls.mean(0)) @ effects.to_numpy()
    people = pd.DataFrame({"FID": range(1, n + 1), "IID": range(1, n + 1), "age": age})
    people["raw"] = genetic + 0.5 * age + rng.standard_normal(n)
    people["disease"] = (rng.random(n) < 1 / (1 + np.exp(3.2 - 1.5 * genetic - 0.5 * age))).astype(int)
    for (name, size), stop in zip(SIZES.items(), np.cumsum(list(SIZES.values()))):
        cohort = people[stop - size : stop].copy()
        residuals = cohort.raw - np.polyval(np.polyfit(cohort.age, cohort.raw, 1), cohort.age)
        cohort["level"] = cohort.raw / residuals.std()  # REMETA standardises each study's residuals
        cohort.to_csv(f"{name}-people.tsv", sep="\t", index=False)
        columns = {"fid": cohort.FID, "iid": cohort.IID, "sid": variants.id, "bp_position": variants.position}
        columns |= {
            key: [value] * len(variants)
            for key, value in (("chromosome", "1"), ("allele_1", "G"), ("allele_2", "A"))
        }
        to_bed(
            f"{name}-calls.bed",
            calls[stop - size : stop].copy(),
            {key: list(v) for key, v in columns.items()},
        )
        run("plink2", "--bfile", f"{name}-calls", "--make-pgen", "--out", f"{name}-calls")


def analyse_cohort(name, programs):
    """Write a cohort's HTP and LD files with the peers, and its summaries with skatter."""
    table, genotypes = f"{name}-people.tsv", f"{name}-calls"
    Path(name).mkdir(exist_ok=True)
    for kind in (["--phenoColList", "level,raw"], ["--phenoCol", "disease", "--bt", "--firth", "--approx"]):
        run(
            *(
                programs.regenie,
                "--step",
                2,
                "--pgen",
                genotypes,
                "--phenoFile",
                table,
                *kind,
                "--covarFile",
                table,
            ),
            *(
                "--covarCol",
                "age",
                "--ignore-pred",
                "--htp",
                name,
                "--minMAC",
                1,
                "--bsize",
                400,
                "--threads",
                1,
            ),
            *("--out", f"{name}/step2"),
        )
    shutil.copytree(name, f"{name}-whole", dirs_exist_ok=True)
    for folder, pairs in ((name, ()), (f"{name}-whole", EVERY_PAIR)):
        run(
            *(programs.remeta, "compute-ref-ld", "--target-pfile", genotypes, "--gene-list", "genes.txt"),
            *("--chr", 1, "--buffer-mb", 1, "--buffer-extract", "condition.txt", *pairs, "--threads", 1),
            *("--out", f"{folder}/chr1"),
        )
    skatter.run_scan(
        f"{genotypes}.pgen",
        **{"pheno": table, "traits": "level,disease", "covariates": "age", "anno": "anno.txt"},
        **{"save_summaries": True, "summary_variants": "condition.txt", "tests": "burden", "workers": 1},
        **{"out": f"{name}-run", "overwrite": True, "report": False},
    )
    skatter.export(f"{name}-run", f"{name}-exported", format="remeta")


def by_remeta(program, htps, prefixes, trait, is_conditional, weights="beta"):
    options = ["--condition-list", "condition.txt", "--condition-htp", *htps] * is_conditional
    usage = subprocess.run([program, "gene", "--help"], capture_output=True, text=True)
    if "--skato-collapse-below-aac" in usage.stdout + usage.stderr:
        options += ["--skato-collapse-below-aac", 0]
    run(
        *(program, "gene", "--htp", *htps, "--ld-prefixes", *prefixes, "--cohorts", *SIZES, "--chr", 1),
        *("--anno-file", "anno.txt", "--set-list", "sets.txt", "--mask-def", "masks.txt", "--skip-acatv"),
        *("--trait-name", trait, "--trait-type", "qt", "--burden-singleton-def", "omit", *options),
        *("--burden-aaf-bins", MAX_MAF, "--skato-max-aaf", MAX_MAF, "--threads", 1, "--out", "by-remeta"),
        *("--burden-weight-strategy", weights, "--skato-weight-strategy", weights),
    )
    rows = pd.read_csv("by-remeta.gene.remeta.gz", sep="\t").query("Model in @MODELS")
    names = rows.Name.str.split(".", expand=True)
    return pd.Series(-np.log10(rows.Pval.to_numpy()), [names[0], names[1], rows.Model.map(MODELS)])


def by_skatter(ending, trait, is_conditional, weights="beta"):
    rows = skatter.run_meta(
        [name + ending for name in SIZES],
        traits=trait,
        anno=None if ending == "-run" else "anno.txt",
        masks="masks.txt",
        max_maf=MAX_MAF,
        tests=list(MODELS.values()),
        weights={"beta": "beta:1,25", "uniform": "flat"}[weights],
        condition="condition.txt" if is_conditional else None,
        workers=1,
    )
    return rows.set_index(["set", "mask", "test"]).mlog10p.dropna()


def compare(title, ours, theirs):
    """Print how two sets of results differ, and return whether they agree."""
    differences = (ours - theirs.rename_axis(ours.index.names)).abs()
    is_far = (ours > SADDLEPOINT_FROM) & (ours.index.get_level_values("test") == "hom-skat")
    is_far = is_far.reindex(differences.index, fill_value=False)
    print(
        f"{title}: {differences.count()} rows, {differences.isna().sum()} unmatched. Median difference "
        f"{differences.median():.4f}, largest {differences[~is_far].max():.4f}; or for SKAT below 1e-5, "
        f"{differences[is_far].max():.4f}",
        flush=True,
    )
    return (differences <= np.where(is_far, SADDLEPOINT_TOLERANCE, TOLERANCE)).all()


def against_remeta(program, is_conditional):
    """Yield whether each comparison agrees. Some only show the size of a known difference.

    Those are the trait whose spread differs between the cohorts, and the export under weights, for which
    REMETA takes frequencies from only the studies that have a variant.
    """
    for trait, weights in (("level", "uniform"), ("level", "beta"), ("raw", "beta")):
        files = [f"{name}/step2_{trait}.regenie" for name in SIZES], [f"{name}/chr1" for name in SIZES]
        choices = trait, is_conditional, weights
        title = f"REGENIE's files, {trait}, {weights} weights"
        yield compare(title, by_skatter("", *choices), by_remeta(program, *files, *choices)) or trait == "raw"
    for weights in ("uniform", "beta"):
        files = ([f"{name}-exported/level.{end}" for name in SIZES] for end in ("regenie.gz", "chr1"))
        choices, title = (
            ("level", is_conditional, weights),
            f"skatter's summaries and their export, {weights} weights",
        )
        agrees = compare(title, by_skatter("-run", *choices), by_remeta(program, *files, *choices))
        yield agrees or weights == "beta"


def against_own_scans(is_conditional):
    """Show what is lost by REGENIE's files, and by REMETA's dropping small correlations."""
    for trait in ("level", "disease"):
        own = by_skatter("-run", trait, is_conditional)
        for ending, title in (("", "default LD"), ("-whole", "every pair")):
            compare(f"REGENIE's files, {trait}, {title}", by_skatter(ending, trait, is_conditional), own)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    for program in ("--regenie", "--remeta", "--conditional-remeta"):
        parser.add_argument(
            program, type=lambda path: Path(path).resolve(), required="conditional" not in program
        )
    programs = parser.parse_args()
    logging.disable(logging.WARNING)
    programs.conditional_remeta = programs.conditional_remeta or programs.remeta
    programs.folder.mkdir(parents=True, exist_ok=True)
    with contextlib.chdir(programs.folder):
        simulate(np.random.default_rng(1))
        for name in SIZES:
            analyse_cohort(name, programs)
        agreements = []
        for is_conditional, program in ((False, programs.remeta), (True, programs.conditional_remeta)):
            print("Against REMETA" + ", conditioned" * is_conditional)
            agreements += against_remeta(program, is_conditional)
            print("Against skatter's own scans" + ", conditioned" * is_conditional)
            against_own_scans(is_conditional)
    sys.exit(not all(agreements))


if __name__ == "__main__":
    main()
