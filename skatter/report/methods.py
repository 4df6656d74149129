"""A paragraph for a paper's methods, from what the run did."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from skatter.runs.hiding import Sizes
from skatter.runs.manifest import Manifest, MetaManifest, Totals, TraitEntry
from skatter.stats.association.registry import JOINT_TESTS, TESTS, AssociationTest
from skatter.stats.settings import OMNIBUS

SOURCES = {
    "Bi et al. 2023": "Bi W et al. (2023). Am J Hum Genet 110:762",
    "Dey et al. 2022": "Dey R et al. (2022). Nat Commun 13:5437",
    "Chen et al. 2016": "Chen H et al. (2016). doi:10.1016/j.ajhg.2016.02.012",
    "Chen et al. 2017": "Chen Z, Lin T, Wang K (2017). doi:10.1534/genetics.117.300287",
    "Chen et al. 2019": "Chen H et al. (2019). doi:10.1016/j.ajhg.2018.12.012",
    "Ionita-Laza et al. 2013": "Ionita-Laza I et al. (2013). doi:10.1016/j.ajhg.2013.04.015",
    "Lee et al. 2012": "Lee S et al. (2012). doi:10.1016/j.ajhg.2012.06.007",
    "Lee et al. 2013": "Lee S et al. (2013). Am J Hum Genet 93:42",
    "Li et al. 2020": "Li X et al. (2020). doi:10.1038/s41588-020-0676-4",
    "Li et al. 2025": "Li X et al. (2025). doi:10.1038/s43588-024-00764-8",
    "Liu et al. 2019": "Liu Y et al. (2019). Am J Hum Genet 104:410",
    "Sun et al. 2013": "Sun J, Zheng Y, Hsu L (2013). doi:10.1002/gepi.21717",
    "Wang et al. 2020": "Wang X et al. (2020). doi:10.1002/gepi.22351",
    "Zhao et al. 2020": "Zhao Z et al. (2020). Am J Hum Genet 106:3",
}
MODELS = {
    "quantitative": "linear regression",
    "binary": "logistic regression",
    "quantitative-mixed": "a linear mixed model (Chen et al. 2019)",
    "binary-mixed": "a logistic mixed model (Chen et al. 2016)",
    "survival": "Cox regression",
    "survival-mixed": "Cox regression with a genetic frailty (Dey et al. 2022)",
    "ordinal": "proportional-odds regression",
    "ordinal-mixed": "a proportional-odds mixed model (Bi et al. 2023)",
    "joint": "a multivariate linear model (Li et al. 2025)",
}
CALIBRATIONS = {
    "asymptotic": "the scores' asymptotic normal distribution",
    "carriers": "the distribution of the carriers' residuals (importance sampling or convolution)",
    "small-sample": "the small-sample adjustment (Lee et al. 2012)",
    "saddlepoint": "a saddlepoint correction (Zhao et al. 2020)",
}


def _listed(items: Iterable[str]) -> str:
    *others, last = dict.fromkeys(items)
    return f"{', '.join(others)} and {last}" if others else last


def _some(traits: Collection[str]) -> str:
    return _listed(traits) if len(traits) < 6 else f"{len(traits):,} traits"


def _by_trait(descriptions: dict[str, str]) -> str:
    """Word each distinct description once, with its traits if they differ."""
    traits: dict[str, list[str]] = {}
    for name, description in descriptions.items():
        traits.setdefault(description, []).append(name)
    if len(traits) == 1:
        return next(iter(traits))
    return _listed(f"{phrase} for {_some(names)}" for phrase, names in traits.items())


def _span(sizes: Collection[int]) -> str:
    return f"{min(sizes):,}" + f" to {max(sizes):,}" * (max(sizes) > min(sizes))


def _null_models(manifest: Manifest, traits: dict[str, TraitEntry]) -> Iterator[str]:
    options = manifest.options
    kinds = {
        name: entry.model or ("binary" if entry.n_cases else "quantitative") for name, entry in traits.items()
    }
    models = {name: MODELS.get(kind, kind) for name, kind in kinds.items()}
    yield f"Null models were fitted by {_by_trait(models)}."
    lists = [entry.covariates for entry in traits.values()]
    if shared := [name for name in lists[0] if all(name in covariates for covariates in lists)]:
        more = ", with more for some traits" * any(len(covariates) > len(shared) for covariates in lists)
        yield f"The covariates were {_listed(shared)}{more}."
    if "kinship" in manifest.files or "kinship" in options:
        yield "Relatedness entered as a kinship matrix."
    if "pcs" in manifest.files or "pcs" in options:
        yield "Components were of common variants (PC), rare variants (RPC) and missing calls (MPC)."
    if "loco" in manifest.files or "loco" in options:
        yield "Polygenic scores that left out the tested chromosome were an offset."
    if varied := [name for name, entry in traits.items() if entry.has_variance_model]:
        yield f"For {_some(varied)}, each residual was divided by an SD that was fitted on the covariates."
    if n_ranked := sum(bool(entry.is_ranked) and entry.n_cases is None for entry in traits.values()):
        yield f"{'One trait was' if n_ranked == 1 else f'{n_ranked:,} traits were'} rank-normalised."


def _variants(manifest: Manifest, traits: dict[str, TraitEntry]) -> Iterator[str]:
    settings = manifest.settings
    limits = [f"{limit:g}" if limit else "that of a singleton" for limit in manifest.limits]
    masks = f"{'masks were' if len(manifest.masks) > 1 else 'mask was'} {_listed(manifest.masks)}"
    yield f"The {masks}, with minor allele frequencies up to {_listed(limits)}."
    if "frequencies" in manifest.files:
        yield "Those limits applied to external frequencies."
    yield f"The variants' weights were {settings.weights}."
    is_meta, quality = isinstance(manifest, MetaManifest), settings.quality
    if counts := [
        limit
        for entry in traits.values()
        if (limit := settings.collapse_mac if is_meta else settings.collapse_at(entry.n))
    ]:
        where = ", for the traits with 10,000 samples or more" * (len(counts) < len(traits))
        yield f"Variants with at most {counts[0]:g} minor alleles were collapsed into one{where}."
    if not is_meta:
        filters = ["15% of calls or more missing"]
        if quality.max_missing is not None:
            filters = [f"more than {100 * quality.max_missing:g}% of calls missing"]
        filters += [f"a Hardy-Weinberg p below {quality.hwe:g}"] if quality.hwe else []
        filters += [f"an imputation r-squared below {quality.min_info:g}"] if quality.min_info else []
        yield f"Variants with {' or '.join(filters)} were left out."


def _analysis(manifest: Manifest, traits: dict[str, TraitEntry]) -> Iterator[str]:
    """Describe the models, masks and tests."""
    if isinstance(manifest, MetaManifest):
        yield f"The scores and covariances of {len(manifest.groups)} studies were combined (Lee et al. 2013)."
        if manifest.options.get("condition"):
            yield "Each set's scores were conditioned on those of the chosen variants that lay near it."
    else:
        yield from _null_models(manifest, traits)
    yield from _variants(manifest, traits)
    records: dict[str, AssociationTest[Any]] = {**JOINT_TESTS, **TESTS}
    if isinstance(manifest, MetaManifest):
        from skatter.stats.meta.association import META_TESTS  # slow to import

        records |= META_TESTS
    names = (test.partition(":")[0] for test in manifest.settings.mask_tests)
    described = (records[name].description if name in records else name for name in names)
    yield f"Each mask was tested with {_listed(described)}."
    if OMNIBUS in manifest.settings.tests:
        shapes = " and powers of each score's percentile" * bool(manifest.settings.score_names)
        yield (
            "Each set's one p-value was the Cauchy combination (Liu et al. 2019) of its masks' SKAT and "
            "SKAT-O, of "
            f"its single variants, and of burdens over masks, allele counts{shapes}. Only it was used for "
            f"hits."
        )
    laws = {name: CALIBRATIONS.get(entry.calibration, entry.calibration) for name, entry in traits.items()}
    yield f"P-values came from {_by_trait(laws)}."


def _sentences(manifest: Manifest, totals: Totals, n_sets: int, sizes: Mapping[str, Sizes]) -> Iterator[str]:
    traits = {name: entry for name, entry in manifest.traits.items() if not entry.refused}
    versions = ", ".join(f"{name} {version}" for name, version in totals.versions.items())
    shown = [n for name in traits if (n := sizes[name].n) is not None]
    people = f" in {_span(shown)} people" if len(shown) == len(traits) else ""
    yield (
        f"We tested {n_sets:,} sets of variants for association with {_some(traits)}{people}, "
        f"using skatter {manifest.skatter_version}" + (f" ({versions})." if versions else ".")
    )
    if isinstance(manifest, MetaManifest) and manifest.combines_gene_tables:
        yield (
            f"The results of {len(manifest.groups)} studies were combined for each set and mask: burdens by "
            "inverse variance, and other tests by Stouffer's method, weighted by the root of the effective "
            "sample size."
        )
    else:
        yield from _analysis(manifest, traits)
    if totals.hit_p:
        yield f"We called p < {totals.hit_p:g} significant."
    elif counts := [count for count in totals.n_tests.values() if count]:
        yield f"The significance threshold was 0.05 divided by the trait's number of tests ({_span(counts)})."
    if totals.n_tests and not (isinstance(manifest, MetaManifest) or manifest.settings.is_joint):
        ratios = " (with Firth's penalty for ratios)" * any(entry.n_cases for entry in traits.values())
        yield f"Effects compare carriers with the rest in the same model{ratios}, with 95% Wald intervals."


def methods(
    manifest: Manifest, totals: Totals, n_sets: int, sizes: Mapping[str, Sizes]
) -> tuple[str, list[str]]:
    """The paragraph, and what it cites."""
    paragraph = " ".join(_sentences(manifest, totals, n_sets, sizes))
    return paragraph, [source for name, source in SOURCES.items() if name in paragraph]
