"""The mathematics, compiled. "The paper" is that of Vihola, Helske and Franks, whose citations these modules follow.

Both phases see a model as an `estimator.Estimator`, and every module here serves one that implements it:

    laplace        L_a for linear-Gaussian dynamics, from the smoother in `kalman` on the matrices in `linear`
    twisted        V for the same models, by the filter in `filter` and a smoother from `smoothers`; also `guided`
    leverage       both, for stochastic volatility with leverage
    simulated      both, for dynamics that can only be simulated, by that same filter
    extended       L_a for dynamics whose steps have known moments, and `steering` their V
    deterministic  both, for dynamics with no noise

`callback` wraps Python functions as one more. docs/kernels.md shows how a kernel is written.
"""

from ismcmc.kernels import math_functions  # noqa: F401
