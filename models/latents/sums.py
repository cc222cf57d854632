"""A latent that is a sum of independent linear-Gaussian parts.

The whole state has every part's stored components first, and then all their lags.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.base.settings import MOST_DIMENSION, ModelSettings
from ismcmc.kernels.gaussian.assembly import Assembly, fill_sum
from ismcmc.kernels.gaussian.systems import Matrices, Structure
from ismcmc.models.data import Data
from ismcmc.models.latents.initial_law import InitialLaw, initial_law_of
from ismcmc.models.latents.linear import MATRICES, LinearLatent, Trials
from ismcmc.models.parameters.vector import REAL


@dataclass(frozen=True)
class Term:
    """One part of a sum, with the names and the loadings that it has there."""

    part: LinearLatent
    states: list[str]  # the names of its stored states in the sum
    names: dict[str, str]  # the name in the sum of each of its parameters. One that is absent is fixed at 0
    #: For each series, the parameter that multiplies the part's signal, or 0 if the series has none of that signal.
    #: A series that is absent has the loading 1.
    loadings: Mapping[str, str | float] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        """The number of components of the part's state, with its lags."""
        return len(self.states) + self.part.lags


def _refuse_duplicates(names: Sequence[str], what: str) -> None:
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"Two parts of the model both have a {what} called {name!r}. Rename a component.")


class Sum(LinearLatent):
    """Independent linear-Gaussian parts, whose states are stacked and whose signals are added."""

    def __init__(self, terms: Sequence[Term], settings: ModelSettings) -> None:
        self.terms = list(terms)
        self.states = [state for term in terms for state in term.states]
        self.lags = sum(term.part.lags for term in terms)
        _refuse_duplicates(self.states, "state")
        _refuse_duplicates([name for term in terms for name in term.names.values()], "parameter")
        if len(self.states) + self.lags > MOST_DIMENSION:
            raise InputError(
                f"The model has {len(self.states) + self.lags} states, lags included, and the limit is "
                f'{MOST_DIMENSION}. Describe a long season by a component with kind = "harmonics".'
            )
        self.domains = {name: term.part.domains[own] for term in terms for own, name in term.names.items()}
        self.domains |= {name: REAL for term in terms for name in term.loadings.values() if isinstance(name, str)}
        self.continuous = any(term.part.continuous for term in terms)
        self.functions = [function for term in terms for function in term.part.functions]
        nonstationary = [
            position
            for term, places in zip(terms, self._places, strict=True)
            for position in places[term.part.start.states].tolist()
        ]
        meaning = ", ".join(term.part.start_meaning for term in terms if len(term.part.start.states))
        self.start = initial_law_of(settings, nonstationary, meaning)

    @property
    def _places(self) -> list[np.ndarray]:
        """For each part, the positions of its components in the whole state: the stored ones, and then its lags."""
        stored = 0
        lag = len(self.states)
        places = []
        for term in self.terms:
            places.append(np.append(stored + np.arange(len(term.states)), lag + np.arange(term.part.lags)))
            stored = stored + len(term.states)
            lag = lag + term.part.lags
        return places

    def _structures(self, data: Data, trials: Trials) -> list[Structure]:
        """Return each part's own `Structure`, under the initial variances and the trial values of the sum."""
        sds = dict(zip(self.start.states.tolist(), self.start.sds.tolist(), strict=True))
        structures = []
        for term, places in zip(self.terms, self._places, strict=True):
            part = copy.copy(term.part)
            part.start = InitialLaw(part.start.states, np.array([sds[place] for place in places[part.start.states]]))
            own = [{name: trial.get(term.names.get(name, ""), 0.0) for name in part.domains} for trial in trials]
            structures.append(part.structure(data, own))
        return structures

    def structure(self, data: Data, trials: Trials) -> Structure:
        """Return the structure that is assembled from the parts'. A sum has no `layout` of its own."""
        plan = _Plan(self.terms, self._places, self._structures(data, trials), data.series, list(self.domains))
        record = plan.new_matrices()
        fill_sum(np.array([trials[0][name] for name in self.domains]), record)
        matrices = {name: getattr(record, name) for name in MATRICES}
        return Structure(
            fill=fill_sum,
            matrices=matrices,
            patterns=plan.patterns,
            reported=len(self.states),
            constants=np.zeros(0),
            diffuse=self.start.diffuse,
            varying=frozenset(plan.varying),
            ones=plan.ones,
            assemble=plan.new_matrices,
        )


class _Records(list):
    """The parts' `Matrices`. An `Assembly` holds them only to keep them alive, so their address is never read."""

    address = 0


class _Plan:
    """How `fill_sum` builds the matrices of the sum from those of its parts.

    Everything lives in one flat array of numbers: a constant 1, the sum's parameters, the sum's matrices, and each
    part's matrices and parameters. The plan holds their positions in it. An entry that is free of θ is added to the
    sum's matrices once, here. Any other gets a *move*, three positions (source, target, factor), for which `fill_sum`
    adds source × factor to the target. The factor is a loading, or the constant 1.

    `patterns`, `varying` and `ones` are those of the sum's `Structure`.
    """

    def __init__(
        self, terms: list[Term], places: list[np.ndarray], parts: list[Structure], series: list[str], names: list[str]
    ) -> None:
        self._terms = terms
        self._places = places
        self._parts = parts
        self._series = series
        self._names = names  # of the sum's parameters
        self._dimension = sum(map(len, places))

        # The positions of everything in the flat array.
        self._size = 0
        self._one = self._allot(1)[0]
        self._sum_parameters = self._allot(len(names))
        self._sum_matrices = {name: self._allot(*self._shape(name)) for name in MATRICES}
        self._part_matrices = [
            {name: self._allot(*matrix.shape) for name, matrix in part.matrices.items()} for part in parts
        ]
        self._part_parameters = [
            self._allot(len(term.part.domains) + len(part.constants)) for term, part in zip(terms, parts, strict=True)
        ]
        self._numbers = np.zeros(self._size)
        self._numbers[self._one] = 1

        self.patterns = {name: np.zeros(positions.shape[1:], bool) for name, positions in self._sum_matrices.items()}
        self.varying: set[str] = set()
        self.ones = self.patterns["transition"].copy()
        for components, part in zip(places, parts, strict=True):
            self.ones[np.ix_(components, components)] = part.ones
        moves = [self._place(index, name) for index in range(len(terms)) for name in MATRICES]
        self._moves = np.ascontiguousarray(np.concatenate(moves))

    def _allot(self, *shape: int) -> np.ndarray:
        """Reserve room in the flat array for an array of this shape, and return its positions, in that shape."""
        start = self._size
        self._size = self._size + int(np.prod(shape))
        return np.arange(start, self._size).reshape(shape)

    def _source_ranks(self, name: str) -> list[np.ndarray]:
        """Return for each part the numbers that order its noise sources among those of the sum.

        A part's k-th source takes the position of its k-th component, so that triangular noise stays triangular.
        Sources beyond the number of its components come after the whole state.
        """
        ranks = []
        next_spare = self._dimension
        for places, part in zip(self._places, self._parts, strict=True):
            sources = len(part.patterns[name])
            extra = max(sources - len(places), 0)
            ranks.append(np.append(places, next_spare + np.arange(extra))[:sources])
            next_spare += extra
        return ranks

    def _rows(self, name: str) -> list[np.ndarray]:
        """Return for each part the rows of the sum's matrix that its own rows become."""
        if name == "transition":
            return self._places
        if not name.endswith("noise"):  # all the parts share the single row, or the row of each series
            return [np.arange(len(part.patterns[name])) for part in self._parts]
        ranks = self._source_ranks(name)
        if name == "initial_noise":  # `InitialLaw` needs source k to belong to component k
            return ranks
        used = np.sort(np.concatenate(ranks))
        return [np.searchsorted(used, part_ranks) for part_ranks in ranks]  # the same order, with no empty rows

    def _shape(self, name: str) -> tuple[int, int, int]:
        """Return the shape of the sum's matrix: (time, row, column)."""
        times = max(len(part.matrices[name]) for part in self._parts)
        rows = 1 + max(int(part_rows.max(initial=-1)) for part_rows in self._rows(name))
        columns = 1 if name == "offset" else self._dimension
        return times, rows, columns

    def _place(self, index: int, name: str) -> np.ndarray:
        """Enter one part's matrix into the sum's. Return its moves, (move, 3): none if it is free of θ."""
        term = self._terms[index]
        part = self._parts[index]
        sources = self._part_matrices[index][name]
        rows = self._rows(name)[index]
        columns = np.arange(1) if name == "offset" else self._places[index]
        self._numbers[sources] = part.matrices[name]

        # Only the loading and the offset have a row for each series, which that series' loading multiplies.
        loadings = [term.loadings.get(series, 1) for series in self._series] if name in ("loading", "offset") else []
        kept = np.array([loading != 0 for loading in loadings], bool) if loadings else np.ones(len(rows), bool)
        block = np.ix_(rows[kept], columns)
        self.patterns[name][block] |= part.patterns[name][kept]
        targets = self._sum_matrices[name][:, block[0], block[1]]
        sources = sources[:, kept]
        if name not in part.varying and not any(isinstance(loading, str) for loading in loadings):
            self._numbers[targets] += self._numbers[sources]
            return np.zeros((0, 3), np.int64)

        self.varying.add(name)
        factors = [
            self._sum_parameters[self._names.index(loading)] if isinstance(loading, str) else self._one
            for loading in loadings
        ]
        factor = np.array(factors)[kept, None] if factors else self._one
        return np.stack(np.broadcast_arrays(sources, targets, factor), axis=-1).reshape(-1, 3)

    def _record(self, numbers: np.ndarray, positions: dict[str, np.ndarray], **more: Assembly) -> Matrices:
        """Return `Matrices` that are views of `numbers` at these positions."""
        views = {}
        for name, block in positions.items():
            first = block.flat[0] if block.size else 0
            views[name] = numbers[first : first + block.size].reshape(block.shape)
        return Matrices(**views, **more)

    def new_matrices(self) -> Matrices:
        """Return the sum's matrices for one thread, with the `Assembly` that `fill_sum` needs as their workspace."""
        numbers = self._numbers.copy()
        records = _Records(self._record(numbers, positions) for positions in self._part_matrices)
        # Pairs of a parameter's position among the sum's, and a position in `numbers` that it is copied to.
        copies = list(enumerate(self._sum_parameters.tolist()))
        fills = []  # for each part, the addresses of its kernel and its record, and its parameters' start and count
        for term, part, record, positions in zip(self._terms, self._parts, records, self._part_parameters, strict=True):
            numbers[positions[len(term.part.domains) :]] = part.constants
            for i, name in enumerate(term.part.domains):
                if name in term.names:
                    copies.append((self._names.index(term.names[name]), positions[i]))
            first = positions[0] if len(positions) else 0
            fills.append([part.fill.address, record.address, first, len(positions)])
        assembly = Assembly(numbers, np.array(fills), np.array(copies, np.int64).reshape(-1, 2), self._moves, records)
        return self._record(numbers, self._sum_matrices, workspace=assembly)
