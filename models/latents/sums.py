"""A latent that is a sum of independent linear-Gaussian parts.

The whole state has every part's stored components first, and then all their lags.
"""

import copy
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.base.settings import MOST_DIMENSION, ModelSettings
from ismcmc.kernels.gaussian.assembly import Assembly, fill_sum
from ismcmc.kernels.gaussian.systems import Matrices, Structure
from ismcmc.models.data import Data
from ismcmc.models.latents.initial_law import InitialLaw, start_of
from ismcmc.models.latents.linear import MATRICES, LinearLatent, Trials
from ismcmc.models.parameters.vector import REAL


@dataclass(frozen=True)
class Term:
    """A part under the names that it has in the sum."""

    part: LinearLatent
    states: list[str]
    names: dict[str, str]  # of its parameters; one that is absent is 0
    #: For a series, the parameter that multiplies the part's signal, or 0 if it has none of it; 1 where absent.
    loadings: Mapping[str, str | float] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        return len(self.states) + self.part.lags


def _refuse_twice(names: Sequence[str], what: str) -> None:
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"Two parts of the model both have a {what} called {name!r}. Rename a component.")


class Sum(LinearLatent):
    def __init__(self, terms: Sequence[Term], settings: ModelSettings) -> None:
        self.terms = list(terms)
        self.states = [state for term in terms for state in term.states]
        self.lags = sum(term.part.lags for term in terms)
        _refuse_twice(self.states, "state")
        _refuse_twice([name for term in terms for name in term.names.values()], "parameter")
        if len(self.states) + self.lags > MOST_DIMENSION:
            raise InputError(
                f"The model has {len(self.states) + self.lags} states, lags included, and the limit is "
                f'{MOST_DIMENSION}. Describe a long season by a component with kind = "harmonics".'
            )
        self.domains = {name: term.part.domains[own] for term in terms for own, name in term.names.items()}
        self.domains |= {name: REAL for term in terms for name in term.loadings.values() if isinstance(name, str)}
        self.continuous = any(term.part.continuous for term in terms)
        self.functions = [function for term in terms for function in term.part.functions]
        started = np.concatenate(
            [[], *(at[term.part.start.states] for term, at in zip(terms, self._places, strict=True))]
        )
        meaning = ", ".join(term.part.start_meaning for term in terms if len(term.part.start.states))
        self.start = start_of(settings, started.astype(np.int64).tolist(), meaning)

    @property
    def _places(self) -> list[np.ndarray]:
        """Of each part's components in the whole state."""
        stored = 0
        lag = len(self.states)
        places = []
        for term in self.terms:
            places.append(np.append(stored + np.arange(len(term.states)), lag + np.arange(term.part.lags)))
            stored = stored + len(term.states)
            lag = lag + term.part.lags
        return places

    def _structures(self, data: Data, trials: Trials) -> list[Structure]:
        sds = dict(zip(*map(np.ndarray.tolist, self.start), strict=True))
        structures = []
        for term, places in zip(self.terms, self._places, strict=True):
            part = copy.copy(term.part)
            part.start = InitialLaw(part.start.states, np.array([sds[place] for place in places[part.start.states]]))
            own = [{name: trial.get(term.names.get(name, ""), 0.0) for name in part.domains} for trial in trials]
            structures.append(part.structure(data, own))
        return structures

    def structure(self, data: Data, trials: Trials) -> Structure:
        plan = _Plan(self.terms, self._places, self._structures(data, trials), data.series, list(self.domains))
        record = plan.new_matrices()
        fill_sum(np.array([trials[0][name] for name in self.domains]), record)
        matrices = {name: getattr(record, name) for name in MATRICES}
        return Structure(
            fill_sum, matrices, plan.patterns, len(self.states), np.zeros(0), self.start.diffuse,
            frozenset(plan.varying), plan.ones, plan.new_matrices,
        )  # fmt: skip


class _Records(list):
    address = 0


class _Plan:
    """Where each number of each part stands, and where in the whole's matrices it goes."""

    def __init__(
        self, terms: list[Term], places: list[np.ndarray], parts: list[Structure], series: list[str], names: list[str]
    ) -> None:
        self._terms = terms
        self._places = places
        self._parts = parts
        self._series = series
        self._names = names
        self._dimension = sum(map(len, places))
        self._size = 0
        self._one, self._handed = self._allot(1)[0], self._allot(len(names))
        self._whole = {name: self._allot(*self._shape(name)) for name in MATRICES}
        self._own = [{name: self._allot(*m.shape) for name, m in part.matrices.items()} for part in parts]
        self._parameters = [
            self._allot(len(t.part.domains) + len(p.constants)) for t, p in zip(terms, parts, strict=True)
        ]
        self._numbers = np.zeros(self._size)
        self._numbers[self._one] = 1
        self.patterns = {name: np.zeros(positions.shape[1:], bool) for name, positions in self._whole.items()}
        self.varying, self.ones = set[str](), self.patterns["transition"].copy()
        for at, part in zip(places, parts, strict=True):
            self.ones[np.ix_(at, at)] = part.ones
        moves = [self._place(index, name) for index in range(len(terms)) for name in MATRICES]
        self._moves = np.ascontiguousarray(np.concatenate(moves))

    def _allot(self, *shape: int) -> np.ndarray:
        start = self._size
        self._size = self._size + int(np.prod(shape))
        return np.arange(start, self._size).reshape(shape)

    def _source_ranks(self, name: str) -> list[np.ndarray]:
        """A part's k-th source goes with its k-th component, so that triangular noise stays triangular."""
        ranks = []
        spare = self._dimension
        for places, part in zip(self._places, self._parts, strict=True):
            extra = max(len(part.patterns[name]) - len(places), 0)
            ranks.append(np.append(places, spare + np.arange(extra))[: len(part.patterns[name])])
            spare += extra
        return ranks

    def _rows(self, name: str) -> list[np.ndarray]:
        """For each part, the rows of the whole's matrix that its own become."""
        if name == "transition":
            return self._places
        if not name.endswith("noise"):
            return [np.arange(len(part.patterns[name])) for part in self._parts]
        ranks = self._source_ranks(name)
        return ranks if name == "initial_noise" else [np.searchsorted(np.sort(np.concatenate(ranks)), r) for r in ranks]

    def _shape(self, name: str) -> tuple[int, int, int]:
        height = 1 + max(int(rows.max(initial=-1)) for rows in self._rows(name))
        return max(len(part.matrices[name]) for part in self._parts), height, 1 if name == "offset" else self._dimension

    def _place(self, index: int, name: str) -> np.ndarray:
        """Put in what is constant. Returns the moves of the rest."""
        term = self._terms[index]
        part = self._parts[index]
        sources = self._own[index][name]
        rows = self._rows(name)[index]
        columns = np.arange(1) if name == "offset" else self._places[index]
        self._numbers[sources] = part.matrices[name]
        loadings = [term.loadings.get(series, 1) for series in self._series] if name in ("loading", "offset") else []
        kept = np.array([loading != 0 for loading in loadings] or [True] * len(rows), bool)
        factors = [self._handed[self._names.index(n)] if isinstance(n, str) else self._one for n in loadings]
        block = np.ix_(rows[kept], columns)
        self.patterns[name][block] |= part.patterns[name][kept]
        targets = self._whole[name][:, block[0], block[1]]
        sources = sources[:, kept]
        if name not in part.varying and not any(isinstance(loading, str) for loading in loadings):
            self._numbers[targets] += self._numbers[sources]
            return np.zeros((0, 3), np.int64)
        self.varying.add(name)
        factor = np.array(factors)[kept, None] if factors else self._one
        return np.stack(np.broadcast_arrays(sources, targets, factor), axis=-1).reshape(-1, 3)

    def _record(self, numbers: np.ndarray, positions: dict[str, np.ndarray], **more: Assembly) -> Matrices:
        views = {
            name: numbers[at.flat[0] if at.size else 0 :][: at.size].reshape(at.shape) for name, at in positions.items()
        }
        return Matrices(**views, **more)

    def new_matrices(self) -> Matrices:
        numbers = self._numbers.copy()
        handed = list(enumerate(self._handed.tolist()))
        rows = []
        records = _Records(map(functools.partial(self._record, numbers), self._own))
        for term, part, record, at in zip(self._terms, self._parts, records, self._parameters, strict=True):
            numbers[at[len(term.part.domains) :]] = part.constants
            handed += [
                (self._names.index(term.names[n]), at[i]) for i, n in enumerate(term.part.domains) if n in term.names
            ]
            rows.append([part.fill.address, record.address, at[0] if len(at) else 0, len(at)])
        assembly = Assembly(numbers, np.array(rows), np.array(handed, np.int64).reshape(-1, 2), self._moves, records)
        return self._record(numbers, self._whole, workspace=assembly)
