"""Compartment models, from the rates of their flows. `kernels.nonlinear.compartments` has their steps."""

import functools
import keyword
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ismcmc.base.errors import InputError, suggestion
from ismcmc.base.settings import listed
from ismcmc.compiler.decorators import Kernel, inline
from ismcmc.compiler.views import Lanes1, lanes_array, stack_lanes, window
from ismcmc.kernels.nonlinear import compartments
from ismcmc.kernels.nonlinear.bootstrap import Clock
from ismcmc.models.functions.compilation import from_source
from ismcmc.models.functions.signatures import argument_names, place_of, plain, try_out
from ismcmc.models.latents.odes import runge_kutta
from ismcmc.models.latents.simulated import (
    RESERVED,
    Compiler,
    Linearisation,
    Moves,
    SimulatedLatent,
    starting,
    usual_gap,
)
from ismcmc.models.parameters.vector import SD

Amount = Callable | str | float  # a function, a parameter's name or a number
_MOST_PIECES = 2**20


class _Flow(NamedTuple):
    source: int  # −1 is the outside
    target: int
    rate: Amount
    name: str


def _amount(value: Any, label: str) -> Amount:
    if isinstance(value, str) and not value.isidentifier():
        raise InputError(f"{label} is {value!r}, which is no parameter's name. Write a formula as a lambda.")
    if isinstance(value, Real) and not 0 <= float(value) < math.inf:
        raise InputError(f"{label} is {value}, and must be 0 or more.")
    return float(value) if isinstance(value, Real) else value if isinstance(value, str) else plain(value or 0, label)


def _ends(text: Any, names: list[str]) -> tuple[int, int]:
    source, arrow, target = (part.strip() for part in str(text).partition("->"))
    if not arrow or source == target:
        raise InputError(f"The flow {text!r} must be written 'S -> I'; an inflow '-> S', and an outflow 'I ->'.")
    for name in {source, target} - {"", *names}:
        raise InputError(f"The flow {text!r} names {name!r}, which `initial` does not list. {suggestion(name, names)}")
    return names.index(source) if source else -1, names.index(target) if target else -1


def _new_network(rates: Kernel, start: Kernel, tables: Sequence[np.ndarray]) -> compartments.Network:
    groups, gains, noisy, sources, kept = tables
    spaces = (lanes_array(len(sources)) for _ in range(6))
    return compartments.Network(rates, start, groups, gains, noisy, sources, kept, *spaces)


class Compartments(SimulatedLatent):
    """Individuals that move between compartments at random, as in an epidemic.

    A size or a rate is a number, a parameter's name, or a function. A function names what it needs among the
    compartments, the counters, the covariates, ``t`` and ``dt``; any other argument is a parameter.

    Parameters
    ----------
    initial : dict
        Each compartment's size at the start, which is rounded. A function may take ``rng``.
    flows : dict
        The rate of each flow, such as ``"S -> I"`` or ``"I ->"``, for one individual and one time unit. That of an
        inflow, ``"-> S"``, is for all together.
    counters : dict, optional
        Further states, each with a flow or a list of them. They count the moves since the row before.
    noise : dict, optional
        For a flow, the name of a parameter: the sd of gamma white noise that multiplies its rate.
    covariates : list of str, optional
        Columns of ``data.inputs`` that functions take by name. They follow a straight line between two rows.
    dt : float, optional
        The longest step, if the steps are a part of the model. By default the phases' ``level`` decides them.
    start : float, optional
        The time of the initial state. By default it is one usual gap before the first row.
    random : bool, default True
        False gives the ordinary differential equations with these rates, on the mesh that ``level`` decides.
    signal : callable, optional
        One signal, or one for each series, for the model's family.
    log_density : callable, optional
        ``log_density(y, …)``, in place of a signal and a family.
    simulate : callable, optional
        ``simulate(rng, …)``: a draw of y from that density, for forecasts.

    Examples
    --------
    >>> import math, ismcmc
    >>> sir = ismcmc.Compartments(
    ...     initial={"S": 95, "I": 5},
    ...     flows={"S -> I": lambda I, contact: contact * I / 100, "I ->": 0.3},
    ...     counters={"new": "S -> I"},
    ...     dt=0.25,
    ...     signal=lambda new: math.log(0.8 * new + 0.1),
    ... )
    >>> model = ismcmc.Model([3, 6, 8], latent=sir, family="poisson", parameters={"contact": "gamma(2, 2)"})
    >>> list(ismcmc.run(model, progress=False).estimates)[:3]
    ['contact', 'S[1]', 'S[3]']
    """

    filters_by_default = False
    is_positive = True

    def __init__(
        self,
        initial: Mapping[str, Amount],
        flows: Mapping[str, Amount],
        *,
        counters: Mapping[str, str | list[str]] | None = None,
        noise: Mapping[str, str] | None = None,
        covariates: Sequence[str] = (),
        dt: float | None = None,
        start: float | None = None,
        random: bool = True,
        signal: Callable | None = None,
        log_density: Callable | None = None,
        simulate: Callable | None = None,
    ) -> None:
        counters = counters or {}
        noise = noise or {}
        if not (initial and flows and all(isinstance(table, Mapping) for table in (initial, flows, counters, noise))):
            raise InputError("initial, flows, counters and noise are dicts, as in {'S': 99, 'I': 1} and {'S -> I': …}.")
        names = list(initial)
        self.counters = list(counters)
        self.named_states, self.covariates = names + self.counters, listed(covariates)  # type: ignore[arg-type]
        self._sizes = [_amount(size, f"The initial size of {name}") for name, size in initial.items()]
        self._flows = sorted(
            (_Flow(*_ends(text, names), _amount(rate, f"The rate of {text!r}"), text) for text, rate in flows.items()),
            key=lambda flow: flow.source,
        )
        self._counted = [[self._index(text) for text in listed(texts)] for texts in counters.values()]
        self._noisy = {self._index(text): sd for text, sd in noise.items()}
        self._dt = dt if random else None
        self._is_random = bool(random)
        self._start_at(start)
        self.uses_level = self._dt is None  # an ODE's steps are no part of its meaning
        amounts = [*self._sizes, *(flow.rate for flow in self._flows)]
        super().__init__([item for item in amounts if callable(item)], self.named_states, signal, log_density, simulate)
        parameters = [item for item in (*amounts, *noise.values()) if isinstance(item, str)]
        self._check(parameters)
        self.domains |= dict.fromkeys(parameters, SD)
        self.is_linearisable, self.is_deterministic = self._is_random, not (random or self.takes_rng)
        shown = [None if callable(item) else item for item in amounts]
        ends = [flow[:2] for flow in self._flows]
        self.definition = repr((shown, ends, self._counted, self._noisy, self.covariates, dt, start, self._is_random))

    def _index(self, text: str) -> int:
        ends = _ends(text, list(self.named_states[: len(self._sizes)]))
        found = [index for index, flow in enumerate(self._flows) if flow[:2] == ends]
        if len(found) != 1:
            raise InputError(f"{text!r} must be one of the flows: {', '.join(repr(f.name) for f in self._flows)}.")
        return found[0]

    def _check(self, parameters: list[str]) -> None:
        taken = [*RESERVED, *self.named_states, *self.covariates]
        for name in taken[len(RESERVED) :]:
            if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name) or taken.count(name) > 1:
                raise InputError(f"{name!r} cannot name a compartment, counter or covariate: it is taken, or no name.")
        for name in set(parameters) & set(taken):
            raise InputError(f"{name!r} stands where a parameter's name does. Write it as `lambda {name}: {name}`.")
        if not all(isinstance(sd, str) for sd in self._noisy.values()) or (self._noisy and not self._is_random):
            raise InputError(
                "noise gives a flow the name of a parameter, as in {'S -> I': 'sigma'}, and needs random=True."
            )
        if not (self._dt is None or (isinstance(self._dt, Real) and 0 < self._dt < math.inf)):
            raise InputError(f"dt is {self._dt!r}, and must be above 0.")
        for size in filter(callable, self._sizes):
            if {"x", "y", *self.named_states} & set(argument_names(size)):
                raise InputError(f"{place_of(size)}: an initial size cannot depend on a compartment or on y.")
        for rate in filter(callable, (flow.rate for flow in self._flows)):
            if {"rng", "y", "level"} & set(argument_names(rate)):
                raise InputError(
                    f"{place_of(rate)}: a rate cannot take rng, y or level. For a random rate, see `noise`."
                )

    @property
    def needs_samplers(self) -> bool:
        return self._is_random or self.takes_rng

    def mesh(self, times: np.ndarray, divides_gaps: bool) -> tuple[float, np.ndarray]:
        usual = usual_gap(times)
        start = self._initial_time(times, usual)
        gaps = np.diff([start, *times])
        pieces = np.round(gaps / usual) if self._dt is None else np.ceil(gaps / self._dt - 1e-6)
        if pieces.max() > _MOST_PIECES:
            raise InputError(
                f"One gap between rows would take {pieces.max():,.0f} steps. Check dt, start and the times."
            )
        return start, np.maximum(pieces, 1).astype(np.int64)

    def _listing(self, compiler: Compiler, amounts: Sequence[Amount], in_step: bool) -> tuple[str, dict[str, Any]]:
        """Lines of source that put them in `values`, and their scope."""
        lines = []
        scope = {"window": window, "stack_lanes": stack_lanes}
        for i, amount in enumerate(amounts):
            if callable(amount):
                scope[f"f{i}"] = compiler.returning(amount, 1, "flow" if in_step else "compartment", in_step)
                lines.append(f"f{i}(clock, row, time, {'dt, ' * in_step}x, p, window(values, {i}, (1,)))")
            else:
                known = f"p[{list(self.domains).index(amount)}]" if isinstance(amount, str) else repr(amount)
                lines.append(f"values[{i}] = {known}")
        return "".join(f"\n    {line}" for line in lines), scope

    def _drift_source(self, gains: list[tuple[int, int]]) -> str:
        moved = [f"values[{i}]" + f" * x[{flow.source}]" * (flow.source >= 0) for i, flow in enumerate(self._flows)]
        changes = [
            [f" - {moved[i]}" for i, flow in enumerate(self._flows) if flow.source == s]
            for s in range(len(self.states))
        ]
        for flow, state in gains:
            changes[state].append(f" + {moved[flow]}")
        return "".join(f"\n    out[{state}] = 0.0{''.join(terms)}" for state, terms in enumerate(changes))

    def moves(self, compiler: Compiler) -> Moves:
        flows = self._flows
        count = len(self._sizes)
        sizes = self._sizes + [0.0] * len(self.counters)
        lines, scope = self._listing(compiler, sizes, in_step=False)
        initial = inline(from_source(f"def glue(clock, row, time, x, p, values):{lines}", scope))
        available = compiler.available
        trial = [try_out(size, available) if callable(size) else available.get(str(size), size) for size in sizes]
        compiler.start_at(np.maximum(trial, 1))  # Python refuses the log of an empty one
        lines, scope = self._listing(compiler, [flow.rate for flow in flows], in_step=True)
        gains = [(index, flow.target) for index, flow in enumerate(flows) if flow.target >= 0]
        gains += [(index, count + counter) for counter, counted in enumerate(self._counted) for index in set(counted)]
        if not self._is_random:
            head = f"def glue(clock, row, time, dt, x, p, out):\n    values = stack_lanes({len(flows)})"
            drift = inline(from_source(head + lines + self._drift_source(gains), scope))
            move = runge_kutta(initial, drift, len(sizes), len(self.counters))
            return Moves(compiler.kernel(move, "move"), 0, 30 * len(flows))

        rates = from_source(f"def glue(clock, row, time, dt, x, values):\n    p = clock.parameters{lines}", scope)
        arguments = {"clock": Clock, "row": int, "time": float, "dt": float, "x": Lanes1, "values": Lanes1}
        rates.__annotations__ = arguments | {"return": None}
        firsts = [i for i, flow in enumerate(flows) if not i or flow.source < 0 or flow.source != flows[i - 1].source]
        groups = [
            (flows[first].source, first, stop) for first, stop in zip(firsts, [*firsts[1:], len(flows)], strict=True)
        ]
        noisy = [(flow, list(self.domains).index(sd)) for flow, sd in self._noisy.items()]
        tables = [np.array(rows, np.int64).reshape(-1, width) for rows, width in ((groups, 3), (gains, 2), (noisy, 2))]
        tables += [np.array([flow.source for flow in flows]), 1.0 * (np.arange(len(sizes)) < count)]
        start = compiler.kernel(starting(initial), "start")
        details = functools.partial(_new_network, compiler.kernel(rates, "rates"), start, tables)
        parts = Linearisation(compartments.moments, start, compartments.guided_move, start_is_random=self.takes_rng)
        return Moves(compartments.move, len(flows), 20 + 55 * len(flows) + 90 * len(noisy), None, parts, details)
