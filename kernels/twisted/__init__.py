"""Feynman-Kac models that a Laplace approximation twists: the ψ-APF and its relatives."""
