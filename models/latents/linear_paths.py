"""Simulating linear-Gaussian dynamics with NumPy. θ holds the latent's parameters, and arrays are (draw, time, …)."""

from collections.abc import Iterable

import numpy as np

from ismcmc.kernels.gaussian.systems import Structure

_CHUNK_NUMBERS = 2**22


def _chunks(structure: Structure, count: int) -> list[slice]:
    step = max(_CHUNK_NUMBERS // sum(matrix.size for matrix in structure.matrices.values()), 1)
    return [slice(start, start + step) for start in range(0, count, step)]


def _matrices(structure: Structure, theta: np.ndarray, rows: slice, wanted: Iterable[str]) -> dict[str, np.ndarray]:
    """The system of each draw at these rows: (draw, time or 1, …). Of the matrices that vary, only the `wanted`."""
    record = structure.new_matrices()
    dense = {name: getattr(record, name)[rows if len(m) > 1 else slice(1)] for name, m in structure.matrices.items()}
    found = {name: np.empty((len(theta), *dense[name].shape)) for name in wanted}
    for draw, values in enumerate(theta if found else ()):
        structure.fill(np.concatenate([values, structure.constants]), record)
        for name, matrices in found.items():
            matrices[draw] = dense[name]
    return {name: np.broadcast_to(matrix, (len(theta), *matrix.shape)) for name, matrix in dense.items()} | found


def _signals(system: dict[str, np.ndarray], states: np.ndarray) -> np.ndarray:
    loading = system["loading"][..., : states.shape[2]]
    return system["offset"][..., 0] + (loading * states[:, :, None]).sum(axis=3)


def _simulate(
    structure: Structure, theta: np.ndarray, known: np.ndarray | None, rows: slice, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    system = _matrices(structure, theta, rows, structure.varying)

    def at(name: str, t: int) -> np.ndarray:
        return system[name][:, min(t, system[name].shape[1] - 1)]

    def shock(noise: np.ndarray) -> np.ndarray:
        return np.einsum("nr,nrd->nd", rng.standard_normal(noise.shape[:2]), noise)

    system["initial_noise"] = system["initial_noise"].copy()
    system["initial_noise"][:, :, structure.diffuse] = 0  # no value is likelier than another
    x = at("initial_mean", 0)[:, 0] + shock(at("initial_noise", 0)) if known is None else known
    states = np.empty((len(theta), rows.stop - rows.start, structure.reported))
    for t in range(states.shape[1]):
        states[:, t] = x[:, : states.shape[2]]
        x = at("intercept", t)[:, 0] + np.einsum("nij,nj->ni", at("transition", t), x) + shock(at("noise", t))
    return states, _signals(system, states)


def simulate(
    structure: Structure, theta: np.ndarray, known: np.ndarray | None, rows: slice, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The states at `rows`, and their signals. `known` is the whole state at the first of them, if there is one."""
    parts = [
        _simulate(structure, theta[draws], None if known is None else known[draws], rows, rng)
        for draws in _chunks(structure, len(theta))
    ]
    states, signals = map(np.concatenate, zip(*parts, strict=True))
    return states, signals


def signals(structure: Structure, theta: np.ndarray, states: np.ndarray, first: int) -> np.ndarray:
    chunks = _chunks(structure, len(theta))
    rows = slice(first, first + states.shape[1])
    wanted = [name for name in structure.varying if name in ("loading", "offset")]
    return np.concatenate([_signals(_matrices(structure, theta[c], rows, wanted), states[c]) for c in chunks])
