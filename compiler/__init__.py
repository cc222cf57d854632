"""A small extension of numba, in which the kernels are written. It knows no statistics.

`lanes` has eight numbers that act as one, `views` arrays of them, `structs` records and function pointers, `compile`
the four kinds of compiled function, and `cache` their code on disk. docs/kernels.md shows how to use them.
"""
