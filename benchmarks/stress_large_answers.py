"""A second-tier case's posterior, from many long Metropolis chains. It shares no code with ismcmc.

Up to half of the chains are annealed from the prior, and the rest start at the true values. The signs of factors are
summed over exactly, so no chain has to cross between those modes. A moving average has a mode for each way to invert
its roots, and some chains start in each. The errors come from the spread between the chains.
"""

import itertools

import numpy as np
from scipy import optimize, special
from scipy.cluster.vq import kmeans2
from stress_answers import Answer, prior_law
from stress_large_cases import LargeCase
from stress_large_likelihoods import log_likelihood

_CHAINS, _ANNEALING_SWEEPS = 512, 4
_FIRST_SWEEPS, _MOST_SWEEPS = 20, 640  # of a stage; the chains adapt between stages, and each is twice as long
_GOOD, _USABLE = 0.011, 0.025  # errors, over the posterior sd
_DF, _FITTED_POINTS = 12, 12_000


class _Posterior:
    """On the log, logit or plain scale u, and folded onto the signs of the true loadings."""

    def __init__(self, case: LargeCase) -> None:
        self.case, texts = case, [case.parameters[name] for name in case.quantities]
        self._laws = [(prior_law(text), np.array(texts) == text) for text in dict.fromkeys(texts)]
        self._low, self._high = np.array([prior_law(text).support() for text in texts]).T
        self._is_logit = np.isfinite(self._high)
        self._is_log = np.isfinite(self._low) & ~self._is_logit
        truth = np.array([case.truth[name] for name in case.quantities])
        self.truth = self._u(np.clip(truth, self._low + 1e-3, self._high - 1e-3))
        is_linear = np.array([name.startswith(("beta", "loading")) for name in case.quantities])
        #: The parameters that are neither coefficients nor loadings, then those that are, and last all together.
        self.blocks = [*([~is_linear, is_linear] if is_linear.any() else []), np.ones(len(truth), bool)]
        flipped = np.array([np.isin(case.quantities, names) for names in case.reflections]).reshape(-1, len(truth))
        self._sides = flipped * truth
        choices = itertools.product([False, True], repeat=len(flipped))
        self.signs = np.array([np.where(flipped[list(choice)].any(axis=0), -1, 1) for choice in choices])

    def _u(self, theta: np.ndarray) -> np.ndarray:
        logits = special.logit((theta - self._low) / (self._high - self._low))
        return np.select([self._is_logit, self._is_log], [logits, np.log(theta)], theta)

    def theta(self, u: np.ndarray) -> np.ndarray:
        theta, low, high = u.copy(), self._low[self._is_logit], self._high[self._is_logit]
        theta[:, self._is_logit] = low + (high - low) * special.expit(u[:, self._is_logit])
        theta[:, self._is_log] = np.exp(u[:, self._is_log])
        return theta

    def prior_draws(self, rng: np.random.Generator, count: int) -> np.ndarray:
        theta = np.zeros((count, len(self.truth)))
        for law, columns in self._laws:
            theta[:, columns] = law.rvs((count, columns.sum()), random_state=rng)
        u = self._u(theta)
        u = np.where((np.abs(u) < 20) | ~self._is_log, u, rng.uniform(-6, 6, u.shape))
        return self.folded(u)

    def with_inverted_roots(self, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Points with the same autocovariances, in which a random choice of the moving average's roots is inverted."""
        columns = [i for i, name in enumerate(self.case.quantities) if name.startswith("ma_")]
        if not columns:
            return u
        theta, sigma = self.theta(u), self.case.quantities.index("sigma")
        for row in theta:
            roots = np.roots([1, *row[columns]])
            lengths = np.unique(np.abs(roots))  # a conjugate pair is inverted together
            is_inverted = np.isin(np.abs(roots), lengths[rng.random(len(lengths)) < 0.5])
            row[sigma] *= np.abs(roots[is_inverted]).prod()
            row[columns] = np.poly(np.where(is_inverted, 1 / roots, roots)).real[1:]
        twins = self._u(theta)
        is_possible = self(np.nan_to_num(twins)).sum(axis=1) > self(u).sum(axis=1) - 15
        return np.where((is_possible & np.isfinite(twins).all(axis=1))[:, None], twins, u)

    def folded(self, u: np.ndarray) -> np.ndarray:
        for side in self._sides:
            u = np.where((side != 0) & (u @ side < 0)[:, None], -u, u)
        return u

    def log_priors(self, u: np.ndarray) -> np.ndarray:
        """(choice of signs, point)."""
        theta = self.theta(u) * self.signs[:, None]
        logs = sum(law.logpdf(theta[..., columns]).sum(axis=2) for law, columns in self._laws)
        logits = u[:, self._is_logit]
        logs += u[:, self._is_log].sum(axis=1) + (special.log_expit(logits) + special.log_expit(-logits)).sum(axis=1)
        logs += np.log((self._high - self._low)[self._is_logit]).sum()
        return np.where((u @ self._sides.T > 0).all(axis=1) & np.isfinite(logs), logs, -np.inf)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """(point, 2): the log prior and the log likelihood."""
        logs = np.column_stack([np.logaddexp.reduce(self.log_priors(u)), np.full(len(u), -np.inf)])
        if (possible := logs[:, 0] > -np.inf).any():
            logs[possible, 1] = log_likelihood(self.case, self.theta(u[possible]))
        return logs


class _Mixture:
    """Of t densities, one for each cluster of k-means."""

    def __init__(self, points: np.ndarray, rng: np.random.Generator) -> None:
        points, size = rng.permutation(points)[:_FITTED_POINTS], points.shape[1]
        scales = points.std(axis=0) + 1e-9
        count = int(np.clip(len(points) // (8 * size**2), 1, 24))
        labels = kmeans2(points / scales, count, minit="++", seed=rng)[1]
        clusters = [points, *(points[labels == k] for k in range(count) if (labels == k).sum() > 4 * size)]
        self._weights = np.sqrt([0.1 * len(points), *map(len, clusters[1:])])  # the root favours the tails
        self._weights /= self._weights.sum()
        self._means = np.array([cluster.mean(axis=0) for cluster in clusters])
        self._roots = np.linalg.cholesky([np.cov(cluster.T) + np.diag(1e-6 * scales**2) for cluster in clusters])
        self._inverses = np.linalg.inv(self._roots).transpose(0, 2, 1)
        constant = special.gammaln((_DF + size) / 2) - special.gammaln(_DF / 2) - size / 2 * np.log(_DF * np.pi)
        self._constants = constant + np.log(self._weights) - np.linalg.slogdet(self._roots)[1]

    def steps(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The centres of random components, and draws less those centres."""
        chosen = rng.choice(len(self._weights), count, p=self._weights)
        steps = rng.standard_normal((count, self._means.shape[1])) / np.sqrt(rng.chisquare(_DF, (count, 1)) / _DF)
        for component, root in enumerate(self._roots):
            steps[chosen == component] = steps[chosen == component] @ root.T
        return self._means[chosen], steps

    def __call__(self, u: np.ndarray) -> np.ndarray:
        distances = (((u - self._means[:, None]) @ self._inverses) ** 2).sum(axis=2)
        return np.logaddexp.reduce(self._constants[:, None] - (_DF + u.shape[1]) / 2 * np.log1p(distances / _DF))


class _Chains:
    def __init__(self, posterior: _Posterior, u: np.ndarray, rng: np.random.Generator) -> None:
        self.posterior, self.u, self.logs, self._rng = posterior, u, posterior(u), rng
        self.at_draws: list[np.ndarray] = []  # log(posterior / mixture) at the last run's draws from its mixture

    def _walk_steps(self, mixture: _Mixture, block: np.ndarray) -> np.ndarray:
        steps, lengths = np.zeros(self.u.shape), np.exp(self._rng.uniform(-1.5, 1.2, (len(self.u), 1)))
        steps[:, block] = mixture.steps(self._rng, len(steps))[1] * lengths / block.sum() ** 0.5
        return steps

    def _axis_steps(self, block: np.ndarray) -> np.ndarray:
        """In one coordinate, with a length from 0.03 to 10."""
        rng, steps = self._rng, np.zeros(self.u.shape)
        lengths = rng.choice([-1, 1], len(steps)) * np.exp(rng.uniform(-3.5, 2.3, len(steps)))
        steps[np.arange(len(steps)), rng.choice(np.flatnonzero(block), len(steps))] = lengths
        return steps

    def _accept(self, proposed: np.ndarray, correction: np.ndarray | float, power: float) -> np.ndarray:
        logs = self.posterior(proposed)
        accepted = np.log(self._rng.random(len(logs))) < (logs - self.logs) @ [1, power] + correction
        self.u[accepted], self.logs[accepted] = proposed[accepted], logs[accepted]
        return logs.sum(axis=1)

    def log_proposal(self, mixture: _Mixture, block: np.ndarray, u: np.ndarray) -> np.ndarray:
        """A draw is folded, so that the chains cross to wherever the posterior goes on beyond the fold."""
        signs = np.unique(self.posterior.signs[:, block], axis=0)
        return np.logaddexp.reduce([mixture(u[:, block] * row) for row in signs])

    def _propose(self, mixture: _Mixture, block: np.ndarray, power: float) -> np.ndarray:
        """An independence step in a block. Returns log(posterior / mixture) at the proposals."""
        proposed = self.u.copy()
        proposed[:, block] = np.add(*mixture.steps(self._rng, len(proposed)))
        proposed = self.posterior.folded(proposed)
        log_proposal = self.log_proposal(mixture, block, proposed)
        return self._accept(proposed, self.log_proposal(mixture, block, self.u) - log_proposal, power) - log_proposal

    def run(
        self, sweeps: int, archive: np.ndarray, power: float = 1.0, wide: _Mixture | None = None, blocks: int = 3
    ) -> np.ndarray:
        """(sweep, chain, parameter), moving only so many of the blocks. The proposals are fitted to the archive.

        A sweep has an independence step for each block, and one from a `wide` mixture for the first. Then come two
        steps of a random walk.
        """
        chosen, path = self.posterior.blocks[:blocks], []
        mixtures = [_Mixture(archive[:, block], self._rng) for block in chosen]
        self.mixture, self.at_draws = mixtures[-1], []
        for sweep in range(sweeps):
            log_weights = [self._propose(*pair, power) for pair in zip(mixtures, chosen, strict=True)]
            self.at_draws.append(log_weights[-1])
            if wide:
                self._propose(wide, chosen[0], power)
            turn = -(sweep % 2)  # the first block, and then the last
            self._accept(self.u + self._walk_steps(mixtures[turn], chosen[turn]), 0, power)
            self._accept(self.u + self._axis_steps(chosen[0]), 0, power)
            path.append(self.u.copy())
        return np.array(path)

    def anneal(self) -> None:
        power = 0.0
        while power < 1:
            step = 1 - power
            while 1 / ((weights := special.softmax(step * self.logs[:, 1])) ** 2).sum() < 0.4 * len(weights):
                step *= 0.7
            power, rows = power + step, self._rng.choice(len(weights), len(weights), p=weights)
            self.u, self.logs = self.u[rows], self.logs[rows]
            self.run(_ANNEALING_SWEEPS, self.u.copy(), power)


def _about_truth(posterior: _Posterior, rng: np.random.Generator) -> _Chains:
    archive = posterior.truth + 0.02 * rng.standard_normal((_CHAINS, len(posterior.truth)))
    chains = _Chains(posterior, archive.copy(), rng)
    for _ in range(10):
        archive = np.vstack(chains.run(_ANNEALING_SWEEPS, archive)[-2:])
    return chains


def _first_chains(posterior: _Posterior, rng: np.random.Generator) -> _Chains:
    """Annealed chains that ended far below the others are left out, since they could not return in time."""
    draws = posterior.prior_draws(rng, 4 * _CHAINS)
    annealed = _Chains(posterior, draws[np.isfinite(posterior(draws)).all(axis=1)][: _CHAINS // 2], rng)
    annealed.anneal()
    others = _about_truth(posterior, rng)
    kept = annealed.u[annealed.logs.sum(axis=1) > np.quantile(others.logs.sum(axis=1), 0.02) - 3]
    starts = np.vstack([kept, others.u])[:_CHAINS]
    starts[::2] = posterior.with_inverted_roots(starts[::2], rng)
    return _Chains(posterior, starts, rng)


def _wide_mixture(chains: _Chains, rng: np.random.Generator) -> _Mixture:
    """For the first block, with its tails and plateaus: copies of the chains are heated in it, and cooled again."""
    hot, paths = _Chains(chains.posterior, chains.u.copy(), rng), []
    archive = hot.u.copy()
    for power in np.repeat([0.3, 0.1, 0.1, 0.2, 0.35, 0.6], 3):
        archive = np.vstack(hot.run(_ANNEALING_SWEEPS, archive, power, blocks=1)[-2:])
        paths.append(archive)
    return _Mixture(np.vstack(paths[-9:])[:, chains.posterior.blocks[0]], rng)


def _moments(posterior: _Posterior, path: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The means, the sds and the means' errors."""
    u = path.reshape(-1, path.shape[2])
    theta, mean_signs = posterior.theta(u), special.softmax(posterior.log_priors(u), axis=0).T @ posterior.signs
    by_chain = (theta * mean_signs).reshape(path.shape).mean(axis=0)
    means = by_chain.mean(axis=0)
    return means, np.sqrt((theta**2).mean(axis=0) - means**2), by_chain.std(axis=0) / len(by_chain) ** 0.5


def _log_evidence(at_states: np.ndarray, at_draws: np.ndarray) -> tuple[float, float]:
    """By bridge sampling, with its error."""

    def sides(guess: float) -> tuple[np.ndarray, np.ndarray]:
        return special.expit(at_draws - guess), special.expit(guess - at_states)

    centre = np.median(at_states)
    found = optimize.brentq(lambda guess: np.subtract(*map(np.mean, sides(guess))), centre - 200, centre + 200)
    errors = [side.mean(axis=0).std() / side.mean() / side.shape[1] ** 0.5 for side in sides(found)]
    return found, float(np.hypot(*errors))


@np.errstate(all="ignore")
def large_answer(case: LargeCase) -> Answer | None:
    """None where the chains do not converge."""
    rng, posterior = np.random.default_rng(0), _Posterior(case)
    chains = _first_chains(posterior, rng)
    wide = _wide_mixture(chains, rng)
    archive, sweeps, before = chains.u.copy(), _FIRST_SWEEPS, None
    while True:
        path = chains.run(sweeps, archive, wide=wide)[sweeps // 8 :: sweeps // 100 + 1]
        means, sds, errors = _moments(posterior, path)
        has_settled = before and (np.abs(means - before[0]) < 4 * np.hypot(errors, before[1]) + 1e-6 * sds).all()
        if (has_settled and (errors < _GOOD * sds).all()) or sweeps >= _MOST_SWEEPS:
            break
        archive, sweeps, before = path.reshape(-1, path.shape[2]), 2 * sweeps, (means, errors)
    if not (has_settled and (errors < _USABLE * sds).all()):
        return None
    everything = posterior.blocks[-1]
    at_states = np.array(
        [posterior(u).sum(axis=1) - chains.log_proposal(chains.mixture, everything, u) for u in path[::2]]
    )
    return Answer(means.tolist(), sds.tolist(), errors.tolist(), *_log_evidence(at_states, np.array(chains.at_draws)))
