"""Phase 1 on a pool takes the very steps that it takes alone, and wastes few evaluations."""

import math
import random
import threading

import numpy as np
import pytest
from processes import small_chunks  # noqa: F401
from support import CONFIGS, ar1_model

import ismcmc
from ismcmc import algorithm
from ismcmc.cluster.local import InlinePool
from ismcmc.phase1.chains import fanout
from ismcmc.phase1.chains.prefetch import AnswerJob
from ismcmc.phase1.warmup import procedure
from ismcmc.runs.driver import RunOptions
from ismcmc.storage.store import Store

pytestmark = pytest.mark.usefixtures("small_chunks")
COUNTS = [3, 1, 4, 6, 9, 7, 4, 2, 0, 1, 3, 5, 8, 12, 7, 5]
AR1 = {"mu": "normal(0, 3)", "rho": "uniform(-1, 1)", "sigma": "halfnormal(1)"}


class Shuffling(InlinePool):
    """It claims many slots and takes any work, and its tasks end in any order."""

    latency, task_seconds = 1e-9, 1e-4

    def __init__(self, slots, tally=None):
        super().__init__()
        self.slots, self._draw, self.tally = slots, random.Random(slots), {} if tally is None else tally

    def offer(self, seconds):
        return self.slots

    def branch(self):
        return Shuffling(self.slots, self.tally)

    def results(self, timeout):
        for _ in range(self._draw.randint(1, self.in_flight)):
            self._waiting.rotate(self._draw.randint(0, 2))
            job, _, task = self._waiting[0]
            self.tally[type(job)] = self.tally.get(type(job), 0) + len(task.theta)
            yield from super().results(timeout)


@pytest.fixture(autouse=True)
def always_spread(monkeypatch):
    monkeypatch.setattr(fanout, "_PREFETCH_SECONDS", 0)
    monkeypatch.setattr(fanout, "_TRIAL_SECONDS", math.inf)


def stored(model, pool, **phase1):
    """Everything that Phase 1 leaves in a store, but for its seconds."""
    settings = {"chains": 2, "iterations": 1500, "burnin": 600, "target_ess": None, **phase1}
    problem, store = model._problem.overridden({f"phase1.{k}": v for k, v in settings.items()}), Store(None)
    algorithm.fit(problem, store, RunOptions(correction=None, threads=1, pool=pool))
    found = {"start": store.header.start, "filter": store.header.filter, "evidence": store.progress.marginal_likelihood}
    for index, chain in enumerate(store.chains()):
        found[index] = chain.record | {
            name: chain.read(name, 0, chain.draw_count).tobytes() for name in chain.variables
        }
    return found


def own_model(log_likelihood):
    latent = ismcmc.LatentModel(log_likelihood, lambda rng, mu: (0.0, rng.normal(size=1)))
    return ismcmc.Model(np.arange(5.0), latent=latent, parameters={"mu": "normal(0, 10)"})


def gbm():
    brief = {"phase1.level": 1, "phase1.particles": 24, "phase2.level": 2, "phase2.particles": 24}
    return ismcmc.Model.from_config(CONFIGS / "gbm.toml", brief)


CASES = {
    "laplace": (lambda: ar1_model(COUNTS, "poisson", AR1), {}),
    "no burn-in": (lambda: ar1_model(COUNTS, "poisson", AR1), {"burnin": 0, "chains": 1}),
    "a walk that adapts": (lambda: ar1_model(COUNTS, "poisson", AR1), {"proposal": "ram"}),
    "tempered": (lambda: ar1_model(COUNTS, "poisson", AR1), {"tempering": 0.4, "burnin": 203}),
    "pm": (lambda: ar1_model(COUNTS, "poisson", AR1), {"sampler": "pm"}),
    "da": (lambda: ar1_model(COUNTS, "poisson", AR1), {"sampler": "da"}),
    "a noisy filter with trajectories": (gbm, {"learn": False}),
    "da on two filters": (gbm, {"sampler": "da"}),
    "two modes in Python": (lambda: own_model(lambda mu: -2 * (abs(mu) - 4) ** 2), {}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_store_does_not_depend_on_the_pool(case):
    make, settings = CASES[case]
    model = make()
    alone = stored(model, InlinePool(), **settings)
    for slots in (3, 40):
        pool = Shuffling(slots)
        assert stored(model, pool, **settings) == alone
        assert pool.tally.pop(AnswerJob) > 1400 * settings.get("chains", 2)
        assert pool.tally, "the search and the pilots fan out too"


@pytest.mark.parametrize("thinning", [3, 16])
def test_a_thinned_chain_is_every_so_manyth_step_of_the_plain_one_on_any_pool(thinning, monkeypatch):
    def draws(found):
        return np.frombuffer(found["theta"]).reshape(-1, 3).repeat(np.frombuffer(found["holding"], np.int64), axis=0)

    model = ar1_model(COUNTS, "poisson", AR1)
    plain = stored(model, InlinePool(), iterations=200 * thinning, burnin=20 * thinning)
    monkeypatch.setattr(procedure, "_thinning", lambda *arguments: thinning)
    thinned = stored(model, InlinePool(), iterations=200, burnin=20)
    for chain in (0, 1):
        np.testing.assert_array_equal(draws(thinned[chain]), draws(plain[chain])[thinning - 1 :: thinning])
    pool = Shuffling(40)
    assert stored(model, pool, iterations=200, burnin=20) == thinned
    assert pool.tally[AnswerJob] > 300 * thinning


def test_few_evaluations_are_wasted():
    pool = Shuffling(48)
    stored(ar1_model(COUNTS, "poisson", AR1), pool, iterations=20_000, burnin=2000)
    assert 0.95 < pool.tally[AnswerJob] / 40_000 < 1.03


def test_it_may_change_hands_at_any_time(monkeypatch):
    model = ar1_model(COUNTS, "poisson", AR1)
    alone, run, turns = stored(model, InlinePool()), fanout.PrefetchScheduler.run, []
    for name in ("_TRIAL_SECONDS", "_TRIAL_ROUNDS", "_REST"):
        monkeypatch.setattr(fanout, name, 0)
    monkeypatch.setattr(fanout.PrefetchScheduler, "run", lambda *arguments: turns.append(run(*arguments)))
    assert stored(model, Shuffling(5)) == alone
    assert len(turns) > 20, "a pool that is slower loses the work"


def test_a_failure_counts_only_where_the_chain_goes(monkeypatch):
    visited, strays, is_recording = set(), [], True

    def log_likelihood(mu):
        if is_recording:
            visited.add(mu)
        elif mu not in visited:
            strays.append(mu)
            raise ZeroDivisionError
        return -0.5 * mu**2

    model = own_model(log_likelihood)
    alone = stored(model, InlinePool(), proposal="ram")
    is_recording = False
    assert stored(model, Shuffling(20), proposal="ram") == alone and strays

    def fails_far_out(mu):
        if 2.5 < mu < 2.6 and threading.current_thread().name.startswith("ismcmc-chain"):
            raise ZeroDivisionError
        return -0.5 * mu**2

    messages = []
    for pool in (InlinePool(), Shuffling(20)):
        with pytest.raises(ismcmc.RunError, match=r"in chain 0 at mu = 2\.5") as failure:
            stored(own_model(fails_far_out), pool, chains=1)
        messages.append(str(failure.value))
    assert messages[0] == messages[1]


def test_a_cheap_model_stays_on_its_threads(monkeypatch):
    monkeypatch.undo()
    pool = Shuffling(48)
    pool.latency = 10.0
    monkeypatch.setattr(pool, "branch", lambda: pool)
    stored(ar1_model(COUNTS, "poisson", AR1), pool)
    assert not pool.tally
