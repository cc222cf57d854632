"""python filters.py FLU.csv FOLDER: times pypomp's particle filter, and leaves its London measles data in the folder.

It prints JSON. The flu model is vectorised by hand and uses pypomp's fast, approximate binomial, as its manual advises.
"""

import json
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp

FLU = {"contact": 3.05, "recovery": 1.08, "discharge": 0.457, "reported": 0.973}


def start(theta_, key, covars, t0):
    return {"S": 762.0, "I": 1.0, "B": 0.0}


@pypomp.vectorized
def step(X_, theta_, key, covars, t, dt):
    sizes = jnp.stack([X_["S"], X_["I"], X_["B"]])
    rates = jnp.stack(jnp.broadcast_arrays(theta_["contact"] * X_["I"] / 763, theta_["recovery"], theta_["discharge"]))
    moved = pypomp.random.fast_binomial(key, sizes, -jnp.expm1(-rates * dt))
    return {"S": X_["S"] - moved[0], "I": X_["I"] + moved[0] - moved[1], "B": X_["B"] + moved[1] - moved[2]}


def density(Y_, X_, theta_, covars, t):
    return jax.scipy.stats.poisson.logpmf(Y_["in_bed"], theta_["reported"] * X_["B"] + 1e-6)


def filtered(model, particles, runs):
    """The first run compiles."""
    seconds, logs = [], []
    for run in range(runs + 1):
        before = time.perf_counter()
        model.pfilter(J=particles, key=jax.random.key(run))
        logs.append(float(model.results()["logLik"].iloc[0]))
        seconds.append(time.perf_counter() - before)
    return {"particles": particles, "seconds": min(seconds[1:]), "logs": logs}


counts = pd.read_csv(sys.argv[1])[["in_bed"]].set_axis(np.arange(1.0, 15.0))
flu = pypomp.Pomp(counts, pypomp.PompParameters(FLU), ["S", "I", "B"], 0.0, start, step, dmeas=density, nstep=16)
flu_runs = [filtered(flu, particles, 3) for particles in (1024, 8192, 32768)]

theta = pypomp.models.UKMeasles.AK_mles()["London"].drop(["loglik", "loglik.sd", "delay"], errors="ignore")
theta = {"mu": 0.02, "alpha": 0.976} | {name: float(value) for name, value in theta.items()}
london = pypomp.models.UKMeasles.pomp("London", pypomp.PompParameters(theta), model="001", clean=True)
london.ys = london.ys.fillna(76)  # this copy has lost the week of 26 August 1955, which He, Ionides and King had
table = london.ys.assign(
    **{c: np.interp(london.ys.index, london.covars.index, london.covars[c]) for c in ("pop", "birthrate")}
)
table.rename_axis("time").to_csv(Path(sys.argv[2], "london.csv"))
best = min(flu_runs, key=lambda found: found["seconds"] / found["particles"])
print(json.dumps({"flu": best, "flu_theta": FLU, "measles": filtered(london, 5000, 2), "theta": theta}))
