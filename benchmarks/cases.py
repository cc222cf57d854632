"""The series that the benchmarks fit. Those that the project does not ship are simulated, in the image of a real one.

`python benchmarks/cases.py FOLDER` writes each as CASE/config.toml and CASE/data.csv.
"""

import argparse
import contextlib
import json
import tempfile
import tomllib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from measure import CONFIGS
from scipy.signal import lfilter
from scipy.special import expit

SV_ROWS = 5473


def ar1(rng: np.random.Generator, rows: int, mu: float, rho: float, sigma: float) -> np.ndarray:
    shocks = rng.normal(0, sigma, rows)
    shocks[0] /= (1 - rho**2) ** 0.5
    return mu + lfilter([1], [1, -rho], shocks)


def trend(rng: np.random.Generator, rows: int, first: float, sd_level: float, sd_slope: float = 0) -> np.ndarray:
    return first + np.cumsum(rng.normal(0, sd_level, rows) + np.cumsum(rng.normal(0, sd_slope, rows)))


def returns(rng: np.random.Generator, rows: int = SV_ROWS) -> pd.DataFrame:
    return pd.DataFrame({"log_return": rng.normal(0, np.exp(ar1(rng, rows, -0.19, 0.984, 0.17) / 2))})


def _negbin_trend(rng: np.random.Generator) -> tuple[pd.DataFrame, dict]:
    x = 3 + np.arange(200) / 100 + rng.normal(0, 0.3, 200)
    mean = np.exp(trend(rng, 200, 5, 0.1, 0.003) - 0.9 * x)
    priors = {"sd_level": "halfnormal(1)", "sd_slope": "halfnormal(0.1)", "dispersion": "halfnormal(10)"}
    return pd.DataFrame({"count": rng.negative_binomial(5, 5 / (5 + mean)), "x": x}), {
        "data": {"y": "count", "covariates": ["x"]},
        "model": {"latent": "structural", "family": "negative_binomial", "initial_variance": [10, 0.1]},
        "parameters": priors | {"beta_x": "normal(0, 10)"},
    }


def _gamma_level(rng: np.random.Generator) -> tuple[pd.DataFrame, dict]:
    x = ar1(rng, 153, 0, 0.8, 0.55)
    y = rng.gamma(3.5, np.exp(trend(rng, 153, 3.7, 0.03) + 0.65 * x) / 3.5)
    return pd.DataFrame({"y": np.where(rng.random(153) < 0.25, np.nan, y), "x": x}), {
        "data": {"y": "y", "covariates": ["x"]},
        "model": {"latent": "structural", "family": "gamma"},
        "parameters": {"sd_level": "halfnormal(0.2)", "shape": "gamma(2, 0.2)", "beta_x": "normal(0, 2)"},
    }


def _binomial_ar1(rng: np.random.Generator) -> tuple[pd.DataFrame, dict]:
    trials = rng.integers(1100, 2600, 192)
    return pd.DataFrame({"y": rng.binomial(trials, expit(ar1(rng, 192, -2.5, 0.2, 0.035))), "trials": trials}), {
        "data": {"y": "y", "trials": "trials"},
        "model": {"latent": "ar1", "family": "binomial"},
        "parameters": {"mu": "normal(0, 5)", "rho": "uniform(-0.95, 0.95)", "sigma": "halfnormal(1)"},
    }


def _gaussian_season(rng: np.random.Generator) -> tuple[pd.DataFrame, dict]:
    season = lfilter([1], np.ones(4), rng.normal(0, 0.026, 108)) + np.resize([0.13, 0.04, -0.15, -0.02], 108)
    return pd.DataFrame({"y": rng.normal(trend(rng, 108, 2.07, 0.005, 0.0012) + season, 0.016)}), {
        "data": {"y": "y"},
        "model": {"latent": "structural", "family": "gaussian", "period": 4},
        "parameters": dict.fromkeys(["sd_obs", "sd_level", "sd_slope", "sd_seasonal"], "halfnormal(1)"),
    }


def _shipped(name: str, table: pd.DataFrame | None = None) -> tuple[pd.DataFrame, dict]:
    """Its model, without its lengths."""
    config = tomllib.loads((CONFIGS / f"{name}.toml").read_text())
    sections = {key: config[key] for key in ("data", "model", "parameters")}
    if table is not None and sections["data"].get("time") not in table:
        del sections["data"]["time"]
    return pd.read_csv(CONFIGS / config["data"]["path"]) if table is None else table, sections


def write_cases(folder: Path, sp500: Path | None = None) -> Path:
    cases = {name: _shipped(name) for name in ("poisson_trend", "van_drivers", "gbm")}
    cases["sp500_sv"] = _shipped("sp500_sv", pd.read_csv(sp500) if sp500 else returns(np.random.default_rng(1)))
    for make in (_negbin_trend, _gamma_level, _binomial_ar1, _gaussian_season):
        cases[make.__name__[1:]] = make(np.random.default_rng(1))
    for name, (table, config) in cases.items():
        (folder / name).mkdir(parents=True, exist_ok=True)
        table.to_csv(folder / name / "data.csv", index=False)
        config["data"]["path"] = "data.csv"
        lines = [
            f"{section}.{key} = {json.dumps(value)}" for section in config for key, value in config[section].items()
        ]
        (folder / name / "config.toml").write_text("\n".join(lines) + "\n")
    return folder


def parser(description: str) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description)
    made.add_argument("--sp500", type=Path, metavar="CSV", help="the real returns (see docs/paper.md); else simulated")
    return made


@contextlib.contextmanager
def temporary_cases(sp500: Path | None) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield write_cases(Path(folder), sp500)


if __name__ == "__main__":
    (options := parser(__doc__)).add_argument("folder", type=Path)
    write_cases(**vars(options.parse_args()))
