"""Every kind of null model by name."""

from skatter.errors import InputError
from skatter.stats.models.linear import LinearModel
from skatter.stats.models.logistic import LogisticModel
from skatter.stats.models.model import Model

MODELS: dict[str, type[Model]] = {model.kind: model for model in (LogisticModel, LinearModel)}


def register_model(model: type[Model]) -> type[Model]:
    """Add a model, which `--trait-type` then chooses by its `kind`."""
    MODELS[model.kind] = model
    return model


def check_trait_type(name: str) -> None:
    if name not in ("auto", *MODELS):
        raise InputError(f"--trait-type must be one of auto, {', '.join(MODELS)}, not '{name}'")
