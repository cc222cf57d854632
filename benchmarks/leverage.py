"""Stochastic volatility with leverage and a regression in the mean, beside stochvol, with and without a crash."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import Process, print_table, rscript, run

ROWS, CRASH = 1500, -20.0  # the return of one day, in percent
SHOWN = ("mu", "rho", "sigma", "leverage", "beta_x")
CONFIG = """
[data]
path = "data.csv"
y = "y"
mean_covariates = "x"
[model]
latent = "ar1"
family = "sv"
[parameters]
mu = "normal(0, 10)"
rho = "beta(5, 1.5, -1, 1)"
sigma = "halfnormal(1)"
leverage = "beta(4, 4, -1, 1)"
mean = "normal(0, 1)"
beta_x = "normal(0, 1)"
"""


def returns() -> pd.DataFrame:
    rng, h = np.random.default_rng(1), np.zeros(ROWS + 1)
    x, u, other = rng.normal(size=(3, ROWS))
    for t in range(ROWS):
        h[t + 1] = 0.96 * h[t] + 0.2 * (-0.6 * u[t] + 0.8 * other[t])
    return pd.DataFrame({"y": 0.03 + 0.2 * x + np.exp(h[:-1] / 2) * u, "x": x})


def row(title: str, process: Process, field: str = "mean") -> list[str]:
    rows = [process.result["estimates"][name] for name in SHOWN]
    rate = f"{min(found['ess'] for found in rows) / process.seconds:,.0f}" if field == "mean" else ""
    return [title, *(f"{found[field]:.4f} ± {found['mcse']:.4f}" for found in rows), rate]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        config, data, table = Path(folder, "config.toml"), Path(folder, "data.csv"), returns()
        config.write_text(CONFIG)
        for title in ("calm", "with a crash"):
            table.to_csv(data, index=False)
            run(config, {"phase1.iterations": 100})  # compiles
            ours = run(config, {"phase1.target_ess": 20_000})
            rows = [row("ismcmc", ours), row("ismcmc, uncorrected", ours, "approx_mean")]
            rows.append(row("stochvol, corrected", rscript("leverage.R", data, 20_000, "TRUE")))
            rows.append(row("stochvol, its default", rscript("leverage.R", data, 20_000, "FALSE")))
            print_table([title, *SHOWN, "least ESS a second"], rows)
            table.loc[ROWS // 2, "y"] = CRASH


if __name__ == "__main__":
    main()
