"""The models of `nonlinear.py`, as a user would write them."""

import math

import ismcmc


def _flu_step(x, level, rng, contact, recovery, discharge):
    susceptible, infectious, in_bed = x
    dt = 0.5**level
    for _ in range(2**level):
        caught = rng.binomial(int(susceptible), -math.expm1(-dt * contact * infectious / 763))
        taken_ill = rng.binomial(int(infectious), -math.expm1(-dt * recovery))
        let_go = rng.binomial(int(in_bed), -math.expm1(-dt * discharge))
        susceptible, infectious, in_bed = (
            susceptible - caught,
            infectious + caught - taken_ill,
            in_bed + taken_ill - let_go,
        )
    return susceptible, infectious, in_bed


flu = ismcmc.Simulator(
    lambda: (762, 1, 0), _flu_step, ["S", "I", "B"], signal=lambda x, reported: math.log(reported * x[2] + 1e-6)
)


def _grown(x):
    logit, size = x
    factor = math.exp(0.1 / (1 + math.exp(-logit)))
    return logit, 500 * size * factor / (500 + size * (factor - 1))


#: Logistic growth whose rate wanders, from bssm's vignette (Helske and Vihola).
growth = ismcmc.NonlinearGaussian(
    _grown, lambda sd_rate, sd_size: (sd_rate, sd_size), [-1, 50], [1, 10], ["logit", "size"], signal=lambda x: x[1]
)


def _entering(t, dt, birthrate, cohort):
    """A share of each year's children enter on the first day of school."""
    is_first_day = abs(t % 1 - 251 / 365) < dt / 2
    return birthrate * (1 - cohort + (cohort / dt if is_first_day else 0))


def _infection(t, dt, I, pop, R0, gamma, mu, amplitude, iota, alpha):
    day = 365.25 * (t % 1)
    in_term = 7 <= day <= 100 or 115 <= day <= 199 or 252 <= day <= 300 or 308 <= day <= 356
    season = 1 + amplitude * 0.2411 / 0.7589 if in_term else 1 - amplitude
    return R0 * season * -math.expm1(-(gamma + mu) * dt) / dt * (I + iota) ** alpha / pop


def _reports(y, C, rho, psi):
    """A rounded normal, with a floor."""
    mean = rho * C
    scale = math.sqrt(2 * mean * (1 - rho + psi * psi * mean)) + 1e-18
    gap = abs(y - mean) if y > 0 else mean
    beyond = math.erfc((gap + 0.5) / scale) if y > 0 else 0.0
    return math.log((math.erfc((gap - 0.5) / scale) - beyond) / 2 + 1e-18)


#: He, Ionides and King (2010). Time is in years.
measles = ismcmc.Compartments(
    initial={"S": "S_0", "E": "E_0", "I": "I_0", "R": 0},
    flows={"-> S": _entering, "S -> E": _infection, "E -> I": "sigma", "I -> R": "gamma"}
    | dict.fromkeys(["S ->", "E ->", "I ->"], "mu"),
    counters={"C": "I -> R"},
    noise={"S -> E": "sigmaSE"},
    covariates=["pop", "birthrate"],
    dt=1 / 365.25,
    log_density=_reports,
)
