"""Random Gaussian models with 3 to 40 parameters, for the stress study's second tier. Nothing here imports ismcmc."""

from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

KINDS = ("factors", "arma", "cycles", "small sds", "regression")
_KIND_SHARES = (0.25, 0.2, 0.15, 0.15, 0.25)
_SD_PRIORS = {
    "ordinary": ["halfnormal(1)", "exponential(1)", "gamma(2, 2)"],
    "vague": ["halfcauchy(5)", "uniform(0, 20)", "lognormal(0, 2)", "invgamma(0.001, 0.001)", "loguniform(1e-6, 1e3)"],
}
_MOST_PARAMETERS = 40


class LargeCase(NamedTuple):
    kind: str
    arguments: dict[str, Any]  # of `ismcmc.Model`, but for the parameters
    parameters: dict[str, float | str]
    truth: dict[str, float]
    traits: list[str]
    #: For each factor, the loadings whose signs can all change without changing the likelihood.
    reflections: tuple[list[str], ...] = ()

    def model_arguments(self) -> dict[str, Any]:
        return self.arguments | {"family": "gaussian", "parameters": self.parameters}

    @property
    def groups(self) -> list[str]:
        return [self.kind, *self.traits]

    @property
    def quantities(self) -> list[str]:
        """Those of its answer: the free parameters."""
        return [name for name, prior in self.parameters.items() if isinstance(prior, str)]


def ar_coefficients(pacf: np.ndarray) -> np.ndarray:
    """By the Durbin-Levinson recursion, along the first axis."""
    coefficients = pacf[:0]
    for last in pacf:
        coefficients = np.concatenate([coefficients - last * coefficients[::-1], [last]])
    return coefficients


def _arma_series(rng: np.random.Generator, rows: int, ar: Any, ma: Any = ()) -> np.ndarray:
    return lfilter([1, *ma], [1, *-np.asarray(ar)], rng.standard_normal(rows + 200))[200:]


def _factors(rng: np.random.Generator, rows: int, sd_prior: str, is_vague: bool) -> LargeCase:
    """The loadings are lower triangular, so only their signs are not identified."""
    count = rng.choice([1, 2, 3], p=[0.45, 0.4, 0.15])
    has_own_noise = rng.random() < 0.3
    most_series = min((_MOST_PARAMETERS - 1) // (count + has_own_noise), 12)
    series = [f"y{i}" for i in range(rng.integers(2 * count + 1, most_series + 1))]
    signs = str(rng.choice(["symmetric", "nearly symmetric", "fixed"], p=[0.35, 0.45, 0.2]))
    spread = 10 if is_vague else 1

    parameters: dict[str, float | str] = {"mu": 0}
    truth, components, reflections = {}, {}, []
    y = np.zeros((len(series), rows))
    for factor, suffix in enumerate(["", "_g", "_h"][:count]):
        truth[f"rho{suffix}"] = rng.uniform(-0.3, 0.95)
        parameters |= {f"sigma{suffix}": 1, f"rho{suffix}": "uniform(-1, 1)"}
        names = [f"loading_{name}{suffix}" for name in series[factor:]]
        loadings = np.append(rng.uniform(0.5, 1.2), rng.normal(0, 0.7, len(names) - 1))
        truth |= dict(zip(names, loadings, strict=True))
        parameters |= dict.fromkeys(names, f"normal(0, {spread})")
        if signs == "nearly symmetric":
            parameters[names[0]] = f"normal({rng.uniform(0.2, 2):.2f}, 1)"
        elif signs == "fixed":
            parameters[names[0]] = "normal(1, 0.3)"
        if factor:
            components[suffix[1:]] = {"kind": "ar1", "series": series[factor:]}
        reflections.append(names)
        y[factor:] += np.outer(loadings, _arma_series(rng, rows, [truth[f"rho{suffix}"]]))

    noises = [f"sd_obs_{name}" for name in series] if has_own_noise else ["sd_obs"]
    truth |= {name: rng.uniform(0.3, 1) for name in noises}
    parameters |= dict.fromkeys(noises, sd_prior)
    y += np.array([truth[name] for name in noises])[:, None] * rng.standard_normal(y.shape)
    arguments = {"data": dict(zip(series, y, strict=True)), "y": series, "latent": "ar1", "components": components}
    return LargeCase("factors", arguments, parameters, truth, [f"{signs} signs"], tuple(reflections))


def _arma(rng: np.random.Generator, rows: int, sd_prior: str, is_vague: bool) -> LargeCase:
    p, q = rng.integers(1, 4, 2).tolist()
    pacf, ma = rng.uniform(-0.8, 0.8, p), -ar_coefficients(rng.uniform(-0.7, 0.7, q))
    ma_prior = "normal(0, 3)" if is_vague else str(rng.choice(["normal(0, 1)", "uniform(-1.5, 1.5)"]))
    truth = {f"pacf_{k + 1}": pacf[k] for k in range(p)} | {f"ma_{k + 1}": ma[k] for k in range(q)}
    parameters: dict[str, float | str] = {name: "uniform(-1, 1)" if "pacf" in name else ma_prior for name in truth}
    truth["sigma"] = rng.uniform(0.5, 1.5)
    parameters |= {"sigma": sd_prior, "sd_obs": float(rng.choice([0, 0.2]))}
    y = truth["sigma"] * _arma_series(rng, rows, ar_coefficients(pacf), ma)
    y += parameters["sd_obs"] * rng.standard_normal(rows)
    arguments = {"data": {"y": y}, "y": "y", "latent": "arima", "order": [p, 0, q]}
    return LargeCase("arma", arguments, parameters, truth, [])


def _cycles(rng: np.random.Generator, rows: int, sd_prior: str, is_vague: bool) -> LargeCase:
    """Two cycles have overlapping priors, so that they can change places."""
    truth = {"sd_level": rng.uniform(0.02, 0.2), "sd_obs": rng.uniform(0.2, 0.8)}
    parameters: dict[str, float | str] = dict.fromkeys(truth, sd_prior)
    y = truth["sd_level"] * rng.standard_normal(rows).cumsum() + truth["sd_obs"] * rng.standard_normal(rows)
    ranges = {"c": (3, 30)} if rng.random() < 0.6 else {"c": (3, 20), "d": (6, 50)}
    for name, (low, high) in ranges.items():
        period, rho, sd = rng.uniform(low + 1, 0.7 * high), rng.uniform(0.8, 0.99), rng.uniform(0.1, 0.5)
        truth |= {f"period_{name}": period, f"rho_{name}": rho, f"sd_{name}": sd}
        parameters |= {f"period_{name}": f"uniform({low}, {high})", f"rho_{name}": "beta(3, 1)", f"sd_{name}": sd_prior}
        shocks = sd * (rng.standard_normal((rows + 200, 2)) @ [1, 1j])
        y += lfilter([1], [1, -rho * np.exp(2j * np.pi / period)], shocks)[200:].real
    components = {name: {"kind": "cycle"} for name in ranges}
    arguments = {"data": {"y": y}, "y": "y", "latent": "structural", "components": components}
    return LargeCase("cycles", arguments, parameters, truth, [])


def _small_sds(rng: np.random.Generator, rows: int, sd_prior: str, is_vague: bool) -> LargeCase:
    """A level, a slope and moving coefficients, most of which hardly move."""
    columns = {f"x{i}": rng.standard_normal(rows) for i in range(rng.integers(0, 8))}
    scales = {"sd_level": 0.3, "sd_slope": 0.02} | {f"sd_b{name}": 0.1 for name in columns}
    truth = {name: scale * (rng.uniform(0.2, 1) if rng.random() < 0.35 else 0.01) for name, scale in scales.items()}
    walks = {name: sd * rng.standard_normal(rows).cumsum() for name, sd in truth.items()}
    truth["sd_obs"] = rng.uniform(0.05, 0.6)
    y = walks["sd_level"] + walks["sd_slope"].cumsum() + truth["sd_obs"] * rng.standard_normal(rows)
    for name, x in columns.items():
        y += (rng.normal() + walks[f"sd_b{name}"]) * x
    components = {f"b{name}": {"kind": "coefficient", "column": name} for name in columns}
    arguments = {"data": {"y": y} | columns, "y": "y", "latent": "structural", "components": components}
    return LargeCase("small sds", arguments, dict.fromkeys(truth, sd_prior), truth, [])


def _regression(rng: np.random.Generator, rows: int, sd_prior: str, is_vague: bool) -> LargeCase:
    """Correlated covariates, few of which matter. Heavy-tailed priors keep their coefficients in the chain."""
    count = int(rng.integers(1, min(_MOST_PARAMETERS - 3, rows // 3) + 1))
    shared = rng.choice([0, 0.5, 0.9])
    x = shared**0.5 * rng.standard_normal(rows) + (1 - shared) ** 0.5 * rng.standard_normal((count, rows))
    betas = np.where(rng.random(count) < 0.3, rng.normal(0, 0.7, count), 0.0)
    prior = "cauchy(0, 100)" if is_vague else str(rng.choice(["cauchy(0, 0.05)", "student_t(3, 0, 0.3)"]))
    truth = {"rho": rng.uniform(0.3, 0.95), "sigma": rng.uniform(0.1, 0.6), "sd_obs": rng.uniform(0.2, 0.8)}
    y = betas @ x + truth["sigma"] * _arma_series(rng, rows, [truth["rho"]])
    y += truth["sd_obs"] * rng.standard_normal(rows)
    columns = {f"x{i}": x[i] for i in range(count)}
    truth |= {f"beta_x{i}": betas[i] for i in range(count)}
    parameters: dict[str, float | str] = {"mu": 0, "rho": "uniform(-1, 1)", "sigma": sd_prior, "sd_obs": sd_prior}
    parameters |= {f"beta_{name}": prior for name in columns}
    arguments = {"data": {"y": y} | columns, "y": "y", "covariates": list(columns), "latent": "ar1"}
    return LargeCase("regression", arguments, parameters, truth, [])


def random_large_case(seed: int) -> LargeCase:
    rng = np.random.default_rng([2, seed])
    make = (_factors, _arma, _cycles, _small_sds, _regression)[rng.choice(len(KINDS), p=_KIND_SHARES)]
    rows = round(np.exp(rng.uniform(np.log(50), np.log(500))))
    vagueness = "vague" if rng.random() < 0.4 else "ordinary"
    case = make(rng, rows, str(rng.choice(_SD_PRIORS[vagueness])), vagueness == "vague")
    size = len(case.quantities)
    sizes = "3 to 9" if size < 10 else "10 to 19" if size < 20 else "20 to 40"
    return case._replace(traits=[f"{vagueness} priors", f"{sizes} parameters", *case.traits])
