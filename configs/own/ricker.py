"""The Ricker map on the log scale, counted with Poisson error. It is chaotic for a growth above 2.7."""

import math

import ismcmc

latent = ismcmc.NonlinearGaussian(
    mean=lambda x, growth: x + growth - math.exp(x),
    noise=lambda sigma: sigma,
    initial_mean=0.0,
    initial_noise=0.5,
    states=["log_size"],
    signal=lambda x, effort: x + math.log(effort),
)
