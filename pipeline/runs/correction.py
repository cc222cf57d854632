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

_APPROXIMATE_NUMBERS = 2**23  # `approximate_states` thins the draws so that their paths hold about so many numbers


def _expected_length(store: Store) -> int:
    """The iterations that each chain will have: its goal, unless the run was stopped by `max_seconds`."""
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
    """A context with the named correction, locked for writing.

    An existing one must have the run's settings, unless `overwrite` replaces it. A new one follows the `plan`, which is
    made here if none is given. A `shard` (i, n) is the i-th of n processes that share the work.
    """
    store = run.store
    with store.writing_correction(name, shard):
        with store.setup_lock():
            correction = store.correction(name, unless_damaged=True)
            if correction.exists and not overwrite:
                run.check_correction(correction, name)
                run.check_weighting_fits()
            else:
                record, trajectories = plan or run.plan(store.header.start, _expected_length(store))
                correction.create(record, trajectories)
            if shard:
                for index, chain in enumerate(store.chains()):
                    correction.grow(index, chain.draw_count)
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
    """Compute V_k / L_a(θ_k) and a trajectory for each accepted draw that lacks them, on the run's pool.

    With a `sampler`, the chains are still running, and their draws are weighted as they are stored. With a `shard`,
    only that part of the draws is weighted. `verify` reads back the weights that are stored already, and `report` is
    called whenever progress is shown. Returns False if the `deadline` cut the work short, and else True.
    """
    job = job_for(run.inference, correction)
    per_task = run.config.phase2.states_per_task
    chains_finished = sampler.finished if sampler else lambda timeout: True
    corrector = Corrector(run.store, correction, job, per_task, chains_finished, shard or (1, 1), verify)

    def show() -> None:
        report()
        if corrector.began:
            bars.update("Phase 2", "draws", corrector.weighted, corrector.expected)

    def must_stop() -> bool:
        return bool(deadline and deadline.is_near(corrector.weighted))

    blocks = None  # the number of blocks of each chain, once the whole correction is finished
    try:
        corrector.run(run.pool, show, must_stop)
        if corrector.is_cut_short:
            return False
        draw_counts = [chain.draw_count for chain in run.store.chains()]
        if not shard or all(correction.has_all_receipts(chain, count) for chain, count in enumerate(draw_counts)):
            blocks = [correction.blocks_for(count) for count in draw_counts]
        return True
    finally:
        if corrector.began:
            with contextlib.suppress(OSError), run.store.setup_lock():
                correction.add_effort(
                    time.perf_counter() - corrector.began, corrector.tasks, blocks, corrector.is_cut_short
                )


def approximate_states(store: Store, problem: Problem, states: int) -> StoredCorrection:
    """A correction, kept in memory, whose trajectories come from the Gaussian approximation and not a filter.

    `states` is the number of accepted draws. They are thinned if their trajectories would take too much memory.
    """
    header = store.header
    thin = states * header.rows * len(header.states) // _APPROXIMATE_NUMBERS + 1
    config = dataclasses.replace(problem.config, phase2=Phase2Settings("approximate", "psi", thin=thin))
    run = Run.of_store(store, dataclasses.replace(problem, config=config), threads=1)
    correction = store.scratch_correction()
    correction.create(*run.plan(header.start, goal=0))
    Corrector(store, correction, job_for(run.inference, correction), "auto").run(run.pool)
    return correction
