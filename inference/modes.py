"""A mode of the posterior on the unconstrained scale z, and the normal law about it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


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


def stored_modes(start: dict[str, Any]) -> list[Mode]:
    """Format 1 knew one."""
    size = len(start["z"])
    return [
        Mode(np.array(mode["z"], float), np.array(mode["factor"], float).reshape(size, size), mode.get("log_mass", 0.0))
        for mode in start.get("modes") or [start]
    ]


def nearest(modes: Sequence[Mode], points: np.ndarray) -> np.ndarray:
    """For each point, the mode that it belongs to."""
    if len(modes) == 1:
        return np.zeros(len(points), np.int64)
    return np.argmax([mode.log_t_density(points, 4) for mode in modes], axis=0)
