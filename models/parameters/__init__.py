"""The parameters θ and their priors."""
