"""NumPyro's NUTS on a model of `components.py`: python nuts.py DATA PERIOD:HARMONICS,… WARMUP DRAWS. It prints JSON.

Every walk is non-centred and summed by a scan, which on a CPU is five times faster than `cumsum`.
Harmonics are walks seen from a turning frame.
"""

import json
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import summary
from numpyro.infer import MCMC, NUTS, init_to_median

table = np.genfromtxt(sys.argv[1], delimiter=",", names=True)
seasons = [(float(period), int(count)) for period, count in (part.split(":") for part in sys.argv[2].split(","))]
covariates = np.column_stack([table[name] for name in table.dtype.names if name.startswith("x")])
rows = len(table)


def walks(name: str, scale: float, start_sd: float, count: int) -> jax.Array:
    sd = numpyro.sample(f"sd_{name}", dist.HalfNormal(scale))
    first = numpyro.sample(f"_first_{name}", dist.Normal(0, start_sd).expand([1, count]))
    steps = numpyro.sample(f"_steps_{name}", dist.Normal().expand([rows - 1, count]))
    return jax.lax.scan(lambda total, step: (total + step,) * 2, jnp.zeros(count), jnp.vstack([first, sd * steps]))[1]


def with_ends(name: str, state: jax.Array) -> jax.Array:
    numpyro.deterministic(f"{name}[1]", state[0])
    numpyro.deterministic(f"{name}[{rows}]", state[-1])
    return state


def model() -> None:
    signal = with_ends("level", walks("level", 0.05, 10, 1)[:, 0])
    signal += covariates @ numpyro.sample("beta", dist.Normal().expand([covariates.shape[1]]))
    for index, (period, count) in enumerate(seasons):
        angles = 2 * np.pi / period * np.outer(np.arange(rows), np.arange(1, count + 1))
        frame = np.hstack([np.cos(angles), np.sin(angles)])
        signal += with_ends(f"season{index}", (frame * walks(f"season{index}", 0.01, 1, 2 * count)).sum(axis=1))
    if "price" in table.dtype.names:
        signal += table["price"] * with_ends("effect", walks("effect", 0.05, 1, 1)[:, 0])
    numpyro.sample("y", dist.Poisson(jnp.exp(signal)), obs=table["y"])


def chain(index: int) -> dict[str, np.ndarray]:
    """Each has a process and a core."""
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, [cores[index % len(cores)]])
    lengths = {"num_warmup": int(sys.argv[3]), "num_samples": int(sys.argv[4])}
    sampler = MCMC(NUTS(model, init_strategy=init_to_median), progress_bar=False, **lengths)
    sampler.run(jax.random.PRNGKey(index))
    return {name: np.array(draws) for name, draws in sampler.get_samples().items() if not name.startswith("_")}


with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
    chains = list(pool.map(chain, range(2)))
found = summary({name: np.array([draws[name] for draws in chains]) for name in chains[0]})
estimates = {}
for name, row in found.items():
    names = [name] if not np.ndim(row["mean"]) else [f"beta_x{j}" for j in range(len(row["mean"]))]
    for one, mean, sd, ess in zip(names, *(np.atleast_1d(row[key]) for key in ("mean", "std", "n_eff")), strict=True):
        estimates[one] = {"mean": float(mean), "ess": float(ess), "mcse": float(sd / np.sqrt(ess))}
print(json.dumps({"estimates": estimates}))
