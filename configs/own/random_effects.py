"""No time series: each clinic's count is Poisson(exp(effect)), with effects from N(mu, tau²)."""

import numpy as np
from scipy.special import gammaln, logsumexp

import ismcmc


def log_likelihood(mu, tau, data):
    """The cheap approximation: a log count is roughly normal about its effect."""
    count = data["count"] + 0.5
    variance = tau**2 + 1 / count
    return np.sum(-0.5 * ((np.log(count) - mu) ** 2 / variance + np.log(2 * np.pi * variance)) - np.log(count))


def weighting(mu, tau, data, particles, rng):
    """Importance sampling for each clinic, from a t density about the approximation's answer."""
    y = data["count"]
    precision = y + 0.5 + tau**-2
    centre = ((y + 0.5) * np.log(y + 0.5) + mu / tau**2) / precision
    t = rng.standard_t(4, (particles, len(y)))
    effects = centre + t / np.sqrt(precision)
    log_proposal = np.log(3 / 8) - 2.5 * np.log1p(t**2 / 4) + 0.5 * np.log(precision)
    log_prior = -0.5 * ((effects - mu) / tau) ** 2 - np.log(tau * np.sqrt(2 * np.pi))
    logs = y * effects - np.exp(effects) - gammaln(y + 1) + log_prior - log_proposal
    chosen = np.argmax(logs + rng.gumbel(size=logs.shape), axis=0)
    return np.sum(logsumexp(logs, axis=0) - np.log(particles)), effects[chosen, np.arange(len(y))]


latent = ismcmc.LatentModel(log_likelihood, weighting, name="effect")
