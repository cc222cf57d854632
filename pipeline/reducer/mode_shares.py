"""The shares of a posterior's modes, from the weighted sample."""

from typing import Any

import numpy as np

from ismcmc.inference.modes import separate_modes, stored_modes
from ismcmc.reducer.sample import WeightedSample

_LEAST_SHARE = 0.002  # of the posterior. A lighter mode is not reported, which spares the user a needless warning


def mode_shares(sample: WeightedSample) -> list[dict[str, Any]]:
    """The `share` and the parameters' `means` of each separate mode, the heaviest first. Empty if there is only one."""
    modes = stored_modes(sample.store.header.start.modes)
    if len(modes) == 1:
        return []
    weights = sample.weights / sample.weights.sum()
    owners = separate_modes(modes, sample.z, weights)
    found: list[dict[str, Any]] = []
    for index in range(len(modes)):
        rows = owners == index
        share = float(weights[rows].sum())
        if share > _LEAST_SHARE:
            means = np.einsum("n,ni->i", weights[rows], sample.theta[rows]) / share
            named_means = dict(zip(sample.store.header.parameters, means.tolist(), strict=True))
            found.append({"share": share, "means": named_means})
    return sorted(found, key=lambda mode: -mode["share"]) if len(found) > 1 else []
