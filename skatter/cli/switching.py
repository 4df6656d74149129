"""What skatter has in place of other tools' flags, for the manual and for anyone who types one by habit.

`python -m skatter.cli.switching docs/switching.md` writes the manual's table again.
"""

import re
import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from skatter.errors import InputError


class Row(NamedTuple):
    """Markdown. The flags in the two middle cells are answered with the first."""

    skatter: str
    regenie: str = ""
    saige: str = ""
    r_skat: str = ""


IN_THE_MANUAL = [
    Row(
        "the genotype files, with no flag",
        "`--bed`, `--pgen`, `--bgen`",
        "`--bedFile`, `--bgenFile`, `--vcfFile`",
        "`Generate_SSD_SetID`",
    ),
    Row("`--pheno`", "`--phenoFile`", "`--phenoFile`"),
    Row("`--traits`", "`--phenoColList`", "`--phenoCol`", "the formula"),
    Row("`--covar`", "`--covarFile`"),
    Row("`--covariates`", "`--covarColList`", "`--covarColList`", "the formula"),
    Row("`--categorical`", "`--catCovarList`", "`--qCovarColList`", "factors"),
    Row("`--only-sex`", "`--sex-specific`", "`--FemaleOnly`, `--MaleOnly`"),
    Row("`--id-column`", "", "`--sampleIDColinphenoFile`"),
    Row("detected, or `--trait-type`", "`--bt`, `--qt`, `--cc12`", "`--traitType`", "`out_type`"),
    Row(
        "`--time` for the times, and `--traits` for the events",
        "`--t2e`, `--eventColList`",
        "`--eventTimeCol`",
    ),
    Row("`--rank-normal`", "`--apply-rint`", "`--invNormalize`"),
    Row("`--rank-normal-residuals`", "`--apply-rerint-cov`"),
    Row("`--kinship`", "", "`--sparseGRMFile`", "`SKAT_NULL_emmaX`"),
    Row("`--loco auto` for step 1; step 2 is the scan itself", "`--step`"),
    Row("`--loco`", "`--pred`"),
    Row("`--sets`", "`--set-list`", "`--groupFile`", "the SetID file"),
    Row("`--anno`", "`--anno-file`", "the group file"),
    Row("`--masks`", "`--mask-def`"),
    Row("`--mask-labels`", "", "`--annotation_in_groupTest`"),
    Row("`--max-maf`", "`--aaf-bins`, `--vc-maxAAF`", "`--maxMAF_in_groupTest`", "`max_maf`"),
    Row("`--max-maf singleton`", "always on", "`--maxMAC_in_groupTest=1`"),
    Row("`--frequencies`", "`--aaf-file`"),
    Row("`--collapse-mac`", "`--vc-MACthr`", "`--MACCutoff_to_CollapseUltraRare`"),
    Row("`--min-mac`, or `--single-variant-mac`", "`--minMAC`", "`--minMAC`"),
    Row("`--max-missing`", "", "`--maxMissing`", "`missing_cutoff`"),
    Row("`--min-info`", "`--minINFO`", "`--minInfo`"),
    Row("`--tests`", "`--vc-tests`", "always SKAT-O", "`method`, `kernel`, `SKAT_CommonRare`"),
    Row("`--tests burden-max`", "`--build-mask max`, its default"),
    Row("`--tests burden-recessive`", "`--build-mask comphet`, `--test recessive`"),
    Row("`--tests omnibus`", "`--rgc-gene-p`, `--joint`", "the `Cauchy` row"),
    Row("`--single-variant`", "a run with no sets", "a run with no sets"),
    Row("`--weights`", "`--skat-params`, `--weights-col`", "`--weights.beta`", "`weights.beta`, `weights`"),
    Row(
        "the default, or `--calibration saddlepoint`",
        "`--spa`, `--firth`",
        "always on",
        "`SKATBinary_Robust`",
    ),
    Row("`--calibration small-sample`", "", "", "`Adjustment=TRUE`"),
    Row("`--condition`", "`--condition-list`", "`--condition`", "a covariate"),
    Row("`--keep-variants`", "`--extract`", "`--idstoIncludeFile`"),
    Row("`--keep-sets`", "`--extract-sets`"),
    Row("`--regions`", "`--chr`, `--range`", "`--chrom`"),
    Row("`--detail`", "`--mask-lovo`", "`--is_single_in_groupTest`"),
    Row("`fit_null`, `associate`", "", "", "`SKAT_Null_Model`, `SKAT`"),
]
# Flags that the manual has no room for, by their answer.
OTHERS = {
    "the genotype files, with no flag": "--plinkFile --pgenPrefix",
    "--covariates": "--covarCol --covarExcludeList",
    "--traits": "--phenoExcludeList",
    "--trait-type": "--force-qt",
    "--rank-normal-residuals": "--apply-rerint",
    "--sample": "--sampleFile",
    "--sex": "--sexCol --sampleFile_male",
    "--build": "--par-region --X_PARregion",
    "--keep": "--SampleIDIncludeFile --subSampleFile",
    "--remove-variants": "--exclude",
    "--keep-sets": "--extract-setlist",
    "--remove-sets": "--exclude-sets --exclude-setlist",
    "--regions": "--chrList --rangestoIncludeFile",
    "--flagged-singletons": "--set-singletons",
    "--min-mac": "--minGroupMAC_in_BurdenTest",
    "--single-variant-mac": "--minMAF",
    "--tests burden --weights flat (for --build-mask sum)": "--build-mask",
    "--weights flat": "--is_no_weight_in_groupTest",
    "--rho": "--skato-rho --r.corr",
    "--loco auto": "--LOCO",
    "--detail": "--write-mask-snplist --is_output_markerList_in_groupTest --is_output_moreDetails",
    "--hard-calls for GT; dosages are the default": "--vcfField",
    "--dry-run": "--check-burden-files --strict-check-burden",
    "--workers": "--threads --nThreads",
    "--out": "--outputPrefix --SAIGEOutputFile",
    "--overwrite": "--is_overwrite_output",
    "skatter export, after the scan": "--htp",
    "skatter carriers, after the scan": "--write-mask",
    "--save-summaries": "--compute-corr",
    "not needed, since skatter divides the work itself": (
        "--bsize --lowmem --lowmem-prefix --split-l0 --run-l0 --run-l1 --keep-l0 --memoryChunk "
        "--markers_per_chunk --groups_per_chunk --markers_per_chunk_in_groupTest --isLowMemLOCO"
    ),
    "not needed, since a scan fits its own null models": (
        "--ignore-pred --loocv --cv --l0 --l1 --force-step1 --write-null-firth --use-null-firth --niter "
        "--maxiter-null --maxstep-null --GMMATmodelFile --skipModelFitting --tol --maxiter --tolPCG "
        "--maxiterPCG --tauInit --isCovariateOffset --isCovariateTransform --useSparseGRMtoFitNULL"
    ),
    "not needed, since there is no variance ratio": (
        "--varianceRatioFile --outputPrefix_varRatio --isCateVarianceRatio --useSparseGRMforVarRatio "
        "--skipVarianceRatioEstimation --IsOverwriteVarianceRatioFile --numRandomMarkerforVarianceRatio "
        "--cateVarRatioMinMACVecExclude --cateVarRatioMaxMACVecInclude"
    ),
    "not needed, since skatter chooses when to correct a p-value or an effect": (
        "--approx --pThresh --firth-se --SPAcutoff --is_Firth_beta --pCutoffforFirth --is_fastTest "
        "--max_MAC_for_ER"
    ),
    "not needed, since that file is found beside the main one": (
        "--bgi --bimFile --famFile --bgenFileIndex --vcfFileIndex --sparseGRMSampleIDFile"
    ),
    "not needed, since the minor allele is counted": "--ref-first --AlleleOrder",
    "not needed, since skatter reads that from the data": "--is_imputed_data --maxCatLevels",
    "not needed, since skatter export writes the tables by trait": "--no-split --gz --print-pheno",
    "not needed, since the results count the carriers among cases and controls": "--af-cc",
    "no equivalent: a missing call takes the mean": "--impute_method",
    "no equivalent: each trait has its own samples, or give --keep": "--strict",
    "no equivalent: a trait needs 10 cases": "--minCaseCount",
    "no equivalent: give --kinship only the pairs that should count": "--relatednessCutoff",
}
REGENIE_JOINT_TESTS = re.compile(r"((minp|acat|gates|sbat|nnls|ftest|gene_p),?)+")
TABLE = re.compile(r"^\| skatter \| REGENIE.*\n(\|.*\n)+", re.MULTILINE)


def _every_answer() -> Iterator[tuple[str, str]]:
    for row in IN_THE_MANUAL:
        for flag, value in re.findall(r"`(--[\w.-]+)([^`]*)`", row.regenie + row.saige):
            yield flag, row.skatter.replace("`", "") + f" (for {flag}{value})" * bool(value)
    for answer, flags in OTHERS.items():
        yield from ((flag, answer) for flag in flags.split())


def answer_to(flag: str) -> str:
    """Say what skatter has in place of another tool's flag. It is empty for a flag that is not known."""
    return ", or ".join(dict.fromkeys(answer for theirs, answer in _every_answer() if theirs == flag))


def _means_regenies(flag: str, value: str, flags: Collection[str]) -> bool:
    """Whether a flag that skatter has too, with another meaning, is given one of REGENIE's values."""
    if flag == "--step":
        return value in ("1", "2") and "--window" not in flags
    return flag == "--joint" and bool(REGENIE_JOINT_TESTS.fullmatch(value))


def refuse_habits(arguments: Sequence[str], takes_value: Mapping[str, bool]) -> None:
    """Raise one InputError that answers each of REGENIE's and SAIGE's flags among a command's arguments.

    `takes_value` has the command's own flags.
    """
    typed, is_value = {}, False
    for argument, following in zip(arguments, [*arguments[1:], ""]):
        flag, equals, value = argument.partition("=")
        if flag.startswith("--") and not is_value:
            typed[flag] = value if equals else following
        is_value = not is_value and takes_value.get(argument, False)
    theirs = [flag for flag in typed if flag not in takes_value or _means_regenies(flag, typed[flag], typed)]
    if answers := [f"For {flag}: {answer}" for flag in theirs if (answer := answer_to(flag))]:
        raise InputError(
            f"skatter scan has its own flags, in place of REGENIE's and SAIGE's. {'. '.join(answers)}"
        )


def updated(page: str) -> str:
    """docs/switching.md, with a current table."""
    rows = [Row("skatter", "REGENIE", "SAIGE-GENE+", "R SKAT"), Row(*["---"] * 4), *IN_THE_MANUAL]
    return TABLE.sub("".join(f"| {' | '.join(row)} |\n" for row in rows), page)


if __name__ == "__main__":
    path = Path(sys.argv[1])
    path.write_text(updated(path.read_text("utf-8")), "utf-8")
