"""`WeightedSample`: the accepted draws θ_k of a store, with their weights w_k = N_k V_k / L_a(θ_k).

The few numbers that each accepted draw has are held in memory. Trajectories may not fit, so they are read in parts: a
*block* is some draws at all times, and a *slab* is all the draws over a stretch of time.
"""

import functools
from collections.abc import Iterator

import numpy as np

from ismcmc.base.errors import InputError, RunError
from ismcmc.models.parameters.priors import Prior, parse_prior, unconstrained
from ismcmc.storage.chain import JumpChain
from ismcmc.storage.correction import StoredCorrection
from ismcmc.storage.records import FilterRecord
from ismcmc.storage.store import Store

_SLAB_BYTES = 2**26  # the size of a slab, a round figure. Larger ones take more memory and fewer reads
_FEWEST_ITERATIONS = 8  # that each chain of an unfinished store needs after burn-in to give any estimate


def weighted_rows(correction: StoredCorrection, chain: int, draws: JumpChain) -> Iterator[np.ndarray]:
    """For each block of one chain's correction, a mask (draw,) of the accepted draws that have their weights."""
    receipts = draws.take(slice(None, None, correction.thin)).receipts()
    size = correction.block_rows
    for block in range(correction.blocks_for(len(draws.holding))):
        yield correction.done(chain, block, receipts[block * size : (block + 1) * size])


def _weighted_length(correction: StoredCorrection, chain: int, draws: JumpChain) -> int:
    """The iterations before the chain's first draw that lacks its weight; 0 if a finished block has been lost."""
    blocks = list(weighted_rows(correction, chain, draws))
    if not all(rows.any() for rows in blocks[: correction.record.finished_blocks[chain]]):
        return 0
    rows = int(np.argmin(np.concatenate([*blocks, [False]])))  # the index of the first False
    return int(draws.holding[: rows * correction.thin].sum())


def _complete_length(store: Store, chains: list[JumpChain], correction: StoredCorrection | None) -> int:
    """The iterations after burn-in that every chain has run and had weighted. Too few raise a `RunError`."""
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
    length = min(length, *(_weighted_length(correction, index, chain) for index, chain in enumerate(chains)))
    if length < fewest:
        done = sum(
            int(rows.sum()) for index, chain in enumerate(chains) for rows in weighted_rows(correction, index, chain)
        )
        wanted = sum(correction.rows_for(len(chain.holding)) for chain in chains)
        name = correction.group.path.rpartition("/")[2]
        raise RunError(
            f"{store.label}: the correction {name!r} is incomplete, with {done:,} of {wanted:,} draws weighted. "
            f"`ismcmc phase2 STORE --name {name}` finishes it."
        )
    return length


class WeightedSample:
    """The accepted draws of every chain, one chain after another, with their weights.

    With no correction, the weights are the holding times. Of an unfinished store it takes the same length of each
    chain, the longest that is weighted throughout. These attributes have one row for each draw:

        accepted      the draws as one `JumpChain`
        theta         θ_k, (draw, parameter)
        holding       N_k
        log_ratios    log(|V_k| / L_a(θ_k))
        ratios        V_k / L_a(θ_k), divided by exp(`log_scale`) so that the largest has size 1
        weights       w_k = N_k × ratios, so on that same scale, which cancels in a weighted mean

    They hold only every `phase2.thin`-th accepted draw, and `lengths` counts those of each chain. `chains` has the jump
    chains without that thinning, and `stored` the store's chains that they were read from.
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
        self.accepted = JumpChain(*(np.concatenate(column) for column in zip(*kept, strict=True)))
        self.theta = self.accepted.theta
        self.holding = self.accepted.holding
        self.variables = correction.variables if correction else self.stored[0].variables
        if correction:
            self.log_ratios = self.read("log_weight")  # despite its stored name, it lacks the holding time
            signs = self.read("sign")
        else:
            self.log_ratios = np.zeros(len(self.holding))
            signs = np.ones(len(self.holding))
        self.log_scale = float(self.log_ratios.max())
        if np.isnan(self.log_scale):
            raise RunError(f"{store.label}: the correction has unwritten weights. `ismcmc phase2` computes them again.")
        if self.log_scale == -np.inf:
            raise RunError(
                "Every draw has weight 0: in each filter, every particle died. Raise phase2.particles, "
                "or check that the model can produce these data."
            )
        # w_k = N_k V_k / L_a(θ_k). Taking out the largest log ratio keeps the exponential from overflowing.
        self.ratios = signs * np.exp(self.log_ratios - self.log_scale)
        self.weights = self.holding * self.ratios
        if not self.weights.sum() > 0:
            raise RunError("The signed weights do not sum to a positive number. Use more particles or more iterations.")

    @property
    def is_whole(self) -> bool:
        """Whether every chain has reached the store's goal, and is weighted that far."""
        return self.iterations >= self.wanted

    @property
    def filter(self) -> FilterRecord | None:
        """The record of the filter that gave V: the correction's, or that of the sampler pm or da. Else None."""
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
        """The prior of each parameter that the chain samples."""
        return {name: self.prior_of(name) for name in self.store.header.parameters}

    @property
    def given(self) -> dict[str, str | float]:
        """Each parameter's prior as text, or its value if it is fixed."""
        return self.store.header.priors

    def prior_of(self, name: str) -> Prior:
        """The prior of any free parameter, which may be an integrated coefficient."""
        return parse_prior(str(self.given[name]), name, self.given)

    @property
    def _integrated(self) -> list[str]:
        """The coefficients that L_a integrates out, and that the chain therefore does not sample."""
        return list(self.store.header.anchor.integrated)

    @functools.cached_property
    def names(self) -> list[str]:
        """The free parameters in the config's order, with the coefficients that are drawn beside the chain."""
        if not self._integrated:
            return self.store.header.parameters
        known = set(self.store.header.parameters)
        if "coefficients" in self.variables:
            known.update(self._integrated)
        return [name for name in self.given if name in known]

    def _in_order(self, theta: np.ndarray, coefficients: np.ndarray | None) -> np.ndarray:
        """(draw, name): the columns of both arrays in the order of `names`. Missing coefficients are NaN."""
        sampled = self.store.header.parameters
        if self.names == sampled:
            return theta
        if coefficients is None:
            coefficients = np.full((len(theta), len(self._integrated)), np.nan)
        whole = np.hstack([theta, coefficients])
        positions = {name: column for column, name in enumerate([*sampled, *self._integrated])}
        return whole[:, [positions[name] for name in self.names]]

    def parameter_values(self, kind: str) -> np.ndarray:
        """(draw, name): θ_k, with the integrated coefficients from the stored array `kind`.

        That is "coefficients" for their draws, or "coefficient_means" for their means given θ_k.
        """
        return self._in_order(self.theta, self.read(kind) if kind in self.variables else None)

    @functools.cached_property
    def draws(self) -> np.ndarray:
        """(draw, name): a draw of every free parameter, in the order of `names`."""
        return self.parameter_values("coefficients")

    def chain_values(self, kind: str) -> list[np.ndarray]:
        """For each chain, (draw, name): as `parameter_values`, but as Phase 1 stored them, and not thinned.

        The coefficients are NaN where a chain stored none.
        """
        return [
            self._in_order(chain.theta, stored.read(kind, 0, len(chain.theta)) if kind in stored.variables else None)
            for stored, chain in zip(self.stored, self.chains, strict=True)
        ]

    @functools.cached_property
    def z(self) -> np.ndarray:
        """(draw, parameter): θ on the chain's unconstrained scale."""
        return unconstrained(self.priors.values(), self.theta)

    @property
    def has_states(self) -> bool:
        """Whether trajectories of the latent states are stored."""
        return "path" in self.variables

    def require_states(self) -> None:
        """Raise an `InputError` unless trajectories of the latent states are stored."""
        if not self.has_states:
            raise InputError("This store has no states yet. Run `ismcmc phase2` on it first.")

    @property
    def is_signed(self) -> bool:
        """Whether any draw's weight, or any path's share in one, is negative."""
        return bool((self.weights < 0).any() or ("share" in self.variables and (self.read("share") < 0).any()))

    def _read_part(self, chain: int, name: str, start: int, stop: int, time: slice | None = None) -> np.ndarray:
        if self.correction:
            return self.correction.read(chain, name, start, stop, time)
        return self.stored[chain].read(name, start, stop, time)

    def read(self, name: str, time: slice | None = None) -> np.ndarray:
        """(draw, …): a stored array for the whole sample, over all times or the given ones.

        "path" is (draw, path, time, component), and "mean", the mean over the particles, is (draw, time, component).
        """
        parts = [self._read_part(chain, name, 0, length, time) for chain, length in enumerate(self.lengths)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def shares(self) -> np.ndarray:
        """(draw, path): each stored path's part in its draw's weight. Most weightings store one path."""
        return self.read("share") if "share" in self.variables else np.ones((len(self.holding), 1))

    def blocks(self, *names: str, time: slice | None = None) -> Iterator[tuple[slice, list[np.ndarray]]]:
        """For each block of draws, its slice of the sample and its rows of the named arrays."""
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
        """(row, …): some draws' rows of a stored array, read a block at a time. `rows` must be sorted."""
        blocks = self.blocks(name, time=time)
        parts = [values[rows[(rows >= at.start) & (rows < at.stop)] - at.start] for at, (values,) in blocks]
        return np.concatenate(parts)

    def slabs(self) -> list[slice]:
        """Stretches of time that cover all the rows, each so short that every draw's paths fit in memory."""
        path = self.variables["path"]
        rows = path.dimensions["time"]
        width = max(_SLAB_BYTES * rows // (path.row_bytes * len(self.holding)), 1)
        return [slice(start, min(start + width, rows)) for start in range(0, rows, width)]

    def approximate_state_means(self, time: slice) -> np.ndarray | None:
        """(time, component): the latent states' means before the correction; None if they are not stored."""
        if self.correction and self.correction.has_approx:
            if not self.is_whole:  # only the sums of whole blocks are stored
                return None
            counts = [self.correction.blocks_for(len(chain.holding)) for chain in self.chains]
            sums = [self.correction.read(chain, "approx_sum", 0, count, time) for chain, count in enumerate(counts)]
            return np.concatenate(sums).sum(axis=0) / self.holding.sum()
        if "mean" not in self.stored[0].variables:
            return None
        sums = []
        for stored, chain in zip(self.stored, self.chains, strict=True):
            means = stored.read("mean", 0, len(chain.holding), time)
            sums.append(np.einsum("k,ktc->tc", 1.0 * chain.holding, means))
        return np.sum(sums, axis=0) / sum(chain.holding.sum() for chain in self.chains)
