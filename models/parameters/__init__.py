"""The parameters: θ in `vector`, their `priors`, and the rules for regression `coefficients`."""
