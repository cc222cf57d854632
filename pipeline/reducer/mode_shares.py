"""The shares of a posterior's modes, from the weighted sample."""

from typing import Any

import numpy as np

from ismcmc.inference.modes import separate_modes, stored_modes
from ismcmc.reducer.sample import WeightedSample

_LEAST_SHARE = 0.002


def mode_shares(sample: WeightedSample) -> list[dict[str, Any]]:
    """The `share` and the parameters' `means` of the modes that stand apart, if there are several."""
    modes = stored_modes(sample.store.header.start.modes)
    if len(modes) == 1:
        return []
    weights = sample.weights / sample.weights.sum()
    owners = separate_modes(modes, sample.z, weights)
    found = [
        {"share": share, "means": dict(zip(sample.store.header.parameters, means.tolist(), strict=True))}
        for rows in (owners == index for index in range(len(modes)))
        if (share := float(weights[rows].sum())) > _LEAST_SHARE
        for means in [np.einsum("n,ni->i", weights[rows], sample.theta[rows]) / share]
    ]
    return sorted(found, key=lambda mode: -mode["share"]) if len(found) > 1 else []
