"""The mathematics, compiled. "The paper" is that of Vihola, Helske and Franks, whose citations these modules follow.

Both phases see a model as an `estimator.Estimator`, and every module here serves one of three that implement it:

    laplace      L_a for linear-Gaussian dynamics, from the smoother in `kalman` on the matrices in `linear`
    twisted      V for the same models, by the filter in `filter` and a smoother from `smoothers`
    simulated    L_a and V for dynamics that can only be simulated, by that same filter

`callback` wraps Python functions as a fourth. docs/kernels.md shows how a kernel is written.
"""

from ismcmc.kernels import vocabulary  # noqa: F401
