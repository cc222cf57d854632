"""Drawing data from a model."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ismcmc.binding import column_names, listed
from ismcmc.config import Config, load_config
from ismcmc.errors import InputError
from ismcmc.kernels.random import root_key
from ismcmc.model import Model, bare_table, bound_model
from ismcmc.models.paths import can_observe, observe, require_dynamics, simulate_paths
from ismcmc.reading import Table, read_table
from ismcmc.settings import MOST_ROWS

if TYPE_CHECKING:
    import pandas as pd


class Simulation(NamedTuple):
    parameters: dict[str, float]
    states: np.ndarray  # (time, component)
    y: np.ndarray  # (time, series)


def require_simulation(model: Model) -> None:
    require_dynamics(model._posterior)
    if not can_observe(model._posterior):
        raise InputError("Drawing observations needs a `simulate` function beside your own log density. Add one.")


def draw_data(model: Model, seed: int) -> Simulation:
    require_simulation(model)
    posterior, config = model._posterior, model._config
    rng = np.random.default_rng(root_key(seed, "simulate") % 2**64)
    free = posterior.parameters.draw(rng, 1)
    theta = posterior.parameters.complete(free)
    paths = simulate_paths(posterior, theta, config.phase2.level, rng)
    return Simulation(posterior.parameters.named(free[0]), paths.states[0], observe(posterior, theta, paths, rng)[0])


def simulate(model: Model, seed: int | None = None) -> "pd.DataFrame":
    """The model's table with new observations, and the true states as `true_NAME`.

    Parameters with priors are drawn from them; all the values used are in `attrs["parameters"]`.
    """
    import pandas as pd

    drawn, posterior = draw_data(model, model._config.seed if seed is None else seed), model._posterior
    columns = model._table.columns | dict(zip(posterior.data.series, drawn.y.T, strict=True))
    columns |= {f"true_{name}": values for name, values in zip(posterior.latent.states, drawn.states.T, strict=True)}
    frame = pd.DataFrame(columns, model._table.timeline.index().rename(model._config.data.time or "t"))
    frame.attrs["parameters"] = drawn.parameters
    return frame


def design_model(config: Config, rows: int | None) -> Model:
    """The model with no observations: on so many rows, or on the times and covariates of its table."""
    series = listed(config.data.y)
    others = [name for name in column_names(config.data) if name not in series]

    def reader(config: Config, continuous: bool) -> Table:
        if rows is not None:
            if others or rows > MOST_ROWS:
                reason = (
                    f"the model reads {', '.join(others)} from its table" if others else f"the limit is {MOST_ROWS:,}"
                )
                raise InputError(f"Cannot simulate {rows:,} rows, because {reason}. Leave --rows out.")
            return bare_table({name: np.full(rows, np.nan) for name in series})
        if config.data.path is None or not Path(config.data.path).exists():
            raise InputError("There is no table at data.path to take the rows from. Give their number with --rows.")
        path, time = Path(config.data.path), config.data.time
        table = read_table(path, others or series, time, config.table_format, continuous=continuous)
        blank = {name: np.full(len(table.places), np.nan) for name in series}
        return dataclasses.replace(table, columns=blank | {name: table.columns[name] for name in others})

    return bound_model(config, reader)


def write_simulation(config: Path, out: Path, rows: int | None, settings: Mapping[str, Any], overwrite: bool) -> str:
    from ismcmc.report.export import write_table

    if out.exists() and not overwrite:
        raise InputError(f"{out} exists. Choose another --out, or replace it with --overwrite.")
    model = design_model(load_config(config, settings), rows)
    frame = simulate(model)
    values = ", ".join(f"{name} = {value:.6g}" for name, value in frame.attrs["parameters"].items())
    write_table(frame.set_axis(model._table.timeline.labels).rename_axis(frame.index.name).reset_index(), out)
    return f"Wrote {len(frame):,} rows to {out}, drawn with {values}."
