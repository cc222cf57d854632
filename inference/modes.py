"""A mode of the posterior on the unconstrained scale z, and the normal law about it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

#: A mode is kept if its log mass is within this of the heaviest mode's. It is large, since L_a may be wrong by as much.
DEEPEST = 40.0
#: A mode is significant, so that the chains have to visit it, if its log mass is within this of the heaviest mode's.
_SIGNIFICANT_GAP = 12.0
#: Two modes are separate if the density between them falls below this share of the density at the lower one.
_SEPARATING_DENSITY = 0.3


class Mode(NamedTuple):
    """A mode at `z`, (parameter,), with a normal approximation about it and the log of its unnormalised mass."""

    z: np.ndarray
    factor: np.ndarray  # the Cholesky factor of the covariance
    log_mass: float

    def record(self) -> dict[str, Any]:
        """The mode as a dict of lists and numbers, which is how a store keeps it."""
        return {"z": self.z.tolist(), "factor": self.factor.tolist(), "log_mass": self.log_mass}

    def squared_distances(self, points: np.ndarray) -> np.ndarray:
        """(point,): the squared Mahalanobis distances from the mode of `points`, (point, parameter)."""
        whitened = np.einsum("ij,nj->ni", np.linalg.inv(self.factor), points - self.z)
        return np.einsum("ni,ni->n", whitened, whitened)

    def log_t_density(self, points: np.ndarray, df: float) -> np.ndarray:
        """(point,): the log density of a multivariate t law with this centre and scale, at each point."""
        size = len(self.z)
        constant = math.lgamma((df + size) / 2) - math.lgamma(df / 2) - size / 2 * math.log(df * math.pi)
        constant -= np.log(np.diag(self.factor)).sum()
        return constant - (df + size) / 2 * np.log1p(self.squared_distances(points) / df)


def stored_modes(records: Sequence[Mapping[str, Any]]) -> list[Mode]:
    """The modes that `Mode.record` made these records from."""
    modes = []
    for record in records:
        z = np.array(record["z"], float)
        modes.append(Mode(z, np.array(record["factor"], float).reshape(len(z), len(z)), record["log_mass"]))
    return modes


def laplace_mass(log_density: float, factor: np.ndarray) -> float:
    """Laplace's approximation to a mode's log mass, from its log density and its covariance's Cholesky factor."""
    return float(log_density + len(factor) * math.log(2 * math.pi) / 2 + np.log(np.diag(factor)).sum())


def significant_modes(modes: list[Mode]) -> list[Mode]:
    """Those of the modes, given with the heaviest first, that the chains have to visit."""
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - _SIGNIFICANT_GAP]


def is_known(mode: Mode, known: Sequence[Mode]) -> bool:
    """Whether the mode lies in the bulk of a known mode, or a known mode lies in its bulk."""
    pairs = [pair for other in known for pair in ((mode, other), (other, mode))]
    return any(one.squared_distances(other.z[None])[0] < len(mode.z) + 4 for one, other in pairs)


def ranked(modes: Sequence[Mode]) -> list[Mode]:
    """The modes in order, the heaviest first, without those of negligible mass."""
    in_order = sorted(modes, key=lambda mode: -mode.log_mass)
    return [mode for mode in in_order if mode.log_mass > in_order[0].log_mass - DEEPEST]


def nearest(modes: Sequence[Mode], points: np.ndarray) -> np.ndarray:
    """(point,): for each point, the index of the mode whose t density is highest there."""
    if len(modes) == 1:
        return np.zeros(len(points), np.int64)
    return np.argmax([mode.log_t_density(points, 4) for mode in modes], axis=0)


def _are_apart(one: Mode, other: Mode, z: np.ndarray, weights: np.ndarray) -> bool:
    """Whether the weighted sample thins out between two modes, along Fisher's linear discriminant."""
    gap = other.z - one.z
    direction = np.linalg.lstsq(one.factor @ one.factor.T + other.factor @ other.factor.T, gap, rcond=0)[0]
    positions = np.einsum("ni,i->n", z - one.z, direction) / (gap @ direction)
    # The modes are at the positions 0 and 1, in the middle of the first and the last of six bins.
    masses = np.histogram(positions, np.linspace(-0.1, 1.1, 7), weights=weights)[0]
    return bool(masses[1:-1].min() < _SEPARATING_DENSITY * min(masses[0], masses[-1]))


def separate_modes(modes: Sequence[Mode], z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(point,): for each point of a weighted sample `z`, (point, parameter), the index of its mode.

    A mode counts as part of a heavier one unless the sample thins out between them.
    """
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
