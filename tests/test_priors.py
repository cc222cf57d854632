import numpy as np
import pytest
from scipy import integrate, stats

from ismcmc import InputError
from ismcmc.models.parameters.priors import canonical, parse_prior
from ismcmc.models.parameters.vector import REAL, Parameters
from ismcmc.phase1.scale import constrained, new_scale

CASES = {
    "uniform(-1, 3)": stats.uniform(-1, 4),
    "normal(1, 2)": stats.norm(1, 2),
    "halfnormal(sd=0.5)": stats.halfnorm(0, 0.5),
    "truncnormal(1.5, 0.5, 0.5, inf)": stats.truncnorm(-2, np.inf, 1.5, 0.5),
    "truncnormal(0, 1, -inf, -9)": stats.truncnorm(-np.inf, -9),
    "truncnormal(0, 1, 10, 11)": stats.truncnorm(10, 11),
    "gamma(2, 0.2)": stats.gamma(2, scale=5),
    "invgamma(3, 2)": stats.invgamma(3, scale=2),
    "exponential(4)": stats.expon(scale=0.25),
    "beta(20, 1.5, -1, 1)": stats.beta(20, 1.5, -1, 2),
    "lognormal(1, 0.5)": stats.lognorm(0.5, scale=np.e),
    "loguniform(0.01, 10)": stats.loguniform(0.01, 10),
    "student_t(3, 1, 2)": stats.t(3, 1, 2),
    "halfstudent_t(1, 2)": stats.halfcauchy(0, 2),
    "cauchy(1, 2)": stats.cauchy(1, 2),
    "halfcauchy(2)": stats.halfcauchy(0, 2),
}


@pytest.mark.parametrize("text", CASES)
def test_density_and_draws_match_scipy(text):
    prior, law = parse_prior(text, "p"), CASES[text]
    points = law.ppf(np.linspace(0.001, 0.999, 9))
    np.testing.assert_allclose(prior.density(points), law.pdf(points), rtol=1e-9)
    assert stats.kstest(prior.draw(np.random.default_rng(1), 5000), law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("text", [text for text in CASES if "cauchy(1" not in text and not text.startswith("student")])
def test_with_its_jacobian_a_prior_integrates_to_one(text):
    parameters = Parameters({"p": text}, {"p": REAL})
    z = np.linspace(-25, 25, 5001)[:, None]
    theta, log_density = constrained(new_scale(parameters), z)
    assert integrate.trapezoid(np.exp(log_density), z[:, 0]) == pytest.approx(1, abs=1e-6)
    np.testing.assert_allclose(parameters.unconstrained(theta[2000:3000]), z[2000:3000], atol=1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "write a prior"),
        ("normal(0, len('ab'))", "not a number"),
        ("halfnorml(1)", "Did you mean 'halfnormal'"),
        ("normal(0)", r"write normal\(mean, sd\)"),
        ("normal(0, -1)", "sd must be above 0"),
        ("uniform(0, inf)", "proper"),
        ("uniform(2, 1)", "low must be below high"),
        ("0.5", "without quotes"),
    ],
)
def test_a_bad_prior_is_named_and_never_run(text, message):
    with pytest.raises(InputError, match=f"parameters.x.*{message}"):
        parse_prior(text, "parameters.x")


def test_spelling_is_no_difference():
    assert canonical(" normal( 0.0,sd = 1e1 )") == canonical("normal(0, 10)") == "normal(0, 10)"
