"""Phase 2 of an opened run: opening a correction, and filling it on the run's pool."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator

from ismcmc.base.settings import Phase2Settings
from ismcmc.phase1.chains.sampler import Sampler
from ismcmc.phase2.fanout import Corrector
from ismcmc.phase2.plan import job_for
from ismcmc.problems.problem import Problem
from ismcmc.runs.deadline import Deadline
from ismcmc.runs.progress import Bars
from ismcmc.runs.run import CorrectionPlan, Run
from ismcmc.storage.correction import StoredCorrection
from ismcmc.storage.store import Store

_APPROXIMATE_NUMBERS = 2**23


def _expected_length(store: Store) -> int:
    """Of each chain. One that ran out of time may be far short of its goal."""
    if store.progress.stopped == "max_seconds":
        return max(chain.iteration for chain in store.chains())
    return store.progress.goal


@contextlib.contextmanager
def opened_correction(
    run: Run,
    name: str,
    plan: CorrectionPlan | None = None,
    overwrite: bool = False,
    shard: tuple[int, int] | None = None,
) -> Iterator[StoredCorrection]:
    """Locked for writing, and either new or seen to have the run's settings."""
    store = run.store
    with store.writing_correction(name, shard):
        with store.setting_up():
            correction = store.correction(name, unless_damaged=True)
            if correction.exists and not overwrite:
                run.check_correction(correction, name)
                run.check_weighting_fits()
            else:
                correction.create(*plan or run.plan(store.header.start, _expected_length(store)))
            if shard:
                for index, chain in enumerate(store.chains()):
                    correction.grow(index, chain.states)
        yield correction


def correct(
    run: Run,
    correction: StoredCorrection,
    bars: Bars,
    sampler: Sampler | None = None,
    shard: tuple[int, int] | None = None,
    verify: bool = True,
    report: Callable[[], None] = lambda: None,
    deadline: Deadline | None = None,
) -> bool:
    """Returns whether it has weighted all that it was to, before the `deadline`."""
    job = job_for(run.inference, correction)
    per_task = run.config.phase2.states_per_task
    finished = sampler.finished if sampler else lambda timeout: True
    corrector = Corrector(run.store, correction, job, per_task, finished, shard or (1, 1), verify)

    def show() -> None:
        report()
        if corrector.began:
            bars.update("Phase 2", "states", corrector.weighted, corrector.expected)

    def must_stop() -> bool:
        return bool(deadline and deadline.is_near(corrector.weighted))

    blocks = None
    try:
        corrector.run(run.pool, show, must_stop)
        if corrector.is_cut_short:
            return False
        states = [chain.states for chain in run.store.chains()]
        if not shard or all(correction.has_all_receipts(chain, count) for chain, count in enumerate(states)):
            blocks = [correction.blocks_for(count) for count in states]
        return True
    finally:
        if corrector.began:
            with contextlib.suppress(OSError), run.store.setting_up():
                correction.add_effort(
                    time.perf_counter() - corrector.began, corrector.tasks, blocks, corrector.is_cut_short
                )


def approximate_states(store: Store, problem: Problem, states: int) -> StoredCorrection:
    """Trajectories from the Gaussian approximation for some of a chain's `states`, drawn here and kept in memory."""
    header = store.header
    thin = states * header.rows * len(header.states) // _APPROXIMATE_NUMBERS + 1
    config = dataclasses.replace(problem.config, phase2=Phase2Settings("approximate", "psi", thin=thin))
    run = Run.of_store(store, dataclasses.replace(problem, config=config), 1)
    correction = store.scratch_correction()
    correction.create(*run.plan(header.start, 0))
    Corrector(store, correction, job_for(run.inference, correction), "auto").run(run.pool)
    return correction
