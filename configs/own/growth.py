"""A diffusion from its coefficients: logistic growth with noise in the rate, counted with error.

With a very large capacity it is the built-in `gbm`.
"""

import math

import ismcmc


def drift(x, rate, capacity):
    return rate * x * (1 - x / capacity)


def diffusion(x, volatility):
    return volatility * x


def signal(x):
    return math.log(x)


latent = ismcmc.Diffusion(drift, diffusion, initial=5.0, states=["population"], reflect=True, signal=signal)
