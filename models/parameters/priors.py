"""Priors, written as calls such as `normal(0, 1)`. The text is parsed and never run."""

import ast
import contextlib
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ismcmc.base.errors import InputError, suggestion
from ismcmc.compiler.decorators import Kernel, entry
from ismcmc.compiler.views import Floats
from ismcmc.kernels.special import HALF_LOG_2PI

# The draws of its sd over which `Prior.density` averages a normal density. More would be more accurate, and slower.
_SD_DRAWS = 2000


# The kernels of the priors. Each is a log density in x, up to a constant, and c is `Prior.constants`.


@entry
def _flat(x: float, c: Floats) -> float:
    return 0.0


@entry
def _normal(x: float, c: Floats) -> float:
    """The normal kernel, with c = (mean, sd)."""
    return -0.5 * ((x - c[0]) / c[1]) ** 2


@entry
def _student(x: float, c: Floats) -> float:
    """Student's t kernel, with c = (df, location, scale)."""
    return -0.5 * (c[0] + 1) * math.log1p(((x - c[1]) / c[2]) ** 2 / c[0])


@entry
def _power_exponential(x: float, c: Floats) -> float:
    """The log of x^c₀ exp(−c₁ x − c₂ / x), which covers the gamma, inverse gamma and log-uniform priors."""
    return c[0] * math.log(x) - c[1] * x - c[2] / x


@entry
def _beta(x: float, c: Floats) -> float:
    """The beta kernel on an interval, with c = (a, b, low, high)."""
    return (c[0] - 1) * math.log(x - c[2]) + (c[1] - 1) * math.log(c[3] - x)


@entry
def _lognormal(x: float, c: Floats) -> float:
    """The log-normal kernel, with c = (meanlog, sdlog)."""
    return -0.5 * ((math.log(x) - c[0]) / c[1]) ** 2 - math.log(x)


@dataclass(frozen=True)
class Prior:
    """The prior of one parameter. Its log density on (low, high) is `kernel(x, constants) + log_normaliser`."""

    kernel: Kernel
    constants: tuple[float, ...]
    log_normaliser: float
    low: float
    high: float
    draw: Callable[[np.random.Generator, int], np.ndarray]  # draw(rng, n) returns n independent draws
    normal: "Normal | None" = None  # set for an untruncated normal prior, under which a coefficient can be integrated

    def density(self, points: np.ndarray) -> np.ndarray:
        """(point,): the density at each point. If the sd is a parameter, it is a Monte Carlo average over that sd."""
        if self.normal and self.normal.sd_prior:
            sds = self.normal.sd_prior.draw(np.random.default_rng(0), _SD_DRAWS)[:, None] + 1e-100  # never 0
            return (np.exp(-0.5 * ((points - self.normal.mean) / sds) ** 2 - HALF_LOG_2PI) / sds).mean(axis=0)
        constants = np.array(self.constants, float)
        logs = [self.kernel(float(x), constants) if self.low < x < self.high else -math.inf for x in points]
        return np.exp(np.array(logs) + self.log_normaliser)


class Normal(NamedTuple):
    """The mean and the sd of a normal prior.

    Where the sd is itself a parameter, the prior's `kernel` is flat, and `phase1.scale` adds the terms in x and the sd.
    """

    mean: float
    sd: float | str  # a number, or the name of the parameter that is the sd
    sd_prior: Prior | None = None  # the prior of that parameter


def _uniform(low: float, high: float) -> Prior:
    return Prior(_flat, (), -math.log(high - low), low, high, lambda rng, n: rng.uniform(low, high, n))


def _loguniform(low: float, high: float) -> Prior:
    if low <= 0:
        raise InputError("low must be above 0")
    start = math.log(low)
    span = math.log(high / low)
    return Prior(
        _power_exponential,
        (-1, 0, 0),
        -math.log(span),
        low,
        high,
        lambda rng, n: np.exp(start + span * rng.random(n)),
    )


def _truncnormal(mean: float, sd: float, low: float, high: float) -> Prior:
    from scipy.special import log_ndtr, ndtri_exp

    # In the upper tail Φ rounds to 1, so an interval there is mirrored into the lower tail. `below` and `above` are
    # log Φ at its two ends, and draws come from inverting Φ.
    side = -1 if low > mean else 1
    below, above = sorted(float(log_ndtr(side * (end - mean) / sd)) for end in (low, high))
    if not below < above:
        raise InputError("the interval from low to high holds no probability")
    log_mass = above + math.log1p(-math.exp(below - above))

    def draw(rng: np.random.Generator, n: int) -> np.ndarray:
        return mean + side * sd * ndtri_exp(np.logaddexp(below, log_mass + np.log(rng.random(n))))

    return Prior(_normal, (mean, sd), -math.log(sd) - HALF_LOG_2PI - log_mass, low, high, draw)


def _normal_prior(mean: float, sd: float) -> Prior:
    normaliser = -math.log(sd) - HALF_LOG_2PI
    return Prior(
        _normal, (mean, sd), normaliser, -math.inf, math.inf, lambda rng, n: rng.normal(mean, sd, n), Normal(mean, sd)
    )


def _with_free_sd(mean: float, name: str, given: Mapping[str, str | float]) -> Prior:
    """Return the prior N(mean, sd²), where the sd is the parameter `name`, which may be free or fixed."""
    if name not in given:
        raise InputError(f'its sd is a parameter, so give that a prior, such as {name} = "halfnormal(1)"')
    sd = given[name]
    if not isinstance(sd, str):
        if not sd > 0:
            raise InputError(f"{name} must be above 0")
        return _normal_prior(mean, sd)
    if sd_name(sd):
        raise InputError(f"{name} is an sd, and needs a prior above 0")
    sd_prior = parse_prior(sd, f"parameters.{name}")

    def draw(rng: np.random.Generator, n: int) -> np.ndarray:
        return mean + sd_prior.draw(rng, n) * rng.standard_normal(n)

    return Prior(_flat, (), -HALF_LOG_2PI, -math.inf, math.inf, draw, Normal(mean, name, sd_prior))


def _student_t(df: float, location: float, scale: float) -> Prior:
    normaliser = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - 0.5 * math.log(df * math.pi) - math.log(scale)

    def draw(rng: np.random.Generator, n: int) -> np.ndarray:
        return location + scale * rng.standard_t(df, n)

    return Prior(_student, (df, location, scale), normaliser, -math.inf, math.inf, draw)


def _folded(whole: Prior) -> Prior:
    """Return the law of |x|, for a prior that is symmetric about 0."""
    normaliser = whole.log_normaliser + math.log(2)
    return Prior(whole.kernel, whole.constants, normaliser, 0, math.inf, lambda rng, n: abs(whole.draw(rng, n)))


def _gamma(shape: float, rate: float) -> Prior:
    normaliser = shape * math.log(rate) - math.lgamma(shape)
    return Prior(
        _power_exponential,
        (shape - 1, rate, 0),
        normaliser,
        0,
        math.inf,
        lambda rng, n: rng.gamma(shape, 1 / rate, n),
    )


def _invgamma(shape: float, scale: float) -> Prior:
    inverse = _gamma(shape, scale)

    def draw(rng: np.random.Generator, n: int) -> np.ndarray:
        return 1 / np.maximum(inverse.draw(rng, n), 1e-300)

    return Prior(_power_exponential, (-shape - 1, 0, scale), inverse.log_normaliser, 0, math.inf, draw)


def _beta_prior(a: float, b: float, low: float = 0, high: float = 1) -> Prior:
    normaliser = math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b) - (a + b - 1) * math.log(high - low)
    return Prior(_beta, (a, b, low, high), normaliser, low, high, lambda rng, n: low + (high - low) * rng.beta(a, b, n))


def _lognormal_prior(meanlog: float, sdlog: float) -> Prior:
    normaliser = -math.log(sdlog) - HALF_LOG_2PI
    return Prior(_lognormal, (meanlog, sdlog), normaliser, 0, math.inf, lambda rng, n: rng.lognormal(meanlog, sdlog, n))


#: The priors by name. The arguments of each function are those that a user writes, so their names are released.
PRIORS: dict[str, Callable[..., Prior]] = {
    "uniform": _uniform,
    "normal": _normal_prior,
    "halfnormal": lambda sd: _folded(_normal_prior(0, sd)),
    "truncnormal": _truncnormal,
    "gamma": _gamma,
    "invgamma": _invgamma,
    "exponential": lambda rate: _gamma(1, rate),
    "beta": _beta_prior,
    "lognormal": _lognormal_prior,
    "loguniform": _loguniform,
    "student_t": _student_t,
    "halfstudent_t": lambda df, scale: _folded(_student_t(df, 0, scale)),
    "cauchy": lambda location, scale: _student_t(1, location, scale),
    "halfcauchy": lambda scale: _folded(_student_t(1, 0, scale)),
}
_POSITIVE_ARGUMENTS = {"sd", "sdlog", "scale", "shape", "rate", "df", "a", "b"}


def _number(node: ast.expr, may_be_named: bool) -> float | str:
    """Return an argument of a prior as a number or, where that is allowed, as the name of a parameter."""
    text = ast.unparse(node)
    try:
        return float(text)
    except ValueError:
        if may_be_named and isinstance(node, ast.Name):
            return text
        raise InputError(f"{text} is not a number") from None


def _read_call(text: str) -> tuple[str, dict[str, Any]]:
    """Return the name of the prior in `text`, and all its arguments by name, with their defaults filled in."""
    try:
        call = ast.parse(text.strip(), mode="eval").body
        ast.unparse(call)  # fails here, and not in `_number`, if it is nested too deep
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        call = None
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        raise InputError('write a prior such as "normal(0, 1)", or a number without quotes')
    name = call.func.id
    if name not in PRIORS:
        raise InputError(f"there is no prior {name!r}. {suggestion(name, PRIORS)}")
    signature = inspect.signature(PRIORS[name])
    try:
        bound = signature.bind(*call.args, **{str(keyword.arg): keyword.value for keyword in call.keywords})
    except TypeError:
        raise InputError(f"write {name}({', '.join(signature.parameters)})") from None
    for argument, node in bound.arguments.items():
        bound.arguments[argument] = _number(node, may_be_named=(name == "normal" and argument == "sd"))
    bound.apply_defaults()
    return name, bound.arguments


def sd_name(text: str | float) -> str | None:
    """Return the name of the parameter that is this prior's sd, as "tau" for "normal(0, tau)". Otherwise None."""
    with contextlib.suppress(InputError):
        _, arguments = _read_call(str(text))
        sd = arguments.get("sd")
        return sd if isinstance(sd, str) else None
    return None


def _check_arguments(name: str, arguments: Mapping[str, Any]) -> None:
    for argument, value in arguments.items():
        may_be_infinite = name == "truncnormal" and argument in ("low", "high") and not math.isnan(value)
        if not (math.isfinite(value) or may_be_infinite):
            raise InputError(f"{argument} must be finite, so that the prior is proper")
        if argument in _POSITIVE_ARGUMENTS and value <= 0:
            raise InputError(f"{argument} must be above 0")
    if "low" in arguments and not arguments["low"] < arguments["high"]:
        raise InputError("low must be below high")


def parse_prior(text: str, place: str, given: Mapping[str, str | float] | None = None) -> Prior:
    """Return the prior that `text` describes, or raise an `InputError` that names the config's key, `place`.

    `given` has the model's other parameters, one of which may be the sd of a normal prior.
    """
    try:
        name, arguments = _read_call(text)
        if isinstance(arguments.get("sd"), str) and math.isfinite(arguments["mean"]):
            return _with_free_sd(arguments["mean"], arguments["sd"], given or {})
        _check_arguments(name, arguments)
        return PRIORS[name](**arguments)
    except (InputError, OverflowError) as error:
        raise InputError(f'{place} = "{text[:120]}": {error}') from None


def canonical(text: str) -> str:
    """Return the one standard spelling of a prior, so that two configs do not differ merely by spacing."""
    name, arguments = _read_call(text)
    words = (value if isinstance(value, str) else repr(float(value)).removesuffix(".0") for value in arguments.values())
    return f"{name}({', '.join(words)})"


def unconstrained(priors: Iterable[Prior], theta: np.ndarray) -> np.ndarray:
    """(…, parameter): z for each θ. It is not finite outside the priors' support.

    z = θ                             with no bound
    z = log(θ − low)                  with a lower bound alone
    z = log(high − θ)                 with an upper bound alone
    z = log((θ − low) / (high − θ))   with both
    """
    low, high = np.array([(prior.low, prior.high) for prior in priors], float).reshape(-1, 2).T
    has_low = np.isfinite(low)
    has_high = np.isfinite(high)
    with np.errstate(all="ignore"):
        above = np.log(theta - low)
        below = np.log(high - theta)
        z = np.select([has_low & has_high, has_low, has_high], [above - below, above, below], theta)
    return np.ascontiguousarray(z)
