"""Latent dynamics, observation families and priors."""
