"""A mode of the posterior on the unconstrained scale z, and the normal law about it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

DEEPEST = 40.0  # the log mass, below the heaviest mode's, down to which a mode is kept; L_a may be wrong by that much
_LIGHTEST = 12.0  # the same, down to which the chains have to visit it
_DIP = 0.3  # the density in a valley, over that at the lower mode


class Mode(NamedTuple):
    z: np.ndarray
    factor: np.ndarray  # the Cholesky factor of the covariance
    log_mass: float

    def record(self) -> dict[str, Any]:
        return {"z": self.z.tolist(), "factor": self.factor.tolist(), "log_mass": self.log_mass}

    def squared_distances(self, points: np.ndarray) -> np.ndarray:
        whitened = np.einsum("ij,nj->ni", np.linalg.inv(self.factor), points - self.z)
        return np.einsum("ni,ni->n", whitened, whitened)

    def log_t_density(self, points: np.ndarray, df: float) -> np.ndarray:
        size = len(self.z)
        constant = math.lgamma((df + size) / 2) - math.lgamma(df / 2) - size / 2 * math.log(df * math.pi)
        constant -= np.log(np.diag(self.factor)).sum()
        return constant - (df + size) / 2 * np.log1p(self.squared_distances(points) / df)


def stored_modes(records: Sequence[Mapping[str, Any]]) -> list[Mode]:
    """The inverse of `Mode.record`, for each."""
    modes = []
    for record in records:
        z = np.array(record["z"], float)
        modes.append(Mode(z, np.array(record["factor"], float).reshape(len(z), len(z)), record["log_mass"]))
    return modes


def laplace_mass(log_density: float, factor: np.ndarray) -> float:
    """The log mass under a normal curve with this log density at its top, and this Cholesky factor."""
    return float(log_density + len(factor) * math.log(2 * math.pi) / 2 + np.log(np.diag(factor)).sum())


def significant_modes(modes: list[Mode]) -> list[Mode]:
    """Of some that are ranked."""
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - _LIGHTEST]


def is_known(mode: Mode, known: Sequence[Mode]) -> bool:
    """Whether it lies in the bulk of a known mode, or one lies in its own."""
    pairs = [pair for other in known for pair in ((mode, other), (other, mode))]
    return any(one.squared_distances(other.z[None])[0] < len(mode.z) + 4 for one, other in pairs)


def ranked(modes: Sequence[Mode]) -> list[Mode]:
    """The heaviest first, and without the negligible."""
    in_order = sorted(modes, key=lambda mode: -mode.log_mass)
    return [mode for mode in in_order if mode.log_mass > in_order[0].log_mass - DEEPEST]


def nearest(modes: Sequence[Mode], points: np.ndarray) -> np.ndarray:
    """For each point, the mode that it belongs to."""
    if len(modes) == 1:
        return np.zeros(len(points), np.int64)
    return np.argmax([mode.log_t_density(points, 4) for mode in modes], axis=0)


def _are_apart(one: Mode, other: Mode, z: np.ndarray, weights: np.ndarray) -> bool:
    """Whether the sample thins out between them, along the direction that best tells them apart."""
    gap = other.z - one.z
    direction = np.linalg.lstsq(one.factor @ one.factor.T + other.factor @ other.factor.T, gap, rcond=0)[0]
    positions = np.einsum("ni,i->n", z - one.z, direction) / (gap @ direction)
    masses = np.histogram(positions, np.linspace(-0.1, 1.1, 7), weights=weights)[0]
    return bool(masses[1:-1].min() < _DIP * min(masses[0], masses[-1]))


def separate_modes(modes: Sequence[Mode], z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each point of a sample, its mode. A mode that no valley parts from a heavier one counts as that one."""
    owners = nearest(modes, z)
    masses = np.bincount(owners, weights, len(modes))
    kept = list[int]()
    for index in np.argsort(-masses, kind="stable")[: np.count_nonzero(masses)].tolist():
        for heavier in kept:
            both = (owners == index) | (owners == heavier)
            if not _are_apart(modes[heavier], modes[index], z[both], weights[both]):
                owners[owners == index] = heavier
                break
        else:
            kept.append(index)
    return owners
