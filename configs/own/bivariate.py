"""Two count series, whose log means are autoregressions with correlated shocks."""

import math

import numpy as np

import ismcmc


def system(mu_cases, mu_admissions, rho, sigma, correlation):
    noise = sigma * np.array([[1.0, 0.0], [correlation, math.sqrt(1 - correlation**2)]])
    return ismcmc.System(
        transition=np.array([rho, rho]),  # a vector is a diagonal matrix
        noise=noise,
        loading=np.eye(2),  # a row for each series
        offset=np.array([mu_cases, mu_admissions]),
        initial_noise=noise / math.sqrt(1 - rho**2),
    )


latent = ismcmc.LinearGaussian(system, states=["case_rate", "admission_rate"])
