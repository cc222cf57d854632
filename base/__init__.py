"""The bottom layer: errors, settings and reading them. Every other layer may use it."""
