"""`Compartments`: a model given by the rates of its flows. `kernels.nonlinear.compartments` has its random steps."""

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
from ismcmc.models.functions.signatures import argument_names, place_of, python_function, try_out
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
_MOST_PIECES = 2**20  # in one gap. A round figure, above which dt, start or a time is probably a mistake


class _Flow(NamedTuple):
    source: int  # the position of a compartment, or −1 for the outside
    target: int  # likewise
    rate: Amount
    name: str  # as the user wrote it, such as "S -> I"


def _amount(value: Any, label: str) -> Amount:
    """Return a size or a rate, checked. `label` names it in an error message."""
    if isinstance(value, str) and not value.isidentifier():
        raise InputError(f"{label} is {value!r}, which is no parameter's name. Write a formula as a lambda.")
    if isinstance(value, Real) and not 0 <= float(value) < math.inf:
        raise InputError(f"{label} is {value}, and must be 0 or more.")
    if isinstance(value, Real):
        return float(value)
    if isinstance(value, str):
        return value
    return python_function(value or 0, label)  # `python_function` would let None pass, and refuses 0


def _ends(text: Any, names: list[str]) -> tuple[int, int]:
    """Return the positions in `names` of the source and the target of a flow such as "S -> I"; −1 is the outside."""
    source, arrow, target = (part.strip() for part in str(text).partition("->"))
    if not arrow or source == target:
        raise InputError(f"The flow {text!r} must be written 'S -> I'; an inflow '-> S', and an outflow 'I ->'.")
    for name in {source, target} - {"", *names}:
        raise InputError(f"The flow {text!r} names {name!r}, which `initial` does not list. {suggestion(name, names)}")
    source_index = names.index(source) if source else -1
    target_index = names.index(target) if target else -1
    return source_index, target_index


def _new_network(rates: Kernel, start: Kernel, tables: Sequence[np.ndarray]) -> compartments.Network:
    """Return a `Network` for one thread, with the shared tables and a workspace of its own."""
    groups, gains, noisy, sources, kept = tables
    workspace = (lanes_array(len(sources)) for _ in range(6))
    return compartments.Network(rates, start, groups, gains, noisy, sources, kept, *workspace)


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
        self.named_states = names + self.counters
        self.covariates = listed(covariates)  # type: ignore[arg-type]
        self._sizes = [_amount(size, f"The initial size of {name}") for name, size in initial.items()]
        self._flows = sorted(
            (_Flow(*_ends(text, names), _amount(rate, f"The rate of {text!r}"), text) for text, rate in flows.items()),
            key=lambda flow: flow.source,
        )
        # The flows that each counter counts, and the name of the sd of each noisy flow. Flows are given by position.
        self._counted = [[self._index(text) for text in listed(texts)] for texts in counters.values()]
        self._noisy = {self._index(text): sd for text, sd in noise.items()}
        self._dt = dt if random else None  # an ODE does not depend on its steps, so the level always decides them
        self._is_random = bool(random)
        self._start_at(start)
        self.uses_level = self._dt is None
        amounts = [*self._sizes, *(flow.rate for flow in self._flows)]
        super().__init__([item for item in amounts if callable(item)], self.named_states, signal, log_density, simulate)
        parameters = [item for item in (*amounts, *noise.values()) if isinstance(item, str)]
        self._check(parameters)
        self.domains |= dict.fromkeys(parameters, SD)
        self.is_linearisable = self._is_random
        self.is_deterministic = not (random or self.takes_rng)
        # This text goes into the model's stored fingerprint, so its form must not change.
        shown = [None if callable(item) else item for item in amounts]
        ends = [flow[:2] for flow in self._flows]
        self.definition = repr((shown, ends, self._counted, self._noisy, self.covariates, dt, start, self._is_random))

    def _index(self, text: str) -> int:
        """Return the position in `_flows` of the flow that `text` describes."""
        ends = _ends(text, list(self.named_states[: len(self._sizes)]))
        found = [index for index, flow in enumerate(self._flows) if flow[:2] == ends]
        if len(found) != 1:
            raise InputError(f"{text!r} must be one of the flows: {', '.join(repr(f.name) for f in self._flows)}.")
        return found[0]

    def _check(self, parameters: list[str]) -> None:
        """Raise an `InputError` for a name that clashes, a bad noise or dt, or an argument that is not allowed."""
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
        """Cut each gap into pieces no longer than dt or, without dt, about as long as the usual gap."""
        usual = usual_gap(times)
        start = self._initial_time(times, usual)
        gaps = np.diff([start, *times])
        pieces = np.round(gaps / usual) if self._dt is None else np.ceil(gaps / self._dt - 1e-6)
        if pieces.max() > _MOST_PIECES:
            raise InputError(
                f"One gap between rows would take {pieces.max():,.0f} steps. Check dt, start and the times."
            )
        return start, np.maximum(pieces, 1).astype(np.int64)

    def _amounts_source(
        self, compiler: Compiler, amounts: Sequence[Amount], in_step: bool
    ) -> tuple[str, dict[str, Any]]:
        """Return lines of source that put these sizes or rates in `values`, and the globals that they need."""
        lines = []
        scope = {"window": window, "stack_lanes": stack_lanes}
        for i, amount in enumerate(amounts):
            if callable(amount):
                scope[f"f{i}"] = compiler.returning(amount, 1, "flow" if in_step else "compartment", in_step)
                times = "time, dt" if in_step else "time"
                lines.append(f"f{i}(clock, row, {times}, x, p, window(values, {i}, (1,)))")
            else:
                known = f"p[{list(self.domains).index(amount)}]" if isinstance(amount, str) else repr(amount)
                lines.append(f"values[{i}] = {known}")
        return "".join(f"\n    {line}" for line in lines), scope

    def _drift_source(self, gains: list[tuple[int, int]]) -> str:
        """Return lines of source that put dx/dt in `out`, given the rates in `values`."""
        moved = []  # the individuals that each flow moves in a unit of time
        for i, flow in enumerate(self._flows):
            is_inflow = flow.source < 0
            moved.append(f"values[{i}]" if is_inflow else f"values[{i}] * x[{flow.source}]")
        changes = [
            [f" - {moved[i]}" for i, flow in enumerate(self._flows) if flow.source == s]
            for s in range(len(self.states))
        ]
        for i, state in gains:
            changes[state].append(f" + {moved[i]}")
        return "".join(f"\n    out[{state}] = 0.0{''.join(terms)}" for state, terms in enumerate(changes))

    def _gains(self) -> list[tuple[int, int]]:
        """Return every pair of a flow and a state that it adds to: its target, and each counter that counts it."""
        gains = [(index, flow.target) for index, flow in enumerate(self._flows) if flow.target >= 0]
        for state, counted in enumerate(self._counted, start=len(self._sizes)):
            gains += [(index, state) for index in set(counted)]
        return gains

    def _network_tables(self) -> list[np.ndarray]:
        """Return the constant arrays of a `Network`, in the order of its fields, which describe them."""
        flows = self._flows
        # The flows out of one compartment compete for its individuals, and form a group. Each inflow is its own group.
        firsts = [i for i, flow in enumerate(flows) if not i or flow.source < 0 or flow.source != flows[i - 1].source]
        stops = [*firsts[1:], len(flows)]
        groups = [(flows[first].source, first, stop) for first, stop in zip(firsts, stops, strict=True)]
        noisy = [(flow, list(self.domains).index(sd)) for flow, sd in self._noisy.items()]
        is_compartment = np.arange(len(self.states)) < len(self._sizes)
        return [
            np.array(groups, np.int64).reshape(-1, 3),
            np.array(self._gains(), np.int64).reshape(-1, 2),
            np.array(noisy, np.int64).reshape(-1, 2),
            np.array([flow.source for flow in flows]),
            is_compartment.astype(float),
        ]

    def _compile_initial(self, compiler: Compiler) -> Any:
        """Return the glue of the initial state, and have the compiler try later functions near that state."""
        sizes = self._sizes + [0.0] * len(self.counters)
        lines, scope = self._amounts_source(compiler, sizes, in_step=False)
        initial = inline(from_source(f"def glue(clock, row, time, x, p, values):{lines}", scope))
        available = compiler.available
        trial = [try_out(size, available) if callable(size) else available.get(str(size), size) for size in sizes]
        compiler.start_at(np.maximum(trial, 1))  # in Python, the log of an empty compartment would raise an error
        return initial

    def moves(self, compiler: Compiler) -> Moves:
        initial = self._compile_initial(compiler)
        lines, scope = self._amounts_source(compiler, [flow.rate for flow in self._flows], in_step=True)
        if self._is_random:
            return self._random_moves(compiler, initial, lines, scope)
        return self._ode_moves(compiler, initial, lines, scope)

    def _ode_moves(self, compiler: Compiler, initial: Any, rate_lines: str, scope: dict[str, Any]) -> Moves:
        """Return Runge-Kutta steps for the ordinary differential equations with these rates."""
        head = f"def glue(clock, row, time, dt, x, p, out):\n    values = stack_lanes({len(self._flows)})"
        drift = inline(from_source(head + rate_lines + self._drift_source(self._gains()), scope))
        move = runge_kutta(initial, drift, len(self.states), len(self.counters))
        return Moves(compiler.kernel(move, "move"), sources=0, step_work=30 * len(self._flows))

    def _random_moves(self, compiler: Compiler, initial: Any, rate_lines: str, scope: dict[str, Any]) -> Moves:
        """Return Euler-multinomial steps. Their kernels serve every model, and call this one's rates by a pointer."""
        rates = from_source(f"def glue(clock, row, time, dt, x, values):\n    p = clock.parameters{rate_lines}", scope)
        arguments = {"clock": Clock, "row": int, "time": float, "dt": float, "x": Lanes1, "values": Lanes1}
        rates.__annotations__ = arguments | {"return": None}
        tables = self._network_tables()
        start = compiler.kernel(starting(initial), "start")
        return Moves(
            compartments.move,
            sources=len(self._flows),
            step_work=20 + 55 * len(self._flows) + 90 * len(self._noisy),
            details=functools.partial(_new_network, compiler.kernel(rates, "rates"), start, tables),
            linearisation=Linearisation(
                compartments.moments, start, compartments.guided_move, start_is_random=self.takes_rng
            ),
        )
