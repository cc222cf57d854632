"""NumPyro's NUTS on a model of `components.py`: python nuts.py DATA PERIOD:HARMONICS,… WARMUP DRAWS. It prints JSON.

Every walk is non-centred and made by one cumulative sum. Harmonics are walks seen from a turning frame.
"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import summary
from numpyro.infer import MCMC, NUTS, init_to_median

numpyro.set_host_device_count(2)
table = np.genfromtxt(sys.argv[1], delimiter=",", names=True)
seasons = [(float(period), int(count)) for period, count in (part.split(":") for part in sys.argv[2].split(","))]
covariates = np.column_stack([table[name] for name in table.dtype.names if name.startswith("x")])
rows = len(table)


def walks(name: str, scale: float, start_sd: float, count: int) -> jax.Array:
    sd = numpyro.sample(f"sd_{name}", dist.HalfNormal(scale))
    first = numpyro.sample(f"_first_{name}", dist.Normal(0, start_sd).expand([1, count]))
    steps = numpyro.sample(f"_steps_{name}", dist.Normal().expand([rows - 1, count]))
    return jnp.cumsum(jnp.vstack([first, sd * steps]), axis=0)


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


kernel = NUTS(model, init_strategy=init_to_median)
chains = MCMC(kernel, num_warmup=int(sys.argv[3]), num_samples=int(sys.argv[4]), num_chains=2, progress_bar=False)
chains.run(jax.random.PRNGKey(1))
found = summary({name: v for name, v in chains.get_samples(group_by_chain=True).items() if not name.startswith("_")})
estimates = {}
for name, row in found.items():
    names = [name] if not np.ndim(row["mean"]) else [f"beta_x{j}" for j in range(len(row["mean"]))]
    for one, mean, sd, ess in zip(names, *(np.atleast_1d(row[key]) for key in ("mean", "std", "n_eff")), strict=True):
        estimates[one] = {"mean": float(mean), "ess": float(ess), "mcse": float(sd / np.sqrt(ess))}
print(json.dumps({"estimates": estimates}))
