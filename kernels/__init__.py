"""The compiled mathematics. "The paper" is that of Vihola, Helske and Franks, whose citations these modules follow.

Both phases see a model as an `estimator.Estimator`, which computes the approximate likelihood L_a(θ) or an unbiased
estimate V of the true likelihood. The subpackages implement it:

    gaussian    the Kalman recursions, and the Laplace approximation L_a for linear-Gaussian dynamics
    particles   the particle filter and its smoothers, for any Feynman-Kac model
    twisted     the Feynman-Kac models that a Laplace approximation twists, such as the ψ-APF's
    nonlinear   L_a and V for dynamics that are non-linear, deterministic, or can only be simulated
    random      reproducible streams of random numbers, and samplers

`callback` makes an `Estimator` from a Python function. `observations` evaluates the observation densities, and
`special` and `math_functions` give elementary functions on `Lanes`. docs/kernels.md shows how a kernel is written.
"""

from ismcmc.kernels import math_functions  # noqa: F401
