"""Turns the config's tables [components.NAME] into the terms of a `Sum`.

Here `given` has the names in [parameters], and `own` has the user's latents, by the `kind` that refers to each.
"""

import dataclasses
from collections.abc import Collection, Mapping

from ismcmc.base.errors import InputError, suggestion
from ismcmc.base.settings import ComponentSettings, ModelSettings, listed
from ismcmc.models.latents.autoregressions import Ar1, Arima
from ismcmc.models.latents.base import Latent
from ismcmc.models.latents.linear import LinearLatent
from ismcmc.models.latents.parts import Cycle, Harmonics, MovingCoefficient, Season, Trend, WhiteNoise
from ismcmc.models.latents.sums import Sum, Term

#: The built-in kinds of component. Each has the keys that it needs, with an example value for an error message.
KINDS: dict[str, dict[str, str]] = {
    "seasonal": {"period": "7"},
    "harmonics": {"period": "365.25", "harmonics": "3"},
    "cycle": {},
    "ar1": {},
    "arima": {"order": "[2, 0, 1]"},
    "coefficient": {"column": '"price"'},
    "level": {},
    "noise": {},
}


def _check_keys(key: str, settings: ComponentSettings, wanted: Mapping[str, str]) -> None:
    """Raise an `InputError` if the component lacks a key that its kind needs, or has one that it cannot use."""
    for name, value in dataclasses.asdict(settings).items():
        if value is None and name in wanted:
            raise InputError(f"{key}.{name} is missing. Add it, such as {name} = {wanted[name]}.")
        if value is not None and name not in ("kind", "series", *wanted):
            if settings.kind == "cycle":
                remedy = f"Give it as parameters.period_{key.partition('.')[2]}."
            else:
                remedy = "Remove it."
            raise InputError(f"{key}.{name} has no meaning for the kind {settings.kind!r}. {remedy}")


def _built_in(name: str, settings: ComponentSettings, given: Collection[str]) -> LinearLatent:
    """Return the part that a component of a built-in kind describes."""
    key = f"components.{name}"
    period = settings.period or 0
    count = settings.harmonics or 0
    match settings.kind:
        case "seasonal":
            if period % 1:
                raise InputError(f'{key}.period = {period:g} is no whole number of rows. Use kind = "harmonics".')
            return Season(int(period))
        case "harmonics":
            if period == 2 or 2 * count > period:
                raise InputError(f"{key} needs a period above 2, and at most half as many harmonics, {period // 2:g}.")
            return Harmonics(period, count)
        case "arima":
            if len(settings.order or ()) != 3:
                raise InputError(f"{key}.order must be [p, d, q], such as [2, 0, 1].")
            return Arima(ModelSettings(order=settings.order), ())
        case "ar1":
            return Ar1(ModelSettings(), ())
        case "coefficient":
            return MovingCoefficient(settings.column or "")
        case "level":
            has_slope = f"sd_slope_{name}" in given
            return Trend(has_slope=has_slope, is_damped=has_slope and f"rho_slope_{name}" in given)
    return Cycle() if settings.kind == "cycle" else WhiteNoise()


def _loadings(suffix: str, loaded: list[str], series: list[str], given: Collection[str]) -> dict[str, str | float]:
    """Return `Term.loadings`: 0 for a series that is not `loaded`, and the name of each loading that is given."""
    named = {name: f"loading_{name}{suffix}" for name in loaded if f"loading_{name}{suffix}" in given}
    return {name: 0.0 for name in series if name not in loaded} | named


def _term(
    name: str, settings: ComponentSettings, series: list[str], given: Collection[str], own: Mapping[str, Latent]
) -> Term:
    """Return a component as a term, whose further states and whose parameters have the suffix _NAME.

    A built-in part loses its `mu`, which is then 0.
    """
    key = f"components.{name}"
    is_own = settings.kind in own
    if not is_own and settings.kind not in KINDS:
        raise InputError(
            f"{key}.kind = {settings.kind!r} is unknown. {suggestion(settings.kind, KINDS)} "
            "Name your own as file.py:name."
        )
    _check_keys(key, settings, KINDS.get(settings.kind, {}))
    part = own[settings.kind] if is_own else _built_in(name, settings, given)
    if not isinstance(part, LinearLatent):
        raise InputError(
            f"{key}.kind: {settings.kind} is a {type(part).__name__}, and must be an ismcmc.LinearGaussian."
        )
    for unknown in set(listed(settings.series)) - set(series):
        raise InputError(f"{key}.series names {unknown!r}, which is not in data.y. {suggestion(unknown, series)}")
    states = [name, *(f"{state}_{name}" for state in part.states[1:])]
    names = {parameter: f"{parameter}_{name}" for parameter in part.domains if is_own or parameter != "mu"}
    return Term(part, states, names, _loadings(f"_{name}", listed(settings.series) or series, series, given))


def with_components(
    latent: Latent,
    settings: ModelSettings,
    components: Mapping[str, ComponentSettings],
    series: list[str],
    given: Collection[str],
    own: Mapping[str, Latent],
) -> Latent:
    """Return the `Sum` of the latent and its components, with each series' loadings.

    If there are no components and no loadings, a latent that has states is returned as it is.
    """
    loadings = _loadings("", series, series, set(given) - latent.domains.keys())
    if not components and not loadings and latent.states:
        return latent
    if not isinstance(latent, LinearLatent) or (isinstance(latent, Ar1) and "leverage" in latent.domains):
        raise InputError(
            f"Components and loadings need linear-Gaussian dynamics, which model.latent = {settings.latent!r} lacks"
            + (" under leverage." if isinstance(latent, Ar1) else ". Write them into the latent, or choose another.")
        )
    if isinstance(latent, Sum):
        latent_terms = latent.terms
    else:
        latent_terms = [Term(latent, latent.states, {name: name for name in latent.domains})]
    terms = [dataclasses.replace(term, loadings=loadings) for term in latent_terms]
    terms += [_term(name, keys, series, given, own) for name, keys in components.items()]
    total = Sum(terms, settings)
    if not total.states:
        raise InputError(
            "model.latent = 'none' needs a table [components.NAME]. For a regression with a fixed intercept, use "
            "'structural' with sd_level = 0."
        )
    if settings.initial_variance is not None and not len(total.start.states):
        raise InputError("model.initial_variance has no use, because every part starts stationary. Remove it.")
    total.optional = latent.optional
    total.generated = frozenset(total.domains.keys() - latent.domains.keys())
    return total
