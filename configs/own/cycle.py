"""Linear-Gaussian dynamics from a function of θ: a level and a damped cycle, at uneven times."""

import math

import numpy as np

import ismcmc


def system(times, sd_level, sd_cycle, damping, period):
    # Row t holds the move from row t to row t + 1, so the last one is not used.
    transition, noise = np.zeros((len(times), 3, 3)), np.zeros((len(times), 3, 3))
    for t in range(len(times) - 1):
        gap = times[t + 1] - times[t]
        kept, angle = damping**gap, 2 * math.pi * gap / period
        transition[t, 0, 0] = 1
        transition[t, 1, 1] = transition[t, 2, 2] = kept * math.cos(angle)
        transition[t, 1, 2] = kept * math.sin(angle)
        transition[t, 2, 1] = -kept * math.sin(angle)
        noise[t, 0, 0] = sd_level * math.sqrt(gap)
        noise[t, 1, 1] = noise[t, 2, 2] = sd_cycle * math.sqrt(1 - kept**2)
    return ismcmc.System(
        transition=transition,
        noise=noise,
        loading=np.array([1.0, 1.0, 0.0]),
        initial_noise=np.array([3.0, sd_cycle, sd_cycle]),
    )


latent = ismcmc.LinearGaussian(system, states=["level", "cycle", "cycle_phase"])
