"""`Run`: a store with the model that it belongs to."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from ismcmc.base.errors import InputError
from ismcmc.base.tasks import Pool
from ismcmc.cluster.local import InlinePool
from ismcmc.inference.evaluation import Evaluator
from ismcmc.inference.interfaces import Anchor, Inference
from ismcmc.inference.kinds.catalogue import inference_for
from ismcmc.kernels.random.streams import round_seed
from ismcmc.phase1.chains.target import ChainPlan
from ismcmc.phase2.plan import plan_correction
from ismcmc.problems.config import Config, differences, flatten
from ismcmc.problems.problem import Problem
from ismcmc.runs.limits import check_disk, check_memory, expected_states, most_particles, this_machine
from ismcmc.storage.correction import StoredCorrection
from ismcmc.storage.group import Variable
from ismcmc.storage.records import CorrectionRecord, FilterRecord, Start
from ismcmc.storage.store import Store

#: A correction that is yet to be created: its record, and the arrays that will hold its trajectories.
CorrectionPlan = tuple[CorrectionRecord, dict[str, Variable]]


def chain_plan(config: Config, inference: Inference, start: Start, exact: FilterRecord | None) -> ChainPlan:
    """All that the chains of a round need. `exact` is the filter of the sampler pm or da, and otherwise None."""
    if not exact:
        return ChainPlan(inference, start, round_seed(config.seed, start.round), None, None)
    settings = dataclasses.replace(config.phase2, particles=exact.particles, twisting=exact.twisting)
    return ChainPlan(inference, start, round_seed(config.seed, start.round), settings, exact.log_weight_sd)


@dataclass
class Run:
    """A store with its resolved config, its anchored inference, and the threads and workers to compute on."""

    store: Store
    config: Config
    inference: Inference
    threads: int  # for the chains; with none they run in the caller's
    pool: Pool

    @classmethod
    def of_store(cls, store: Store, problem: Problem, threads: int, pool: Pool | None = None) -> "Run":
        """The run of an existing store, with L_a anchored as its warm-up left it."""
        anchor = Anchor(store.newton_starts(), **vars(store.header.anchor))
        inference = inference_for(problem.posterior, problem.config.phase1, anchor)
        return cls(store, problem.config, inference, threads, pool or InlinePool())

    @property
    def chain_plan(self) -> ChainPlan:
        """The plan of the stored round's chains."""
        header = self.store.header
        return chain_plan(self.config, self.inference, header.start, header.filter)

    def check_weighting_fits(self) -> None:
        """Raise an `InputError` if Phase 2's filters would not fit in the workers' memory, where that is known."""
        particles = most_particles(self.config.phase1, self.config.phase2)[1]
        machine = self.pool.machine()
        if not machine and not self.pool.is_remote:
            machine = this_machine(self.threads)
        if machine:
            check_memory(self.inference, particles, machine)

    def plan(self, start: Start, goal: int, reclaimed: int = 0, evaluator: Evaluator | None = None) -> CorrectionPlan:
        """Plan a correction for chains of `goal` iterations: choose its particles, and check memory and disk.

        `reclaimed` is the bytes that replacing an old store will free.
        """
        settings = self.config.phase2
        states = expected_states(self.config.phase1, goal)
        self.check_weighting_fits()
        evaluator = evaluator or Evaluator(self.inference, self.pool)
        record, trajectories = plan_correction(evaluator, settings, self.config.seed, start, states)
        check_disk(self.store.path, trajectories, states // settings.thin, reclaimed)
        return record, trajectories

    def check_correction(self, correction: StoredCorrection, name: str) -> None:
        """Raise an `InputError` unless the correction has this run's seed and settings. Task sizes may differ."""

        def identity(seed: int, settings: dict[str, Any]) -> dict[str, Any]:
            return flatten({"seed": seed, "phase2": settings | {"states_per_task": None}})

        stored = identity(correction.record.seed, dataclasses.asdict(correction.record.settings))
        if found := differences(stored, identity(self.config.seed, dataclasses.asdict(self.config.phase2))):
            raise InputError(
                f"{self.store.label} has a correction {name!r} with other settings: {'; '.join(found)}. "
                "Keep both with another --name, or replace it with `ismcmc phase2 --overwrite`."
            )
