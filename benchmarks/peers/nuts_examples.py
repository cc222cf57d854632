"""NumPyro's NUTS on van_drivers or sp500_sv: python nuts_examples.py CASE DATA SEED CHAINS. It prints JSON.

Both are non-centred, in single precision, with 500 steps of warm-up and 1,000 draws in each of two chains. CHAINS is
"sequential", which is what NumPyro does on a CPU unless it is told of the cores, or "parallel".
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

if sys.argv[4] == "parallel":
    numpyro.set_host_device_count(2)
table = np.genfromtxt(sys.argv[2], delimiter=",", names=True)
rows = len(table)


def report_ends(name: str, state: jax.Array) -> jax.Array:
    numpyro.deterministic(f"{name}[1]", state[0])
    numpyro.deterministic(f"{name}[{rows}]", state[-1])
    return state


def van_drivers() -> None:
    sds = jnp.array([numpyro.sample(f"sd_{name}", dist.HalfNormal(1)) for name in ("level", "seasonal")])
    law, first = (
        numpyro.sample("beta_law", dist.Normal(0, 10)),
        numpyro.sample("_first", dist.Normal(0, 10).expand([12])),
    )

    def step(state: tuple, noise: jax.Array) -> tuple:
        level, season = state[0] + noise[0], noise[1] - state[1].sum()
        return (level, jnp.append(season, state[1][:-1])), (level, season)

    noises = sds * numpyro.sample("_steps", dist.Normal().expand([rows - 1, 2]))
    levels, seasons = jax.lax.scan(step, (first[0], first[1:]), noises)[1]
    signal = report_ends("level", jnp.append(first[0], levels)) + report_ends("seasonal", jnp.append(first[1], seasons))
    numpyro.sample("y", dist.Poisson(jnp.exp(signal + law * table["law"])), obs=table["killed"])


def sp500_sv() -> None:
    mu, rho = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("rho", dist.Uniform(-0.9999, 0.9999))
    shocks = numpyro.sample("sigma", dist.HalfNormal(5)) * numpyro.sample("_steps", dist.Normal().expand([rows]))
    gaps = jax.lax.scan(lambda gap, shock: (rho * gap + shock,) * 2, 0.0, shocks.at[0].divide(jnp.sqrt(1 - rho**2)))[1]
    numpyro.sample("y", dist.Normal(0, jnp.exp(report_ends("state", mu + gaps) / 2)), obs=table["log_return"])


kernel = NUTS({"van_drivers": van_drivers, "sp500_sv": sp500_sv}[sys.argv[1]], init_strategy=init_to_median)
sampler = MCMC(kernel, num_warmup=500, num_samples=1000, num_chains=2, chain_method=sys.argv[4], progress_bar=False)
sampler.run(jax.random.PRNGKey(int(sys.argv[3])))
found = summary({name: np.array(draws) for name, draws in sampler.get_samples(True).items() if name[0] != "_"})
estimates = {
    name: {"mean": float(row["mean"]), "ess": float(row["n_eff"]), "mcse": float(row["std"] / np.sqrt(row["n_eff"]))}
    for name, row in found.items()
}
print(json.dumps({"estimates": estimates}))
