"""The chains' proposals: their compiled densities, and fitting them to a sample."""
