"""`Result`: one correction of a store, or its chains alone. It is what a `Fit` wraps."""

import functools
from typing import Any

from ismcmc.describing.problem import OwnCode, Problem, stored_problem
from ismcmc.inference.kinds import kind_named
from ismcmc.inference.protocol import Inference
from ismcmc.reducer.cautions import Estimates
from ismcmc.reducer.sample import WeightedSample
from ismcmc.reducer.summary import Reducer
from ismcmc.running.driver import approximate_states
from ismcmc.storage.store import Store


def kind_of(store: Store) -> type[Inference]:
    return kind_named(store.header["config"]["phase1"]["approximation"])


class Result:
    """Everything is computed when first asked for. Properties only read the store; methods may do more."""

    def __init__(self, store: Store, name: str | None, own_code: OwnCode, reducer: Reducer | None = None) -> None:
        self.store, self.name, self._own_code, self._known_reducer = store, name, own_code, reducer
        self._with_states: Reducer | None = None
        self._summaries: dict[bool, dict[str, Any]] = {}

    @functools.cached_property
    def reducer(self) -> Reducer:
        correction = self.store.correction(self.name) if self.name else None
        return self._known_reducer or Reducer(WeightedSample(self.store, correction))

    @property
    def has_code(self) -> bool:
        """Whether `problem` can be had."""
        return bool(self._own_code) or not self.store.header["own_code"]

    @functools.cached_property
    def problem(self) -> Problem:
        return stored_problem(self.store, self._own_code)

    def with_states(self) -> Reducer:
        """A Laplace chain stores no states, so until it is corrected this draws them from the approximation."""
        sample = self.reducer.sample
        if sample.has_states or not kind_of(self.store).has_gaussian_states or not self.has_code:
            return self.reducer
        if self._with_states is None:
            drawn = approximate_states(self.store, self.problem, len(sample.holding))
            self._with_states = Reducer(WeightedSample(self.store, drawn))
        return self._with_states

    def with_parameters(self) -> Reducer:
        """A chain on the surrogate alone has no draws of the integrated coefficients either."""
        sample = self.reducer.sample
        lacks = self.store.header.get("anchor", {}).get("integrated") and "coefficients" not in sample.variables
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
