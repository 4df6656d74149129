"""Every kind of null model by name."""

from skatter.errors import InputError
from skatter.options.scan import ModelOptions
from skatter.stats.models.cox import CoxModel, ObservedCoxModel
from skatter.stats.models.joint import JointModel
from skatter.stats.models.linear import LinearModel
from skatter.stats.models.logistic import LogisticModel
from skatter.stats.models.mixed.frailty import FrailtyModel
from skatter.stats.models.mixed.linear import LinearMixedModel
from skatter.stats.models.mixed.logistic import LogisticMixedModel
from skatter.stats.models.mixed.ordinal import OrdinalMixedModel
from skatter.stats.models.model import Model
from skatter.stats.models.ordinal import OrdinalModel

MODELS: dict[str, type[Model]] = {
    model.kind: model for model in (LogisticModel, LinearModel, CoxModel, OrdinalModel)
}
# What stands in for each when there are relatives, or groups with their own variances.
MIXED_MODELS: dict[str, type[Model]] = {
    LogisticModel.kind: LogisticMixedModel,
    LinearModel.kind: LinearMixedModel,
    CoxModel.kind: FrailtyModel,
    OrdinalModel.kind: OrdinalMixedModel,
}


def model_for(kind: str, *, relatives: bool = False, variance_groups: bool = False) -> type[Model]:
    if not (relatives or (variance_groups and kind == LinearModel.kind)):
        return MODELS[kind]
    if kind not in MIXED_MODELS:
        raise InputError(
            f"--kinship cannot be used with a {kind} trait, which has no mixed model. "
            "Leave one of each related pair out with --remove, or use --loco"
        )
    return MIXED_MODELS[kind]


def stored_model(kind: str) -> type[Model]:
    stand_ins: list[type[Model]] = [*MIXED_MODELS.values(), ObservedCoxModel, JointModel]
    return (MODELS | {model.kind: model for model in stand_ins})[kind]


def register_model(model: type[Model]) -> type[Model]:
    """Add a model, which `--trait-type` then chooses by its `kind`."""
    MODELS[model.kind] = model
    return model


def check_trait_type(name: str) -> None:
    if name not in ("auto", *MODELS):
        raise InputError(f"--trait-type must be one of auto, {', '.join(MODELS)}, not '{name}'")


def options_without_effect(kind: str, options: ModelOptions, *, variance_groups: bool) -> dict[str, str]:
    """List the given options that a trait of this kind ignores, each with the reason."""
    ignored = {}
    if kind != LinearModel.kind:
        given = {
            "--rank-normal": options.rank_normal,
            "--rank-normal-residuals": options.rank_normal_residuals,
            "--variance-groups": variance_groups,
        }
        ignored = {flag: "it is for quantitative traits" for flag, is_given in given.items() if is_given}
    if kind != LogisticModel.kind and options.calibration in ("small-sample", "saddlepoint"):
        ignored[f"--calibration {options.calibration}"] = "it is for binary traits"
    return ignored
