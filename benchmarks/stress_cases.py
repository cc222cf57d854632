"""Random small models for the stress study. A case is plain data, and nothing here imports ismcmc."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

#: Each latent's parameters, with their kinds. The last four go with Gaussian data alone.
LATENTS = {
    "ar1": {"mu": "location", "rho": "correlation", "sigma": "sd"},
    "level": {"sd_level": "sd"},
    "ou_exact": {"mu": "location", "rate": "rate", "sigma": "sd"},
    "ou": {"mu": "location", "rate": "rate", "sigma": "sd"},
    "gbm": {"drift": "growth", "volatility": "volatility"},
    "trend": {"sd_level": "sd", "sd_slope": "sd"},
    "seasonal": {"sd_level": "sd", "sd_seasonal": "sd"},
    "arima": {"pacf_1": "correlation", "ma_1": "ma", "sigma": "sd"},
    "spline": {"sigma": "sd"},
}
_LATENT_SHARES = np.array([32, 23, 12, 5, 4, 5, 5, 10, 4]) / 100
SCALAR = ("ar1", "level", "ou_exact", "ou", "gbm")
_TIMED = ("ou_exact", "ou", "gbm", "spline")
FAMILIES = {
    "poisson": {},
    "binomial": {},
    "negative_binomial": {"dispersion": "dispersion"},
    "gamma": {"shape": "shape"},
    "gaussian": {"sd_obs": "sd"},
    "student_t": {"sd_obs": "scale", "df": "df"},
    "sv": {},
    "sv_t": {"df": "df"},
}
PERIOD, INITIAL_VARIANCE = 4, 100.0
VAGUENESS = ("tight", "ordinary", "vague", "absurd")
#: The true value's range, and the ordinary, vague and absurd priors. `scale` and `shape` keep a grid's peaks wide.
_KINDS = {
    "location": ((-1, 2), ["normal(0, 2)"], ["normal(0, 30)", "uniform(-50, 50)"], ["normal(0, 10000)"]),
    "growth": ((-0.03, 0.08), ["normal(0, 0.2)"], ["normal(0, 10)"], ["normal(0, 1000)"]),
    "correlation": (
        (-0.6, 0.97),
        ["beta(4, 2, -1, 1)", "uniform(0, 1)"],
        ["uniform(-1, 1)"],
        ["beta(0.7, 0.7, -1, 1)"],
    ),
    "ma": ((-0.8, 0.8), ["uniform(-1, 1)"], ["normal(0, 3)"], ["normal(0, 100)"]),
    "sd": (
        (0.1, 1.0),
        ["halfnormal(1)", "exponential(1)", "gamma(2, 2)"],
        ["halfcauchy(5)", "uniform(0, 20)", "lognormal(0, 2)", "halfnormal(30)"],
        ["uniform(0, 10000)", "halfcauchy(1000)", "loguniform(1e-8, 1e4)", "invgamma(0.001, 0.001)"],
    ),
    "volatility": ((0.1, 0.4), ["halfnormal(0.5)"], ["uniform(0, 10)"], ["halfnormal(1000)", "loguniform(1e-8, 1e4)"]),
    "rate": ((0.1, 1.0), ["gamma(2, 3)"], ["halfnormal(5)", "lognormal(0, 1.5)"], ["loguniform(1e-4, 1e3)"]),
    "dispersion": ((1, 10), ["gamma(2, 0.3)"], ["exponential(0.01)"], ["loguniform(1e-3, 1e6)", "gamma(0.01, 0.01)"]),
    "shape": ((0.7, 6), ["gamma(3, 1)"], ["uniform(0, 40)"], ["loguniform(1e-6, 40)"]),
    "scale": ((0.3, 0.6), ["uniform(0.2, 2)"], ["uniform(0.2, 30)"], ["loguniform(0.2, 1e6)"]),
    "df": ((2, 8), ["gamma(4, 0.5)"], ["gamma(2, 0.1)", "uniform(1, 100)"], ["loguniform(0.5, 1e4)"]),
}


class Case(NamedTuple):
    latent: str
    family: str
    parameters: dict[str, float | str]
    times: np.ndarray
    y: np.ndarray
    size: float  # the exposure or the trials
    traits: list[str]

    @property
    def groups(self) -> list[str]:
        return [self.latent, self.family, *self.traits]

    @property
    def quantities(self) -> list[str]:
        """Those of its answer."""
        state = "level" if "sd_level" in self.parameters or self.latent == "spline" else "state"
        free = [name for name, prior in self.parameters.items() if isinstance(prior, str)]
        return [*free, f"{state}[1]", f"{state}[{len(self.y)}]"]

    def model_arguments(self) -> dict[str, Any]:
        size = {"poisson": "exposure", "negative_binomial": "exposure", "binomial": "trials"}.get(self.family)
        data = {"t": self.times, "y": self.y, "u": np.full(len(self.y), self.size)}
        options = {"seasonal": {"period": PERIOD}, "arima": {"order": [1, 0, 1]}}.get(self.latent, {})
        latent = "structural" if "sd_level" in self.parameters else self.latent
        named = {"data": data, "y": "y", "time": "t", "latent": latent, "family": self.family}
        return named | {"parameters": self.parameters} | options | ({size: "u"} if size else {})


Step = Callable[[float], tuple[float, float, float]]


def scalar_dynamics(latent: str, p: dict[str, float]) -> tuple[float, float, Step]:
    """The first signal's mean and sd, and for a gap the a, c and s of x' = a x + c + N(0, s²)."""
    if latent == "level":
        return 0.0, INITIAL_VARIANCE**0.5, lambda gap: (1.0, 0.0, p["sd_level"])
    if latent == "gbm":
        slope = p["drift"] - p["volatility"] ** 2 / 2
        return slope, p["volatility"], lambda gap: (1.0, slope * gap, p["volatility"] * gap**0.5)
    if latent == "ar1":
        return (
            p["mu"],
            p["sigma"] / math.sqrt(1 - p["rho"] ** 2),
            lambda gap: (p["rho"], p["mu"] * (1 - p["rho"]), p["sigma"]),
        )
    spread = p["sigma"] / math.sqrt(2 * p["rate"])

    def step(gap: float) -> tuple[float, float, float]:
        decay = p["rate"] * gap
        return math.exp(-decay), -p["mu"] * math.expm1(-decay), spread * math.sqrt(-math.expm1(-2 * decay))

    return p["mu"], spread, step


def _signal(latent: str, truth: dict[str, float], times: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Only roughly of the model's law where that is wild, for real data are not of it either."""
    noise = rng.standard_normal(len(times))
    if latent == "arima":
        return truth["sigma"] * (noise + truth["ma_1"] * np.roll(noise, 1))
    if latent not in SCALAR:
        return 0.4 * noise.cumsum() + (latent == "seasonal") * np.sin(2 * np.pi * times / PERIOD)
    mean, sd, step = scalar_dynamics(latent, truth)
    signal = [mean + min(sd, 1) * noise[0]]
    for gap, shock in zip(np.diff(times), noise[1:], strict=True):
        a, c, s = step(gap)
        signal.append(a * signal[-1] + c + s * shock)
    return np.clip(signal, -3, 3)


def _observe(family: str, s: np.ndarray, u: float, p: dict[str, float], rng: np.random.Generator) -> np.ndarray:
    draw = {
        "poisson": lambda: rng.poisson(u * np.exp(s)),
        "binomial": lambda: rng.binomial(int(u), special.expit(s)),
        "negative_binomial": lambda: rng.poisson(rng.gamma(p["dispersion"], u * np.exp(s) / p["dispersion"])),
        "gamma": lambda: rng.gamma(p["shape"], np.exp(s) / p["shape"]),
        "gaussian": lambda: rng.normal(s, p["sd_obs"]),
        "student_t": lambda: s + p["sd_obs"] * rng.standard_t(p["df"], len(s)).clip(-12, 12),
        "sv": lambda: rng.normal(0, np.exp(s / 2)),
        "sv_t": lambda: np.exp(s / 2) * rng.standard_t(p["df"], len(s)),
    }
    return draw[family]().astype(float)


def _with_outliers(family: str, y: np.ndarray, size: float, rng: np.random.Generator) -> None:
    """One or two rows anywhere, or the last few together, which may as well be a shift."""
    rows = rng.choice(len(y), rng.integers(1, 3)) if rng.random() < 0.6 else -1 - np.arange(rng.integers(1, 4))
    if family in ("gaussian", "student_t"):
        y[rows] += rng.choice([-1, 1]) * rng.uniform(3, 7)
    elif family == "binomial":
        y[rows] = size * (y.mean() < size / 2)
    elif family in ("poisson", "negative_binomial"):
        y[rows] = np.round((np.median(y) + 1) * rng.uniform(4, 12))
    else:
        y[rows] = np.median(np.abs(y)) * rng.uniform(8, 25)


def _prior(kind: str, truth: float, vagueness: str, rng: np.random.Generator) -> str:
    if vagueness != "tight":
        return str(rng.choice(_KINDS[kind][VAGUENESS.index(vagueness)]))
    if kind == "correlation":
        return f"beta({100 * (1 + truth):.4g}, {100 * (1 - truth):.4g}, -1, 1)"
    if kind in ("location", "growth", "ma"):
        return f"normal({truth + rng.normal(0, 0.2):.3g}, 0.05)"
    return f"lognormal({math.log(truth) + rng.normal(0, 0.3):.3g}, 0.05)"


def random_case(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    latent = str(rng.choice(list(LATENTS), p=_LATENT_SHARES))
    family = str(rng.choice([*FAMILIES, "poisson", "student_t"])) if latent in SCALAR else "gaussian"
    kinds = LATENTS[latent] | FAMILIES[family]
    truth = {name: round(rng.uniform(*_KINDS[kind][0]), 3) for name, kind in kinds.items()}
    most_rows = 12 if latent in ("ou", "gbm") else 40  # each row costs them 256 steps
    rows, (gaps, outliers, sparse) = int(rng.integers(6, most_rows + 1)), rng.random(3) < (0.35, 0.35, 0.5)
    sparse = sparse and family in ("poisson", "binomial", "negative_binomial")

    times = np.arange(1.0, rows + 1)
    if gaps and latent in _TIMED:
        times[rng.integers(2, rows - 1) :] += rng.integers(5, 2.5 * most_rows)
    size = 1.0 if family != "binomial" or sparse else float(rng.integers(2, 30))
    size = float(rng.choice([0.2, 0.05, 0.01])) if sparse and family != "binomial" else size
    y = _observe(family, _signal(latent, truth, times, rng), size, truth, rng)
    if outliers:
        _with_outliers(family, y, size, rng)
    if gaps and latent not in _TIMED:
        y[(first := rng.integers(rows - 2)) : first + rng.integers(2, rows // 2 + 1)] = np.nan

    parameters: dict[str, float | str] = dict(truth)
    traits = [name for name, has in (("gaps", gaps), ("outliers", outliers), ("sparse", sparse)) if has]
    vagueness = str(rng.choice(VAGUENESS))
    for name in rng.choice(list(kinds), min(rng.integers(1, 3), len(kinds)), replace=False).tolist():
        parameters[name] = _prior(kinds[name], truth[name], vagueness, rng)
    return Case(latent, family, parameters, times, y, size, [f"{vagueness} priors", *traits])
