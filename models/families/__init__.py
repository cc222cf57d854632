"""Observation families: the density g(y | s) of an observation y given its signal s.

`base` has the class `Family`. The built-in families have their log densities in `densities`, and are listed in
`catalogue`, whose docstring says how to add one.
"""
