"""Short ways to run a model and to compare it with an exact answer."""

from pathlib import Path

import numpy as np

import ismcmc
from ismcmc.kernels.estimator import evaluate
from ismcmc.problems.defaults import resolve
from ismcmc.study.replication import fit_in_memory

ROOT = Path(__file__).parent.parent
CONFIGS = ROOT / "configs"
#: Standard errors. A sound seeded test misses this about once in 16,000 comparisons.
TOLERANCE = 4


def _keys(phase1, phase2):
    return {f"phase1.{k}": v for k, v in phase1.items()} | {f"phase2.{k}": v for k, v in phase2.items()}


def with_defaults(model, settings=()):
    """The whole pipeline, stopping rule and all, without Dask or a disk."""
    return ismcmc.Fit(fit_in_memory(model._problem.overridden({"seed": 1} | dict(settings)))[0])


def quick(model, iterations=6000, burnin=1000, seed=1, phase1=(), **phase2):
    """The same, on one chain of a fixed length."""
    first = {"chains": 1, "iterations": iterations, "burnin": burnin, "target_ess": None, **dict(phase1)}
    return with_defaults(model, _keys(first, phase2) | {"seed": seed})


def z_scores(fit, expected, field="mean"):
    return {
        name: (fit.estimates[name][field] - value) / max(fit.estimates[name]["mcse"], 1e-7)
        for name, value in expected.items()
    }


def assert_agrees(fit, expected, log_evidence=None):
    """Check a fit against exact posterior means, by name, and against the exact log marginal likelihood if given."""
    assert all(abs(z) < TOLERANCE for z in z_scores(fit, expected).values()), z_scores(fit, expected)
    for name in expected:  # or a large error would pass anything
        assert fit.estimates[name]["mcse"] <= 0.1 * fit.estimates[name]["sd"]
    if log_evidence is not None:
        found, error = (fit.diagnostics[key] for key in ("log_marginal_likelihood", "log_marginal_likelihood_se"))
        assert error < 0.15
        assert abs(found - log_evidence) < TOLERANCE * error + 1e-6, (found, log_evidence, error)


def assert_unbiased(model, log_likelihood, runs=6000, particles=32, phase1=(), **phase2):
    """Check that the mean of V is the exact likelihood, for a model with no free parameter. Returns the sd of V / L."""
    problem = resolve(model._problem.overridden(_keys(dict(phase1), phase2)))
    estimator = problem.inference.weighting(problem.config.phase2, particles)
    ratios = np.exp(evaluate(estimator, np.zeros((runs, 0)), particles) - log_likelihood)
    error = ratios.std() / runs**0.5
    assert abs(ratios.mean() - 1) < TOLERANCE * error + 1e-6 and error < 0.02, (ratios.mean(), error)
    return ratios.std()


def assert_twins(one, other, pairs):
    """Check that two fits of one posterior agree. `pairs` maps each name in the first to its name in the other."""
    for name, twin in pairs.items():
        a, b = one.estimates[name], other.estimates[twin]
        assert abs(a["mean"] - b["mean"]) < TOLERANCE * np.hypot(a["mcse"], b["mcse"]), (name, a, b)
        assert a["mcse"] < 0.1 * a["sd"]


def inference_of(model, **phase1):
    return resolve(model._problem.overridden({f"phase1.{k}": v for k, v in phase1.items()})).inference


def laplace_of(model):
    """log L_a of a model with no free parameter, fully converged, and its smoother."""
    estimator = inference_of(model).reduced()._searcher(completes=True)
    return evaluate(estimator, np.zeros((1, 0)))[0], estimator.context.smoother


def ar1_model(y, family, parameters, **columns):
    data = {"y": y} | {name: np.broadcast_to(values, len(y)) for name, values in columns.items()}
    sizes = {name: name for name in columns}
    return ismcmc.Model(data, y="y", latent="ar1", family=family, parameters=parameters, **sizes)
