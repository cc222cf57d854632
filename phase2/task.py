"""What a worker does: weight some accepted draws. It sees no store, only the job and the draws."""

import dataclasses
import threading
from dataclasses import dataclass

import numpy as np

from ismcmc.base.errors import RunError
from ismcmc.base.settings import Phase2Settings
from ismcmc.inference.allocation import Allocation
from ismcmc.inference.failures import failure_at
from ismcmc.inference.interfaces import Inference
from ismcmc.kernels.estimator import Estimator, Trajectory, column, trajectory_columns
from ismcmc.kernels.random.streams import root_key
from ismcmc.phase2.loop import Batch, weigh
from ismcmc.storage.chain import JumpChain
from ismcmc.storage.group import Variable


def log_ratios(log_estimates: np.ndarray, draws: JumpChain) -> np.ndarray:
    """(draw,): log(|V_k| / L_a(θ_k)), with the very L_a that the chain accepted with. No prior or Jacobian enters."""
    return log_estimates - draws.log_approx


@dataclass(frozen=True)
class Task:
    """Some accepted draws of one chain, to be weighted together."""

    chain: int
    indexes: np.ndarray  # (draw,): their positions in the jump chain
    draws: JumpChain
    approx_only: np.ndarray  # (draw,): True for one already weighted, of which only the approximation's mean is needed

    def __str__(self) -> str:
        return f"{len(self.indexes)} draw(s) of chain {self.chain}, the first with θ = {self.draws.theta[0].tolist()}"


@dataclass
class WeightingJob:
    """What all the tasks of a correction share. A worker receives it once."""

    inference: Inference
    settings: Phase2Settings  # with particles and twisting decided
    seed: int
    trajectories: dict[str, Variable]
    allocation: Allocation | None = None

    def __post_init__(self) -> None:
        self._workspaces = threading.local()

    def __reduce__(self) -> tuple:
        return WeightingJob, tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    def key(self, chain: int) -> int:
        """The chain's random key for Phase 2, from which each draw's stream is derived."""
        return root_key(self.seed, "phase2", chain)

    def particles(self, draws: JumpChain) -> np.ndarray:
        """(draw,): the number of particles in each accepted draw's filter."""
        counts = np.full(len(draws.holding), int(self.settings.particles))
        if self.allocation:
            z = self.inference.model.parameters.unconstrained(draws.theta)
            counts = self.allocation.particles(int(self.settings.particles), z)
        return counts * draws.holding if self.settings.estimator == "is1" else counts

    def relative_costs(self, chain: int, indexes: np.ndarray, draws: JumpChain) -> np.ndarray:
        """(draw,): the cost of weighting each accepted draw, where that of a usual one is 1."""
        costs = self.particles(draws) / int(self.settings.particles)
        if self.settings.estimator == "simple":
            costs *= draws.holding
        return costs * self.inference.relative_work(self.settings, self.key(chain), indexes)

    def _estimator(self, particles: int) -> Estimator:
        """The calling thread's estimator, which is made anew if it has room for fewer than `particles`."""
        space = self._workspaces
        if getattr(space, "particles", -1) < particles:
            space.particles = particles
            space.estimator = self.inference.weighting(self.settings, particles)
        return space.estimator

    def _weigh(self, task: Task) -> dict[str, np.ndarray]:
        count = len(task.indexes)
        settings = self.settings
        holding = task.draws.holding
        particles = np.where(task.approx_only, 0, self.particles(task.draws))
        estimator = self._estimator(max(int(particles.max()), 1))
        arrays = {name: variable.zeros(count) for name, variable in self.trajectories.items()}
        if self.inference.traits.has_gaussian_states:
            arrays["approx"] = self.trajectories["mean"].zeros(count)
        parts = (getattr(estimator.trajectory, name) for name in Trajectory.numba_type.fields)
        batch = Batch(
            key=self.key(task.chain),
            theta=np.ascontiguousarray(task.draws.theta),
            indexes=np.ascontiguousarray(task.indexes),
            particles=particles,
            repeats=np.where(task.approx_only | (settings.estimator != "simple"), 1, holding),
            log_estimate=np.zeros(count),
            sign=np.zeros(count),
            faults=np.zeros(count, np.int64),
            trajectories=trajectory_columns(arrays),
            approx=column(arrays.get("approx")),
            mean_from_path=settings.means == "trajectory",
            pooled=Trajectory(*map(np.zeros_like, parts)),
            stream=np.zeros(1, np.uint64),
        )
        weigh(estimator, batch)
        if settings.estimator == "approximate":  # draws of the latent states under L_a, which stay unweighted
            arrays["log_weight"] = np.where(batch.sign, 0, -np.inf)
        else:
            arrays["log_weight"] = log_ratios(batch.log_estimate, task.draws)
        return arrays | {"sign": batch.sign.astype(np.int8), "faults": batch.faults.astype(np.uint8)}

    def __call__(self, task: Task) -> dict[str, np.ndarray]:
        """Weight the task's draws. Returns arrays by name, each with a row for each draw.

        They are `log_weight`, `sign`, `faults`, the trajectory variables and, under a Gaussian approximation, `approx`.
        """
        try:
            return self._weigh(task)
        except (MemoryError, RunError):
            raise
        except Exception as error:
            # Each draw has its own random stream, so the one at fault fails again alone, and the error can name it.
            if len(task.indexes) > 1:
                for row in range(len(task.indexes)):
                    rows = slice(row, row + 1)
                    self(Task(task.chain, task.indexes[rows], task.draws.take(rows), task.approx_only[rows]))
            where = f" on draw {task.indexes[0]} of chain {task.chain},"
            raise failure_at(self.inference.model, error, task.draws.theta[0], where) from None
