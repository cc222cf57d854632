"""Smooth densities from weighted draws."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ismcmc.reducer.diagnostics import effective_count
from ismcmc.reducer.estimates import weighted_quantiles

_BINS = 400  # about the pixels across a panel, so that the curve looks smooth
Draws = tuple[np.ndarray, np.ndarray]  # values and their weights


def _quantiles(draws: Draws, *levels: float) -> np.ndarray:
    return weighted_quantiles(draws[0][None], draws[1], list(levels))[:, 0]


def bin_edges(samples: list[Draws], low: float, high: float) -> np.ndarray:
    """(bin + 1,): even bins over the bulk of all the samples, within the support from `low` to `high`."""
    ends = np.concatenate([_quantiles(draws, 0.002, 0.998) for draws in samples])
    extent = np.ptp(ends) or abs(ends[0]) or 1.0  # a constant sample still needs bins of some width
    margin = 0.15 * extent
    return np.linspace(max(ends.min() - margin, low), min(ends.max() + margin, high), _BINS + 1)


def smooth_density(draws: Draws, edges: np.ndarray) -> np.ndarray:
    """(bin,): a Gaussian kernel estimate, reflected at the ends so that no mass leaks past a prior's bound.

    The bandwidth is the normal reference rule, 1.06 sd n^(−1/5), with the weights' effective number for n.
    """
    values, weights = draws
    width = edges[1] - edges[0]
    spread = np.ptp(_quantiles(draws, 0.25, 0.75)) / 1.349  # the sd of a normal law with this interquartile range
    bandwidth = 1.06 * spread * effective_count(weights.astype(float)) ** -0.2
    masses = np.histogram(values, edges, weights=weights / weights.sum())[0]
    return gaussian_filter1d(masses, max(bandwidth / width, 1.0), mode="reflect") / width
