"""The one place where a kind of inference is chosen, and where settings are checked against it."""

from ismcmc.base.errors import InputError
from ismcmc.base.settings import Phase1Settings, Phase2Settings
from ismcmc.inference.coarse import Coarse
from ismcmc.inference.deterministic import Deterministic
from ismcmc.inference.extended import Extended
from ismcmc.inference.laplace import Laplace
from ismcmc.inference.leverage import Leverage
from ismcmc.inference.own import Own
from ismcmc.inference.protocol import Anchor, Inference
from ismcmc.models.posterior import Posterior

#: The first that suits a model and is preferred for it is its default.
KINDS: tuple[type[Inference], ...] = (Laplace, Leverage, Deterministic, Extended, Coarse, Own)


def kind_named(approximation: str) -> type[Inference]:
    """By a resolved phase1.approximation, as a store has it."""
    return next(kind for kind in KINDS if approximation in kind.approximations)


def inference_for(model: Posterior, settings: Phase1Settings, anchor: Anchor | None = None) -> Inference:
    suited = [kind for kind in KINDS if kind.suits(model)]
    default = next(kind for kind in suited if kind.is_preferred(model))
    kind = next((kind for kind in suited if settings.approximation in kind.approximations), default)
    return kind(model, settings, anchor or Anchor(precise=model.has_exact_series))  # type: ignore[call-arg]


def check_settings(inference: Inference, second: Phase2Settings) -> None:
    """Refuse a combination that has no meaning, with the reason."""
    first = inference.settings
    approximations = [name for kind in KINDS if kind.suits(inference.model) for name in kind.approximations]
    for key, value, valid in (
        ("phase1.approximation", first.approximation, approximations),
        ("phase2.weighting", second.weighting, inference.weightings),
    ):
        if value not in valid:
            raise InputError(
                f"{key} = {value!r} does not fit this model: {inference.why_no_others}. "
                f"Choose from: {', '.join(valid)}."
            )
    inference.check(second)
    if first.sampler != "approximate":
        if second.weighting == "multilevel":
            raise InputError(
                f"phase1.sampler = {first.sampler!r} cannot accept on the signed weights of 'multilevel'. Use 'bsf'."
            )
        if second.estimator != "is2" or second.thin != 1:
            raise InputError(
                f"phase1.sampler = {first.sampler!r} needs no correction: remove phase2.estimator and phase2.thin."
            )
    if first.sampler == "pm" and (first.inflation or first.tempering != 1):
        raise InputError("phase1.sampler = 'pm' has no approximation to inflate or temper. Remove those keys.")
    if second.estimator == "approximate" and not inference.has_gaussian_states:
        raise InputError(
            "phase2.estimator = 'approximate' draws from a Laplace approximation, which this model lacks. "
            "For approximate estimates, run `ismcmc phase1` and then `ismcmc summary`."
        )
    if second.smoother != "filter" and (reason := inference.why_no_density(second)):
        raise InputError(
            f"phase2.smoother = {second.smoother!r} needs a transition density, but {reason}. Use 'filter'."
        )
