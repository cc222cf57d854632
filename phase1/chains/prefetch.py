"""One chain's scout with its ring of answers, and the job that gives them. `answers` has the idea."""

import contextlib
import dataclasses
import threading
import time
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ismcmc.compiler.lanes import WIDTH
from ismcmc.kernels.estimator import Estimator, new_faults, new_trajectory, no_trace, theta_lanes, trajectory_columns
from ismcmc.phase1.chains import lookup as ahead
from ismcmc.phase1.chains import metropolis as loop
from ismcmc.phase1.chains.chain import STATE, Chain, new_walker
from ismcmc.phase1.chains.target import ChainPlan, new_target
from ismcmc.storage.chain import JumpChain
from ismcmc.storage.group import Variable

Arrays = dict[str, np.ndarray]
_FIELDS = tuple(field.name for field in dataclasses.fields(ahead.Answers))
_LONGEST_SLICE = 4096


def _blank_answers(rows: int, size: int) -> Arrays:
    counts = {name: np.zeros(rows, np.int64) for name in ("steps", "status")}
    numbers = {"theta": np.zeros((rows, size)), "values": np.zeros(rows), "signs": np.zeros(rows)}
    return counts | numbers | {"faults": np.zeros((rows, len(new_faults())), np.int64)}


def trajectory_variables(chain: Chain) -> dict[str, Variable]:
    """Those that an answer has to bring."""
    names = [] if chain.is_burning_in else [name for name in chain.stored.variables if name not in JumpChain._fields]
    return {name: chain.stored.variables[name] for name in names}


class Questions(NamedTuple):
    key: int  # the chain's
    stage: int
    steps: np.ndarray
    theta: np.ndarray
    trajectories: Mapping[str, Variable]

    def __str__(self) -> str:
        return f"{len(self.theta)} proposal(s) of a chain, the first with θ = {self.theta[0].tolist()}"

    def take(self, rows: slice) -> "Questions":
        return self._replace(steps=self.steps[rows], theta=self.theta[rows])


class AnswerJob:
    def __init__(self, plan: ChainPlan) -> None:
        self._plan = plan
        self._workspaces = threading.local()

    def __reduce__(self) -> tuple:
        return AnswerJob, (self._plan,)

    def _fill(self, questions: Questions, arrays: Arrays, rows: slice) -> None:
        part = {name: array[rows] for name, array in arrays.items()}
        out = ahead.Answers(*(part[name] for name in _FIELDS))
        traced = bool(questions.trajectories)
        ahead.answer(self._workspaces.target, questions.key, questions.stage, out, trajectory_columns(part), traced)

    def __call__(self, questions: Questions) -> tuple[Arrays, float]:
        """The answers, and the seconds that they took."""
        count = len(questions.theta)
        arrays = _blank_answers(*questions.theta.shape)
        arrays |= {name: variable.zeros(count) for name, variable in questions.trajectories.items()}
        arrays["steps"][:], arrays["theta"][:] = questions.steps + 1, questions.theta
        arrays["status"][:] = ahead.FAILED
        if not hasattr(self._workspaces, "target"):
            self._workspaces.target = new_target(self._plan)
            self._fill(questions, arrays, slice(0))  # loading is not timed
        before = time.perf_counter()
        try:
            self._fill(questions, arrays, slice(None))
        except Exception:  # the chain may never come to the θ at fault; if it does, it meets the error itself
            for row in np.flatnonzero(arrays["status"] == ahead.FAILED):
                with contextlib.suppress(Exception):
                    self._fill(questions, arrays, slice(row, row + 1))
        return arrays, time.perf_counter() - before


class Scout:
    """For an open chain, up to the iteration `goal`. It looks at most `reach` steps ahead."""

    def __init__(self, plan: ChainPlan, target: loop.Target, chain: Chain, goal: int, reach: int) -> None:
        self.chain = chain
        self._real = target
        self._last_step = goal * chain.walker.thinning
        self._reach = reach
        size = len(plan.start.z)
        self._variables = trajectory_variables(chain)
        self._rings = [_blank_answers(reach, size) for _ in range(1 if target.rule == loop.METROPOLIS else 2)]
        self._rings[-1] |= {name: variable.zeros(reach) for name, variable in self._variables.items()}
        self._notes = np.zeros(8, np.int64)
        self._asked = np.zeros((2 * reach, 2), np.int64)
        self._walker = dataclasses.replace(new_walker(plan, chain.index, 0), burnin=chain.walker.burnin, thinning=1)
        self._ahead, self._behind = (self._looking_up(plan, walker) for walker in (self._walker, chain.walker))
        rows = _LONGEST_SLICE + 2 * WIDTH
        scratch = np.zeros((rows, size)), np.ones(rows, np.int64), np.zeros(rows)
        self._rows = loop.Rows(*scratch, trajectory_columns({}), False, rows)

    def _looking_up(self, plan: ChainPlan, walker: loop.Walker) -> loop.Target:
        mixture = self.chain.mixture
        estimators = []
        forgets = not (self.chain.is_burning_in and mixture.adapts)
        scouting = ahead.Scouting(walker.counts, mixture, forgets, self._notes, self._asked)
        for stage, ring in enumerate(self._rings):
            theta = theta_lanes(plan.inference.model.parameters.blank)
            faults = new_faults()
            answers = ahead.Answers(*(ring[name] for name in _FIELDS))
            trajectory = new_trajectory(0, 0, 0)
            lookup = ahead.Lookup(scouting, answers, stage, theta, trajectory.sign, faults)
            estimators.append(Estimator(lookup, ahead.begin_batch, ahead.look_up, no_trace, trajectory, faults, theta))
        return dataclasses.replace(self._real, first=estimators[0], second=estimators[-1])

    def _trajectories(self, steps: np.ndarray) -> Arrays:
        return {name: self._rings[-1][name][steps % self._reach] for name in self._variables}

    def _run_ahead(self, window: int, most: int, doubts: int) -> None:
        walker = self._walker
        notes = self._notes
        width = self._real.width
        for name in STATE:
            getattr(walker, name)[:] = getattr(self.chain.walker, name)
        notes[:] = 0
        notes[ahead.SURE], notes[ahead.JUMPS] = self.chain.steps, walker.counts[loop.INDEPENDENT_MOVES]
        notes[ahead.MOST_ASKED] = min(most, len(self._asked))
        notes[ahead.MOST_DOUBTS] = doubts
        # It stops between batches, because in burn-in their ends shape the chain.
        horizon = self.chain.steps + min(max(window, width), self._reach)
        length = 4 * WIDTH
        while (at := int(walker.counts[loop.STEPS])) < self._last_step and notes[ahead.ASKED] < most:
            if not (batches := min(horizon - at, length) // width):
                break
            walker.counts[loop.ROWS], length = 1, min(4 * length, _LONGEST_SLICE)
            try:
                loop.advance(self._ahead, walker, self.chain.mixture, self._rows, self._last_step, batches)
            except ValueError:  # an answer that no chain can use
                notes[ahead.BLOCKED] = notes[ahead.BLOCKED] or not notes[ahead.MISSED]
                notes[ahead.MISSED] = 1
                break
        if not notes[ahead.MISSED]:
            notes[ahead.SURE] = walker.counts[loop.STEPS]

    def look(self, window: int, most: int, doubts: int) -> list[Questions]:
        """Move the chain as far as the answers go. Returns up to `most` new questions, the most urgent first."""
        self._run_ahead(window, most, doubts)
        sure = int(self._notes[ahead.SURE])
        blocked = self._notes[ahead.BLOCKED]
        asked = self._asked[: self._notes[ahead.ASKED]]
        key = self.chain.walker.key
        found = []
        for stage, ring in enumerate(self._rings):
            if len(steps := asked[asked[:, 1] == stage, 0]):
                variables = self._variables if ring is self._rings[-1] else {}
                found.append(Questions(key, stage, steps, ring["theta"][steps % self._reach], variables))
        self._notes[:] = 0
        self.chain.replay(self._behind, sure // self.chain.walker.thinning, self._trajectories)
        assert not self._notes[ahead.MISSED], "the chain has left its scout's path"
        if blocked:
            self.chain.run(self._real, enough=lambda: True)
        return found

    def receive(self, stage: int, arrays: Arrays) -> None:
        """An answer is dropped if the scout has since asked another question of that step."""
        ring = self._rings[stage]
        slots = (arrays["steps"] - 1) % self._reach
        wanted = (ring["steps"][slots] == arrays["steps"]) & (ring["theta"][slots] == arrays["theta"]).all(1)
        for name, values in arrays.items():
            ring[name][slots[wanted]] = values[wanted]
