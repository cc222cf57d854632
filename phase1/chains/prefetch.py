"""One chain's prefetcher with its table of answers, and the job that computes them. `lookup` explains the method."""

import contextlib
import dataclasses
import threading
import time
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ismcmc.compiler.lanes import WIDTH
from ismcmc.kernels.estimator import Estimator, new_faults, new_trajectory, no_trace, theta_lanes, trajectory_columns
from ismcmc.phase1.chains import lookup, metropolis
from ismcmc.phase1.chains.chain import WALKER_STATE, Chain, new_walker
from ismcmc.phase1.chains.target import ChainPlan, new_target
from ismcmc.storage.chain import JumpChain
from ismcmc.storage.group import Variable

Arrays = dict[str, np.ndarray]
_FIELDS = tuple(field.name for field in dataclasses.fields(lookup.Answers))
#: The most steps that a prefetcher takes in one call of the compiled loop. It sizes the scratch rows.
_LONGEST_SLICE = 4096


def _blank_answers(rows: int, size: int) -> Arrays:
    """The zeroed arrays of a `lookup.Answers` with so many rows, for `size` parameters."""
    counts = {name: np.zeros(rows, np.int64) for name in ("steps", "status")}
    numbers = {"theta": np.zeros((rows, size)), "values": np.zeros(rows), "signs": np.zeros(rows)}
    return counts | numbers | {"faults": np.zeros((rows, len(new_faults())), np.int64)}


def trajectory_variables(chain: Chain) -> dict[str, Variable]:
    """The stored variables, by name, that an answer must bring beside its likelihood. In burn-in there are none."""
    names = [] if chain.is_burning_in else [name for name in chain.stored.variables if name not in JumpChain._fields]
    return {name: chain.stored.variables[name] for name in names}


class Requests(NamedTuple):
    """Proposals of one chain whose likelihoods are wanted. This is the task that `AnswerJob` takes."""

    key: int  # the chain's
    stage: int  # 0 for `Target.first`, and 1 for `Target.second`
    steps: np.ndarray  # (request,)
    theta: np.ndarray  # (request, parameter)
    trajectories: Mapping[str, Variable]

    def __str__(self) -> str:
        return f"{len(self.theta)} proposal(s) of a chain, the first with θ = {self.theta[0].tolist()}"

    def take(self, rows: slice) -> "Requests":
        """The requests in these rows."""
        return self._replace(steps=self.steps[rows], theta=self.theta[rows])


class AnswerJob:
    """Computes requested likelihoods on a worker, with a `Target` for each thread."""

    def __init__(self, plan: ChainPlan) -> None:
        self._plan = plan
        self._workspaces = threading.local()

    def __reduce__(self) -> tuple:
        return AnswerJob, (self._plan,)

    def _fill(self, requests: Requests, arrays: Arrays, rows: slice) -> None:
        part = {name: array[rows] for name, array in arrays.items()}
        out = lookup.Answers(*(part[name] for name in _FIELDS))
        traced = bool(requests.trajectories)
        lookup.answer(self._workspaces.target, requests.key, requests.stage, out, trajectory_columns(part), traced)

    def __call__(self, requests: Requests) -> tuple[Arrays, float]:
        """The arrays of a `lookup.Answers` and any trajectories, with a row for each request; and the seconds taken."""
        count = len(requests.theta)
        arrays = _blank_answers(*requests.theta.shape)
        arrays |= {name: variable.zeros(count) for name, variable in requests.trajectories.items()}
        arrays["steps"][:] = requests.steps + 1
        arrays["theta"][:] = requests.theta
        arrays["status"][:] = lookup.FAILED
        if not hasattr(self._workspaces, "target"):
            self._workspaces.target = new_target(self._plan)
            self._fill(requests, arrays, slice(0))  # loading is not timed
        before = time.perf_counter()
        try:
            self._fill(requests, arrays, slice(None))
        except Exception:
            # Retry row by row, so that only the θ at fault stays marked as failed. The chain may never reach it, and
            # meets the error itself if it does.
            for row in np.flatnonzero(arrays["status"] == lookup.FAILED):
                with contextlib.suppress(Exception):
                    self._fill(requests, arrays, slice(row, row + 1))
        return arrays, time.perf_counter() - before


class Prefetcher:
    """Runs ahead of an open chain, up to the iteration `goal`, to find the likelihoods that it will need.

    Its table holds `reach` steps, so it looks no further ahead than that.
    """

    def __init__(self, plan: ChainPlan, target: metropolis.Target, chain: Chain, goal: int, reach: int) -> None:
        self.chain = chain
        self._real_target = target
        self._last_step = goal * chain.walker.thinning
        self._reach = reach
        size = len(plan.start.z)
        self._variables = trajectory_variables(chain)
        stages = 1 if target.rule == metropolis.METROPOLIS else 2
        self._rings = [_blank_answers(reach, size) for _ in range(stages)]
        self._rings[-1] |= {name: variable.zeros(reach) for name, variable in self._variables.items()}
        self._progress = np.zeros(8, np.int64)
        self._asked = np.zeros((2 * reach, 2), np.int64)
        self._walker = dataclasses.replace(new_walker(plan, chain.index, 0), burnin=chain.walker.burnin, thinning=1)
        self._ahead_target = self._lookup_target(plan, self._walker)
        self._replay_target = self._lookup_target(plan, chain.walker)
        rows = _LONGEST_SLICE + 2 * WIDTH
        scratch = np.zeros((rows, size)), np.ones(rows, np.int64), np.zeros(rows)
        self._rows = metropolis.Rows(*scratch, trajectory_columns({}), has_trajectories=False, full=rows)

    def _lookup_target(self, plan: ChainPlan, walker: metropolis.Walker) -> metropolis.Target:
        """The chain's target, with estimators that look up the likelihoods of this walker's steps in the table."""
        mixture = self.chain.mixture
        estimators = []
        moves_clear_doubts = not (self.chain.is_burning_in and mixture.adapts)
        state = lookup.PrefetchState(walker.counts, mixture, moves_clear_doubts, self._progress, self._asked)
        for stage, ring in enumerate(self._rings):
            theta = theta_lanes(plan.inference.model.parameters.blank)
            faults = new_faults()
            answers = lookup.Answers(*(ring[name] for name in _FIELDS))
            trajectory = new_trajectory(0, 0, 0)
            workspace = lookup.Lookup(state, answers, stage, theta, trajectory.sign, faults)
            estimators.append(
                Estimator(workspace, lookup.begin_batch, lookup.look_up, no_trace, trajectory, faults, theta)
            )
        return dataclasses.replace(self._real_target, first=estimators[0], second=estimators[-1])

    def _trajectories(self, steps: np.ndarray) -> Arrays:
        return {name: self._rings[-1][name][steps % self._reach] for name in self._variables}

    def _run_ahead(self, window: int, most: int, doubts: int) -> None:
        """Run a copy of the chain's walker for up to `window` steps, or until it has made `most` requests."""
        walker = self._walker
        progress = self._progress
        width = self._real_target.width
        for name in WALKER_STATE:
            getattr(walker, name)[:] = getattr(self.chain.walker, name)
        progress[:] = 0
        progress[lookup.KNOWN_UNTIL] = self.chain.steps
        progress[lookup.MOVES_SEEN] = walker.counts[metropolis.INDEPENDENT_MOVES]
        progress[lookup.MOST_ASKED] = min(most, len(self._asked))
        progress[lookup.MOST_DOUBTS] = doubts
        # Stop only between batches: while the walk adapts in burn-in, the chain's path depends on where they end.
        horizon = self.chain.steps + min(max(window, width), self._reach)
        length = 4 * WIDTH
        while (at := int(walker.counts[metropolis.STEPS])) < self._last_step and progress[lookup.ASKED] < most:
            if not (batches := min(horizon - at, length) // width):
                break
            walker.counts[metropolis.ROWS] = 1  # discard the scratch rows
            length = min(4 * length, _LONGEST_SLICE)
            try:
                metropolis.advance(self._ahead_target, walker, self.chain.mixture, self._rows, self._last_step, batches)
            except ValueError:  # a negative estimate, on which no chain can accept
                progress[lookup.BLOCKED] = progress[lookup.BLOCKED] or not progress[lookup.MISSED]
                progress[lookup.MISSED] = 1
                break
        if not progress[lookup.MISSED]:
            progress[lookup.KNOWN_UNTIL] = walker.counts[metropolis.STEPS]

    def look(self, window: int, most: int, doubts: int) -> list[Requests]:
        """Advance the chain as far as the answers go. Returns the new requests, a `Requests` for each stage with any.

        They number at most `most`, and lie within `window` steps. A random-walk proposal is requested only if its start
        depends on at most `doubts` missing likelihoods.
        """
        self._run_ahead(window, most, doubts)
        known_until = int(self._progress[lookup.KNOWN_UNTIL])
        blocked = self._progress[lookup.BLOCKED]
        asked = self._asked[: self._progress[lookup.ASKED]]
        key = self.chain.walker.key
        found = []
        for stage, ring in enumerate(self._rings):
            if len(steps := asked[asked[:, 1] == stage, 0]):
                variables = self._variables if ring is self._rings[-1] else {}
                found.append(Requests(key, stage, steps, ring["theta"][steps % self._reach], variables))
        self._progress[:] = 0
        self.chain.replay(self._replay_target, known_until // self.chain.walker.thinning, self._trajectories)
        assert not self._progress[lookup.MISSED], "the chain has left its prefetcher's path"
        # The next likelihood failed on the pool, so the chain takes one batch itself, and raises any error.
        if blocked:
            self.chain.run(self._real_target, enough=lambda: True)
        return found

    def receive(self, stage: int, arrays: Arrays) -> None:
        """Enter an `AnswerJob`'s arrays in the table.

        An answer is dropped if its slot has since been given to another step or θ.
        """
        ring = self._rings[stage]
        slots = (arrays["steps"] - 1) % self._reach
        wanted = (ring["steps"][slots] == arrays["steps"]) & (ring["theta"][slots] == arrays["theta"]).all(1)
        for name, values in arrays.items():
            ring[name][slots[wanted]] = values[wanted]
