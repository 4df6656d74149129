"""REGENIE's single-variant results in its HTP format."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from skatter.arrays import Array
from skatter.io.catalog.matching import SITE
from skatter.meta.foreign.scores import VariantScores
from skatter.meta.foreign.text_table import Rows, TextTable

SITE_COLUMNS = ("Chr", "Pos", "Ref", "Alt")
COUNT_COLUMNS = ("Num_Cases", "Cases_Het", "Cases_Alt", "Num_Controls", "Controls_Het", "Controls_Alt")
COLUMNS = ("Name", *SITE_COLUMNS, "Trait", "Model", "Effect", "Pval", "AAF", *COUNT_COLUMNS, "Info")
# REGENIE corrects the variance of a score whose p is below 0.05. A little more than those is undone.
CORRECTED_FROM_CHI2 = 3.0
# A score with a larger variance is so nearly normal that its correction does nothing.
CORRECTED_BELOW_VARIANCE = 100.0


def trait_in(path: str) -> str:
    name: str = next(TextTable(path, *COLUMNS).blocks("Trait"))["Trait"][0].as_py()
    return name


def _info(rows: Rows, key: str) -> pa.Array:
    return pc.extract_regex(rows["Info"], f"(?:^|;){key}=(?P<value>[^;]*)").flatten()[0].fill_null("NA")


def _check_rows(rows: Rows, trait: str) -> None:
    rows.refuse(pc.not_equal(rows["Trait"], trait), "Trait", f"but the file began with {trait}")
    rows.refuse(pc.equal(rows["Ref"], "ref"), "Name", "a mask; give REGENIE's single-variant results")
    is_known = pc.match_substring_regex(rows["Model"], r"^ADD(-WGR)?(-LR|-LOG|-SPA|-FIRTH)?$")
    rows.refuse(pc.invert(is_known), "Model", "but only additive linear and logistic models can be combined")
    _, _, ref, alt = pc.extract_regex(rows["Name"], SITE).flatten()
    is_swapped = pc.and_(pc.equal(ref, rows["Alt"]), pc.equal(alt, rows["Ref"])).fill_null(False)
    rows.refuse(
        is_swapped, "Name", "but Ref and Alt are the other way round, so the sign of its LD is unknown"
    )


def _block(rows: Rows, trait: str) -> tuple[VariantScores, Array, bool]:
    """Read some rows, with their effects, and say whether REGENIE corrected any variances."""
    _check_rows(rows, trait)
    rows = rows.with_columns(**{key: _info(rows, key) for key in ("SCORE", "SKATV", "REGENIE_BETA")})
    score, variance = rows.numbers_or_nan("SCORE"), rows.numbers_or_nan("SKATV")
    is_scored = np.isfinite(score) & np.isfinite(variance) & (variance >= 0)
    is_tested = ~np.isnan(rows.numbers_or_nan("Pval"))
    rows.refuse(is_tested & ~is_scored, "Info", "without the SCORE and SKATV that REGENIE 4 writes")
    n_cases, case_het, case_hom = (rows.numbers(name, 0) for name in COUNT_COLUMNS[:3])
    is_binary = not np.isnan(rows.numbers_or_nan("Num_Controls")).all()
    n_controls, het, hom = (rows.numbers(name, 0) if is_binary else 0 for name in COUNT_COLUMNS[3:])
    effect, frequency = (
        rows.numbers_or_nan("REGENIE_BETA" if is_binary else "Effect"),
        rows.numbers("AAF", 0, 1),
    )
    # Some versions wrote the minor allele's score.
    score = np.where((frequency > 0.5) & (score * effect < 0), -score, score)
    only_if_binary = 1.0 if is_binary else np.nan
    scores = VariantScores.of(
        rows,
        SITE_COLUMNS,
        rows["Name"],
        n_called=n_cases + n_controls,
        frequency=frequency,
        n_heterozygous=case_het + het,
        n_homozygous=case_hom + hom,
        n_cases=only_if_binary * n_cases,
        case_copies=only_if_binary * (case_het + 2 * case_hom),
        score=np.where(is_scored, score, 0),
        variance=np.where(is_scored, variance, 0),
    )
    return scores, effect, pc.any(pc.match_substring_regex(rows["Model"], "SPA|FIRTH")).as_py()


def _in_units_of_trait(scores: VariantScores, effects: Array) -> VariantScores:
    """SCORE is for residuals of variance 1. Their true spread shows in the effects, for each chromosome."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = effects * scores.variance / scores.score
    codes, spread = scores.chrom.dictionary_encode().indices.to_numpy(), np.ones(len(scores))
    for code in range(codes.max() + 1):
        if len(known := ratios[(codes == code) & np.isfinite(ratios) & (ratios > 0)]):
            spread[codes == code] = np.median(known)
    return replace(scores, score=scores.score / spread, variance=scores.variance / spread**2)


def _uncorrected(scores: VariantScores) -> VariantScores:
    """Undo Firth's or the saddlepoint correction of SKATV, since the meta-analysis makes its own.

    The variance follows from the carriers' mean risk. It is less where their risks differ, by a share that
    the uncorrected variants show.
    """
    risk, n_carriers = scores.carrier_risk, np.maximum(scores.n_heterozygous + scores.minor_homozygous, 1)
    at_one_risk = scores.n_called * scores.genotype_variance * risk * (1 - risk)
    in_doubt = scores.score**2 > CORRECTED_FROM_CHI2 * np.minimum(at_one_risk, scores.variance)
    is_usable = (scores.variance > 0) & (at_one_risk > 0)
    shown = is_usable & ~in_doubt & (n_carriers >= 10)
    lost = 1 - np.median(scores.variance[shown] / at_one_risk[shown]) if shown.any() else 0.0
    estimate = at_one_risk * (1 - np.clip(lost, 0, 1) * (1 - 1 / n_carriers))
    is_replaced = is_usable & in_doubt & (estimate < CORRECTED_BELOW_VARIANCE)
    return replace(scores, variance=np.where(is_replaced, estimate, scores.variance))


def read_htp(paths: Sequence[str], trait: str) -> VariantScores:
    blocks = (rows for path in paths for rows in TextTable(path, *COLUMNS).blocks(*COLUMNS))
    parts, effects, are_corrected = zip(*(_block(rows, trait) for rows in blocks))
    scores = VariantScores.joined(parts)
    if not scores.is_binary:
        return _in_units_of_trait(scores, np.concatenate(effects))
    return _uncorrected(scores) if any(are_corrected) else scores
