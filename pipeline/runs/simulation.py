"""Drawing data from a model."""

import dataclasses
import logging
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.base.settings import MOST_ROWS, listed
from ismcmc.inference.paths import can_observe, observe, require_dynamics, simulate_paths
from ismcmc.kernels.random.streams import root_key
from ismcmc.problems.config import Config
from ismcmc.problems.posterior import column_names
from ismcmc.problems.problem import Problem, bare_table, bind
from ismcmc.tables import Needs, Table, level_columns, read_table

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger("ismcmc")


class Simulation(NamedTuple):
    """One draw from a model's joint law: the parameters, the latent states and the observations."""

    parameters: dict[str, float]
    states: np.ndarray  # (time, component)
    y: np.ndarray  # (time, series)


def require_simulation(problem: Problem) -> None:
    """Raise an `InputError` unless both the latent states and the observations can be simulated."""
    require_dynamics(problem.inference)
    if not can_observe(problem.posterior):
        raise InputError("Drawing observations needs a `simulate` function beside your own log density. Add one.")


def draw_data(problem: Problem, seed: int) -> Simulation:
    """Draw θ from the prior, then a path of the latent states, and then an observation of each series at each row."""
    require_simulation(problem)
    posterior = problem.posterior
    config = problem.config
    rng = np.random.default_rng(root_key(seed, "simulate") % 2**64)
    free = posterior.parameters.draw(rng, 1)
    theta = posterior.parameters.complete(free)
    paths = simulate_paths(problem.inference, theta, config.phase2.level, rng)
    return Simulation(posterior.parameters.named(free[0]), paths.states[0], observe(posterior, theta, paths, rng)[0])


def simulated_frame(problem: Problem, seed: int | None = None) -> "pd.DataFrame":
    """The problem's table with simulated observations, and a column `true_NAME` for each latent state.

    `attrs["parameters"]` has the θ that was drawn. The seed is by default the config's.
    """
    import pandas as pd

    if len(problem.posterior.latent.start.diffuse):
        log.warning("Note: nothing can be drawn from a diffuse start, so those states start at 0.")
    drawn = draw_data(problem, problem.config.seed if seed is None else seed)
    posterior = problem.posterior
    columns = problem.table.columns | dict(zip(posterior.data.series, drawn.y.T, strict=True))
    # Each category's indicator columns become one column of labels again. Holidays come from the dates, and get none.
    for name, levels in problem.table.levels.items():
        indicators = np.array([columns.pop(column) for column in level_columns(name, levels)])
        level_indexes = np.where(indicators.sum(axis=0) > 0, indicators.argmax(axis=0) + 1, 0)  # 0 is the baseline
        labels = np.array(levels, object)[level_indexes]
        if levels[0]:
            columns[name] = np.where(np.isnan(indicators[0]), "", labels)
    columns |= {f"true_{name}": values for name, values in zip(posterior.latent.states, drawn.states.T, strict=True)}
    time_name = "_".join(listed(problem.config.data.time)) or "t"
    frame = pd.DataFrame(columns, problem.table.timeline.index().rename(time_name))
    frame.attrs["parameters"] = drawn.parameters
    return frame


def design_problem(config: Config, rows: int | None) -> Problem:
    """The model with no observations: on so many rows, or on the times and covariates of its table."""
    series = listed(config.data.y)
    others = [name for name in column_names(config) if name not in series]

    def reader(config: Config, needs: Needs) -> Table:
        if rows is not None:
            if others or rows > MOST_ROWS:
                reason = (
                    f"the model reads {', '.join(others)} from its table" if others else f"the limit is {MOST_ROWS:,}"
                )
                raise InputError(f"Cannot simulate {rows:,} rows, because {reason}. Leave --rows out.")
            return bare_table({name: np.full(rows, np.nan) for name in series})
        if config.data.path is None or not Path(config.data.path).exists():
            raise InputError("There is no table at data.path to take the rows from. Give their number with --rows.")
        path = Path(config.data.path)
        time = config.data.time
        table = read_table(path, others or series, time, config.table_format, needs)
        blank = {name: np.full(len(table.places), np.nan) for name in series}
        return dataclasses.replace(table, columns=blank | (table.columns if others else {}))

    return bind(config, reader)
