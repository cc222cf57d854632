"""The one place where a kind of inference is chosen, and where settings are checked against it."""

from ismcmc.base.errors import InputError
from ismcmc.base.settings import Phase1Settings, Phase2Settings
from ismcmc.inference.interfaces import Anchor, Inference, Suitability
from ismcmc.inference.kinds.coarse import Coarse
from ismcmc.inference.kinds.deterministic import Deterministic
from ismcmc.inference.kinds.extended import Extended
from ismcmc.inference.kinds.laplace import Laplace
from ismcmc.inference.kinds.leverage import Leverage
from ismcmc.inference.kinds.own import Own
from ismcmc.models.posterior import Posterior

#: The first that suits a model and is preferred for it is its default.
KINDS: tuple[type[Inference], ...] = (Laplace, Leverage, Deterministic, Extended, Coarse, Own)


def kind_of(settings: Phase1Settings) -> type[Inference]:
    """The first kind that has this approximation. The settings must be resolved, as those in a store are."""
    return next(kind for kind in KINDS if settings.approximation in kind.traits.approximations)


def closer_approximation(settings: Phase1Settings) -> str | None:
    """Another value of phase1.approximation that is closer to the likelihood, if its kind has one."""
    closest = kind_of(settings).traits.approximations[0]
    return None if closest == settings.approximation else closest


def inference_for(model: Posterior, settings: Phase1Settings, anchor: Anchor | None = None) -> Inference:
    """The inference for a model: of the kind that has the approximation in `settings`, if that suits it.

    Otherwise it is of the model's default kind, and `check_settings` refuses an approximation that does not fit.
    """
    suited = [kind for kind in KINDS if kind.suits(model)]
    default = next(kind for kind in suited if kind.is_preferred(model))
    kind = next((kind for kind in suited if settings.approximation in kind.traits.approximations), default)
    return kind(model, settings, anchor or Anchor(precise=model.has_noiseless_series))  # type: ignore[call-arg]


def check_settings(inference: Suitability, phase2: Phase2Settings) -> None:
    """Raise an `InputError`, with the reason, if the settings of the two phases do not fit the model or each other."""
    phase1 = inference.settings
    approximations = [name for kind in KINDS if kind.suits(inference.model) for name in kind.traits.approximations]
    for key, value, valid in (
        ("phase1.approximation", phase1.approximation, approximations),
        ("phase2.weighting", phase2.weighting, inference.weightings),
    ):
        if value not in valid:
            raise InputError(
                f"{key} = {value!r} does not fit this model: {inference.traits.why_no_others}. "
                f"Choose from: {', '.join(valid)}."
            )
    inference.check(phase2)
    if phase1.sampler != "approximate":
        if phase2.weighting == "multilevel":
            raise InputError(
                f"phase1.sampler = {phase1.sampler!r} cannot accept on the signed weights of 'multilevel'. Use 'bsf'."
            )
        if phase2.estimator != "is2" or phase2.thin != 1:
            raise InputError(
                f"phase1.sampler = {phase1.sampler!r} needs no correction: remove phase2.estimator and phase2.thin."
            )
    if phase1.sampler == "pm" and (phase1.inflation or phase1.tempering != 1):
        raise InputError("phase1.sampler = 'pm' has no approximation to inflate or temper. Remove those keys.")
    if phase2.estimator == "approximate" and not inference.traits.has_gaussian_states:
        raise InputError(
            "phase2.estimator = 'approximate' draws from a Laplace approximation, which this model lacks. "
            "For approximate estimates, run `ismcmc phase1` and then `ismcmc summary`."
        )
    if phase2.smoother != "filter" and (reason := inference.why_no_density(phase2)):
        raise InputError(
            f"phase2.smoother = {phase2.smoother!r} needs a transition density, but {reason}. Use 'filter'."
        )
