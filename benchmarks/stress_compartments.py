"""Small random epidemics for the stress study, with exact forward recursions that use none of ismcmc.

The states are (S, I), and the rest of the population has recovered. A step is the Euler-multinomial one: infections and
recoveries are independent binomials, at the rates of its start.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats
from stress_answers import Answer, answer_on_grids

import ismcmc

_BACKGROUND = 0.3  # the mean count when there is nothing to report
_COURSES = ("ordinary", "near extinction", "dies out")
_PRIORS = {
    "beta": ["lognormal(-0.5, 0.6)", "uniform(0, 3)", "halfnormal(2)"],
    "gamma": ["lognormal(-1, 0.6)", "uniform(0.02, 1.5)", "exponential(2)"],
    "reported": ["uniform(0, 1)", "beta(4, 2)"],
}


class Epidemic(NamedTuple):
    kind: str  # "SIS" or "SIR"
    people: int
    first: int  # infectious at the start
    steps: int  # between two rows
    counts_new_cases: bool  # or else those who are infectious
    parameters: dict[str, float | str]
    y: np.ndarray
    traits: list[str]

    @property
    def groups(self) -> list[str]:
        return [self.kind, *self.traits]

    @property
    def quantities(self) -> list[str]:
        return [
            *(name for name, prior in self.parameters.items() if isinstance(prior, str)),
            "I[1]",
            f"I[{len(self.y)}]",
        ]

    def model_arguments(self) -> dict[str, Any]:
        people = self.people
        flows = {
            "S -> I": lambda I, beta, people: beta * I / people,
            "I -> S" if self.kind == "SIS" else "I ->": "gamma",
        }
        signals = {
            False: lambda I, reported: math.log(reported * I + _BACKGROUND),
            True: lambda cases, reported: math.log(reported * cases + _BACKGROUND),
        }
        latent = ismcmc.Compartments(
            initial={"S": lambda people, first: people - first, "I": "first"},
            flows=flows,
            counters={"cases": "S -> I"} if self.counts_new_cases else None,
            dt=1 / self.steps,
            signal=signals[self.counts_new_cases],
        )
        parameters = self.parameters | {"people": people, "first": self.first}
        return {"data": {"y": self.y}, "y": "y", "latent": latent, "family": "poisson", "parameters": parameters}


def _chances(case: Epidemic, p: dict[str, Any], infectious: Any) -> tuple[Any, float]:
    """Of infection and of recovery, in one step."""
    return -np.expm1(-p["beta"] * infectious / case.people / case.steps), -math.expm1(-p["gamma"] / case.steps)


def _simulated(case: Epidemic, rows: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The infectious at each row, and what is counted there."""
    susceptible, infectious, path = case.people - case.first, case.first, []
    for _ in range(rows):
        new = 0
        for _ in range(case.steps):
            infection, recovery = _chances(case, case.parameters, infectious)
            caught, recovered = rng.binomial(susceptible, infection), rng.binomial(infectious, recovery)
            susceptible += (recovered if case.kind == "SIS" else 0) - caught
            infectious += caught - recovered
            new += caught
        path.append([infectious, new if case.counts_new_cases else infectious])
    return tuple(np.transpose(path))


def _has_course(infectious: np.ndarray, course: str) -> bool:
    if course == "dies out":
        return bool(infectious.max() >= 3 and infectious[len(infectious) // 2] == 0)
    if course == "ordinary":
        return bool(infectious.max() >= 5)
    is_low = np.convolve(infectious <= 1, np.ones(6), "valid") == 6
    return bool(is_low.any() and infectious[is_low.argmax() :].max() >= 5)


def random_epidemic(seed: int) -> Epidemic:
    """Parameters and paths are drawn until one takes the chosen course, which may be a rare one."""
    rng = np.random.default_rng([3, seed])
    kind, course = str(rng.choice(["SIS", "SIR"])), str(rng.choice(_COURSES, p=[0.3, 0.5, 0.2]))
    people = int(rng.integers(20, 61) if kind == "SIS" else rng.integers(14, 23))
    counts_new_cases = kind == "SIR" and bool(rng.random() < 0.5)
    rows, first, steps = int(rng.integers(15, 41)), int(rng.integers(1, 4)), int(rng.choice([1, 2, 4]))
    while True:
        gamma = rng.uniform(0.1, 0.5)
        truth = {"beta": gamma * rng.uniform(1, 3), "gamma": gamma, "reported": rng.uniform(0.5, 1)}
        case = Epidemic(kind, people, first, steps, counts_new_cases, dict(truth), np.zeros(0), [course])
        infectious, counted = _simulated(case, rows, rng)
        if _has_course(infectious, course):
            break
    y = rng.poisson(truth["reported"] * counted + _BACKGROUND).astype(float)
    free = ["beta", str(rng.choice(["gamma", "reported"], p=[0.7, 0.3]))]
    return case._replace(y=y, parameters=truth | {name: str(rng.choice(_PRIORS[name])) for name in free})


class Forward:
    """For parameters: the log likelihood, the means of I at the first and the last row, and their mean squares."""

    def __init__(self, case: Epidemic) -> None:
        self._case, people = case, case.people
        pairs = [
            (s, i) for s in range(people + 1) for i in range(people + 1 - s) if case.kind == "SIR" or s + i == people
        ]
        self._susceptible, self._infectious = np.transpose(pairs)
        self._start, numbers = pairs.index((people - case.first, case.first)), {pair: n for n, pair in enumerate(pairs)}
        returns = case.kind == "SIS"
        moves = [
            (number, caught, recovered, numbers[s - caught + returns * recovered, i + caught - recovered])
            for number, (s, i) in enumerate(pairs)
            for caught in range(s + 1)
            for recovered in range(i + 1)
        ]
        self._from, self._caught, self._recovered, self._to = np.transpose(moves)
        self._ways = special.comb(self._susceptible[self._from], self._caught)
        self._ways *= special.comb(self._infectious[self._from], self._recovered)

    def _between_rows(self, p: dict[str, Any]) -> np.ndarray:
        s, i, count = self._susceptible[self._from], self._infectious[self._from], len(self._infectious)
        infection, recovery = _chances(self._case, p, i)
        chances = self._ways * infection**self._caught * (1 - infection) ** (s - self._caught)
        chances *= recovery**self._recovered * (1 - recovery) ** (i - self._recovered)
        step = np.bincount(self._from * count + self._to, chances, count**2).reshape(count, count)
        return np.linalg.matrix_power(step, self._case.steps)

    def __call__(self, p: dict[str, Any]) -> np.ndarray:
        case, infectious, transitions = self._case, self._infectious, self._between_rows(p)
        counted = np.maximum(self._susceptible[:, None] - self._susceptible, 0) if case.counts_new_cases else infectious
        densities = stats.poisson.pmf(case.y[:, None], p["reported"] * np.arange(case.people + 1) + _BACKGROUND)
        # Three measures go forward together: the filter's, and that times I and I² at the first row.
        first = (transitions * densities[0, counted])[self._start]
        measures, log_likelihood = first * infectious ** np.arange(3)[:, None], 0.0
        for row in densities[1:]:
            if not (total := measures[0].sum()) > 0:
                return np.full(5, -np.inf)
            measures, log_likelihood = measures / total @ (transitions * row[counted]), log_likelihood + math.log(total)
        with np.errstate(all="ignore"):
            total = measures[0].sum()
            moments = [measures[1].sum(), measures[0] @ infectious, measures[2].sum(), measures[0] @ infectious**2]
            return np.array([log_likelihood + np.log(total), *np.divide(moments, total)])


def epidemic_answer(case: Epidemic) -> Answer | None:
    return answer_on_grids(case, Forward(case), (31, 61))
