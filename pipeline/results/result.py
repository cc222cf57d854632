"""`Result`: one correction of a store, or its chains alone. It is what a `Fit` wraps."""

import functools
from typing import Any

from ismcmc.inference.interfaces import Inference
from ismcmc.inference.kinds.catalogue import kind_of
from ismcmc.problems.problem import OwnCode, Problem, stored_problem
from ismcmc.reducer.sample import WeightedSample
from ismcmc.reducer.summary import Reducer
from ismcmc.reducer.warnings import Estimates
from ismcmc.runs.correction import approximate_states
from ismcmc.storage.store import Store


def stored_kind(store: Store) -> type[Inference]:
    return kind_of(store.header.phase1)


class Result:
    """Everything is computed when first asked for. Properties only read the store; methods may do more."""

    def __init__(self, store: Store, name: str | None, own_code: OwnCode) -> None:
        self.store = store
        self.name = name
        self._own_code = own_code
        self._with_states: Reducer | None = None
        self._summaries: dict[bool, dict[str, Any]] = {}

    @functools.cached_property
    def reducer(self) -> Reducer:
        correction = self.store.correction(self.name) if self.name else None
        return Reducer(WeightedSample(self.store, correction))

    @property
    def has_code(self) -> bool:
        """Whether `problem` can be had."""
        return bool(self._own_code) or not self.store.header.own_code

    @functools.cached_property
    def problem(self) -> Problem:
        return stored_problem(self.store, self._own_code)

    def with_states(self) -> Reducer:
        """A Laplace chain stores no states, so until it is corrected this draws them from the approximation."""
        sample = self.reducer.sample
        if sample.has_states or not stored_kind(self.store).traits.has_gaussian_states or not self.has_code:
            return self.reducer
        if self._with_states is None:
            drawn = approximate_states(self.store, self.problem, len(sample.holding))
            self._with_states = Reducer(WeightedSample(self.store, drawn))
        return self._with_states

    def with_parameters(self) -> Reducer:
        """A chain on the surrogate alone has no draws of the integrated coefficients either."""
        sample = self.reducer.sample
        lacks = self.store.header.anchor.integrated and "coefficients" not in sample.variables
        return self.with_states() if lacks else self.reducer

    def summary(self, every_row: bool = False) -> dict[str, Any]:
        """The warnings are always those of the first and the last row."""
        if every_row not in self._summaries:
            drawn = {n: row for n, row in self.with_parameters().parameters.items() if n not in self.reducer.parameters}
            states = drawn | self.with_states().states(every_row)
            self._summaries[every_row] = (
                self.summary() | {"estimates": self.reducer.parameters | states}
                if every_row
                else self.reducer.summary(states)
            )
        return self._summaries[every_row]

    def all_states(self) -> Estimates:
        self.with_states().sample.require_states()
        parameters = self.with_parameters().parameters
        return {name: row for name, row in self.summary(True)["estimates"].items() if name not in parameters}
