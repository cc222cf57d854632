"""What a model is: latent dynamics, observation families, parameters with their priors, and users' functions.

`posterior.Posterior` joins these to the observations in `data.Data`.
"""
