"""Trajectories and signals of linear-Gaussian dynamics, computed with NumPy.

Here `theta` is (draw, parameter), with the latent's parameters alone, in the order of its `domains`.
"""

from collections.abc import Iterable

import numpy as np

from ismcmc.kernels.gaussian.systems import Structure

# The most matrix entries that are held at once, 32 MiB of them. This round figure trades memory for loops in Python.
_CHUNK_NUMBERS = 2**22


def _chunks(structure: Structure, count: int) -> list[slice]:
    """Split `count` draws into slices whose matrices fit within `_CHUNK_NUMBERS`."""
    step = max(_CHUNK_NUMBERS // sum(matrix.size for matrix in structure.matrices.values()), 1)
    return [slice(start, start + step) for start in range(0, count, step)]


def _matrices(structure: Structure, theta: np.ndarray, rows: slice, wanted: Iterable[str]) -> dict[str, np.ndarray]:
    """Return each matrix at these rows, by name: (draw, time or 1, …).

    Only the `wanted` ones are kept for each draw. The rest are one shared array, which is right only if free of θ.
    """
    record = structure.new_matrices()
    dense = {}  # views of the record, which `fill` overwrites for each draw
    for name, matrix in structure.matrices.items():
        is_time_varying = len(matrix) > 1
        dense[name] = getattr(record, name)[rows if is_time_varying else slice(1)]
    by_draw = {name: np.empty((len(theta), *dense[name].shape)) for name in wanted}
    if by_draw:
        for draw, values in enumerate(theta):
            structure.fill(np.concatenate([values, structure.constants]), record)
            for name, matrices in by_draw.items():
                matrices[draw] = dense[name]
    return {name: np.broadcast_to(matrix, (len(theta), *matrix.shape)) for name, matrix in dense.items()} | by_draw


def _signals(system: dict[str, np.ndarray], states: np.ndarray) -> np.ndarray:
    """(draw, time, series): offset + loading x, from the stored components of the state."""
    loading = system["loading"][..., : states.shape[2]]
    return system["offset"][..., 0] + (loading * states[:, :, None]).sum(axis=3)


def _simulate(
    structure: Structure, theta: np.ndarray, known: np.ndarray | None, rows: slice, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Do `simulate` for one chunk of draws."""
    system = _matrices(structure, theta, rows, structure.varying)

    def at(name: str, t: int) -> np.ndarray:
        return system[name][:, min(t, system[name].shape[1] - 1)]

    def shock(noise: np.ndarray) -> np.ndarray:
        return np.einsum("nr,nrd->nd", rng.standard_normal(noise.shape[:2]), noise)

    system["initial_noise"] = system["initial_noise"].copy()
    system["initial_noise"][:, :, structure.diffuse] = 0  # a flat prior cannot be drawn from, so use its centre
    x = at("initial_mean", 0)[:, 0] + shock(at("initial_noise", 0)) if known is None else known
    states = np.empty((len(theta), rows.stop - rows.start, structure.reported))
    for t in range(states.shape[1]):
        states[:, t] = x[:, : states.shape[2]]
        x = at("intercept", t)[:, 0] + np.einsum("nij,nj->ni", at("transition", t), x) + shock(at("noise", t))
    return states, _signals(system, states)


def simulate(
    structure: Structure, theta: np.ndarray, known: np.ndarray | None, rows: slice, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return simulated states at `rows`, (draw, time, stored state), and their signals, (draw, time, series).

    `known` is the whole state at the first of those rows, (draw, state). If it is None, the initial law gives that.
    """
    parts = [
        _simulate(structure, theta[draws], None if known is None else known[draws], rows, rng)
        for draws in _chunks(structure, len(theta))
    ]
    states, signals = map(np.concatenate, zip(*parts, strict=True))
    return states, signals


def signals(structure: Structure, theta: np.ndarray, states: np.ndarray, first: int) -> np.ndarray:
    """(draw, time, series): the signals of `states`, (draw, time, stored state), which begin at row `first`."""
    chunks = _chunks(structure, len(theta))
    rows = slice(first, first + states.shape[1])
    wanted = [name for name in structure.varying if name in ("loading", "offset")]
    return np.concatenate([_signals(_matrices(structure, theta[c], rows, wanted), states[c]) for c in chunks])
