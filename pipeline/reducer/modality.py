"""The shares of a posterior's modes, from the weighted sample."""

from typing import Any

import numpy as np

from ismcmc.inference.modes import Mode, nearest, stored_modes
from ismcmc.reducer.sample import WeightedSample

_LEAST_SHARE = 0.002
_DIP = 0.3  # the density in the valley, over that at the lower mode


def _are_apart(one: Mode, other: Mode, z: np.ndarray, weights: np.ndarray) -> bool:
    """Whether the sample thins out between them, along the direction that best tells them apart."""
    gap = other.z - one.z
    direction = np.linalg.lstsq(one.factor @ one.factor.T + other.factor @ other.factor.T, gap, rcond=0)[0]
    positions = np.einsum("ni,i->n", z - one.z, direction) / (gap @ direction)
    masses = np.histogram(positions, np.linspace(-0.1, 1.1, 7), weights=weights)[0]
    return bool(masses[1:-1].min() < _DIP * min(masses[0], masses[-1]))


def mode_shares(sample: WeightedSample) -> list[dict[str, Any]]:
    """The `share` and the parameters' `means` of the modes that stand apart, if there are several."""
    modes = stored_modes(sample.store.header["start"])
    if len(modes) == 1:
        return []
    z, weights = sample.z, sample.weights / sample.weights.sum()
    owners = nearest(modes, z)
    kept: list[int] = []
    for index in np.argsort(-np.bincount(owners, weights, len(modes))).tolist():
        for heavier in kept:
            both = (owners == index) | (owners == heavier)
            if not _are_apart(modes[heavier], modes[index], z[both], weights[both]):
                owners[owners == index] = heavier
                break
        else:
            kept.append(index)
    found = [
        {"share": share, "means": dict(zip(sample.store.header["parameters"], means.tolist(), strict=True))}
        for rows in (owners == index for index in kept)
        if (share := float(weights[rows].sum())) > _LEAST_SHARE
        for means in [np.einsum("n,ni->i", weights[rows], sample.theta[rows]) / share]
    ]
    return sorted(found, key=lambda mode: -mode["share"]) if len(found) > 1 else []
