"""Compartments against the forward algorithm on all their states, and against SciPy's differential equations."""

import functools
import itertools
import math

import numpy as np
import pytest
from scipy import integrate, special, stats
from support import TOLERANCE, assert_agrees, assert_unbiased, inference_of, quick, with_defaults

import ismcmc
from ismcmc.base.settings import Phase2Settings
from ismcmc.kernels.estimator import evaluate

PEOPLE, CASES = 20, [1, np.nan, 3, 1, 0, 0]


def sir(**options):
    flows = {"S -> I": lambda I, contact: contact * I / PEOPLE, "I ->": "recovery"}
    seen = {"counters": {"new": "S -> I"}, "signal": lambda new: math.log(0.7 * new)}
    return ismcmc.Compartments({"S": PEOPLE - 2, "I": 2}, flows, **seen | options)


@functools.cache
def sir_answer(contact, steps, y=tuple(CASES)):
    """The likelihood and the mean of the last I, with the recovery rate 0.5."""
    counts, dt = np.arange(PEOPLE + 1), 1 / steps
    move = np.zeros((PEOPLE + 1,) * 4)
    for s, i in itertools.product(counts, counts):
        infected = stats.binom.pmf(counts[: s + 1], s, -math.expm1(-contact * i / PEOPLE * dt))
        staying = stats.binom.pmf(counts[: i + 1], i, math.exp(-0.5 * dt))
        for new, chance in enumerate(infected if s + i <= PEOPLE else []):
            move[s, i, s - new, new : new + i + 1] = chance * staying
    row = np.linalg.matrix_power(move.reshape(len(counts) ** 2, -1), steps).reshape(move.shape)
    law = np.zeros(move.shape[:2])
    law[PEOPLE - 2, 2] = 1
    for value in y:
        seen = 1.0 if np.isnan(value) else stats.poisson.pmf(value, 0.7 * np.maximum(counts[:, None] - counts, 0))
        law = np.einsum("si,siuj,su->uj", law, row, np.broadcast_to(seen, law.shape), optimize=True)
    return law.sum(), (law @ counts).sum() / law.sum()


def sir_model(contact, y=CASES, **options):
    return ismcmc.Model(y, latent=sir(**options), family="poisson", parameters={"contact": contact, "recovery": 0.5})


@pytest.mark.parametrize("level", [0, 2, 6])
@pytest.mark.parametrize("keys", [{"weighting": "bsf"}, {"twisting": "laplace"}, {"twisting": "mixed"}])
def test_each_filter_is_unbiased(level, keys):
    assert_unbiased(sir_model(1.3), math.log(sir_answer(1.3, 2**level)[0]), level=level, **keys)


@pytest.mark.parametrize("approximation", ["extended", "coarse"])
def test_a_small_outbreak_that_may_die_out(approximation):
    grid = 0.05 + 0.1 * np.arange(40)
    likelihoods, ends = np.array([sir_answer(contact, 4) for contact in grid]).T
    weights = likelihoods / likelihoods.sum()
    fit = with_defaults(sir_model("uniform(0, 4)", dt=0.25), {"phase1.approximation": approximation})
    assert_agrees(fit, {"contact": weights @ grid, "I[6]": weights @ ends}, math.log(likelihoods.mean()))
    assert not fit.warnings and fit.diagnostics["approximation"] in (approximation, "extended + learned", "learned")


def test_inflows_competing_flows_gamma_noise_covariates_and_two_series():
    """One compartment, over two steps a row; the noise is integrated out by quadrature."""
    table = {"cured": [2, 5, 1], "ward": [7, np.nan, 9], "load": [2.0, 6.0, 4.0], "t": [2, 4, 6]}
    latent = ismcmc.Compartments(
        {"ill": "first", "gone": 0},
        {"ill ->": "cure", "-> ill": lambda load: load, "ill -> gone": 0.15},
        counters={"out": "ill ->"},
        noise={"ill ->": "sd"},
        covariates=["load"],
        dt=1.0,
        signal=lambda ill, out: (math.log(0.6 * out + 0.1), math.log(ill + 0.5)),
    )
    parameters = {"first": 5.6, "cure": 0.4, "sd": 0.7}
    options = {"y": ["cured", "ward"], "time": "t", "inputs": "load", "family": "poisson", "parameters": parameters}
    counts, (nodes, weights) = np.arange(48), special.roots_genlaguerre(40, 1 / 0.49 - 1)
    ill, cured, staying = np.ix_(counts, counts, counts)
    step = 0
    for hazard, weight in zip(0.4 * 0.49 * nodes, weights / weights.sum(), strict=True):
        leaving = stats.binom.pmf(staying, ill, math.exp(-hazard - 0.15))
        step += weight * leaving * stats.binom.pmf(cured, np.maximum(ill - staying, 0), hazard / (hazard + 0.15))
    law = 1.0 * (counts == 6)
    for row, loads in enumerate([(2, 2), (2, 4), (6, 5)]):
        one, two = (step @ stats.poisson.pmf(counts - counts[:, None], load) for load in loads)
        seen = stats.poisson.pmf(table["cured"][row], 0.6 * (counts + counts[:, None]) + 0.1)
        law = np.einsum("i,iaj,jbk,ab->k", law, one, two, seen, optimize=True)
        law *= 1 if row == 1 else stats.poisson.pmf(table["ward"][row], counts + 0.5)
    for weighting in ("bsf", "psi"):
        assert_unbiased(ismcmc.Model(table, latent=latent, **options), math.log(law.sum()), weighting=weighting)


def test_an_own_density_of_a_counter_and_its_forecast():
    def log_density(y, out):
        if y > out:
            return -math.inf
        return math.lgamma(out + 1) - math.lgamma(out - y + 1) - math.lgamma(y + 1) + out * math.log(0.5)

    own = {"log_density": log_density, "simulate": lambda out, rng: rng.binomial(int(out), 0.5)}
    latent = ismcmc.Compartments({"A": 200}, {"A ->": "rate"}, counters={"out": "A ->"}, dt=0.5, **own)
    y, grid = np.array([31, 18, 17, 9]), np.linspace(0.001, 1, 1000)
    chances = 0.5 * -np.diff(np.exp(-np.outer(grid, np.arange(6))))  # of being seen in each row
    likelihoods = stats.multinomial.pmf(
        [*y, 125], 200, np.column_stack([chances[:, :4], 1 - chances[:, :4].sum(axis=1)])
    )
    weights = likelihoods / likelihoods.sum()
    fit = with_defaults(ismcmc.Model(y, latent=latent, parameters={"rate": "uniform(0, 1)"}))
    assert_agrees(fit, {"rate": weights @ grid}, math.log(likelihoods.mean()))
    assert not fit.warnings
    fixed, exact = ismcmc.Model(y, latent=latent, parameters={"rate": grid[249]}), math.log(likelihoods[249])
    assert assert_unbiased(fixed, exact, weighting="psi") < 0.7 * assert_unbiased(fixed, exact, weighting="bsf")
    coming = fit.predict(1).loc["y"].iloc[0]
    expected = weights @ (125 * chances[:, 4] / (1 - chances[:, :4].sum(axis=1)))
    assert abs(coming["mean"] - expected) < TOLERANCE * coming["mcse"]


def large(**options):
    flows = {"S -> I": lambda I, contact: contact * I / 1e6, "I ->": 0.5}
    seen = {"counters": {"new": "S -> I"}, "signal": lambda new: math.log(new / 100)}
    latent = ismcmc.Compartments({"S": 1e6 - 2000, "I": 2000}, flows, **seen | options)
    y = [38, 80, 170, 371, 700, 1290, 1850, 1880]
    return ismcmc.Model(y, latent=latent, family="poisson", parameters={"contact": "uniform(1.2, 1.4)"}), y


def test_in_a_large_population_the_linear_noise_approximation_is_the_likelihood():
    inference, theta = inference_of(large(dt=1 / 16)[0]), np.array([[1.3], [1.33]])
    bootstrap = inference.weighting(Phase2Settings(weighting="bsf"), 4096)
    logs = evaluate(bootstrap, theta.repeat(16, axis=0), 4096).reshape(2, -1)
    gaps = logs.mean(axis=1) - evaluate(inference.approximation(), theta)
    assert (np.abs(gaps) < TOLERANCE * logs.std(axis=1) / 4 + 0.03).all()


def test_without_randomness_it_is_the_differential_equation():
    (model, y), grid = large(random=False), np.linspace(1.2, 1.4, 201)

    def solved(contact):
        def slopes(t, x):
            return -contact * x[0] * x[1] / 1e6, contact * x[0] * x[1] / 1e6 - 0.5 * x[1]

        return integrate.solve_ivp(slopes, (0, 8), (998e3, 2e3), t_eval=np.arange(9), rtol=1e-9).y

    paths = np.array([solved(contact) for contact in grid])
    logs = stats.poisson.logpmf(y, -np.diff(paths[:, 0]) / 100).sum(axis=1)
    weights, fit = special.softmax(logs), with_defaults(model)
    assert_agrees(
        fit, {"contact": weights @ grid, "I[8]": weights @ paths[:, 1, -1]}, special.logsumexp(logs) - math.log(200)
    )
    assert (fit.diagnostics["particles"], fit.diagnostics["approximation"], fit.warnings) == (1, "deterministic", [])


def test_a_coarse_mesh_is_named_unless_the_steps_are_a_part_of_the_model():
    assert any("mesh is too coarse" in text for text in quick(large()[0], 1500, 500, level=2).warnings)
    assert not any("mesh" in text for text in quick(large(dt=0.25)[0], 1500, 500).warnings)


@pytest.mark.parametrize("size", [1000, lambda rng: rng.normal(1000, 1)])
def test_an_ode_takes_no_unstable_step_in_silence(size):
    flows, y = {"A -> B": 0.1, "B ->": "rate"}, [22, 21, 19, 17, 15, 14, 12, 11, 10, 9]
    latent = ismcmc.Compartments({"A": size, "B": 0}, flows, dt=1.0, random=False, signal=lambda B: B)
    model = ismcmc.Model(y, latent=latent, family="gaussian", parameters={"rate": "uniform(0.5, 8)", "sd_obs": 3})
    rates, days = np.arange(0.505, 8, 0.01)[:, None], np.arange(1, 11)
    logs = stats.norm.logpdf(y, 100 / (rates - 0.1) * (np.exp(-0.1 * days) - np.exp(-rates * days)), 3).sum(axis=1)
    assert_agrees(quick(model, 3000, level=4), {"rate": special.softmax(logs) @ rates[:, 0]})
    assert any("mesh is too coarse" in text for text in quick(model, 1000, 500, phase1={"level": 0}, level=0).warnings)


def test_simulated_individuals_are_whole_and_conserved():
    frame = ismcmc.simulate(sir_model(2.0, [0] * 12), seed=3)
    assert (frame["true_new"] == -np.diff([PEOPLE - 2, *frame["true_S"]])).all() and frame["true_new"].sum() > 0
    assert (frame["y"][frame["true_new"] == 0] == 0).all() and frame["true_new"].iloc[-1] == 0
    assert (frame["true_I"] % 1 == 0).all() and (frame["true_I"] >= 0).all()


def test_the_few_left_after_an_outbreak_are_no_heavy_tail():
    fit = with_defaults(sir_model("uniform(0, 10)", [5, 5, 2, *[0] * 9], dt=0.5))
    assert 0 < fit.estimates["I[12]"]["mean"] < 0.3 and not fit.warnings
    assert fit.predict(6)["mean"].drop("y_mean").notna().all()


def test_a_store_is_extended_corrected_again_and_reported(tmp_path):
    keys, path = {"phase1": {"chains": 2, "iterations": 700, "burnin": 300}, "progress": False}, tmp_path / "store"
    model = sir_model("uniform(0, 4)", dt=0.25)
    ismcmc.run(model, path, **keys)
    with pytest.raises(ismcmc.InputError, match="hash"):
        ismcmc.run(sir_model("uniform(0, 4)", dt=0.5), path, **keys)
    longer = keys | {"phase1": keys["phase1"] | {"iterations": 900}}
    fit = ismcmc.run(model, path, **longer)
    assert fit.estimates == ismcmc.run(model, **longer, compute=ismcmc.Compute(1)).estimates
    other = ismcmc.run_phase2(path, name="bootstrap", model=model, phase2={"weighting": "bsf"}, progress=False)
    assert other.diagnostics["twisting"] == "none"
    assert [axes.get_ylabel() for axes in ismcmc.plots.states(fit).axes] == ["S", "I", "new"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flows": {"S > I": 1}}, "must be written"),
        ({"flows": {"S -> J": 1}}, "does not list"),
        ({"flows": {"S -> I": "beta * I"}}, "as a lambda"),
        ({"flows": {"S -> I": -1}}, "0 or more"),
        ({"flows": {"S -> I": None}}, "plain Python function"),
        ({"flows": {"S -> I": "I"}}, "lambda I"),
        ({"flows": {"S -> I": lambda rng: rng.random()}}, "cannot take rng"),
        ({"flows": {"S -> I": lambda I: (I, I)}}, "must return 1 number"),
        ({"flows": ["S -> I"]}, "are dicts"),
        ({"initial": {"S": 9, "I": lambda S: S}}, "cannot depend"),
        ({"initial": {"S": 9, "I": 1, "t": 0}}, "cannot name"),
        ({"counters": {"new": "I -> S"}}, "one of the flows"),
        ({"counters": {"I": "S -> I"}}, "different names"),
        ({"noise": {"S -> I": 0.1}}, "name of a parameter"),
        ({"covariates": ["rain"]}, "data.inputs"),
        ({"dt": 0}, "above 0"),
        ({"start": "2020-02-20"}, "must be a number"),
        ({"start": 1}, "before the first row"),
    ],
)
def test_a_faulty_definition_is_refused(changes, message):
    keys = {"initial": {"S": 9, "I": 1}, "flows": {"S -> I": 0.1}, "signal": lambda I: math.log(I)} | changes
    with pytest.raises(ismcmc.InputError, match=message):
        quick(ismcmc.Model([1, 2], latent=ismcmc.Compartments(**keys), family="poisson", parameters={}))
