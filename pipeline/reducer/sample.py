"""The weighted accepted states of a store. Numbers for each state are held; trajectories are read in slabs."""

import functools
from collections.abc import Iterator

import numpy as np

from ismcmc.base.errors import InputError, RunError
from ismcmc.models.parameters.priors import Prior, parse_prior, unconstrained
from ismcmc.storage.chain import JumpChain
from ismcmc.storage.correction import StoredCorrection
from ismcmc.storage.records import FilterRecord
from ismcmc.storage.store import Store

_SLAB_BYTES = 2**26
_FEWEST_ITERATIONS = 8  # of each chain in an unfinished store


def weighted_rows(correction: StoredCorrection, chain: int, states: JumpChain) -> Iterator[np.ndarray]:
    """For each block, which of its states are weighted."""
    receipts = states.take(slice(None, None, correction.thin)).receipts()
    size = correction.block_rows
    for block in range(correction.blocks_for(len(states.holding))):
        yield correction.done(chain, block, receipts[block * size : (block + 1) * size])


def _weighted_length(correction: StoredCorrection, chain: int, states: JumpChain) -> int:
    """The iterations before the chain's first state that lacks its weight; 0 if a finished block has been lost."""
    blocks = list(weighted_rows(correction, chain, states))
    if not all(rows.any() for rows in blocks[: correction.record.finished_blocks[chain]]):
        return 0
    rows = int(np.argmin(np.concatenate([*blocks, [False]])))
    return int(states.holding[: rows * correction.thin].sum())


def _complete_length(store: Store, chains: list[JumpChain], correction: StoredCorrection | None) -> int:
    goal = store.progress.goal
    length = min(int(chain.holding.sum()) for chain in chains)
    fewest = min(_FEWEST_ITERATIONS, goal - store.burnin)
    if length < fewest:
        reached = sum(chain.iteration for chain in store.chains())
        raise RunError(
            f"{store.label}: Phase 1 is incomplete, at {reached:,} of {goal * len(chains):,} iterations. "
            "Run the command that began it again, and it goes on."
        )
    if not correction:
        return length
    length = min(length, *(_weighted_length(correction, *numbered) for numbered in enumerate(chains)))
    if length < fewest:
        done = sum(int(rows.sum()) for numbered in enumerate(chains) for rows in weighted_rows(correction, *numbered))
        states = sum(correction.rows_for(len(chain.holding)) for chain in chains)
        name = correction.group.path.rpartition("/")[2]
        raise RunError(
            f"{store.label}: the correction {name!r} is incomplete, with {done:,} of {states:,} states weighted. "
            f"`ismcmc phase2 STORE --name {name}` finishes it."
        )
    return length


class WeightedSample:
    """The states of every chain, one after another. With no correction, the weights are the holding times.

    Of an unfinished store it takes the same length of each chain, the longest that is weighted throughout.
    """

    def __init__(self, store: Store, correction: StoredCorrection | None) -> None:
        self.store = store
        self.correction = correction
        self.stored = store.chains()
        self.chains = [chain.jump_chain() for chain in self.stored]
        #: The iterations after burn-in that each chain has in the sample, and those that it is to have.
        self.iterations = _complete_length(store, self.chains, correction)
        self.wanted = store.progress.goal - store.burnin
        self.chains = [chain.first(self.iterations) for chain in self.chains]
        kept = [chain.take(slice(None, None, correction.thin if correction else 1)) for chain in self.chains]
        self.lengths = [len(chain.holding) for chain in kept]
        self.states = JumpChain(*(np.concatenate(column) for column in zip(*kept, strict=True)))
        self.theta, self.holding = self.states.theta, self.states.holding
        self.variables = correction.variables if correction else self.stored[0].variables
        if correction:
            self.log_ratios, signs = self.read("log_weight"), self.read("sign")
        else:
            self.log_ratios, signs = np.zeros(len(self.holding)), np.ones(len(self.holding))
        self.log_scale = float(self.log_ratios.max())
        if np.isnan(self.log_scale):
            raise RunError(f"{store.label}: the correction has unwritten weights. `ismcmc phase2` computes them again.")
        if self.log_scale == -np.inf:
            raise RunError(
                "Every state has weight 0: in each filter, every particle died. Raise phase2.particles, "
                "or check that the model can produce these data."
            )
        #: V / L_a over its largest size, and the same times the holding time.
        self.ratios = signs * np.exp(self.log_ratios - self.log_scale)
        self.weights = self.holding * self.ratios
        if not self.weights.sum() > 0:
            raise RunError("The signed weights do not sum to a positive number. Use more particles or more iterations.")

    @property
    def is_whole(self) -> bool:
        return self.iterations >= self.wanted

    @property
    def filter(self) -> FilterRecord | None:
        """That of the correction, or of the samplers pm and da."""
        return self.correction.record if self.correction else self.store.header.filter

    @property
    def stopped(self) -> str:
        """What ended the run, or "unfinished"."""
        stopped = self.store.progress.stopped
        if self.is_whole:
            # With a target, a run at its goal is about to be judged, and may yet go on.
            return stopped or ("unfinished" if self.store.header.phase1.target_ess else "iterations")
        is_out_of_time = stopped == "max_seconds" or (self.correction and self.correction.record.is_cut_short)
        return "max_seconds" if is_out_of_time else "unfinished"

    @functools.cached_property
    def priors(self) -> dict[str, Prior]:
        """Of the chain's parameters."""
        return {name: self.prior_of(name) for name in self.store.header.parameters}

    @property
    def given(self) -> dict[str, str | float]:
        """Each parameter's prior or value."""
        return self.store.header.priors

    def prior_of(self, name: str) -> Prior:
        return parse_prior(str(self.given[name]), name, self.given)

    @property
    def _integrated(self) -> list[str]:
        return list(self.store.header.anchor.integrated)

    @functools.cached_property
    def names(self) -> list[str]:
        """The free parameters in the config's order, with the coefficients that are drawn beside the chain."""
        known = {*self.store.header.parameters, *self._integrated * ("coefficients" in self.variables)}
        return [name for name in self.given if name in known] if self._integrated else self.store.header.parameters

    def _in_order(self, theta: np.ndarray, coefficients: np.ndarray | None) -> np.ndarray:
        if self.names == (chained := self.store.header.parameters):
            return theta
        whole = np.hstack(
            [theta, np.full((len(theta), len(self._integrated)), np.nan) if coefficients is None else coefficients]
        )
        positions = {name: column for column, name in enumerate([*chained, *self._integrated])}
        return whole[:, [positions[name] for name in self.names]]

    def parameter_values(self, kind: str) -> np.ndarray:
        """(state, name), with the coefficients from that array."""
        return self._in_order(self.theta, self.read(kind) if kind in self.variables else None)

    @functools.cached_property
    def draws(self) -> np.ndarray:
        return self.parameter_values("coefficients")

    def chain_values(self, kind: str) -> list[np.ndarray]:
        """The same for every state of each chain, before any correction. NaN where a chain has no coefficients."""
        return [
            self._in_order(chain.theta, stored.read(kind, 0, len(chain.theta)) if kind in stored.variables else None)
            for stored, chain in zip(self.stored, self.chains, strict=True)
        ]

    @functools.cached_property
    def z(self) -> np.ndarray:
        """θ on the chain's unconstrained scale."""
        return unconstrained(self.priors.values(), self.theta)

    @property
    def has_states(self) -> bool:
        return "path" in self.variables

    def require_states(self) -> None:
        if not self.has_states:
            raise InputError("This store has no states yet. Run `ismcmc phase2` on it first.")

    @property
    def is_signed(self) -> bool:
        return bool((self.weights < 0).any() or ("share" in self.variables and (self.read("share") < 0).any()))

    def _read_part(self, chain: int, name: str, start: int, stop: int, time: slice | None = None) -> np.ndarray:
        if self.correction:
            return self.correction.read(chain, name, start, stop, time)
        return self.stored[chain].read(name, start, stop, time)

    def read(self, name: str, time: slice | None = None) -> np.ndarray:
        parts = [self._read_part(chain, name, 0, length, time) for chain, length in enumerate(self.lengths)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def shares(self) -> np.ndarray:
        """(state, draw): each stored path's part in its state's weight."""
        return self.read("share") if "share" in self.variables else np.ones((len(self.holding), 1))

    def blocks(self, *names: str, time: slice | None = None) -> Iterator[tuple[slice, list[np.ndarray]]]:
        """Whole trajectories, a block of states at a time, with the block's place in the sample."""
        size = self.correction.block_rows if self.correction else self.stored[0].chunk_rows
        offset = 0
        for chain, length in enumerate(self.lengths):
            for start in range(0, length, size):
                stop = min(start + size, length)
                yield (
                    slice(offset + start, offset + stop),
                    [self._read_part(chain, name, start, stop, time) for name in names],
                )
            offset += length

    def take(self, name: str, rows: np.ndarray, time: slice | None = None) -> np.ndarray:
        """Some states' rows of an array, for sorted `rows`."""
        blocks = self.blocks(name, time=time)
        parts = [values[rows[(rows >= at.start) & (rows < at.stop)] - at.start] for at, (values,) in blocks]
        return np.concatenate(parts)

    def slabs(self) -> list[slice]:
        """Stretches of time over which every state's values fit in memory."""
        path = self.variables["path"]
        rows = path.dimensions["time"]
        width = max(_SLAB_BYTES * rows // (path.row_bytes * len(self.holding)), 1)
        return [slice(start, min(start + width, rows)) for start in range(0, rows, width)]

    def approximate_state_means(self, time: slice) -> np.ndarray | None:
        """(time, component) before the correction, where Phase 1 has states at all."""
        if self.correction and self.correction.has_approx:
            if not self.is_whole:  # only the sums of whole blocks are stored
                return None
            counts = [self.correction.blocks_for(len(chain.holding)) for chain in self.chains]
            sums = [self.correction.read(chain, "approx_sum", 0, count, time) for chain, count in enumerate(counts)]
            return np.concatenate(sums).sum(axis=0) / self.holding.sum()
        if "mean" not in self.stored[0].variables:
            return None
        pairs = zip(self.stored, self.chains, strict=True)
        sums = [
            np.einsum("k,ktc->tc", 1.0 * c.holding, stored.read("mean", 0, len(c.holding), time)) for stored, c in pairs
        ]
        return np.sum(sums, axis=0) / sum(chain.holding.sum() for chain in self.chains)
