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
    """The kind of inference that made the store. Its `traits` can be read without the model."""
    return kind_of(store.header.phase1)


class Result:
    """The estimates of a store under the correction `name`, or under none.

    Everything is computed when first asked for. The properties only read the store; the methods may also run the
    model's approximation, to draw what the chains did not store.
    """

    def __init__(self, store: Store, name: str | None, own_code: OwnCode) -> None:
        self.store = store
        self.name = name
        self._own_code = own_code
        self._with_states: Reducer | None = None
        self._summaries: dict[bool, dict[str, Any]] = {}

    @functools.cached_property
    def reducer(self) -> Reducer:
        """The weighted estimates, from the stored draws and their weights w_k = N_k V_k / L_a(θ_k)."""
        correction = self.store.correction(self.name) if self.name else None
        return Reducer(WeightedSample(self.store, correction))

    @property
    def has_code(self) -> bool:
        """Whether `problem` can be built: the model needs none of the user's own code, or that code was given."""
        return bool(self._own_code) or not self.store.header.own_code

    @functools.cached_property
    def problem(self) -> Problem:
        """The model and the data, rebuilt from the store."""
        return stored_problem(self.store, self._own_code)

    def with_states(self) -> Reducer:
        """A reducer whose sample has latent states, if they can be had; else `reducer`.

        A Laplace chain stores none, so until it is corrected they are drawn from the approximation.
        """
        sample = self.reducer.sample
        if sample.has_states or not stored_kind(self.store).traits.has_gaussian_states or not self.has_code:
            return self.reducer
        if self._with_states is None:
            drawn = approximate_states(self.store, self.problem, len(sample.holding))
            self._with_states = Reducer(WeightedSample(self.store, drawn))
        return self._with_states

    def with_parameters(self) -> Reducer:
        """A reducer whose sample has the integrated coefficients too, if they can be had; else `reducer`.

        A chain that ran on the surrogate alone stores none, so they are drawn with the latent states.
        """
        sample = self.reducer.sample
        lacks_coefficients = self.store.header.anchor.integrated and "coefficients" not in sample.variables
        return self.with_states() if lacks_coefficients else self.reducer

    def summary(self, every_row: bool = False) -> dict[str, Any]:
        """The object that `--json` prints, with the latent states at every row or at the first and the last.

        The warnings are always those of the first and the last row.
        """
        if every_row not in self._summaries:
            parameters = self.with_parameters().parameters
            coefficients = {name: row for name, row in parameters.items() if name not in self.reducer.parameters}
            others = coefficients | self.with_states().states(every_row)
            if every_row:
                self._summaries[every_row] = self.summary() | {"estimates": self.reducer.parameters | others}
            else:
                self._summaries[every_row] = self.reducer.summary(others)
        return self._summaries[every_row]

    def all_states(self) -> Estimates:
        """The estimates of the latent states at every row. Raises an `InputError` if the store has none."""
        self.with_states().sample.require_states()
        parameters = self.with_parameters().parameters
        return {name: row for name, row in self.summary(every_row=True)["estimates"].items() if name not in parameters}
